"""A board's IIO context: devices, channels and attributes, to and from libiio's XML."""

import errno
import xml.etree.ElementTree as ElementTree
from dataclasses import dataclass, field
from typing import Self

from hil.emulator.commands import refusal

_ELEMENTS = {
    "context": ("(device | context-attribute)*", "name description"),
    "context-attribute": ("EMPTY", "name value"),
    "device": ("(channel | attribute | debug-attribute | buffer-attribute)*", "id name label"),
    "channel": ("(scan-element?, attribute*)", "id type name"),
    "scan-element": ("EMPTY", "index format"),
    "attribute": ("EMPTY", "name filename"),
    "debug-attribute": ("EMPTY", "name"),
    "buffer-attribute": ("EMPTY", "name"),
}
# libiio validates the XML, so it must carry its own DTD.
_DTD = "".join(
    f"<!ELEMENT {tag} {content}>"
    f"<!ATTLIST {tag} {' '.join(f'{name} CDATA #IMPLIED' for name in names.split())}>"
    for tag, (content, names) in _ELEMENTS.items()
)
_GROUPS = {"": "attribute", "debug": "debug-attribute", "buffer": "buffer-attribute"}


@dataclass
class Device:
    name: str
    # By scope, as in `Command.scope`.
    attributes: dict[str, dict[str, str]] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    formats: dict[str, str] = field(default_factory=dict)  # of the channels in a buffer, in order
    identifier: str = ""
    label: str = ""  # some devices are found by this, and have a name that says nothing

    def get(self, scope: str, name: str) -> str:
        try:
            return self.attributes[scope][name]
        except KeyError:
            raise refusal(errno.ENOENT) from None

    def number(self, scope: str, name: str) -> float:
        return float(self.get(scope, name).split()[0])


@dataclass
class Context:
    attributes: dict[str, str]
    devices: list[Device]

    def __post_init__(self) -> None:
        for index, device in enumerate(self.devices):
            device.identifier = f"iio:device{index}"

    def device(self, name: str) -> Device:
        if (device := self.find(name)) is None:
            raise refusal(errno.ENODEV)
        return device

    def find(self, name: str) -> Device | None:
        return next((d for d in self.devices if name in (d.name, d.identifier, d.label)), None)

    def to_xml(self) -> bytes:
        add = ElementTree.SubElement
        root = ElementTree.Element("context", name="local", description="emulated by otfs-testbed")
        for name, value in self.attributes.items():
            add(root, "context-attribute", name=name, value=value)
        for device in self.devices:
            node = add(root, "device", id=device.identifier, name=device.name)
            if device.label:
                node.set("label", device.label)
            for scope, values in device.attributes.items():
                parent = node
                if scope not in _GROUPS:
                    direction, _, channel = scope.partition("_")
                    parent = add(node, "channel", id=channel, type=f"{direction}put")
                    if scope in device.labels:
                        parent.set("name", device.labels[scope])
                    if scope in device.formats:
                        index = str(list(device.formats).index(scope))
                        add(parent, "scan-element", index=index, format=device.formats[scope])
                for name in values:
                    add(parent, _GROUPS.get(scope, "attribute"), name=name)
        head = f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{_DTD}]>'
        return (head + ElementTree.tostring(root, encoding="unicode")).encode()

    @classmethod
    def from_dump(cls, xml: str) -> Self:
        """A real board's context, saved with its values."""

        def values(node: ElementTree.Element, tag: str) -> dict[str, str]:
            return {item.attrib["name"]: item.get("value", "") for item in node.findall(tag)}

        root, devices = ElementTree.fromstring(xml), []
        for node in root.findall("device"):
            device = Device(node.get("name") or node.attrib["id"], label=node.get("label", ""))
            device.attributes = {scope: values(node, tag) for scope, tag in _GROUPS.items()}
            scanned = []
            for channel in node.findall("channel"):
                scope = f"{channel.attrib['type'].removesuffix('put')}_{channel.attrib['id']}"
                device.attributes[scope] = values(channel, "attribute")
                if label := channel.get("name"):
                    device.labels[scope] = label
                if (element := channel.find("scan-element")) is not None:
                    scanned.append((int(element.attrib["index"]), scope, element.attrib["format"]))
            device.formats = {scope: layout for _, scope, layout in sorted(scanned)}
            devices.append(device)
        return cls(values(root, "context-attribute"), devices)
