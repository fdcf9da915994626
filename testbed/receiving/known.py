"""The true channel, for `estimator: known`."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from hil.numeric import Integers
from testbed.phy.channel import Multipath
from testbed.receiving.base import Estimate
from testbed.receiving.taps import Taps

_NEGLIGIBLE = 0.01  # of the noise: a pulse's far tails count as more of it, which saves much time


@dataclass(frozen=True)
class KnownChannel:
    """As paths, which are small enough to keep with a recording."""

    packed: bytes  # each path's gain, and its delay + j·Doppler
    cells: int
    starts: tuple[int, ...]  # of the frames
    noise_power: float  # with the other users' interference

    @classmethod
    def of(cls, paths: Multipath, starts: Integers, noise_power: float) -> Self:
        """`paths` are from one input."""
        packed = np.stack([paths.gains[:, 0], paths.delays + 1j * paths.dopplers]).astype("<c16")
        return cls(packed.tobytes(), paths.cells, tuple(starts.tolist()), noise_power)

    def estimate(self) -> Estimate:
        whole = _taps(self.packed, self.cells, self.starts)
        kept = whole.trimmed(_NEGLIGIBLE * self.noise_power)
        return Estimate(kept, self.noise_power + max(whole.power - kept.power, 0))


@lru_cache(maxsize=4)
def _taps(packed: bytes, cells: int, starts: tuple[int, ...]) -> Taps:
    """Points that differ only in SNR share them."""
    gains, shifts = np.frombuffer(packed, "<c16").reshape(2, -1)
    return Taps.of(Multipath(gains[:, None], shifts.real, shifts.imag, cells), np.array(starts))
