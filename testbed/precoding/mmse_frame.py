"""The regularised inverses of one frame's channel, for any group of its users."""

from dataclasses import replace
from functools import cache

import numpy as np

from hil.numeric import Complex, Real, turn
from testbed.phy.channel import Channel, tapped_line
from testbed.phy.gram import Gram
from testbed.phy.tapped_line import TappedLine
from testbed.precoding.array import Response, require_reachable
from testbed.precoding.cholesky import RingCholesky

Group = tuple[int, ...]  # users, in rising order

_PROBE_CELLS = 2048  # for each user: its tap to 2% of its residual, and its power to a few percent


class MmseFrame:
    """W = Hᴴ(HHᴴ + λI)⁻¹, where H is the channel from the antennas to a group of users.

    It is applied in two halves. `solver` gives a dual signal y with a stream for each user, and
    duals add up, so `adjoint` makes the antennas' chips Hᴴy only once.
    """

    def __init__(self, channel: Channel, start: int, loading: float) -> None:
        line, dense = tapped_line(channel, start), any(paths.dense for paths in channel)
        self.adjoint, self._loading = line.adjoint(), loading
        self._gram = Gram.of_line(line) if dense else Gram.of(channel, start)
        self._solvers: dict[Group, RingCholesky] = {}
        self._crosstalk: dict[tuple[int, Group], TappedLine] = {}
        self._probed: dict[Group, tuple[Real, Response]] = {}

    def solver(self, group: Group) -> RingCholesky:
        if group not in self._solvers:
            self._solvers[group] = RingCholesky(self._gram.among(group), self._loading)
        return self._solvers[group]

    def crosstalk(self, user: int, group: Group) -> TappedLine:
        """From the whole dual to what `user` hears of the streams of the group's other members."""
        if (user, group) not in self._crosstalk:
            heard = self._gram.line.block([user], range(self._gram.line.inputs))
            kept = np.isin(heard.routes[:, 1], [other for other in group if other != user])
            self._crosstalk[user, group] = replace(
                heard, routes=heard.routes[kept], gains=heard.gains[kept]
            )
        return self._crosstalk[user, group]

    def gains(self, group: Group) -> Real:
        """The mean diagonal of HW for each member: a little under 1."""
        return self._probe(group)[0]

    def response(self, group: Group) -> Response:
        """Of the members to one another."""
        return self._probe(group)[1]

    def _probe(self, group: Group) -> tuple[Real, Response]:
        """Send random chips x for each member. The group hears x − λy, and yᴴ(x − λy) is sent."""
        if group not in self._probed:
            size, probes = len(group), _probes(self.adjoint.length)
            own, energy = np.empty(size), np.empty((size, size))
            loading = np.array([self._loading])
            for member in range(size):
                missed = np.zeros((len(probes), size, probes.shape[2]), dtype=complex)
                self.solver(group).add_solution(probes, [member], loading, missed, range(size))
                own[member] = np.vdot(probes, missed[:, member]).real / probes.size
                energy[:, member] = np.vecdot(missed, missed).real.sum(axis=0) / probes.size
            gains = 1 - own
            require_reachable(np.array(group), gains)
            power = (own - energy.sum(axis=0)) / self._loading
            leakage = np.maximum(energy - np.diag(own**2), 0)
            self._probed[group] = gains, Response(power / gains**2, leakage / gains**2)
        return self._probed[group]


@cache
def _probes(cells: int) -> Complex:
    return turn(np.random.default_rng(0).random((-(-_PROBE_CELLS // cells), 1, cells)))
