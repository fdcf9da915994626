"""Fitted paths that move as one.

A ray that the radios' filters have distorted, or a still cluster of rays, is fitted by several
paths close together. Their sum is precise, but their separate gains are not. So such paths are
tracked as a group, by the signal that they make together.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.special

from hil.numeric import Complex, Flags, Real
from testbed.phy.path_fit import PathFit, neighbours
from testbed.phy.path_shapes import BlockModel

FLAWS = 1e-3  # of a group's power, by which the radios make its blocks differ

_FALSE_CHANGE = 1e-4  # the chance that noise alone makes a group look changed


@dataclass(frozen=True, eq=False)
class PathGroups:
    """Gains are (blocks, paths, antennas). Each result gives every path its group's value."""

    together: Flags  # (paths, paths)
    overlaps: Complex  # of the paths' signals
    covariance: Complex  # of the noise in one antenna's gains

    @classmethod
    def of(cls, model: BlockModel, fit: PathFit, gains: Complex) -> Self:
        """Neighbours form a group, unless turning each on its own explains the blocks better."""
        cycles = fit.dopplers * model.length
        signals = model.gain_overlaps(fit.delays, cycles), fit.gain_covariance
        alone = cls(np.eye(len(cycles), dtype=bool), *signals)
        joined = cls(neighbours(fit.delays, cycles), *signals)
        allowed = 2 * joined.scatter(alone.in_phase(gains)) + joined.chance_scatter(gains)
        rigid = joined.scatter(joined.in_phase(gains)) <= allowed + FLAWS * joined.power(gains)
        return cls(alone.together | (joined.together & rigid), *signals)

    @property
    def sizes(self) -> Real:
        return np.asarray(self.together.sum(axis=1), dtype=float)

    @property
    def noise(self) -> Real:
        """The power that noise adds to a group's signal from one antenna."""
        each = (self.overlaps * self.together * self.covariance.T).real.sum(axis=1)
        return np.asarray(self.together @ each)

    def mean(self, values: Real, weights: Real) -> Real:
        return np.asarray(self.together @ (weights * values) / (self.together @ weights))

    def inner(self, first: Complex, second: Complex) -> Complex:
        """The inner product of a group's signals, from an average antenna."""
        each = np.vecdot(first, self.overlaps * self.together @ second) / first.shape[-1]
        return np.asarray(each @ self.together)

    def power(self, gains: Complex) -> Real:
        return np.asarray(self.inner(gains, gains).real.mean(axis=0))

    def phases(self, gains: Complex) -> Complex:
        """(blocks, paths): the factors that turn each block to the phase of the last."""
        return np.asarray(np.exp(-1j * np.angle(self.inner(gains[-1], gains))))

    def in_phase(self, gains: Complex) -> Complex:
        return gains * self.phases(gains)[..., None]

    def scatter(self, gains: Complex) -> Real:
        """The variance of a group's signal from block to block."""
        return self.power(gains - gains.mean(axis=0)) * len(gains) / (len(gains) - 1)

    def chance_scatter(self, gains: Complex) -> Real:
        """The most `scatter` that noise will make."""
        freedom = (len(gains) - 1) * gains.shape[-1] * self.sizes
        return np.asarray(self.noise * scipy.special.gammainccinv(freedom, _FALSE_CHANGE) / freedom)
