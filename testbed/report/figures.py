"""Which figures a run has, what each is called, and what it shows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from testbed.campaign.store.summary import Summary
from testbed.report import curves, details, emissions, timeline
from testbed.report.curves import is_measured
from testbed.report.names import check_labels
from testbed.report.series import Layout, lay_out, run_names
from testbed.report.style import styled, width_in_inches

_MOST_TIMELINES = 12  # on the page


@dataclass(frozen=True)
class _Kind:
    draw: Callable[[Layout], Figure]
    caption: str
    applies: Callable[[Layout], bool] = lambda _: True


def _is_coded(layout: Layout) -> bool:
    return any((series["blocks"] > 0).any() for series in layout.series)


def _is_scheduled(layout: Layout) -> bool:
    points = (run.manifest.points[n] for series in layout.series for run, n in series.points)
    served = np.concatenate([series["users_served"] for series in layout.series])
    return bool((served < [point.users for point in points]).any())


_CURVES = {
    "goodput": _Kind(
        curves.goodput,
        "Information bits in the code blocks that arrived right, with 95% intervals.",
        _is_coded,
    ),
    "spectral-efficiency": _Kind(
        curves.spectral_efficiency,
        "The same bits over all the air time, and over the band with its roll-off.",
        _is_coded,
    ),
    "bler": _Kind(
        curves.bler, "Code blocks that were wrong or lost, with 95% intervals.", _is_coded
    ),
    "ber": _Kind(
        curves.ber,
        "Bit error rate, with 95% intervals. A faint bar spans over a decade: a worse channel "
        "than any drawn may exist, and only more draws can rule that out.",
    ),
    "users-served": _Kind(
        curves.users_served, "The mean number of users in a burst.", _is_scheduled
    ),
    "estimate-error": _Kind(
        curves.estimate_error,
        "The power of the error in the nodes' estimates, over that of their channels.",
        partial(is_measured, column="estimate_error_db"),
    ),
    "prediction-error": _Kind(
        curves.prediction_error,
        "The predicted channel's error against the pilot that later measured it, noise included.",
        partial(is_measured, column="csi_measured_error"),
    ),
    "evm": _Kind(
        curves.evm, "The error of the equalised symbols, over the bursts that were received."
    ),
    "achievable-rate": _Kind(
        curves.achievable_rate,
        "What the constellation that was sent can carry with an ideal code, with 95% intervals. "
        "Known symbols and lost bursts carry nothing.",
    ),
    "sum-rate": _Kind(
        curves.sum_rate,
        "The paper's measure: what Gaussian symbols could carry at the measured error, with 95% "
        "intervals. It can far exceed what the constellation holds.",
    ),
    "overhead": _Kind(
        curves.overhead,
        "Cells spent on known symbols, or on the prefixes of OFDM symbols.",
        lambda layout: not is_measured(layout, "late_bursts"),  # tracked pilots take no cells
    ),
    "power-split": _Kind(
        curves.power_split,
        "Interference as it arrives, before any of it cancels, at each curve's end. The left edge "
        "means none. Only precoders with beams have these kinds.",
        partial(is_measured, column="power_desired"),
    ),
    "aclr": _Kind(
        curves.aclr,
        "A burst's power over its leakage into the channel below, at the users. Noise limits it "
        "to about 8 dB above the SNR there, and the transmitter is at least this clean.",
        partial(is_measured, column="aclr_db"),
    ),
}
_SIGNALS = {
    "papr": _Kind(
        emissions.papr,
        "Each frame's peak over its mean power, after the pulse and at its worst antenna, over "
        "all the draws. Each curve is of its highest SNR.",
        emissions.are_kept,
    ),
    "spectrum": _Kind(
        emissions.spectrum,
        "The same frames after the pulse, summed over the antennas, before any amplifier.",
        emissions.are_kept,
    ),
}
_CAPTIONS = {
    "timeline": "Burst by burst, after the warm-up. The error is that of the channel that the "
    "transmitter predicted, against the pilot that later measured it.",
    "constellations": "Each user's equalised symbols.",
    "delay-doppler": "The channel that each node measured from its embedded pilot. On radios, "
    "delay and Doppler count from the node's own lock.",
    "transmitter": "The channel as the transmitter knew it, and what it sent.",
}


class Figures(Mapping[str, Figure]):
    """Of one run, or of several overlaid. Each figure is drawn when it is read."""

    def __init__(
        self,
        runs: Sequence[Summary],
        width: str | float | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        self._runs, self._labels = runs, {str(k): str(v) for k, v in (labels or {}).items()}
        self._width = None if width is None else width_in_inches(width)
        self.overview: list[str] = []  # the names of those that the report shows of whole runs
        self.draws: list[tuple[str, list[str]]] = []  # each pictured point, and its figures' names
        self.captions: dict[str, str] = {}
        self._drawers: dict[str, Callable[[], Figure]] = {}

        swept = (own for run in runs for at in run.manifest.points for own in at.values.items())
        check_labels(self._labels, swept, ["snr_db", *curves.AXES, *run_names(runs)])
        layout = lay_out(runs, self._labels)
        for name, kind in _CURVES.items():
            if kind.applies(layout):
                self._add(name, kind.caption, partial(kind.draw, layout))
                self.overview += [] if layout.is_one_point else [name]
        families = lay_out(runs, self._labels, along_snr=True)
        for name, kind in _SIGNALS.items():
            if kind.applies(families):
                self._add(name, kind.caption, partial(kind.draw, families))
                self.overview.append(name)
        for index, (name, run) in enumerate(zip(run_names(runs), runs, strict=True)):
            self._add_draws(run, *((f"{name}: ", f"run{index + 1}-") if runs[1:] else ("", "")))

    def for_print(
        self, width: str | float = "column", labels: Mapping[str, str] | None = None
    ) -> "Figures":
        """The same figures, for a paper: a `column` or a `page` wide, or so many inches.

        `labels` rename values, axes and runs, as those of a campaign do.
        """
        return Figures(self._runs, width, self._labels | dict(labels or {}))

    def __getitem__(self, name: str) -> Figure:
        if name not in self:
            raise KeyError(f"no figure is called {name!r}; there are {', '.join(self)}")
        with styled(self._width):
            return self._drawers[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._drawers

    def __iter__(self) -> Iterator[str]:
        return iter(self._drawers)

    def __len__(self) -> int:
        return len(self._drawers)

    def __repr__(self) -> str:
        return f"Figures: {', '.join(self)}"

    def _add_draws(self, run: Summary, title: str, prefix: str) -> None:
        for point in sorted({*run.snapshots, *run.timelines}):
            drawers: dict[str, Callable[[], Figure]] = {}
            if series := run.timelines.get(point):
                drawers["timeline"] = partial(timeline.against_time, series)
            if snapshot := run.snapshots.get(point):
                speed = run.manifest.points[point].kmh_per_bin
                drawers["constellations"] = partial(details.constellations, snapshot)
                if any(snapshot.sketches):
                    drawers["delay-doppler"] = partial(details.measured_channels, snapshot, speed)
                if len(self._runs) == 1:
                    drawers["transmitter"] = partial(details.transmitter, snapshot, speed)
            names = {kind: f"{prefix}point{point}-{kind}" for kind in drawers}
            for kind, name in names.items():
                self._add(name, _CAPTIONS[kind], drawers[kind])
            if point in run.snapshots or len(self.draws) < _MOST_TIMELINES:
                self.draws.append((title + run.label(point), list(names.values())))

    def _add(self, name: str, caption: str, draw: Callable[[], Figure]) -> None:
        self._drawers[name], self.captions[name] = draw, caption
