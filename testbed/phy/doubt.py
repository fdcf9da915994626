"""What errors in the CSI, and the luck of the data, may do to a user's SINR."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from hil.numeric import Complex, complex_noise, mean_power
from testbed.phy.channel import Multipath

_TRIALS = 100
_SURE = 0.97  # the share of likely channels that the answer covers
_MOST_PATHS = 8
_SCATTERS = 0.7  # standard deviations; what keeps `ep` under a BLER of 10% in 256-QAM
_POWER_SIGMAS = 2
_NORMAL = ndtri((np.arange(_TRIALS) + 0.5) / _TRIALS)


@dataclass(frozen=True)
class Doubt:
    errors: Sequence[float]  # for each user: of each path's gains, against that path's power
    snr: float  # without them
    spread_db: float = 0.0  # the standard deviation of their true sizes about these
    unequalised: float = 1.0  # the share of what strays that a receiver cannot undo

    def noise_power(self, user: int, paths: Multipath, chips: Complex, intended: Complex) -> float:
        """A noise that does as much harm as the real one and the errors, in most channels.

        `chips` (antennas, MN) are sent through `paths`, and should arrive as `intended` (MN,). A
        node follows its own gain, so only the rest of the error disturbs it.
        """
        paths, rng = _resolvable(paths), np.random.default_rng(user)
        sizes = np.sqrt(self.errors[user] * np.mean(np.abs(paths.gains) ** 2, axis=1))[:, None]
        errors = sizes * complex_noise(rng, (_TRIALS, *paths.gains.shape))
        errors *= 10 ** (self.spread_db / 20 * _NORMAL)[:, None, None]
        strays = np.concatenate([paths.propagate(chips[None], gains) for gains in errors])
        along = np.vecdot(intended, strays) / np.vdot(intended, intended)
        across = np.mean(np.abs(strays - along[:, None] * intended) ** 2, axis=1)
        left = mean_power(chips) * len(chips) / self.snr + self.unequalised * across
        return float(np.quantile(left / np.abs(1 + along) ** 2, _SURE))


def power_margin(sent: Complex, frames: int) -> float:
    """By how much a burst of `frames` may take more power than these, (frames, antennas, MN).

    It is 1, unless a few modes of a nearly singular channel take most of the power.
    """
    powers = np.mean(np.abs(sent) ** 2, axis=(1, 2))
    scatter = max(float(powers.var() / powers.mean() ** 2) - 2 / sent.shape[2], 0)
    return 1 + _POWER_SIGMAS * math.sqrt(scatter * (1 / frames + 1 / len(powers)))


def scatter_margin(errors: Complex) -> float:
    """By how much a block's error may exceed the mean of these, (frames, cells).

    An iterating detector converges in some frames and not in others, and a block meets only a few.
    """
    levels = np.log(np.mean(np.abs(errors) ** 2, axis=1) + 1e-30)
    return float(np.exp(_SCATTERS * levels.std()))


def _resolvable(paths: Multipath) -> Multipath:
    """One path for each of the strongest bins, with all the power: errors in a bin add up."""
    _, first, which = np.unique(paths.bins, axis=0, return_index=True, return_inverse=True)
    powers = np.bincount(which.ravel(), np.mean(np.abs(paths.gains) ** 2, axis=1))
    kept = np.argsort(-powers)[:_MOST_PATHS]
    sizes = np.sqrt(powers[kept] * powers.sum() / powers[kept].sum())
    gains, own = np.outer(sizes, np.ones(paths.gains.shape[1], complex)), first[kept]
    return Multipath(gains, paths.delays[own], paths.dopplers[own], paths.cells, paths.first_chip)
