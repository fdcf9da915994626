"""Keeping other runs away from a radio, at whatever address they find it."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

from hil.errors import SetupError
from hil.lab import RadioSpec
from hil.locks import radio_lock, serial_lock
from hil.radios.board_io import connect
from hil.radios.boards import EMULATOR_ATTRIBUTE
from hil.radios.identity import serial_of


@contextmanager
def reserved(specs: Iterable[RadioSpec]) -> Iterator[None]:
    """Hold these radios, by address and by serial. Nothing on them is changed."""
    seen: dict[str, RadioSpec] = {}
    with ExitStack() as stack:
        for spec in {spec.name: spec for spec in specs}.values():
            if (first := seen.setdefault(str(spec.uri), spec)) is not spec:
                raise SetupError(
                    f"{spec.name} ({spec.uri}): has the uri of {first.name}; correct it, or give "
                    "a radio that both transmits and receives one name"
                )
            # First by address: a usb: URI that is in use cannot be asked for its serial.
            stack.enter_context(radio_lock(spec.name, str(spec.uri)))
            attributes = dict(connect(spec).attrs)
            if not (serial := serial_of(attributes)):
                continue
            identity = serial + attributes.get(EMULATOR_ATTRIBUTE, "")
            if (first := seen.setdefault(identity, spec)) is not spec:
                raise same_radio(first, spec, serial)
            stack.enter_context(serial_lock(spec.name, serial, identity))
        yield


def same_radio(first: RadioSpec, second: RadioSpec, serial: str) -> SetupError:
    return SetupError(
        f"{second.name} ({second.uri}): is the same radio as {first.name} ({first.uri}), with "
        f"serial {serial}; correct a `uri`, and give each Pluto a subnet of its own"
    )
