"""A node's estimate in brief, for the controller to draw, and to hold against the true channel."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.fft
import scipy.optimize

from hil.dsp.pulse import HALF_LENGTH, raised_cosine
from hil.numeric import Complex, Integers, Real, turn
from testbed.phy.channel import Multipath
from testbed.phy.grid import Grid
from testbed.receiving.taps import Taps

_FRAMES = 8
_DELAY_STEP = 0.25  # chips


@dataclass(frozen=True)
class Sketch:
    """Each lag's gain twice a block, a quarter of a block from the pilot, in the first frames."""

    grid: Grid
    first_lag: int
    lags: int
    packed: bytes

    @classmethod
    def of(cls, taps: Taps, grid: Grid, frames: int = _FRAMES) -> Self:
        gains = taps.gains[:frames, :, instants_of(grid)]
        return cls(grid, taps.first_lag, gains.shape[1], gains.astype("<c8").tobytes())

    @property
    def gains(self) -> Complex:
        """(frames, lags, 2N)."""
        return np.frombuffer(self.packed, "<c8").reshape(-1, self.lags, 2 * self.grid.doppler_bins)

    def delay_doppler(self) -> Real:
        """The mean power at each lag and Doppler bin, as (lags, N), from bin −(N // 2) up."""
        lines = scipy.fft.fftshift(scipy.fft.fft(self.gains[..., ::2], norm="forward"), axes=-1)
        return np.asarray((np.abs(lines) ** 2).mean(axis=0))

    def error(self, paths: Multipath, starts: Integers, *, aligned: bool) -> tuple[float, float]:
        """The error's power and the channel's, for `paths` from one input to frames at `starts`.

        A node on a radio has a clock, a carrier and a level of its own. So unless it is `aligned`,
        a delay, a frequency, an amplitude and each frame's phase are fitted first.
        """
        _, found, true, factors = self._against(paths, starts, aligned)
        error, power = (np.abs(own) ** 2 for own in (found * factors - true, true))
        return float(error.sum(axis=0).mean()), float(power.sum(axis=0).mean())

    def truth(self, paths: Multipath, starts: Integers, *, aligned: bool) -> Self:
        """What it would hold with no error: `paths`, with what `error` fits put into them."""
        first_lag, _, true, factors = self._against(paths, starts, aligned)
        gains = (true / factors).swapaxes(0, 1).astype("<c8")
        return type(self)(self.grid, first_lag, len(true), gains.tobytes())

    def _against(
        self, paths: Multipath, starts: Integers, aligned: bool
    ) -> tuple[int, Complex, Complex, Complex]:
        """The first lag; its gains and the true ones, as (lags, frames, 2N); and their `_fit`."""
        reach = 2 * HALF_LENGTH + int(np.ptp(paths.delays))
        lags = np.arange(min(self.first_lag, -reach), max(self.first_lag + self.lags, reach + 1))
        found = np.zeros((len(lags), *self.gains.shape[::2]), dtype=complex)
        found[self.first_lag - lags[0] :][: self.lags] = self.gains.swapaxes(0, 1)
        instants = instants_of(self.grid)
        times = np.add.outer(starts[: found.shape[1]], instants).ravel()
        cycles = paths.dopplers[:, None] * (times - paths.delays[:, None]) / paths.cells
        delays, which = np.unique(paths.delays, return_inverse=True)
        by_delay = (which == np.arange(len(delays))[:, None]) @ (paths.gains * turn(cycles))

        def truth(late: float) -> Complex:
            pulses = raised_cosine(lags[:, None] + late - delays)
            return np.asarray(pulses @ by_delay).reshape(found.shape)

        def misfit(late: float) -> float:
            true = truth(late)
            return float(np.mean(np.abs(found * _fit(found, true, instants) - true) ** 2))

        if aligned:
            return int(lags[0]), found, truth(0), np.ones(found.shape[1:], dtype=complex)
        nearest = min(np.arange(delays[0] - 1, delays[-1] + 1, _DELAY_STEP), key=misfit)
        bounds = nearest - _DELAY_STEP, nearest + _DELAY_STEP
        true = truth(
            scipy.optimize.minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-3}).x
        )
        return int(lags[0]), found, true, _fit(found, true, instants)


def instants_of(grid: Grid) -> Integers:
    return (2 * np.arange(2 * grid.doppler_bins) + 1) * grid.delay_bins // 4


def _fit(found: Complex, true: Complex, instants: Integers) -> Complex:
    """Factors (frames, instants) that turn and scale `found` to lie along `true`."""
    products = (found * true.conj()).sum(axis=0)
    rate = 0.0
    for apart in (1, len(instants) // 2):  # roughly, then finely
        steady = products * turn(-rate * instants)
        turned = np.angle(np.vdot(steady[:, :-apart], steady[:, apart:])) / (2 * np.pi)
        rate += turned / max(np.mean(instants[apart:] - instants[:-apart]), 1)
    along = (products * turn(-rate * instants)).sum(axis=1)
    amplitude = np.abs(along).sum() / np.vdot(true, true).real + 1e-30
    return np.asarray(turn(-rate * instants) * np.exp(-1j * np.angle(along))[:, None] / amplitude)
