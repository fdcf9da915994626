"""Predicting one user's channel from its reports, whatever phase each of them came with.

Each tap is taken for a Gaussian process with Jakes's spectrum, heard with an unknown phase φ_n
that all the taps of burst n share:

    y_n = exp(jφ_n) h_n + noise,    E[h_n conj(h_m)] ∝ direct + (1 − direct)·J₀(2π·width·(n − m))

A model is a width, a direct share and a length of memory. Each keeps the phases that make the
reports likeliest under it, and is judged by how well it foresaw the last few. The best then
predicts, by Wiener's filter. The phases take up any carrier offset, and the short memory takes
over after a turn.
"""

import math
from collections import deque
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from hil.numeric import Complex, Integers, Real
from testbed.tracking.memory import SNRS, Memory
from testbed.tracking.phases import follow
from testbed.tracking.reception import Measurement

MEMORY = 44  # bursts


class _Model(NamedTuple):
    memory: int
    wander: float = math.inf  # radians a burst, of the receiver's phase
    direct: float = 0.0  # the share of the power that does not fade


_MODELS = _Model(12), _Model(MEMORY), _Model(MEMORY, wander=0.02), _Model(20, direct=0.9)
_WIDTHS = 0.002 * 2 ** (np.arange(17) / 2)  # the largest Doppler, in cycles a burst
_FIRST_WIDTH = 9
_FEWEST = 4  # reports, for a forecast
_LEARNING = 0.04  # of the true size of the errors, with each burst
_LONGEST_GAP = 6  # bursts that may go unheard before the history is dropped


@dataclass(frozen=True, eq=False)
class Forecast:
    """A user's channel at the time of sending, but for a phase, over the noise's amplitude."""

    taps: Complex  # (lags, antennas)
    error: float  # the variance of one antenna's gain about that, over all lags
    covariance: Complex  # (antennas, antennas): the mean of gᴴg, over the last seconds

    @cached_property
    def power(self) -> float:
        """From an average antenna, of what is foreseen and what is not."""
        return float(np.vdot(self.taps, self.taps).real / self.taps.shape[1] + self.error)


class Predictor:
    """Give it every burst's report in turn. It looks `horizon` bursts beyond the last."""

    def __init__(self, horizon: float) -> None:
        self._horizons = horizon, math.ceil(horizon)  # at the second, a pilot will show the truth
        self._misjudged = 1.0  # the errors' true size over the models' own
        self._count = self._unheard = 0
        self.miss = math.nan  # the share of the last report that its prediction had wrong

    def restart(self) -> None:
        """For a node that has locked afresh, and so samples at other instants."""
        self._count = 0

    def learn(self, report: Measurement | None) -> None:
        """None for a burst that went unheard: what was foreseen then stands in for it."""
        self._unheard, self.miss = 0 if report else self._unheard + 1, math.nan
        if report:
            if not self._count:
                self._begin(report)
            self._note(report)
            self._append(report.taps, judged=True)
        elif self._unheard <= _LONGEST_GAP and self._count >= _FEWEST:
            self._append(self._predicted((1, 1))[0][0], judged=False)
        else:
            self.restart()
        if self._count >= _FEWEST:
            self._foreseen.append(self._predicted(self._horizons))

    def forecast(self) -> Forecast | None:
        """None until there is enough of a history."""
        if self._count < _FEWEST:
            return None
        taps, (error, _) = self._foreseen[-1]
        scaled = taps[0] / math.sqrt(self._noise)
        return Forecast(scaled, error * self._misjudged / self._noise, self._memory.covariance)

    def _begin(self, report: Measurement) -> None:
        self._memory, self._noise = Memory(MEMORY, *report.taps.shape), report.noise
        self._searches = list(map(_WidthSearch, _MODELS))
        self._foreseen: deque[tuple[Complex, list[float]]] = deque(maxlen=self._horizons[1])

    def _note(self, report: Measurement) -> None:
        """The noise, and how wrong the prediction of this very report was."""
        taps = report.taps
        self._noise += (report.noise - self._noise) / min(self._count + 1, MEMORY)
        self._tap_noise = self._noise * report.tap_noise / report.noise
        others = taps.shape[1] - 1  # the directions in which an error can be seen
        if len(self._foreseen) < self._horizons[1] or not others:
            return
        (_, foreseen), (_, claimed) = self._foreseen[0]
        power, match = float(np.vdot(taps, taps).real), complex(np.vdot(foreseen, taps))
        along = abs(match) ** 2 / (float(np.vdot(foreseen, foreseen).real) + 1e-300)
        wrong = power - along - taps.size * self._tap_noise
        self.miss = min(max(wrong, 0) / power * (others + 1) / others, 1)
        # The report's own noise hides small errors, so it is added to both sides.
        floor = 2 * math.sqrt(taps.size) * self._tap_noise
        ratio = (max(wrong, -floor / 2) + floor) / (claimed * self._misjudged * others + floor)
        self._misjudged *= math.exp(_LEARNING * (min(ratio, 4) - 1))

    def _append(self, taps: Complex, *, judged: bool) -> None:
        self._count += 1
        streams, level = self._memory.add(taps, self._tap_noise)
        for search in self._searches:
            search.follow(self._memory.gram, streams, level, self._count, judged=judged)

    def _predicted(self, horizons: tuple[float, float]) -> tuple[Complex, list[float]]:
        """The taps (horizons, lags, antennas), and the variance of an antenna's gain about them."""
        best = min(self._searches, key=lambda search: search.record)
        size = min(best.model.memory, self._count)
        return self._memory.filtered(
            *_filters(size, best.width, best.model.direct, horizons), best.phases[1]
        )


class _WidthSearch:
    """One model at three widths, side by side. It moves to the best of them."""

    def __init__(self, model: _Model) -> None:
        self.model, self.width, self.record = model, _FIRST_WIDTH, 0.0
        self.phases, self._records = np.zeros((3, 2, model.memory)), np.zeros(3)

    def follow(self, gram: Complex, streams: int, level: int, count: int, *, judged: bool) -> None:
        memory, wander, direct = self.model
        precisions = _precisions(min(memory, count), self.width, direct, level)
        follow(gram, streams, precisions, 0.5 / wander**2, self.phases, self._records, judged)
        records = self._records.tolist()
        best = min((1, 0, 2), key=records.__getitem__)
        if best != 1 and 0 <= self.width + best - 1 < len(_WIDTHS):
            self.width += best - 1
            heirs = [0, 0, 1] if best == 0 else [1, 2, 2]  # a new model starts as its neighbour
            self.phases, self._records = self.phases[heirs], self._records[heirs]
        self.record = float(self._records[1])


def _correlation(width: int, direct: float, bursts: Real | Integers) -> Real:
    fading = j0(2 * np.pi * _WIDTHS[min(max(width, 0), len(_WIDTHS) - 1)] * bursts)
    return np.asarray(direct + (1 - direct) * fading)


@lru_cache(maxsize=512)
def _precisions(memory: int, width: int, direct: float, level: int) -> Real:
    """The inverse covariances at this SNR, for a width and its neighbours: (3, memory, memory)."""
    apart, noise = np.subtract.outer(np.arange(memory), np.arange(memory)), 1 / SNRS[level]
    covariances = np.array([_correlation(width + side, direct, apart) for side in (-1, 0, 1)])
    return np.ascontiguousarray(np.linalg.inv(covariances + noise * np.eye(memory)))


@lru_cache(maxsize=256)
def _filters(
    memory: int, width: int, direct: float, horizons: tuple[float, float]
) -> tuple[Real, Real]:
    """For each SNR, the weights (horizons, memory) and the share of the power that they miss."""
    times = np.arange(memory)
    powers, shapes = np.linalg.eigh(_correlation(width, direct, times[:, None] - times))
    wanted = _correlation(width, direct, np.add.outer(horizons, times[::-1]))
    weights = (wanted @ shapes / (powers + 1 / SNRS[:, None, None])) @ shapes.T
    return weights, np.maximum(1 - (weights * wanted).sum(axis=2), 0)
