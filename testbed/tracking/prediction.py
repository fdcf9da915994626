"""Predicting one user's channel from its reports, whatever phase each of them came with.

Each tap is taken for a Gaussian process with Jakes's spectrum, heard with an unknown phase φ_n
that all the taps of burst n share:

    y_n = exp(jφ_n) h_n + noise,    E[h_n conj(h_m)] ∝ J₀(2π·width·(n − m))

A model is a width and a length of memory. Each keeps the phases that make the reports likeliest
under it, and is judged by how well it foresaw the last few. The best then predicts, by Wiener's
filter. The phases take up any carrier offset, and the short memory takes over after a turn.
"""

import math
from collections import deque
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import j0

from hil.jit import kernel
from hil.numeric import Complex, Integers, Real
from testbed.tracking.phases import follow
from testbed.tracking.reception import Measurement

MEMORY = 44  # bursts

_MODELS = (12, math.inf), (MEMORY, math.inf), (MEMORY, 0.02)  # a memory, and radians of wander
_WIDTHS = 0.002 * 2 ** (np.arange(17) / 2)  # the largest Doppler, in cycles a burst
_FIRST_WIDTH = 9
_FEWEST = 4  # reports, for a forecast
_SNR_STEP_DB = 3
_SNRS = 10 ** (np.arange(21) * _SNR_STEP_DB / 10)  # of a tap, for which filters are made
_STRONG = 0.25  # of the strongest tap's power: those above it choose the model
_FORGETTING = 0.85  # of a model's record, with each burst
_LEARNING = 0.04  # of the true size of the errors, with each burst
_SETTLING = 0.01  # of the antennas' covariance
_LONGEST_GAP = 6  # bursts that may go unheard before the history is dropped


@dataclass(frozen=True, eq=False)
class Forecast:
    """A user's channel at the time of sending, but for a phase, over the noise's amplitude."""

    taps: Complex  # (lags, antennas)
    error: float  # the variance of one antenna's gain about that, over all lags
    covariance: Complex  # (antennas, antennas): the mean of gᴴg, over the last seconds

    @property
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
            self._append(self._predicted((1, 1))[0][:, 0], judged=False)
        else:
            self.restart()
        if self._count >= _FEWEST:
            self._foreseen.append(self._predicted(self._horizons))

    def forecast(self) -> Forecast | None:
        """None until there is enough of a history."""
        if self._count < _FEWEST:
            return None
        taps, (error, _) = self._foreseen[-1]
        scaled = taps[:, 0] / math.sqrt(self._noise)
        return Forecast(scaled, error * self._misjudged / self._noise, self._covariance)

    def _begin(self, report: Measurement) -> None:
        lags, antennas = report.taps.shape
        self._history = np.zeros((lags, MEMORY, antennas), dtype=complex)
        self._gram = np.zeros((MEMORY, MEMORY), dtype=complex)
        self._powers, self._levels = np.zeros(lags), np.zeros(lags, dtype=np.int64)
        self._searches = [_WidthSearch(*model) for model in _MODELS]
        self._foreseen: deque[tuple[Complex, list[float]]] = deque(maxlen=self._horizons[1])
        self._covariance = np.zeros((antennas, antennas), dtype=complex)
        self._noise = report.noise

    def _note(self, report: Measurement) -> None:
        """The noise, the covariance, and how wrong the prediction of this very report was."""
        taps, fresh = report.taps, 1 / (self._count + 1)
        self._noise += max(fresh, 1 / MEMORY) * (report.noise - self._noise)
        self._tap_noise = self._noise * report.tap_noise / report.noise
        latest = taps.conj().T @ taps
        self._covariance = self._covariance + max(fresh, _SETTLING) * (latest - self._covariance)
        if len(self._foreseen) < self._horizons[1]:
            return
        both, (_, claimed) = self._foreseen[0]
        foreseen, power = both[:, 1].ravel(), float(np.vdot(taps, taps).real)
        along = abs(np.vdot(foreseen, taps)) ** 2 / (np.vdot(foreseen, foreseen).real + 1e-300)
        wrong = float(power - along) - taps.size * self._tap_noise
        if others := taps.shape[1] - 1:  # the directions in which an error can be seen
            self.miss = min(max(wrong, 0) / power * (others + 1) / others, 1)
            # The report's own noise hides small errors, so it is added to both sides.
            floor = 2 * math.sqrt(taps.size) * self._tap_noise
            ratio = (max(wrong, -floor / 2) + floor) / (claimed * self._misjudged * others + floor)
            self._misjudged *= math.exp(_LEARNING * (min(ratio, 4) - 1))

    def _append(self, taps: Complex, *, judged: bool) -> None:
        self._count += 1
        state = self._history, self._gram, self._powers, self._levels
        streams, level = _remember(taps, min(self._count, MEMORY), self._tap_noise, *state)
        for search in self._searches:
            search.follow(self._gram, streams, level, self._count, judged=judged)

    def _predicted(self, horizons: tuple[float, float]) -> tuple[Complex, list[float]]:
        """The taps (lags, horizons, antennas), and the variance of an antenna's gain about them."""
        best = min(self._searches, key=lambda search: search.record)
        size = min(best.memory, self._count)
        weights, misses = _filters(size, best.width, horizons)
        taps = (weights[self._levels] * best.phases[-size:]) @ self._history[:, -size:]
        return taps, (self._powers @ misses[self._levels]).tolist()


class _WidthSearch:
    """Three models with one memory: a width and its neighbours. It moves to the best of them."""

    def __init__(self, memory: int, wander: float) -> None:
        self.memory, self.width, self._stiffness = memory, _FIRST_WIDTH, 0.5 / wander**2
        self._phases, self._records = np.zeros((3, 2, memory)), np.zeros(3)
        self._surprises = np.zeros(3)

    @property
    def record(self) -> float:
        return float(self._records[1])

    @property
    def phases(self) -> Complex:
        return np.asarray(self._phases[1, 0] + 1j * self._phases[1, 1])

    def follow(self, gram: Complex, streams: int, level: int, count: int, *, judged: bool) -> None:
        precisions = _precisions(min(self.memory, count), self.width, level)
        follow(gram, streams, precisions, self._stiffness, self._phases, self._surprises)
        if not judged:
            return
        self._records = _FORGETTING * self._records + self._surprises
        best = int(self._records.argmin())
        if self._records[best] < self._records[1] and 0 <= self.width + best - 1 < len(_WIDTHS):
            self.width += best - 1
            heirs = [0, 0, 1] if best == 0 else [1, 2, 2]  # a new model starts as its neighbour
            self._phases, self._records = self._phases[heirs], self._records[heirs]


@kernel
def _remember(
    taps: Complex,
    count: int,
    noise: float,
    history: Complex,
    gram: Complex,
    powers: Real,
    levels: Integers,
) -> tuple[int, int]:
    """Add a report to the last `count`, and find each lag's power and its place in `_SNRS`.

    `gram` gets the inner products of the strong taps. Returns their number, and their level.
    """
    lags, size, antennas = history.shape
    for lag in range(lags):
        parts, total = history[lag].reshape(-1).view(np.float64), 0.0
        older = parts[2 * antennas :]
        for n in range(len(older)):
            parts[n] = older[n]
        history[lag, -1] = taps[lag]
        for part in parts:
            total += part * part
        powers[lag] = max(total / count / antennas - noise, 1e-3 * noise)
        steps = round(10 / _SNR_STEP_DB * math.log10(powers[lag] / noise))
        levels[lag] = min(max(steps, -1), len(_SNRS) - 1)
    strong = np.flatnonzero(powers >= _STRONG * powers.max())
    streams = np.empty((size, len(strong) * antennas), dtype=np.complex128)
    for place, lag in enumerate(strong):
        streams[:, place * antennas : (place + 1) * antennas] = history[lag]
    np.dot(streams.conj() / (powers[strong].mean() + noise), streams.T, gram)
    return streams.shape[1], max(levels[strong].min(), 0)


def _correlation(width: int, bursts: Real | Integers) -> Real:
    return np.asarray(j0(2 * np.pi * _WIDTHS[min(max(width, 0), len(_WIDTHS) - 1)] * bursts))


@lru_cache(maxsize=256)
def _precisions(memory: int, width: int, level: int) -> Real:
    """The inverse covariances at this SNR, for a width and its neighbours: (3, memory, memory)."""
    apart, noise = np.subtract.outer(np.arange(memory), np.arange(memory)), 1 / _SNRS[level]
    covariances = np.array([_correlation(width + side, apart) for side in (-1, 0, 1)])
    return np.ascontiguousarray(np.linalg.inv(covariances + noise * np.eye(memory)))


@lru_cache(maxsize=256)
def _filters(memory: int, width: int, horizons: tuple[float, float]) -> tuple[Real, Real]:
    """For each SNR, the weights (horizons, memory) and the share of the power that they miss.

    A last row, which predicts nothing, is for taps that are lost in the noise.
    """
    times = np.arange(memory)
    powers, shapes = np.linalg.eigh(_correlation(width, times[:, None] - times))
    wanted = _correlation(width, np.add.outer(horizons, times[::-1]))
    weights = (wanted @ shapes / (powers + 1 / _SNRS[:, None, None])) @ shapes.T
    weights = np.concatenate([weights, [0 * wanted]])
    return weights, np.maximum(1 - (weights * wanted).sum(axis=2), 0)
