"""Applying overrides and swept values to a campaign and its lab."""

import json
from collections.abc import Iterable
from typing import Any

from hil.errors import InputError
from hil.files.document import Document, SettingError
from hil.files.units import format_hertz
from hil.files.yaml_tree import Node
from hil.lab import Lab, validate_lab
from testbed.campaign.plan.feasibility import check_point
from testbed.campaign.plan.library import Edition, locate, read_file
from testbed.campaign.plan.outline import Value
from testbed.campaign.plan.point import Point
from testbed.campaign.plan.rehearsal import rehearsing
from testbed.campaign.plan.schema import PLUGIN_KINDS, Campaign
from testbed.campaign.plan.sweep import Setting


class Resolver:
    def __init__(
        self,
        document: Document,
        overrides: list[Setting],
        labs: dict[str, Document] | None = None,
        edition: Edition | None = None,
    ) -> None:
        """`labs` are those that have no file, by name."""
        self.document, self._overrides = _applied(document, overrides, of_lab=False), overrides
        self._edition = edition
        self._labs = {
            name: _applied(lab, overrides, of_lab=True) for name, lab in (labs or {}).items()
        }

    def point(self, index: int, choice: list[Setting], *, rehearse: bool = False) -> Point:
        """With these swept values, and checked."""
        document = _applied(self.document, choice, of_lab=False)
        campaign = document.validate(Campaign)
        unswept = self._lab_document(document, campaign.lab)
        lab_document = _applied(unswept, choice, of_lab=True)
        if spacing_hz := campaign.frame.subcarrier_spacing:
            bandwidth_hz, key = (
                spacing_hz * campaign.frame.delay_bins,
                ["frame", "subcarrier_spacing"],
            )
            if any(given == "lab.bandwidth_hz" for given, _ in (*self._overrides, *choice)):
                raise document.error(key, "sets the bandwidth, as lab.bandwidth_hz does; keep one")
            place = document.error(key, f"makes the lab's bandwidth {format_hertz(bandwidth_hz)}")
            node = Node(repr(bandwidth_hz), str(place))
            lab_document = lab_document.with_value(["bandwidth_hz"], node)
        lab = validate_lab(lab_document)
        if lab.transmitter and any(key == "lab.transmitter" for key, _ in choice):
            capped = unswept.validate(Lab).transmitter
            if capped and lab.tx.max_gain_db > capped.max_gain_db:
                raise lab_document.error(["transmitter"], "a sweep cannot raise the power cap")
        values = {key: _value(key, node, campaign, lab) for key, node in choice}
        point = Point(index, values, campaign, rehearsing(lab) if rehearse else lab)
        try:
            check_point(point)
        except SettingError as error:
            if error.key[0] == "lab":
                raise lab_document.error(error.key[1:], str(error)) from None
            raise document.error(error.key, str(error)) from None
        return point

    def understood(self, key: str, node: Node, choice: list[Setting]) -> Value:
        """What `node` would mean as the value of a swept key, however it is spelt."""
        choice = [*choice, (key, node)]
        document = _applied(self.document, choice, of_lab=False)
        campaign = document.validate(Campaign)
        lab_document = _applied(self._lab_document(document, campaign.lab), choice, of_lab=True)
        return _value(key, node, campaign, lab_document.validate(Lab))

    def _lab_document(self, document: Document, name: str) -> Document:
        if name not in self._labs:
            try:
                path = locate("lab", name, document.folder)
            except InputError as error:
                raise document.error(["lab"], str(error)) from None
            written = read_file("lab", path, self._edition)
            self._labs[name] = _applied(written, self._overrides, of_lab=True)
        return self._labs[name]


def _applied(document: Document, settings: Iterable[Setting], *, of_lab: bool) -> Document:
    for key, node in settings:
        if key.startswith("lab.") == of_lab:
            document = document.with_value(key.removeprefix("lab.").split("."), node)
    return document


def _value(key: str, written: Node, campaign: Campaign, lab: Lab) -> Value:
    """A swept key's value as the schema understood it."""
    value: Any = (lab if key.startswith("lab.") else campaign).model_dump(mode="json")
    try:
        for part in key.removeprefix("lab.").split("."):
            value = value[int(part) if isinstance(value, list) else part]
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{written.place}: sweep.{key}: is not a setting") from None
    if key in (*PLUGIN_KINDS, "calibration", "lab", "channel.file") and "/" in (value or ""):
        return str(written.value)  # as written, not resolved
    if key == "channel" and value["file"]:
        value["file"] = written.plain()["file"]
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return value if isinstance(value, Value) else json.dumps(value, separators=(",", ":"))
