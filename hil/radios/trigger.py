"""Starting several Plutos together, by gating their transmit DMA with one pulse."""

import re
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from hil.errors import SetupError
from hil.radios.board_io import BoardIo
from hil.radios.tdd import ARMED, ENGINE, PINS, PINS_LABEL, PULSE_OUT, RUNNING, RX_GATE, TX_GATE

_FIRST_FIRMWARE = 0, 39  # earlier FPGA builds lack the engine, or wire its channels otherwise
_FRAME_CLOCKS = 4096  # a few milliseconds at most. One kernel reads `*_ms` as nanoseconds
_PULSE_CLOCKS = 10
_NEVER = 2**32 - 1  # a count that no frame reaches
_STOPPING_S, _POLL_S = 0.1, 0.001


class SharedTrigger:
    """The first board starts on a command, and its pin L10P starts the others through L12N.

    Every repeat of a cyclic buffer waits for the gate, so the gate opens at the pulse and stays
    open. The engine's frames repeat without end, because later FPGA sources shut every gate at the
    end of the last frame. Channels are written by name: `adi.tddn` keeps one list of them for all
    its instances.
    """

    def __init__(self, boards: Sequence[BoardIo]) -> None:
        self._boards, self._is_set_up = boards, False
        for io in boards:
            if not _has_gates(io):
                raise SetupError(
                    f"{io.spec.name}: firmware {io.firmware} has no TDD engine; update to v0.39 "
                    "or later, or use `alignment: streaming`"
                )
        for io in boards:
            io.borrow(PINS, _pins_switch(io), "raw", "1")

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Buffers pushed inside start together at the end."""
        leader, *followers = self._boards
        _stop(self._boards)
        for io in self._boards:
            if not self._is_set_up:
                _set_up(io, leads=io is leader)
            io.write(ENGINE, "", "enable", 1)
        self._is_set_up = True
        yield
        wire = f"the wire from L10P of {leader.spec.name} to L12N, and the ground beside it"
        _require(followers, ARMED, f"started before the trigger pulse was sent; check {wire}")
        leader.write(ENGINE, "", "sync_soft", 1)
        _require([leader], RUNNING, "its TDD engine did not start; use `alignment: streaming`")
        _require(followers, RUNNING, f"the trigger pulse did not arrive; check {wire}")

    def release(self) -> None:
        """Leave every gate open, as after a boot, on every board that can still be reached."""
        self._is_set_up = False
        with ExitStack() as stack:
            for io in self._boards:
                stack.callback(open_gates, io)


def gates_may_be_shut(io: BoardIo) -> bool:
    """As a killed run or another program's shutdown leaves them: no buffer would ever start.

    The gates cannot be read. Their polarity can, but it boots at 0 with the gates open.
    """
    return _has_gates(io) and (
        bool(io.read(ENGINE, "", "enable"))
        or not all(io.read(ENGINE, gate, "polarity") for gate in (RX_GATE, TX_GATE))
    )


def engine_was_used(io: BoardIo) -> bool:
    """Since the boot, which leaves all its registers at 0."""
    registers = [("", "enable"), ("", "frame_length_raw")]
    registers += [(gate, name) for gate in (RX_GATE, TX_GATE) for name in ("enable", "polarity")]
    return any(io.read(ENGINE, *register) for register in registers)


def open_gates(io: BoardIo) -> None:
    _stop([io])
    for gate in (RX_GATE, TX_GATE):
        _set_channel(io, gate, high_at_rest=True)
    io.write(ENGINE, "", "enable", 1)  # the outputs change only while it is enabled
    io.write(ENGINE, "", "enable", 0)


def _has_gates(io: BoardIo) -> bool:
    version = re.match(r"v?(\d+)\.(\d+)", io.firmware)
    too_old = version is not None and tuple(map(int, version.groups())) < _FIRST_FIRMWARE
    return io.find(ENGINE) is not None and not too_old


def _pins_switch(io: BoardIo) -> str:
    device = io.find(PINS)
    for channel in [f"out_{own.id}" for own in device.channels if own.output] if device else []:
        if io.has(PINS, channel, "label") and io.text(PINS, channel, "label").lower() == PINS_LABEL:
            return channel
    raise SetupError(
        f"{io.spec.name}: firmware {io.firmware} has no {PINS_LABEL}, which switches on the "
        "trigger pins; use a Rev. C or D board with v0.39 or later, or `alignment: streaming`"
    )


def _stop(boards: Sequence[BoardIo]) -> None:
    """An engine that is disabled runs to the end of its frame, and cannot be armed till then."""
    for io in boards:
        io.write(ENGINE, "", "enable", 0)
    deadline = time.monotonic() + _STOPPING_S
    for io in boards:
        while io.read(ENGINE, "", "state") == RUNNING and time.monotonic() < deadline:
            time.sleep(_POLL_S)


def _set_up(io: BoardIo, leads: bool) -> None:
    settings = {"startup_delay_raw": 0, "frame_length_raw": _FRAME_CLOCKS, "burst_count": 0}
    for name, value in settings.items():
        io.ensure(ENGINE, "", name, value, 0)
    io.ensure(ENGINE, "", "sync_external", int(not leads), 0)  # the leader's input may float
    _set_channel(io, PULSE_OUT, high_at_rest=False, off=_PULSE_CLOCKS)
    _set_channel(io, RX_GATE, high_at_rest=True)
    _set_channel(io, TX_GATE, high_at_rest=False, off=_NEVER)


def _set_channel(io: BoardIo, channel: str, high_at_rest: bool, off: int = 0) -> None:
    """The output leaves its resting level from the start of each frame until the count `off`."""
    settings = {"on_raw": 0, "off_raw": off, "polarity": int(high_at_rest), "enable": 1}
    for name, value in settings.items():
        io.ensure(ENGINE, channel, name, value, 0)


def _require(boards: Sequence[BoardIo], state: int, otherwise: str) -> None:
    if wrong := [io.spec.name for io in boards if io.read(ENGINE, "", "state") != state]:
        raise SetupError(f"{', '.join(wrong)}: {otherwise}")
