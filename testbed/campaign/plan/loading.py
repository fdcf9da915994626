"""From a campaign file, a lab and overrides to a checked list of points."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from calibration.record import load_calibrations
from calibration.staleness import refuse_foreign
from hil.files.document import Document
from hil.files.spelling import suggest
from hil.files.yaml_tree import Node
from hil.lab import Lab
from testbed.campaign.plan.channel_checks import file_notes
from testbed.campaign.plan.columns import METRICS
from testbed.campaign.plan.fingerprint import fingerprint_of
from testbed.campaign.plan.library import (
    Edition,
    Overrides,
    Source,
    locate,
    read_file,
    read_settings,
)
from testbed.campaign.plan.outline import Limit
from testbed.campaign.plan.point import Point
from testbed.campaign.plan.rehearsal import is_rehearsal
from testbed.campaign.plan.resolve import Resolver
from testbed.campaign.plan.schema import PLUGIN_KINDS, Campaign
from testbed.campaign.plan.sweep import Setting, product, read_sweep

_SHOWCASE = 8
_OWN_LAB = "(a dictionary)"


@dataclass(frozen=True, eq=False)
class Plan:
    campaign: Campaign  # with overrides, and the swept keys at their first values
    keys: list[str]  # swept
    points: list[Point]
    limits: list[Limit]
    remark: str = ""  # for whoever resumes a run with it

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two plans only if their draws can share a folder."""
        return fingerprint_of(self.keys, self.points)

    def renumbered(self, numbers: Sequence[int]) -> "Plan":
        """With each point under the number that a run folder has for it."""
        points = [replace(point, index=numbers[point.index]) for point in self.points]
        points.sort(key=lambda point: point.index)
        limits = [limit.renumbered(numbers) for limit in self.limits]
        return replace(self, points=points, limits=limits)

    @property
    def notes(self) -> list[str]:
        """What a reader of the results must know about their channels."""
        return list(dict.fromkeys(note for point in self.points for note in file_notes(point)))

    @cached_property
    def showcase(self) -> set[int]:
        """The points whose first draw is kept for pictures: each family's highest SNR."""
        ranked = sorted(self.points, key=lambda point: point.campaign.snr_db)
        return set(sorted({point.family: point.index for point in ranked}.values())[:_SHOWCASE])


def load_plan(
    campaign: Source,
    lab: Source | None = None,
    settings: Overrides = (),
    edition: Edition | None = None,
) -> Plan:
    """`campaign` and `lab` are paths, shipped names or dictionaries; `settings` override keys.

    Shipped names mean today's files, or else those of `edition`.
    """
    document = _campaign_document(campaign, edition)
    overrides: list[Setting] = []
    for key, node in read_settings(settings):
        if key.startswith("sweep."):
            if isinstance(node.value, list) and key == "sweep.channel.file":
                files = [_from_working_folder("channel.file", item) for item in node.value]
                node = replace(node, value=files)
            document = document.with_value(key.split(".", 1), node)
        elif key == "sweep":
            document = document.with_value([key], node)
        else:
            overrides.append((key, _from_working_folder(key, node)))
    labs = {_OWN_LAB: Document.of(lab, "lab")} if isinstance(lab, Mapping) else {}
    if labs:
        overrides.append(("lab", Node(_OWN_LAB, "lab")))
    elif lab is not None:
        overrides.append(("lab", _from_working_folder("lab", Node(str(lab), "--lab"))))

    axes = read_sweep(document.find(["sweep"]))
    for key, node in overrides:
        axes = [axis.pinned(key, node) for axis in axes]
    resolver, choices = Resolver(document, overrides, labs, edition), product(axes)
    points = [resolver.point(index, choice) for index, choice in enumerate(choices)]
    if is_rehearsal(points):
        points = [resolver.point(index, own, rehearse=True) for index, own in enumerate(choices)]
    _refuse_repeats(document, points)
    check_calibration_files(points)
    keys = [key for axis in axes for key in axis.keys]
    return Plan(points[0].campaign, keys, points, list(_limits(resolver, choices, points)))


def _campaign_document(campaign: Source, edition: Edition | None) -> Document:
    if isinstance(campaign, Mapping):
        return Document.of(campaign, "campaign")
    path = locate("campaign", str(campaign))
    document = read_file("campaign", path, edition)
    if document.root.plain().get("name") is None:
        return document.with_value(["name"], Node(path.stem, str(path)))
    return document


def _from_working_folder(key: str, node: Node) -> Node:
    """A path on the command line starts from the working folder, not the campaign's."""
    text = node.value if isinstance(node.value, str) else ""
    if key == "lab" and text:
        found, is_file = locate("lab", text), Path(text).expanduser().is_file()
        return replace(node, value=str(found.absolute())) if is_file else node
    if key == "channel.file" and text and Path(text).expanduser().exists():
        return replace(node, value=str(Path(text).expanduser().absolute()))
    if key == "channel" and isinstance(node.value, dict) and "file" in node.value:
        file = _from_working_folder("channel.file", node.value["file"])
        return replace(node, value=node.value | {"file": file})
    source, colon, attribute = text.partition(":") if key in PLUGIN_KINDS else (text, "", "")
    if key in (*PLUGIN_KINDS, "calibration") and Path(source).suffix and Path(source).is_file():
        return replace(node, value=f"{Path(source).absolute()}{colon}{attribute}")
    return node


def _limits(
    resolver: Resolver, choices: list[list[Setting]], points: list[Point]
) -> Iterator[Limit]:
    """Each expectation, with the points that it picks."""
    document = resolver.document
    for number, expectation in enumerate(points[0].campaign.expect):
        if expectation.metric not in METRICS:
            cause = f"unknown column; {suggest(expectation.metric, METRICS)}"
            raise document.error(["expect", number, "metric"], cause)
        picked = points
        for key in expectation.at:
            where, swept = ("expect", number, "at", key), list(points[0].values)
            if key not in swept:
                raise document.error(where, f"is not swept; the sweep has {swept}")
            node = document.find(where)
            assert node is not None
            nodes = node.value if isinstance(node.value, list) else [node]
            wanted = [resolver.understood(key, item, choices[picked[0].index]) for item in nodes]
            if not (picked := [point for point in picked if point.values[key] in wanted]):
                raise document.error(where, "matches no point of the sweep")
        indices = [point.index for point in picked]
        yield Limit(expectation.metric, expectation.below, expectation.above, indices)


def _refuse_repeats(document: Document, points: list[Point]) -> None:
    seen = set()
    for point in points:
        if (values := tuple(point.values.items())) in seen:
            raise document.error(["sweep"], f"the point {point.values} comes twice")
        seen.add(values)


def check_calibration_files(points: list[Point]) -> None:
    labs: dict[str, list[Lab]] = {}
    for point in points:
        if point.needs_calibration and point.campaign.calibration not in ("auto", "off"):
            labs.setdefault(point.campaign.calibration, []).append(point.lab)
    for name, used_in in labs.items():
        refuse_foreign(Path(name), load_calibrations(Path(name)), used_in)
