"""One user's channel, as a receiver holds it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse

from hil.numeric import Complex, Integers, Real
from testbed.phy.channel import Multipath


@dataclass(frozen=True, eq=False)
class Taps:
    """In frame f, y[n] = Σ_i gains[f, i, n] · x[(n − first_lag − i) mod MN]."""

    gains: Complex  # (frames, lags, MN)
    first_lag: int = 0

    @classmethod
    def of(cls, paths: Multipath, starts: Integers) -> Self:
        """From `paths` with one input, for frames that begin at these chips of their time."""
        times, which = np.unique(starts, return_inverse=True)
        first = int(paths.lags[0])
        gains = np.zeros((len(times), paths.lags[-1] - first + 1, paths.cells), np.complex64)
        for own, start in zip(gains, times, strict=True):
            own[paths.lags - first] = paths.tap_gains(start + paths.chip_times(paths.cells))[1][
                :, 0
            ]
        return cls(gains[which], first)

    @property
    def lags(self) -> Integers:
        return self.first_lag + np.arange(self.gains.shape[1])

    @cached_property
    def powers(self) -> Real:
        """Each lag's mean, as (frames, lags)."""
        return np.asarray(np.vecdot(self.gains, self.gains).real / self.gains.shape[2])

    @property
    def power(self) -> float:
        """The mean gain from chips to chips."""
        return float(self.powers.sum(axis=1).mean())

    def __call__(self, chips: Complex) -> Complex:
        """What is heard of chips (frames, MN)."""
        heard = np.zeros_like(chips)
        for index, lag in enumerate(self.lags):
            heard += self.gains[:, index] * np.roll(chips, lag, axis=-1)
        return heard

    def matrix(self, frame: int) -> scipy.sparse.csr_array:
        """H, such that y = Hx in this frame."""
        size = self.gains.shape[2]
        rows = np.broadcast_to(np.arange(size), self.gains.shape[1:])
        places = rows.ravel(), ((rows - self.lags[:, None]) % size).ravel()
        return scipy.sparse.csr_array((self.gains[frame].ravel(), places), (size, size))

    def trimmed(self, negligible: float) -> Self:
        """Without the first and the last lags, as far as they hold less than this power."""
        powers = self.powers.max(axis=0)
        early, late = (int((np.cumsum(p) < negligible / 2).sum()) for p in (powers, powers[::-1]))
        early = min(early, int(powers.argmax()))
        end = max(len(powers) - late, int(powers.argmax()) + 1)
        return type(self)(self.gains[:, early:end], self.first_lag + early)
