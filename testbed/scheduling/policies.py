"""The built-in schedulers."""

from collections.abc import Sequence

import numpy as np

from hil.numeric import Real
from testbed.scheduling.base import Candidates, Scheduler

_STARVED = 1e-3  # bits a cell: the least average, so that no weight is infinite


class Everyone(Scheduler):
    uses_history = False

    def choose(self, candidates: Candidates) -> Sequence[int]:
        return candidates.users


class RoundRobin(Scheduler):
    """As many as fit, in turn, whatever their channels."""

    uses_history = False

    def choose(self, candidates: Candidates) -> Sequence[int]:
        users, first = candidates.users, candidates.burst * candidates.most
        return [users[turn % len(users)] for turn in range(first, first + candidates.most)]


class Greedy(Scheduler):
    """The highest predicted sum rate."""

    uses_history = False

    def choose(self, candidates: Candidates) -> Sequence[int]:
        return best_group(candidates, np.ones(len(candidates.averages)))


class ProportionallyFair(Scheduler):
    """The highest sum of predicted rates, each divided by that user's average so far."""

    def choose(self, candidates: Candidates) -> Sequence[int]:
        return best_group(candidates, 1 / np.maximum(candidates.averages, _STARVED))


def best_group(candidates: Candidates, weights: Real) -> list[int]:
    """Add or drop whichever one user most raises the weighted sum rate, for as long as one does.

    It starts from everyone if they all fit. If they do not, or if the best user alone has more
    than that comes to, as where poor CSI spoils any group, it starts from that user.
    """

    def best_of(groups: list[list[int]]) -> tuple[float, list[int]]:
        if not groups or not groups[0]:
            return -np.inf, []
        worths = (candidates.rates(groups) * weights[groups]).sum(axis=1)
        return float(worths.max()), groups[worths.argmax()]

    def climb(worth: float, group: list[int]) -> tuple[float, list[int]]:
        while True:
            larger = [[*group, user] for user in users if user not in group]
            smaller = [[user for user in group if user != dropped] for dropped in group]
            best = max(best_of(larger if len(group) < candidates.most else []), best_of(smaller))
            if not best[0] > worth:
                return worth, group
            worth, group = best

    users = list(candidates.users)
    alone = best_of([[user] for user in users])
    together = climb(*best_of([users])) if len(users) <= candidates.most else (-np.inf, [])
    return (together if together[0] >= alone[0] else climb(*alone))[1]
