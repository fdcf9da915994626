"""Knowing a board by its devices and channels. Its name says little: clones use any."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from hil.errors import SetupError
from hil.lab.schema import RadioSpec
from hil.radios.boards import BOARDS, Board

# Firmware that finds no serial reports one of these, so many boards share it.
_PLACEHOLDER = re.compile(r"tezukafw|empty field|0+|f+", re.IGNORECASE)
_AD9363 = BOARDS["pluto"]
_LOWEST_RATE_WITH_A_SHORT_FIR_HZ = 1e6


def serial_of(attributes: Mapping[str, str]) -> str:
    """From a context's attributes. Empty if the board has none of its own."""
    serial = attributes.get("hw_serial", "").strip()
    return "" if _PLACEHOLDER.fullmatch(serial) else serial


def check_identity(spec: RadioSpec, context: Any) -> None:
    """Refuse an `iio.Context` that is not the radio of `spec`."""
    if fault := _misfit(spec.board, context):
        model = fitting_model(context)
        remedy = f"write `model: {model}`, or correct" if model else "no `model` fits it, so check"
        name = context.attrs.get("hw_model")
        raise SetupError(
            f"{spec.name} ({spec.uri}): is not a {spec.board.title}: {fault}"
            f"{f' (it calls itself {name!r})' if name else ''}; {remedy} `uri` in the lab file"
        )
    serial = context.attrs.get("hw_serial", "")
    if spec.serial and serial != spec.serial:
        raise SetupError(
            f"{spec.name} ({spec.uri}): has serial {serial or 'none'}, not {spec.serial}; "
            "usb: URIs change at each reboot"
        )


def fitting_model(context: Any) -> str | None:
    """The `model` to write for this board: one that opens it and holds it to no false limit."""
    fitting = [model for model, board in BOARDS.items() if not _misfit(board, context)]
    if len(fitting) < 2:
        return next(iter(fitting), None)
    pluto, general = fitting
    is_stock = reported_limits(BOARDS[general], context).lo_hz == BOARDS[pluto].lo_hz
    return pluto if is_stock and "PlutoSDR" in context.attrs.get("hw_model", "") else general


def reported_limits(board: Board, context: Any) -> Board:
    """`board` with the limits that the one in this context states for itself."""
    chip = context.find_device(board.chips[0])
    if lo_hz := _range(chip.find_channel("altvoltage0", True), "frequency"):
        # An AD9363 claims the wider filters of its siblings, and then clamps them.
        filters = _AD9363 if lo_hz[1] <= _AD9363.lo_hz[1] else BOARDS["ad9361"]
        board = replace(board, lo_hz=lo_hz, bandwidth_hz=filters.bandwidth_hz)
    # This range is for the FIR now loaded. A new rate brings a new FIR, so the low end is no
    # limit, and nor is the high end while the FIR decimates by 4.
    rates_hz = _range(chip.find_channel("voltage0", True), "sampling_frequency")
    if rates_hz and rates_hz[0] > _LOWEST_RATE_WITH_A_SHORT_FIR_HZ:
        board = replace(board, sample_rate_hz=(board.sample_rate_hz[0], rates_hz[1]))
    return board


def _range(channel: Any, name: str) -> tuple[float, float] | None:
    """None where the kernel is too old to say, or the chip is not an AD936x."""
    try:
        low, _step, high = map(float, channel.attrs[f"{name}_available"].value.strip("[] ").split())
    except (AttributeError, KeyError, OSError, ValueError):
        return None
    return low, high


def _misfit(board: Board, context: Any) -> str:
    """How the context differs from this kind of board. Empty if it does not."""
    names = {device.name for device in context.devices}
    if (
        missing := {*board.chips, board.tx_device, board.rx_device, *board.other_dds_devices}
        - names
    ):
        return f"it has no {', '.join(sorted(missing))}"
    chips = {name for name in names if re.fullmatch(r"(ad9361|adrv9009)-phy.*", name or "")}
    if chips != set(board.chips):
        return f"it has {len(chips)} transceivers"
    core = context.find_device(board.tx_device)
    channels = sum(c.scan_element and c.id.startswith("voltage") for c in core.channels) // 2
    return "" if channels == board.channels else f"it has {channels} transmit channel(s)"
