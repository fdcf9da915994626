"""The regularised inverses of one frame's channel, for any group of its users."""

from functools import cache, cached_property

import numpy as np

from hil.numeric import Complex, Real, turn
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

    def __init__(self, line: TappedLine, loading: float) -> None:
        self.adjoint = line.adjoint()
        self._gram, self._centres, self._loading = line.gram(), line.centres, loading
        self._solvers: dict[Group, RingCholesky] = {}
        self._probed: dict[Group, tuple[Real, Response]] = {}

    def solver(self, group: Group) -> RingCholesky:
        if group not in self._solvers:
            gram, centres = self._gram.block(group, group), self._centres[list(group)]
            self._solvers[group] = RingCholesky(gram, centres, self._loading)
        return self._solvers[group]

    @cached_property
    def heard_by(self) -> list[TappedLine]:
        """For each user, from the dual to what it hears."""
        users = range(self._gram.outputs)
        return [self._gram.block([user], users) for user in users]

    def gains(self, group: Group) -> Real:
        """The mean diagonal of HW for each member: a little under 1."""
        return self._probe(group)[0]

    def response(self, group: Group) -> Response:
        """Of the members to one another."""
        return self._probe(group)[1]

    def _probe(self, group: Group) -> tuple[Real, Response]:
        """Send random chips x for each member. The group hears x − λy, and yᴴ(x − λy) is sent."""
        if group not in self._probed:
            size, probes = len(group), _probes(self._gram.length)
            own, energy = np.empty(size), np.empty((size, size))
            for member in range(size):
                targets = np.zeros((len(probes), size, probes.shape[1]), dtype=complex)
                targets[:, member] = probes
                missed = self._loading * self.solver(group).solve(targets)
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
    return turn(np.random.default_rng(0).random((-(-_PROBE_CELLS // cells), cells)))
