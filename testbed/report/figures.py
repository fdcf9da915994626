"""Which figures a run has, what each is called, and what it shows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

from matplotlib.figure import Figure

from testbed.campaign.store.summary import Summary
from testbed.report import curves, details
from testbed.report.series import lay_out, run_names
from testbed.report.style import styled

_CURVES = {
    "ber": curves.ber,
    "evm": curves.evm,
    "achievable-rate": curves.achievable_rate,
    "sum-rate": curves.sum_rate,
    "overhead": curves.overhead,
    "power-split": curves.power_split,
    "aclr": curves.aclr,
}
_ONLY_IF = {"power-split": curves.has_beams, "aclr": curves.has_aclr}
_CODED_CURVES = {"goodput": curves.goodput, "bler": curves.bler}
_CAPTIONS = {
    "goodput": "Information bits in the code blocks that arrived right, with 95% intervals.",
    "bler": "Code blocks that were wrong or lost, with 95% intervals.",
    "ber": "Bit error rate, with 95% intervals. A faint bar spans over a decade: a worse channel "
    "than any drawn may exist, and only more draws can rule that out.",
    "evm": "The error of the equalised symbols, over the bursts that were received.",
    "achievable-rate": "What the constellation that was sent can carry with an ideal code, with "
    "95% intervals. Known symbols and lost bursts carry nothing.",
    "sum-rate": "The paper's measure: what Gaussian symbols could carry at the measured error, "
    "with 95% intervals. It can far exceed what the constellation holds.",
    "overhead": "Cells spent on known symbols, or on the prefixes of OFDM symbols.",
    "power-split": "Interference as it arrives, before any of it cancels, at each curve's end. "
    "Only precoders with beams have these kinds.",
    "aclr": "A burst's power over its leakage into the channel below, at the users. Noise limits "
    "it to about 8 dB above the SNR there, and the transmitter is at least this clean.",
    "constellations": "Each user's equalised symbols.",
    "transmitter": "The channel as the transmitter knew it, and what it sent.",
}


class Figures(Mapping[str, Figure]):
    """Of one run, or of several overlaid. Each figure is drawn when it is read."""

    def __init__(self, runs: Sequence[Summary]) -> None:
        self.overview: list[str] = []  # the names of the curves
        self.draws: list[tuple[str, list[str]]] = []  # each pictured point, and its figures' names
        self.captions: dict[str, str] = {}
        self._drawers: dict[str, Callable[[], Figure]] = {}

        layout = lay_out(runs)
        coded = any((series["blocks"] > 0).any() for series in layout.series)
        for kind, draw in (_CODED_CURVES | _CURVES if coded else _CURVES).items():
            if kind not in _ONLY_IF or _ONLY_IF[kind](layout):
                self.overview.append(self._add("", kind, partial(draw, layout)))
        for index, (name, run) in enumerate(zip(run_names(runs), runs, strict=True)):
            if len(runs) == 1:
                self._add_draws(run, "", "", ["constellations", "transmitter"])
            else:
                self._add_draws(run, f"{name}: ", f"run{index + 1}-", ["constellations"])

    def __getitem__(self, name: str) -> Figure:
        if name not in self:
            raise KeyError(f"no figure is called {name!r}; there are {', '.join(self)}")
        with styled():
            return self._drawers[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._drawers

    def __iter__(self) -> Iterator[str]:
        return iter(self._drawers)

    def __len__(self) -> int:
        return len(self._drawers)

    def __repr__(self) -> str:
        return f"Figures: {', '.join(self)}"

    def _add_draws(self, run: Summary, title: str, prefix: str, kinds: list[str]) -> None:
        for point, snapshot in run.snapshots.items():
            speed = run.manifest.points[point].kmh_per_bin
            drawers = {
                "constellations": partial(details.constellations, snapshot),
                "transmitter": partial(details.transmitter, snapshot, speed),
            }
            names = [self._add(f"{prefix}point{point}-", kind, drawers[kind]) for kind in kinds]
            self.draws.append((title + run.label(point), names))

    def _add(self, prefix: str, kind: str, draw: Callable[[], Figure]) -> str:
        self._drawers[prefix + kind], self.captions[prefix + kind] = draw, _CAPTIONS[kind]
        return prefix + kind
