"""Saving a board's context with its values, and reading those under `emulation.contexts`."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from hil.emulator.context import Context
from hil.errors import InputError
from hil.files.text import read_text
from hil.lab import Lab, RadioSpec


def dump_context(context: Any) -> bytes:
    """An `iio.Context` as XML, with every attribute's present value. Nothing is written to it."""
    root = ElementTree.fromstring(context.xml)
    for node in root.findall("device"):
        device = context.find_device(node.attrib["id"])
        _add_values(node, "attribute", device.attrs)
        _add_values(node, "debug-attribute", device.debug_attrs)
        _add_values(node, "buffer-attribute", device.buffer_attrs)
        for channel in node.findall("channel"):
            found = device.find_channel(channel.attrib["id"], channel.attrib["type"] == "output")
            _add_values(channel, "attribute", found.attrs)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))


def _add_values(node: ElementTree.Element, tag: str, attributes: dict[str, Any]) -> None:
    for item in node.findall(tag):
        try:
            value = str(attributes[item.attrib["name"]].value)
        except (OSError, UnicodeError):  # it can only be written, is too long, or is binary
            value = "ERROR"
        item.set("value", value if value.replace("\n", "").isprintable() else "ERROR")


def saved_contexts(lab: Lab) -> dict[str, Context]:
    return {name: _load(path, lab.radios[name]) for name, path in lab.emulation.contexts.items()}


def _load(path: Path, spec: RadioSpec) -> Context:
    try:
        context = Context.from_dump(read_text(path))
    except ElementTree.ParseError as error:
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
