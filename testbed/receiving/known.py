"""The true channel, for `estimator: known` and for data sets."""

from dataclasses import dataclass, replace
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

    packed: bytes  # each path's gain from each input, and its delay + j·Doppler
    cells: int
    starts: tuple[int, ...]  # of the frames
    noise_power: float  # with the other users' interference
    inputs: int = 1

    @classmethod
    def of(cls, paths: Multipath, starts: Integers, noise_power: float = 0.0) -> Self:
        packed = np.stack([*paths.gains.T, paths.delays + 1j * paths.dopplers]).astype("<c16")
        inputs = paths.gains.shape[1]
        return cls(packed.tobytes(), paths.cells, tuple(starts.tolist()), noise_power, inputs)

    @property
    def paths(self) -> Multipath:
        rows = np.frombuffer(self.packed, "<c16").reshape(self.inputs + 1, -1)
        return Multipath(rows[:-1].T, rows[-1].real, rows[-1].imag, self.cells)

    def estimate(self) -> Estimate:
        """For paths from one input."""
        whole = _taps(replace(self, noise_power=0))
        kept = whole.trimmed(_NEGLIGIBLE * self.noise_power)
        return Estimate(kept, self.noise_power + max(whole.power - kept.power, 0))


@lru_cache(maxsize=4)
def _taps(channel: KnownChannel) -> Taps:
    """Points that differ only in SNR share them."""
    return Taps.of(channel.paths, np.array(channel.starts))
