"""A run folder, read: its rows, its verdicts and what a reader should be warned of."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from msgspec.structs import replace

from calibration.record import Calibration
from hil.lab import Lab
from hil.link.keys import is_loopback
from testbed.campaign.plan.point import Point
from testbed.campaign.store.caveats import Measured, caveats
from testbed.campaign.store.folder import RunFolder
from testbed.campaign.store.records import (
    DrawResult,
    Event,
    Limit,
    Manifest,
    PointRecord,
    Series,
    Snapshot,
    Value,
    describe_values,
)
from testbed.campaign.store.results import Totals
from testbed.phy.emission import Emissions

Row = dict[str, Value]

_OF_ALL_USERS = (
    "sum_rate_optimal",
    "sum_rate_thp_bound",
    "sum_rate_dpc",
    "transmit_power",
    "papr_db",
    "backoff_db",
)
_RADIOS = {
    "ideal": "ideal lab (no radios)",
    "emulated": "emulated radios",
    "real": "real radios",
    "served": "emulated radios (to judge by their loopback URIs)",
}
_SNR_CONTROLS = {
    "channel": "noise in the channel",
    "added-noise": "noise added at the nodes",
    "transmit-gain": "the transmit level",
    "none": "the bench as it is",
}


@dataclass(frozen=True)
class Verdict:
    limit: str
    point: str
    value: float
    passed: bool


@dataclass(frozen=True, eq=False)
class Summary:
    path: Path
    manifest: Manifest
    rows: list[Row]  # a point each, users pooled
    user_rows: list[Row]
    snapshots: dict[int, Snapshot]
    events: list[Event]
    calibrations: list[Calibration]
    unchecked_draws: int
    caveats: Sequence[str] = ()  # about the rows
    numbers: Sequence[int] = ()  # of each row's point, in the folder
    emissions: Sequence[Emissions] = ()  # for each row
    timelines: Mapping[int, Series] = field(default_factory=dict)  # of tracked rows' first draws

    @property
    def keys(self) -> list[str]:
        return self.manifest.keys

    def label(self, point: int) -> str:
        return describe_values(self.manifest.points[point].values) or self.manifest.name

    @property
    def provenance(self) -> str:
        return provenance(self.manifest.points)

    @property
    def heading(self) -> str:
        return heading(self.manifest.points)

    @property
    def verdicts(self) -> list[Verdict]:
        return [
            self._judge(limit, point) for limit in self.manifest.limits for point in limit.points
        ]

    @property
    def passed(self) -> bool:
        return all(verdict.passed for verdict in self.verdicts)

    @property
    def failures(self) -> list[str]:
        return [
            f"FAILED: {verdict.limit} at {verdict.point}: measured {verdict.value:g}"
            for verdict in self.verdicts
            if not verdict.passed
        ]

    @property
    def warnings(self) -> list[str]:
        found = [event.text for event in self.events if event.kind == "warning"]
        if self.manifest.status != "complete":
            found.insert(0, "this run is unfinished; repeat its command to resume it")
        if self.unchecked_draws:
            found.append(f"{self.unchecked_draws} draws still await a calibration check")
        if ended := sum(point.counted_draws is not None for point in self.manifest.points):
            found.append(
                f"at {ended} of the points, draws beyond where the stop rule now ends are kept "
                "but not counted; a tighter rule counts them again"
            )
        return list(dict.fromkeys([*found, *self.caveats]))

    def _judge(self, limit: Limit, point: int) -> Verdict:
        value = float(self.rows[point][limit.metric])
        low = -math.inf if limit.above is None else limit.above
        high = math.inf if limit.below is None else limit.below
        sides = [
            f"{word} {bound:g}"
            for word, bound in (("above", low), ("below", high))
            if math.isfinite(bound)
        ]
        passed = bool(self.rows[point]["draws_done"]) and low < value < high  # NaN fails too
        return Verdict(f"{limit.metric} {' and '.join(sides)}", self.label(point), value, passed)


def expected(points: Iterable[Point]) -> list[PointRecord]:
    """Their records, to announce them by before any radio has said whether it is emulated."""

    def is_served(lab: Lab) -> bool:
        addresses = (str(spec.uri).removeprefix("ip:") for spec in lab.radios.values())
        return lab.kind == "real" and all(map(is_loopback, addresses))

    return [
        replace(point.record, radios="served") if is_served(point.lab) else point.record
        for point in points
    ]


def provenance(points: Iterable[PointRecord]) -> str:
    """In words, where the numbers come from."""
    pairs = dict.fromkeys((point.radios, point.channel) for point in points)
    return "; ".join(f"{_RADIOS[kind]}, {channel} channel" for kind, channel in pairs)


def heading(points: Sequence[PointRecord]) -> str:
    """`provenance`, how the CSI and the SNR were obtained, and how fast the paths move."""
    csi = " or ".join(dict.fromkeys(point.csi for point in points))
    controls = dict.fromkeys(_SNR_CONTROLS[point.snr_control] for point in points)
    fastest = round(max((point.top_speed_kmh or 0 for point in points), default=0))
    speed = f"; paths at up to {fastest:,} km/h" if fastest else ""
    return f"{provenance(points)}; {csi} CSI; SNR from {' or '.join(controls)}{speed}"


def _totals(point: PointRecord, users: Sequence[int]) -> Totals:
    return Totals(
        users,
        random_channel=point.random_channel,
        on_radios=point.radios != "ideal",
        symbol_bits=point.symbol_bits,
        chip_rate_hz=point.chip_rate_hz,
        top_speed_kmh=point.top_speed_kmh,
    )


def summarise(folder: RunFolder) -> Summary:
    """In the sweep's order, which a grown run's folder does not keep."""
    manifest, journal = folder.manifest, folder.journal
    places = {number: place for place, number in enumerate(manifest.numbers)}
    rows: list[Row] = []
    user_rows: list[Row] = []
    measured = []
    emissions, timelines = [Emissions() for _ in places], dict[int, Series]()
    for number, place in places.items():
        point = manifest.points[number]
        pooled = _totals(point, range(point.users))
        each = [_totals(point, [user]) for user in range(point.users)]
        for _, result in folder.counted(number):
            for totals in (pooled, *each):
                totals.add(result)
            if result.transmit_power is not None:
                emissions[place].add(result.emission)
            if result.series:
                timelines.setdefault(place, result.series)
        origin: Row = {
            "radios": point.radios,
            "channel_source": point.channel,
            "calibration_id": " ".join(pooled.calibrations),
        }
        rows.append(point.values | pooled.columns() | origin)
        label = describe_values(point.values) or manifest.name
        few = pooled.errors.rests_on_few_draws
        measured.append(Measured(label, point, rows[-1], few, pooled.format_version))
        for user, totals in enumerate(each):
            own = {
                name.removeprefix("sum_"): value
                for name, value in totals.columns().items()
                if name not in _OF_ALL_USERS
            }
            user_rows.append(point.values | {"user": user} | own | origin)
    points = [manifest.points[number] for number in places]
    limits = [limit.renumbered(places) for limit in manifest.limits]
    snapshots = journal.snapshots()
    return Summary(
        folder.path,
        replace(manifest, points=points, limits=limits, order=[]),
        rows,
        user_rows,
        {place: snapshots[number] for number, place in places.items() if number in snapshots},
        journal.events(),
        folder.calibrations(),
        len(journal.unchecked()),
        list(caveats(measured)),
        manifest.numbers,
        emissions,
        timelines,
    )


def draw_rows(folder: RunFolder, summary: Summary) -> Iterator[Row]:
    """The columns of each draw by itself. One draw has no intervals."""
    for place, (number, point) in enumerate(
        zip(summary.numbers, summary.manifest.points, strict=True)
    ):
        for draw, result in islice(folder.counted(number), int(summary.rows[place]["draws_done"])):
            totals = _totals(point, range(point.users))
            totals.add(result)
            own = {k: v for k, v in totals.columns().items() if not k.endswith(("_low", "_high"))}
            yield point.values | {"point": place, "draw": draw} | own | {"served": _served(result)}


def _served(result: DrawResult) -> str:
    users = enumerate(result.users if result.transmit_power is not None else ())
    return " ".join(str(user) for user, own in users if own.status != "idle")
