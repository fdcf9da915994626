"""The ideal lab's air for a stream: time runs on from burst to burst."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from hil.numeric import Complex, turn
from testbed.phy.channel import Multipath

_NEGLIGIBLE = 1e-4  # of the gain, in its course over a burst


class MovingAir:
    """From the antennas to each user. Within a burst, each tap's gain is a short polynomial."""

    def __init__(self, channel: Sequence[Multipath], length: int) -> None:
        self._length, self._users = length, len(channel)
        lags = np.unique(np.concatenate([paths.lags for paths in channel]))
        self._sources = (np.arange(length) - lags[:, None]) % length
        self._rates = [paths.dopplers / paths.cells for paths in channel]
        self._phases = [
            -rates * own.delays for rates, own in zip(self._rates, channel, strict=True)
        ]
        self._rays = [
            (paths.gains[:, :, None] * paths.pulses(lags)[:, None]).reshape(len(paths.gains), -1)
            for paths in channel
        ]
        self._rays = [rays.astype(np.complex64) for rays in self._rays]

        radians = np.pi * self._length * max(np.abs(rates).max() for rates in self._rates)
        terms = 1
        while 2 * (radians / 2) ** terms / math.factorial(terms) > _NEGLIGIBLE:
            terms += 1
        nodes, times = chebyshev.chebpts1(terms), np.arange(self._length) * 2 / self._length - 1
        fit = np.linalg.inv(chebyshev.chebvander(nodes, terms - 1))
        self._weights = (chebyshev.chebvander(times, terms - 1) @ fit).T.astype(np.float32)
        instants = (nodes + 1) / 2 * self._length
        self._turns = [
            turn(np.outer(instants, rates)).astype(np.complex64) for rates in self._rates
        ]

    def carry(self, burst: Complex) -> Complex:
        """The next burst, from (antennas, length) to (users, length), with no noise."""
        gains = []
        for user, (rays, turns) in enumerate(zip(self._rays, self._turns, strict=True)):
            gains.append(turns * turn(self._phases[user]).astype(np.complex64) @ rays)
            self._phases[user] = self._phases[user] + self._rates[user] * self._length
        delayed = burst.take(self._sources, axis=1).reshape(-1, self._length)
        at_nodes = (np.concatenate(gains) @ delayed).reshape(self._users, -1, self._length)
        return np.asarray((at_nodes * self._weights).sum(axis=1))
