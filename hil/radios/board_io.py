"""One connection to a board: identity, attributes that are read back, and named errors."""

import errno
import gc
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from hil.errors import EquipmentError, SetupError
from hil.lab.schema import RadioSpec
from hil.radios.identity import check_identity, reported_limits, serial_of
from hil.radios.library import load_iio

_STATUS_REGISTER = 0x80000088
_CAUSES = {
    errno.EPIPE: "it did not answer in time, or went away",
    errno.ETIMEDOUT: "it did not answer in time",
    errno.EBUSY: "another program is using its buffer, or the board still holds it for a "
    "connection that dropped",
    errno.ECONNREFUSED: "nothing is listening there; check the URI and that the radio is on",
}


@contextmanager
def _named_errors(spec: RadioSpec, action: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        number = error.errno or errno.EIO
        kind = SetupError if number == errno.EINVAL else EquipmentError
        cause = _CAUSES.get(number, os.strerror(number))
        if (action, number) == ("connect", errno.EBUSY):
            cause = "another program has it open; close that, or use the radio's ip: URI"
        raise kind(f"{spec.name} ({spec.uri}): could not {action}: {cause}") from None


def connect(spec: RadioSpec) -> Any:
    """The board's `iio.Context`, which closes once nothing refers to it or to its devices."""
    if not spec.uri:
        raise SetupError(f"{spec.name}: has no uri")
    iio = load_iio()[1]
    with _named_errors(spec, "connect"):
        try:
            return iio.Context(spec.uri)
        except OSError as error:
            # A usb: URI can be open only once, and a failure's traceback may hold our last context.
            if error.errno != errno.EBUSY or not gc.collect():
                raise
        return iio.Context(spec.uri)


class BoardIo:
    def __init__(self, spec: RadioSpec, timeout_s: float) -> None:
        self.spec, self._timeout_s = spec, timeout_s
        self._borrowed: list[tuple[str, str, str, str]] = []
        # pyadi-iio opens any board as any class, and reports every failure alike. So look first.
        context = connect(spec)
        adi, self.iio = load_iio()
        check_identity(spec, context)
        self.board = reported_limits(spec.board, context)
        self.serial = serial_of(context.attrs)
        self.firmware = str(context.attrs.get("fw_version", context.attrs.get("local,kernel", "")))
        self.emulated = "emulated" in context.description
        del context  # a usb: URI can be open only once
        self.device = self.open_as(getattr(adi, self.board.adi_class))
        self.set_timeout(timeout_s)

    def close(self) -> None:
        """pyadi-iio's own `close` leaves the context open for as long as its devices live."""
        self.device = None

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

    def doing(self, action: str) -> AbstractContextManager[None]:
        """Turn libiio's errors into one that names the radio, the action and the cause."""
        return _named_errors(self.spec, action)

    def find(self, device: str) -> Any:
        return self.device.ctx.find_device(device)

    def attribute(self, chip: str, channel: str, name: str) -> Any:
        """`channel` is like `out_voltage0`, or `debug`, or empty for the device's own."""
        if (found := self._attributes(chip, channel).get(name)) is None:
            raise SetupError(
                f"{self.spec.name}: {chip} has no {channel} {name}; check its firmware"
            )
        return found

    def has(self, chip: str, channel: str, name: str) -> bool:
        return name in self._attributes(chip, channel)

    def text(self, chip: str, channel: str, name: str) -> str:
        with self.doing(f"read {name}"):
            return str(self.attribute(chip, channel, name).value).strip()

    def read(self, chip: str, channel: str, name: str) -> float:
        return float(self.text(chip, channel, name).split()[0])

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

    def borrow(self, chip: str, channel: str, name: str, value: str) -> None:
        """Set an attribute until `give_back`."""
        if (found := self.text(chip, channel, name)) != value:
            self._borrowed.append((chip, channel, name, found))
            self.write(chip, channel, name, value)
            self.expect(chip, channel, name, float(value), 0)

    def give_back(self) -> None:
        while self._borrowed:
            self.write(*self._borrowed.pop())

    def copy_register(self, address: int, source: str, target: str) -> None:
        with self.doing(f"copy register {address:#x} to {target}"):
            self.find(target).reg_write(address, self.find(source).reg_read(address))

    def take_flag(self, device: str, bit: int) -> bool:
        """Read and clear one bit of a converter core's status."""
        with self.doing("read its status"):
            raised = bool(self.find(device).reg_read(_STATUS_REGISTER) & bit)
            if raised:
                self.find(device).reg_write(_STATUS_REGISTER, bit)
        return raised

    def _attributes(self, chip: str, channel: str) -> dict[str, Any]:
        owner = self.find(chip)
        if owner is not None and channel == "debug":
            return dict(owner.debug_attrs)
        if owner is not None and channel:
            direction, _, identifier = channel.partition("_")
            owner = owner.find_channel(identifier, direction == "out")
        return {} if owner is None else dict(owner.attrs)
