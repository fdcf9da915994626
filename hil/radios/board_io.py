"""One connection to a board: identity, attributes that are read back, and named errors."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hil.errors import EquipmentError, SetupError
from hil.lab.schema import RadioSpec
from hil.radios.library import load_iio

_STATUS_REGISTER = 0x80000088
_CAUSES = {
    errno.EPIPE: "it did not answer in time, or went away",
    errno.ETIMEDOUT: "it did not answer in time",
    errno.EBUSY: "another program is using its buffer",
    errno.ECONNREFUSED: "nothing is listening there; check the URI and that the radio is on",
}


class BoardIo:
    def __init__(self, spec: RadioSpec, timeout_s: float) -> None:
        if not spec.uri:
            raise SetupError(f"{spec.name}: has no uri")
        self.spec, self.board, self._timeout_s = spec, spec.board, timeout_s
        adi, self.iio = load_iio()
        # pyadi-iio opens any board as any class, and reports every failure alike. So look first.
        with self.doing("connect"):
            context = self.iio.Context(spec.uri)
        self._check_identity(context)
        self.serial = str(context.attrs.get("hw_serial", ""))
        self.firmware = str(context.attrs.get("fw_version", context.attrs.get("local,kernel", "")))
        self.emulated = "emulated" in context.description
        del context  # a usb: URI can be open only once
        self.device = self.open_as(getattr(adi, self.board.adi_class))
        self.set_timeout(timeout_s)

    def open_as(self, adi_class: Any) -> Any:
        with self.doing("connect"):
            try:
                return adi_class(uri=self.spec.uri)
            except Exception as error:
                raise error.__context__ or error from None

    def set_timeout(self, seconds: float) -> None:
        with self.doing("set a timeout"):
            self.device.ctx.set_timeout(round(1000 * seconds))

    @contextmanager
    def patient(self, seconds: float) -> Iterator[None]:
        self.set_timeout(self._timeout_s + seconds)
        yield
        self.set_timeout(self._timeout_s)

    @contextmanager
    def doing(self, action: str) -> Iterator[None]:
        """Turn libiio's errors into one that names the radio, the action and the cause."""
        try:
            yield
        except OSError as error:
            number = error.errno or errno.EIO
            kind = SetupError if number in (errno.EINVAL, errno.EBUSY) else EquipmentError
            cause = _CAUSES.get(number, os.strerror(number))
            raise kind(f"{self.spec.name} ({self.spec.uri}): could not {action}: {cause}") from None

    def find(self, device: str) -> Any:
        return self.device.ctx.find_device(device)

    def attribute(self, chip: str, channel: str, name: str) -> Any:
        """`channel` is like `out_voltage0`, or empty for the device's own attributes."""
        owner = self.find(chip)
        if channel:
            direction, _, identifier = channel.partition("_")
            owner = owner.find_channel(identifier, direction == "out")
        if owner is None or name not in owner.attrs:
            raise SetupError(
                f"{self.spec.name}: {chip} has no {channel} {name}; check its firmware"
            )
        return owner.attrs[name]

    def read(self, chip: str, channel: str, name: str) -> float:
        with self.doing(f"read {name}"):
            return float(self.attribute(chip, channel, name).value.split()[0])

    def write(self, chip: str, channel: str, name: str, value: float | str) -> None:
        text = value if isinstance(value, str) else f"{value:.12g}"
        with self.doing(f"set {name} to {text}"):
            self.attribute(chip, channel, name).value = text

    def ensure(self, chip: str, channel: str, name: str, value: float, tolerance: float) -> bool:
        """Set an attribute and read it back, unless it is already right. True if it was written."""
        if abs(self.read(chip, channel, name) - value) <= tolerance:
            return False
        self.write(chip, channel, name, value)
        self.expect(chip, channel, name, value, tolerance)
        return True

    def expect(self, chip: str, channel: str, name: str, value: float, tolerance: float) -> None:
        found = self.read(chip, channel, name)
        if abs(found - value) > tolerance:
            raise SetupError(
                f"{self.spec.name}: {chip} {name} reads back {found:.12g}, not {value:.12g}"
            )

    def take_flag(self, device: str, bit: int) -> bool:
        """Read and clear one bit of a converter core's status."""
        core = self.find(device)
        with self.doing("read its status"):
            raised = bool(core.reg_read(_STATUS_REGISTER) & bit)
            if raised:
                core.reg_write(_STATUS_REGISTER, bit)
        return raised

    def _check_identity(self, context: Any) -> None:
        spec, board = self.spec, self.board
        names = {device.name for device in context.devices}
        model = context.attrs.get("hw_model", "")
        wanted = {*board.chips, board.tx_device, board.rx_device, *board.other_dds_devices}
        chips = {name for name in names if re.fullmatch(r"(ad9361|adrv9009)-phy.*", name or "")}
        if missing := wanted - names:
            fault = f"it has no {', '.join(sorted(missing))}"
        elif chips != set(board.chips):
            fault = f"it has {len(chips)} transceivers"
        elif ("Pluto" in model) != spec.model.startswith("pluto"):
            fault = "its hw_model disagrees"
        else:
            core = context.find_device(board.tx_device)
            parts = [c for c in core.channels if c.scan_element and c.id.startswith("voltage")]
            channels = len(parts) // 2
            fault = "" if channels == board.channels else f"it has {channels} transmit channel(s)"
        if fault:
            raise SetupError(
                f"{spec.name} ({spec.uri}): is not a {board.title}: {fault} "
                f"(it calls itself {model or 'nothing'!r}); "
                "correct `model` or `uri` in the lab file"
            )
        serial = context.attrs.get("hw_serial", "")
        if spec.serial and serial != spec.serial:
            raise SetupError(
                f"{spec.name} ({spec.uri}): has serial {serial or 'none'}, not {spec.serial}; "
                "usb: URIs change at each reboot"
            )
