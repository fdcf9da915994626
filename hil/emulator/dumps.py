"""Reading the saved contexts that a lab names under `emulation.contexts`."""

from pathlib import Path
from xml.etree.ElementTree import ParseError

from hil.emulator.context import Context
from hil.errors import InputError
from hil.files.text import read_text
from hil.lab import Lab, RadioSpec


def saved_contexts(lab: Lab) -> dict[str, Context]:
    return {name: _load(path, lab.radios[name]) for name, path in lab.emulation.contexts.items()}


def _load(path: Path, spec: RadioSpec) -> Context:
    try:
        context = Context.from_dump(read_text(path))
    except ParseError as error:
        raise InputError(f"{path}: is not XML: {error}") from None
    except InputError:
        raise
    except (KeyError, ValueError) as error:
        raise InputError(f"{path}: is not an IIO context: {error!r}") from None
    board = spec.board
    for name in (*board.chips, board.tx_device, board.rx_device, *board.other_dds_devices):
        if context.find(name) is None:
            raise InputError(f"{path}: has no {name}, so it is not {spec.name}, a {board.title}")
    for port in range(board.channels):
        try:
            context.device(board.chips[port // 2]).number(f"out_voltage{port % 2}", "hardwaregain")
        except (OSError, ValueError, IndexError):
            raise InputError(
                f"{path}: has no value for the gain of transmit channel {port}; check the model "
                f"of {spec.name}, or save the context with `testbed doctor --out`"
            ) from None
    return context
