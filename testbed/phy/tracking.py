"""From a lock to equalised frames: frequency, timing, drift, phase and the tap, from pilots."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from hil.dsp.pulse import HALF_LENGTH, raised_cosine
from hil.numeric import Complex, Flags, Real, mean_power, turn
from testbed.phy.acquisition import Baseband, Lock, vertex
from testbed.phy.burst import BurstFormat
from testbed.phy.qam import Qam
from testbed.phy.waveform import Transform, Waveform, demodulate, modulate

DEEPEST_FADE = 0.5  # of a burst's RMS gain, that a receiver follows

_CLEARLY_FADES = 16  # twice the logarithm of the likelihood ratio that it takes
_FADE_SHARES = 4.0 ** np.arange(-1, 4)  # the walk's variance over a burst, against the sizes' own
_FIRST_SPAN = 10_000  # chips over which the lock's estimate of drift is good enough
_DRIFT_SPREAD = 25e-6  # how wrong that estimate may be: Doppler passes for carrier offset
_WANDER_RAD2_PER_S = math.radians(1) ** 2 / 1e-3  # the random walk expected of the phase
_RELIABLE = 0.3  # decisions are trusted below this error, in (half the spacing)²
_MIN_DECISIONS = 128  # in a frame; with fewer, fitting to them would flatter the EVM
_TIMING_MATTERS = 0.01  # above this error power, the pilots' timing is as good as any

_LAGS = np.arange(-HALF_LENGTH, HALF_LENGTH + 1)
_PULSE_SLOPE = (raised_cosine(_LAGS + 0.01) - raised_cosine(_LAGS - 0.01)) / 0.02
_LATENESS_COST = float(_PULSE_SLOPE @ _PULSE_SLOPE)  # error power, for a lateness of one chip


@dataclass(frozen=True, eq=False)
class _Pilots:
    """All that one user knows of a burst, in blocks of equal length."""

    starts: Real
    chips: Complex
    slopes: Complex  # how the chips change if they are sampled late


@dataclass(frozen=True, eq=False)
class Track:
    lock: Lock
    times: Real  # the middle of each pilot block, in chips
    phases: Real  # there, in cycles
    tap: float  # its mean size; its phase is in `phases`
    fading: Real | None = None  # its size there over the mean, unless it is steady

    def frames(self, baseband: Baseband, layout: BurstFormat) -> Complex:
        """(frames, MN) with unit gain."""
        lock, starts, cells = self.lock, layout.frame_starts, layout.grid.cells
        first, last = np.interp([starts, starts + cells], self.times, self.phases)
        chips = baseband.chips(
            lock.start + starts * lock.step,
            lock.step,
            cells,
            lock.frequency + (last - first) / (cells * lock.step),
            lock.frequency * (lock.start + starts * lock.step) + first,
        )
        sizes = np.ones(len(starts))
        if self.fading is not None:
            sizes = np.interp(starts + cells / 2, self.times, self.fading)
        chips *= (1 / (self.tap * sizes)).astype(np.float32)[:, None]
        return chips


@dataclass(frozen=True, eq=False)
class Slicer:
    """What a node knows of the symbols before it has decided them."""

    qam: Qam
    data_cells: Flags
    modulo: bool
    waveform: Waveform | Transform

    def decide(self, symbols: Complex) -> tuple[Complex, Complex]:
        """The data cells (frames, cells), and the points nearest to them."""
        soft = symbols.reshape(len(symbols), -1).take(np.flatnonzero(self.data_cells), axis=1)
        return soft, self.qam.nearest(soft, unbounded=self.modulo)

    def lateness(self, frame: Complex) -> float:
        """How many chips late one frame (N, M) was sampled."""
        decided = np.where(self.data_cells, self.qam.nearest(frame, unbounded=self.modulo), frame)
        slope = _slope(modulate(decided, self.waveform))
        error = modulate(frame - decided, self.waveform)
        pull = np.vdot(slope, error).real / np.vdot(slope, slope).real
        return float(pull / self.data_cells.mean())


def track(baseband: Baseband, layout: BurstFormat, user: int, lock: Lock) -> Track:
    """Refine the lock over ever more of the burst, so that no estimate is stretched too far."""
    pilots, preamble = _pilots(layout, user, lock.number), layout.preamble
    settled = float(preamble.sync)
    span = max(_FIRST_SPAN, pilots.starts[preamble.head_blocks] - pilots.starts[0] + 1)
    while True:
        count = int(np.searchsorted(pilots.starts, pilots.starts[0] + span))
        result = _refine(baseband, pilots, count, lock, settled)
        extent = float(result.times[-1] - result.times[0])
        if count == len(pilots.starts) and settled == extent:
            return replace(result, tap=result.tap / layout.pilot_boost)
        lock, settled, span = result.lock, extent, 4 * span


def equalise(baseband: Baseband, layout: BurstFormat, tracked: Track, slicer: Slicer) -> Complex:
    """The symbols (frames, N, M), with gain, phase and timing corrected from decisions.

    Pilots suffer from the user's own echoes, which some precoders remove from the data.
    Decisions are used only where they are reliable.
    """
    for final in (False, True):
        symbols = demodulate(tracked.frames(baseband, layout), layout.grid, slicer.waveform)
        soft, decided = slicer.decide(symbols)
        error = mean_power(soft - decided)
        if soft.shape[1] < _MIN_DECISIONS or error > _RELIABLE * (slicer.qam.spacing / 2) ** 2:
            break
        symbols *= (np.vecdot(decided, decided) / np.vecdot(decided, soft))[:, None, None]
        if final or error > _TIMING_MATTERS:
            break
        ends = layout.frame_starts[[0, -1]] + layout.grid.cells / 2
        first, last = (slicer.lateness(frame) for frame in symbols[[0, -1]])
        if _LATENESS_COST * max(first**2, last**2) < error / 10:
            break
        drift = (last - first) / max(ends[1] - ends[0], 1)
        lock = _retimed(tracked.lock, first - drift * ends[0], drift)
        tracked = replace(tracked, lock=lock)
    return symbols


def _retimed(lock: Lock, late: float, drift: float) -> Lock:
    """For a lock that samples chip n late by `late + drift·n` chips."""
    return replace(lock, start=lock.start - late * lock.step, step=lock.step * (1 - drift))


def _slope(chips: Complex) -> Complex:
    return np.convolve(chips, _PULSE_SLOPE, "same").astype(np.complex64)


@lru_cache(maxsize=8)
def _frame_pilots(layout: BurstFormat, user: int) -> _Pilots:
    chips = layout.pilots(user)
    slopes = np.array([_slope(block) for block in chips])
    return _Pilots(layout.pilot_starts(user).astype(float), chips, slopes)


def _pilots(layout: BurstFormat, user: int, number: int) -> _Pilots:
    preamble, rest = layout.preamble, _frame_pilots(layout, user)
    head = preamble.head(user, number)
    starts = preamble.head_start(user) + preamble.block * np.arange(preamble.head_blocks)
    return _Pilots(
        np.concatenate([starts, rest.starts]),
        np.concatenate([head.reshape(-1, preamble.block), rest.chips]),
        np.concatenate([_slope(head).reshape(-1, preamble.block), rest.slopes]),
    )


def _refine(baseband: Baseband, pilots: _Pilots, count: int, lock: Lock, settled: float) -> Track:
    """One pass over the first `count` blocks. The frequency is good over `settled` chips."""
    known, slopes, block = pilots.chips[:count], pilots.slopes[:count], pilots.chips.shape[1]
    positions = lock.start + pilots.starts[:count] * lock.step
    heard = baseband.chips(positions, lock.step, block, lock.frequency, lock.frequency * positions)
    gains = np.vecdot(known, heard) / block
    times = pilots.starts[:count] + (block - 1) / 2
    noise = mean_power(heard - gains[:, None] * known) / block + 1e-30  # in each of `gains`

    residual = _strongest_frequency(gains, times - times[0], 0.75 / settled) / lock.step
    undo = turn(-residual * (lock.start + times * lock.step))
    wander = _WANDER_RAD2_PER_S / baseband.chip_rate_hz * np.diff(times) * mean_power(gains)
    fades = _fading_steps(np.abs(gains).astype(float), times, noise / 2)
    smooth = _smooth(gains * undo, noise / 2 / (wander + fades))
    rotation = undo * np.exp(-1j * np.angle(smooth))
    tap, fading = float((gains * rotation).real.mean()), None
    if fades.any():
        spans = np.gradient(times)  # the head's many blocks stand for little time
        tap = math.sqrt(np.average(np.abs(smooth) ** 2, weights=spans))
        fading = np.maximum(np.abs(smooth) / tap, DEEPEST_FADE)

    # Sampling late by ε adds ε·slope to each pilot. Fit a line to ε, with a prior on its slope.
    rotation /= tap if fading is None else tap * fading
    errors = heard * rotation.astype(np.complex64)[:, None] - known
    pulls, weights = np.vecdot(slopes, errors).real, np.vecdot(slopes, slopes).real
    middle = float(weights @ times / weights.sum())
    prior = noise * block / 2 / tap**2 / _DRIFT_SPREAD**2
    drift = float(pulls @ (times - middle) / (weights @ (times - middle) ** 2 + prior))
    late = float(pulls.sum() / weights.sum()) - drift * middle
    lock = replace(_retimed(lock, late, drift), frequency=lock.frequency + residual)
    angles = np.angle(smooth[0]) + np.cumsum(np.angle(smooth[1:] * smooth[:-1].conj()))
    return Track(lock, times, np.append(np.angle(smooth[0]), angles) / (2 * np.pi), tap, fading)


def _fading_steps(sizes: Real, times: Real, noise: float) -> Real:
    """The variance of each step of the random walk that best explains the pilots' sizes.

    All zero, unless it is far likelier than a steady tap.
    """
    gaps, spread = np.diff(times), float(np.var(sizes))
    best, steps = len(sizes) * spread / noise + math.log(len(sizes)) - _CLEARLY_FADES, 0 * gaps
    for share in _FADE_SHARES if best > len(sizes) else ():
        stiffness = noise / (trial := share * spread / gaps.sum() * gaps)
        pivots, _, walk, _ = lapack.dptsv(_diagonal(stiffness), -stiffness, sizes)
        cost = (sizes - walk) @ sizes / noise + np.log(pivots).sum() - np.log(stiffness).sum()
        if cost < best:
            best, steps = cost, trial
    return steps


def _strongest_frequency(values: Complex, times: Real, reach: float) -> float:
    """The periodogram's peak within ±reach cycles a chip."""
    step = 1 / (6 * times[-1])
    trials = np.arange(-math.ceil(reach / step) - 1, math.ceil(reach / step) + 2) * step
    angles = np.outer(-2 * np.pi * trials, times).astype(np.float32)
    strength = np.abs(np.cos(angles) @ values + 1j * (np.sin(angles) @ values))
    best = int(strength[1:-1].argmax())
    return float(trials[best + 1] + step * vertex(strength[best : best + 3]))


def _smooth(values: Complex, stiffness: Real) -> Complex:
    """The Wiener smoother for a random walk: minimises Σ|x − values|² + Σ stiffness·|Δx|²."""
    return np.asarray(lapack.zptsv(_diagonal(stiffness), -stiffness, values)[2])


def _diagonal(stiffness: Real) -> Real:
    diagonal = np.ones(len(stiffness) + 1)
    diagonal[1:] += stiffness
    diagonal[:-1] += stiffness
    return diagonal
