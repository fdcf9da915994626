"""H·Hᴴ of a channel: how what is sent towards one user reaches each of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hil.jit import kernel
from hil.numeric import Complex, Integers
from testbed.phy.channel import Channel, tapped_line
from testbed.phy.tapped_line import TappedLine


@dataclass(frozen=True, eq=False)
class Gram:
    line: TappedLine  # from the users to the users
    centres: Integers  # the middle of each user's lags in H

    @classmethod
    def of(cls, channel: Channel, start: int = 0) -> Self:
        """For a frame that begins `start` chips on. Few paths cost the same for any array."""
        if any(paths.dense for paths in channel):
            return cls.of_line(tapped_line(channel, start))
        lags = np.arange(
            min(own.lags[0] for own in channel), max(own.lags[-1] for own in channel) + 1
        )
        pulses = np.vstack([paths.pulses(lags) for paths in channel])
        gains = np.vstack([paths.later(start).gains for paths in channel])
        users = np.repeat(range(len(channel)), [len(paths.gains) for paths in channel])
        # Two paths meet at every lag by which their pulses overlap.
        padded = np.pad(pulses, ((0, 0), (len(lags) - 1,) * 2))
        overlaps = np.einsum("psl,ql->pqs", sliding_window_view(padded, len(lags), axis=1), pulses)
        first, second, shift = np.nonzero(overlaps * (users[:, None] >= users)[:, :, None])
        weights = overlaps[first, second, shift] * (gains @ gains.conj().T)[first, second]
        rotations = np.vstack([paths.rotations(paths.cells) for paths in channel])
        meetings = users[first], users[second], shift - (len(lags) - 1)
        centres = np.array([(paths.lags[0] + paths.lags[-1]) // 2 for paths in channel])
        return cls(_summed(len(channel), rotations, first, second, weights, meetings), centres)

    @classmethod
    def of_line(cls, line: TappedLine) -> Self:
        user, source, lag = line.routes.T
        inputs = [np.flatnonzero(source == each) for each in range(line.inputs)]
        first, second = np.hstack(
            [own[np.argwhere(user[own, None] >= user[own]).T] for own in inputs]
        )
        meetings = user[first], user[second], lag[first] - lag[second]
        own = (lag[user == output] for output in range(line.outputs))
        centres = np.array([(lags.min() + lags.max()) // 2 if lags.size else 0 for lags in own])
        ones = np.ones(len(first), dtype=complex)
        return cls(_summed(line.outputs, line.gains, first, second, ones, meetings), centres)

    def among(self, users: Sequence[int]) -> Self:
        return type(self)(self.line.block(users, users), self.centres[list(users)])

    @property
    def lags(self) -> Integers:
        """Of each route, once every user's chips are counted from its centre: a narrower band."""
        to, source, lag = self.line.routes.T
        return np.asarray(lag - self.centres[to] + self.centres[source])

    @property
    def reach(self) -> int:
        return int(np.abs(self.lags).max(initial=0))


def _summed(
    users: int, rows: Complex, first: Integers, second: Integers, weights: Complex,
    meetings: tuple[Integers, Integers, Integers],
) -> TappedLine:  # fmt: skip
    """Add weight · first[n] · conj(second[n − lag]) to the route (to, from, lag) where each meets.

    Only routes with to ≥ from are given. The others are their mirror images.
    """
    to, source, lag = meetings
    reach = int(np.abs(lag).max(initial=0))
    shape = users, users, 2 * reach + 1
    places = np.ravel_multi_index((to, source, lag + reach), shape)
    places, targets = np.unique(places, return_inverse=True)
    routes = np.stack(np.unravel_index(places, shape), axis=1) - (0, 0, reach)
    gains = np.zeros((len(routes), rows.shape[1]), dtype=complex)
    order = np.argsort(targets, kind="stable")  # so that each sum stays in cache until it is done
    pairs = np.stack([first, second, targets, lag % rows.shape[1]], axis=1)[order]
    _correlate(rows, pairs, weights[order], gains)
    below = routes[:, 0] > routes[:, 1]
    above = TappedLine(users, users, routes[below], gains[below]).adjoint()
    return TappedLine(
        users, users, np.vstack([routes, above.routes]), np.vstack([gains, above.gains])
    )


@kernel
def _correlate(rows: Complex, pairs: Integers, weights: Complex, sums: Complex) -> None:
    length = rows.shape[1]
    for pair, weight in enumerate(weights):
        first, second, target, lag = pairs[pair]
        for to, start, size in ((lag, 0, length - lag), (0, length - lag, lag)):
            y, a, b = sums[target, to:], rows[first, to:], rows[second, start:]
            if weight == 1:
                for n in range(size):
                    y[n] += a[n] * b[n].conjugate()
            else:
                for n in range(size):
                    y[n] += weight * a[n] * b[n].conjugate()
