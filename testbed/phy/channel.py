"""Delay-Doppler channels, as paths."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import DTypeLike

from hil.dsp.pulse import HALF_LENGTH, raised_cosine
from hil.jit import kernel
from hil.numeric import Complex, Integers, Real, turn
from testbed.phy.tapped_line import TappedLine

_NEGLIGIBLE_TAP = 1e-6
_FEW_PATHS = 12  # up to this many are cheaper one by one than as a tapped line
_PIECE = 2048  # chips of a long signal whose tap gains are held at once


@dataclass(frozen=True)
class ChannelPath:
    """One path from the array to a user. Delay and Doppler are in bins, whole or not.

    Antenna m reaches the user with `gain` times the linear array's response at `angle_deg`, or
    times `antenna_gains[m]` if those are given, as they are for a traced or a measured path.
    """

    gain: complex = 1
    delay: float = 0
    doppler: float = 0
    angle_deg: float = 0
    antenna_gains: tuple[complex, ...] | None = None

    def __post_init__(self) -> None:
        values = [self.gain, self.delay, self.doppler, self.angle_deg]
        if self.antenna_gains is not None:
            object.__setattr__(self, "antenna_gains", tuple(map(complex, self.antenna_gains)))
            values += self.antenna_gains
        if not all(map(cmath.isfinite, values)):
            raise ValueError(f"a path needs finite values: {self}")

    @property
    def strength(self) -> float:
        """The amplitude from an average antenna."""
        if not self.antenna_gains:
            return abs(self.gain)
        power = sum(abs(gain) ** 2 for gain in self.antenna_gains) / len(self.antenna_gains)
        return abs(self.gain) * math.sqrt(power)


def steering(angles_deg: Real | Sequence[float], antennas: int, spacing: float = 0.5) -> Complex:
    """exp(j2π·m·spacing·sin φ) for element m, as (angles, antennas). Spacing in wavelengths."""
    return turn(spacing * np.outer(np.sin(np.radians(angles_deg)), np.arange(antennas)))


@dataclass(frozen=True, eq=False)
class Multipath:
    """What one user receives from several inputs (antennas or beams), strongest path first.

        y[n] = Σ_p exp(j2π k_p (n − l_p) / MN) Σ_m gains[p, m] z_m[n − l_p]

    The input is periodic, as a cyclic prefix makes it, and a fractional delay is interpolated
    with the radios' raised-cosine pulse.
    """

    gains: Complex  # (paths, inputs)
    delays: Real  # l_p
    dopplers: Real  # k_p
    cells: int  # MN
    first_chip: int = 0  # the receiver listens from n = first_chip to first_chip + MN − 1

    @classmethod
    def of(cls, paths: Sequence[ChannelPath], antennas: int, cells: int, spacing: float) -> Self:
        # Rounded, so that equal gains keep their written order whatever their phases.
        ordered = sorted(paths, key=lambda path: -float(f"{path.strength:.12g}"))
        responses = steering([path.angle_deg for path in ordered], antennas, spacing)
        for response, path in zip(responses, ordered, strict=True):
            if path.antenna_gains is None:
                continue
            if (given := len(path.antenna_gains)) != antennas:
                raise ValueError(f"a path has gains for {given} antennas, not {antennas}")
            response[:] = path.antenna_gains
        gains = np.array([[path.gain] for path in ordered], dtype=complex)
        return cls(
            gains * responses,
            np.array([path.delay for path in ordered], dtype=float),
            np.array([path.doppler for path in ordered], dtype=float),
            cells,
        )

    def with_gains(self, gains: Complex) -> Self:
        return replace(self, gains=gains)

    def later(self, chips: float) -> Self:
        """The channel that a frame meets if it starts this many chips later."""
        return self.with_gains(self.gains * turn(self.dopplers * chips / self.cells)[:, None])

    def aligned(self, delay: float, doppler: float, first_chip: int = 0) -> Self:
        """The channel left once a receiver has taken out this delay and Doppler."""
        delays = self.delays - delay
        gains = self.gains * turn(-doppler * delays / self.cells)[:, None]
        return type(self)(gains, delays, self.dopplers - doppler, self.cells, first_chip)

    @cached_property
    def taps(self) -> list[tuple[int, int, float]]:
        """(path, whole delay, weight): one for a whole delay, a pulse's worth for a fraction."""
        lags, weights = self._pulses
        return [(int(p), int(lags[q]), float(weights[p, q])) for p, q in np.argwhere(weights)]

    @cached_property
    def _pulses(self) -> tuple[Integers, Real]:
        """`lags`, and each path's weight there: (paths, lags)."""
        delays, which = np.unique(self.delays, return_inverse=True)
        lags = np.unique(np.rint(delays)[:, None] + np.arange(-HALF_LENGTH, HALF_LENGTH + 1))
        # Single precision holds these exactly, so every user of the taps sees the same channel.
        weights = raised_cosine(lags - delays[:, None]).astype(np.float32)
        weights[np.abs(weights) <= _NEGLIGIBLE_TAP] = 0
        reached = weights.any(axis=0)
        return lags[reached].astype(int), weights[:, reached][which]

    @property
    def lags(self) -> Integers:
        """The whole delays that any path reaches."""
        return self._pulses[0]

    def pulses(self, lags: Integers) -> Real:
        """Each path's weight at `lags`, which rise and include its own, as (paths, lags)."""
        weights = np.zeros((len(self.delays), len(lags)))
        weights[:, np.searchsorted(lags, self.lags)] = self._pulses[1]
        return weights

    @property
    def dense(self) -> bool:
        """Whether there are too many paths to take one by one."""
        return len(self.delays) > _FEW_PATHS

    def chip_times(self, length: int) -> Integers:
        """The n at which the receiver hears each chip of a periodic signal."""
        return self.first_chip + (np.arange(length) - self.first_chip) % length

    def tap_gains(self, times: Integers) -> tuple[Integers, Complex]:
        """The whole delays, and their gains as (lags, inputs, times).

        Over a limited time, any number of Doppler shifts lie in the span of a few Chebyshev
        polynomials, to within 1e-10. So the paths are summed at a few instants only.
        """
        lags, weights = self._pulses
        rates, inputs = self.dopplers / self.cells, self.gains.shape[1]
        gains = self.gains * turn(-rates * self.delays)[:, None]
        each = (weights[:, :, None] * gains[:, None, :]).reshape(len(rates), -1).T
        middle, half = (times.max() + times.min()) / 2, max(np.ptp(times) / 2, 1)
        radians = 2 * np.pi * np.abs(rates).max() * half
        terms = math.ceil(radians + 9 * radians ** (1 / 3)) + 4
        if terms < min(len(rates), len(times)):
            nodes = chebyshev.chebpts1(terms)
            fit = chebyshev.chebvander(nodes, terms - 1) * 2 / terms
            fit[:, 0] /= 2
            series = each @ turn(np.outer(rates, middle + half * nodes)) @ fit
            summed = series @ chebyshev.chebvander((times - middle) / half, terms - 1).T
        else:
            summed = each @ turn(np.outer(rates, times))
        return lags, summed.reshape(len(lags), inputs, len(times))

    def rotations(self, length: int, dtype: DTypeLike = complex) -> Complex:
        """Each path's Doppler factor at each chip, as (paths, length)."""
        key = length, np.dtype(dtype)
        if key not in self._rotations:
            # A coarse ramp times a fine one, since exponentials cost far more than products.
            rate, side = self.dopplers[:, None] / self.cells, math.isqrt(length) + 1
            coarse = turn(rate * (self.first_chip - self.delays[:, None] + side * np.arange(side)))
            fine = turn(rate * np.arange(side))
            ramp = coarse.astype(dtype)[:, :, None] * fine.astype(dtype)[:, None, :]
            ramp = ramp.reshape(len(rate), -1)[:, :length]
            self._rotations[key] = np.roll(ramp, self.first_chip, axis=1)
        return self._rotations[key]

    @cached_property
    def _rotations(self) -> dict[tuple[int, np.dtype], Complex]:
        return {}

    def propagate(self, inputs: Complex, gains: Complex | None = None) -> Complex:
        """(frames, inputs, chips) to (frames, chips), in the precision of `inputs`."""
        if self.dense:
            return (self if gains is None else self.with_gains(gains))._through_taps(inputs)
        length = inputs.shape[-1]
        rotations = self.rotations(length, inputs.dtype)
        gains = (self.gains if gains is None else gains).astype(inputs.dtype)
        output = np.zeros((len(inputs), length), dtype=inputs.dtype)
        _sum_paths(np.ascontiguousarray(inputs), gains, rotations, self._tap_table, output)
        return output

    def propagate_frames(self, inputs: Complex, starts: Integers) -> Complex:
        """As `propagate`, where frame f meets the channel `starts[f]` chips later."""
        if not starts.any():
            return self.propagate(inputs)
        frames = zip(inputs, starts, strict=True)
        return np.concatenate([self.later(start).propagate(frame[None]) for frame, start in frames])

    def _through_taps(self, inputs: Complex) -> Complex:
        length = inputs.shape[-1]
        if length == self.cells <= 4 * _PIECE:
            return self._line(inputs)[:, 0]
        times, margin = self.chip_times(length), int(np.abs(self.lags).max())
        output = np.empty((len(inputs), length), dtype=inputs.dtype)
        for first in range(0, length, _PIECE):
            size = min(_PIECE, length - first)
            chips = np.arange(first - margin, first + size + margin)
            line = TappedLine.of([self.tap_gains(times[chips.clip(first, first + size - 1)])])
            heard = line(inputs.take(chips, axis=-1, mode="wrap"))
            output[:, first : first + size] = heard[:, 0, margin : margin + size]
        return output

    @cached_property
    def _line(self) -> TappedLine:
        return tapped_line([self])

    @cached_property
    def _tap_table(self) -> Real:
        return np.array(self.taps)

    @cached_property
    def bins(self) -> Integers:
        """Each path's nearest (delay, Doppler) bin, as (paths, 2)."""
        return np.array(np.rint([self.delays, self.dopplers]).T, dtype=int)

    @cached_property
    def main_lobes(self) -> Complex:
        """The share of each path that lands in its nearest bin: 1 for a path on the grid."""
        delay_rest, doppler_rest = self.delays - self.bins[:, 0], self.dopplers - self.bins[:, 1]
        middle = self.first_chip + (self.cells - 1) / 2
        phase = turn((doppler_rest * middle - self.dopplers * self.delays) / self.cells)
        spread = np.sinc(doppler_rest) / np.sinc(doppler_rest / self.cells)
        return np.asarray(raised_cosine(delay_rest) * spread * phase)

    @property
    def power(self) -> float:
        """From an average input. Paths add as amplitudes only if their shifts are equal."""
        shifts, which = np.unique(self.delays + 1j * self.dopplers, return_inverse=True)
        together = np.zeros((len(shifts), self.gains.shape[1]), dtype=complex)
        np.add.at(together, which, self.gains)
        return float(np.vdot(together, together).real / self.gains.shape[1])

    def tap(self, source: int) -> complex:
        """One input's gain over all the paths in bin (0, 0), which no receiver can tell apart."""
        return complex((self.gains[:, source] * self.main_lobes)[~self.bins.any(axis=1)].sum())

    @property
    def on_doppler_grid(self) -> bool:
        return math.isclose(np.abs(self.dopplers - self.bins[:, 1]).max(), 0, abs_tol=1e-9)


Channel = Sequence[Multipath]  # one for each user


def is_still(channel: Channel) -> bool:
    """Whether it is the same at every chip, so that what is worked out once holds for ever."""
    return not any(paths.dopplers.any() for paths in channel)


def tapped_line(channel: Channel, start: int = 0) -> TappedLine:
    """From the inputs to the users, for a frame that begins `start` chips on."""
    return TappedLine.of([own.tap_gains(start + own.chip_times(own.cells)) for own in channel])


@kernel
def _sum_paths(
    inputs: Complex, gains: Complex, rotations: Complex, taps: Real, output: Complex
) -> None:
    frames, count, length = inputs.shape
    mixed = np.empty(length, dtype=inputs.dtype)
    for frame in range(frames):
        current = -1
        for tap in taps:
            path, lag, weight = int(tap[0]), int(tap[1]) % length, np.float32(tap[2])
            if path != current:
                current = path
                mixed[:] = 0
                for source in range(count):
                    gain, x = gains[path, source], inputs[frame, source]
                    if gain != 0:
                        for n in range(length):
                            mixed[n] += gain * x[n]
            for to, start, size in ((lag, 0, length - lag), (0, length - lag, lag)):
                y, x, turned = output[frame, to:], mixed[start:], rotations[path, to:]
                for n in range(size):
                    value = x[n] * turned[n]
                    y[n] += complex(weight * value.real, weight * value.imag)
