"""One user's latest reports, and the sums over them that a prediction needs."""

import math

import numpy as np

from hil.jit import kernel
from hil.numeric import Complex, Integers, Real

_SNR_STEP_DB = 3
SNRS = 10 ** (np.arange(21) * _SNR_STEP_DB / 10)  # of a tap, for which filters are made

_STRONG = 0.25  # of the strongest tap's power: those above it choose the model
_SETTLING = 0.01  # of the antennas' covariance, with each burst


class Memory:
    def __init__(self, size: int, lags: int, antennas: int) -> None:
        self._ring, self._count = np.zeros((lags, size, antennas), dtype=np.complex64), 0
        self._energies, self._powers = np.zeros((lags, size)), np.zeros(lags)
        self._levels = np.zeros(lags, dtype=np.int64)  # in `SNRS`; −1 if lost in the noise
        self.gram = np.zeros((size, size), dtype=complex)  # of the strong taps, the newest last
        self.covariance = np.zeros((antennas, antennas), dtype=complex)  # the mean of gᴴg

    def add(self, taps: Complex, noise: float) -> tuple[int, int]:
        """Returns how many strong gains `gram` is over, and their place in `SNRS`."""
        self._count += 1
        sums = self._energies, self._powers, self._levels, self.gram, self.covariance
        return _add(np.array(taps, np.complex64), noise, self._ring, self._count, *sums)

    def filtered(self, weights: Real, misses: Real, phases: Real) -> tuple[Complex, list[float]]:
        """Each lag through the weights (SNRs, horizons, reports) for its own SNR.

        The reports are first turned by `phases`, as `phases.follow` has them. Returns the taps
        (horizons, lags, antennas), and the power that `misses` (SNRs, horizons) say is wrong.
        """
        lags, _, antennas = self._ring.shape
        taps = np.zeros((weights.shape[1], lags, antennas), dtype=np.complex64)
        known = self._ring, self._count, self._powers, self._levels
        return taps, _filter(*known, weights, misses, phases, taps).tolist()


@kernel
def _add(
    taps: Complex,
    noise: float,
    ring: Complex,
    count: int,
    energies: Real,
    powers: Real,
    levels: Integers,
    gram: Complex,
    covariance: Complex,
) -> tuple[int, int]:
    lags, size, antennas = ring.shape
    newest, step = (count - 1) % size, max(1 / count, _SETTLING)
    covariance *= 1 - step
    for lag in range(lags):
        energies[lag, newest] = 0
        for a in range(antennas):
            ring[lag, newest, a] = taps[lag, a]
            energies[lag, newest] += taps[lag, a].real ** 2 + taps[lag, a].imag ** 2
            for b in range(antennas):
                covariance[a, b] += step * taps[lag, a].conjugate() * taps[lag, b]
        powers[lag] = max(energies[lag].sum() / min(count, size) / antennas - noise, 1e-3 * noise)
        steps = round(10 / _SNR_STEP_DB * math.log10(powers[lag] / noise))
        levels[lag] = min(max(steps, -1), len(SNRS) - 1)
    strong = np.flatnonzero(powers >= _STRONG * powers.max())
    streams = np.empty((size, len(strong) * antennas), dtype=np.complex128)
    scale = 1 / math.sqrt(powers[strong].mean() + noise)
    for n in range(size):
        for place, kept in enumerate(strong):
            for a in range(antennas):
                streams[n, place * antennas + a] = scale * ring[kept, (count + n) % size, a]
    np.dot(streams.conj(), streams.T, gram)
    return streams.shape[1], max(levels[strong].min(), 0)


@kernel
def _filter(
    ring: Complex,
    count: int,
    powers: Real,
    levels: Integers,
    weights: Real,
    misses: Real,
    phases: Real,
    taps: Complex,
) -> Real:
    _, horizons, used = weights.shape
    errors, first = np.zeros(horizons), phases.shape[1] - used
    for lag, level in enumerate(levels):
        for horizon in range(horizons):
            errors[horizon] += powers[lag] * (misses[level, horizon] if level >= 0 else 1)
            total = taps[horizon, lag]
            for n in range(used if level >= 0 else 0):
                turned = complex(phases[0, first + n], phases[1, first + n])
                weight = np.complex64(weights[level, horizon, n] * turned)
                report = ring[lag, (count - used + n) % ring.shape[1]]
                for a in range(len(total)):
                    total[a] += weight * report[a]
    return errors
