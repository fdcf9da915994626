"""Beams, and the kinds of interference between them."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Self

import numpy as np

from hil.jit import kernel
from hil.numeric import Complex, Integers
from testbed.phy.channel import Channel, Multipath


class Arrival(IntEnum):
    """What a beam is to a user, over one of that user's paths."""

    DESIRED = 0
    SELF_INTERFERENCE = 1  # the paper's MPSI
    INTER_BEAM = 2  # IBI
    CROSSTALK = 3  # CTI


@dataclass(frozen=True, eq=False)
class Beams:
    weights: Complex  # (beams, antennas), each of unit norm
    users: Integers  # whose data each beam carries
    paths: Integers  # which of that user's paths it points along

    @classmethod
    def along(cls, channel: Channel, targets: list[tuple[int, int]]) -> Self:
        """A beam for each (user, path): conj(a(φ)), whose first element is real."""
        responses = np.array([channel[user].gains[path] for user, path in targets])
        weights = responses.conj() * np.exp(1j * np.angle(responses[:, :1]))
        users, paths = np.array(targets).T
        return cls(weights / np.linalg.norm(weights, axis=1, keepdims=True), users, paths)

    @classmethod
    def to_strongest_paths(cls, channel: Channel) -> Self:
        return cls.along(channel, [(user, 0) for user in range(len(channel))])

    @classmethod
    def antennas(cls, count: int) -> Self:
        """No beams at all: each antenna has chips of its own, which carry every user's data."""
        return cls(np.eye(count, dtype=complex), np.full(count, -1), np.full(count, -1))

    @property
    def steered(self) -> bool:
        """False for `antennas`."""
        return bool((self.users >= 0).any())

    def arrivals(self, user: int, path_count: int) -> Integers:
        """The `Arrival` of each beam over each path, as (paths, beams)."""
        path = np.arange(path_count)[:, None]
        own = np.where(path == self.paths, Arrival.DESIRED, Arrival.SELF_INTERFERENCE)
        other = np.where(path == 0, Arrival.INTER_BEAM, Arrival.CROSSTALK)
        return np.where(self.users == user, own, other)

    def coupling(self, channel: Channel, favorable: bool = False) -> list[Multipath]:
        """The channel from these beams to each user."""
        if not self.steered:
            return list(channel)
        coupled = []
        for user, paths in enumerate(channel):
            gains = paths.gains @ self.weights.T
            if favorable:
                kinds = self.arrivals(user, len(gains))
                gains *= (kinds == Arrival.DESIRED) | (kinds == Arrival.CROSSTALK)
            coupled.append(paths.with_gains(gains))
        return coupled

    @cached_property
    def _padded(self) -> Complex:
        return np.pad(self.weights, ((0, -len(self.weights) % 4), (0, 0)))

    def form(self, chips: Complex, output: Complex | None = None) -> Complex:
        """(frames, beams, chips) to (frames, antennas, chips)."""
        if not self.steered:
            if output is not None:
                output[:] = chips
            return chips if output is None else output
        if output is None:
            output = np.empty((len(chips), self.weights.shape[1], chips.shape[2]), chips.dtype)
        real = chips.real.dtype
        weights = self._padded.astype(chips.dtype)
        _mix(np.ascontiguousarray(chips).view(real), weights, output.view(real))
        return output


@kernel
def _mix(inputs: np.ndarray, weights: np.ndarray, output: np.ndarray) -> None:
    """weights.T @ inputs on interleaved I and Q, four beams at a time.

    BLAS spends longer packing so small a matrix than multiplying by it.
    """
    frames, beams, length = inputs.shape
    block = 512
    x = np.zeros((8, block), dtype=inputs.dtype)  # four beams, then the same times j
    for frame in range(frames):
        for start in range(0, length, block):
            size = min(block, length - start)
            for first in range(0, beams, 4):
                for beam in range(min(4, beams - first)):
                    source = inputs[frame, first + beam, start:]
                    for n in range(size // 2):
                        i, q = source[2 * n], source[2 * n + 1]
                        x[beam, 2 * n], x[beam, 2 * n + 1] = i, q
                        x[4 + beam, 2 * n], x[4 + beam, 2 * n + 1] = -q, i
                for antenna in range(weights.shape[1]):
                    a, b = weights[first, antenna], weights[first + 1, antenna]
                    c, d = weights[first + 2, antenna], weights[first + 3, antenna]
                    y = output[frame, antenna, start:]
                    for n in range(size):
                        value = (a.real * x[0, n] + a.imag * x[4, n]) + (
                            b.real * x[1, n] + b.imag * x[5, n]
                        )
                        value += (c.real * x[2, n] + c.imag * x[6, n]) + (
                            d.real * x[3, n] + d.imag * x[7, n]
                        )
                        y[n] = y[n] + value if first else value
