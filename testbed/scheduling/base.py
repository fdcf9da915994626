"""What a scheduler is given, and what it must give back."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from hil.numeric import Integers, Real
from testbed.phy.channel import Channel

Oracle = Callable[[Integers], Real]  # from groups (groups, size) to each member's bits a cell

_HORIZON = 50  # bursts


class History:
    """What each user has been given so far. It can be rebuilt from a run's stored draws."""

    def __init__(self, users: int) -> None:
        self.bursts = 0
        self.averages: Real = np.zeros(users)
        self.waiting = list(range(users))  # who still has something to be sent

    def add(self, rates: Mapping[int, float]) -> None:
        """One burst: the rate that was predicted for each user in it."""
        self.bursts += 1
        given = np.array([rates.get(user, 0.0) for user in range(len(self.averages))])
        self.averages = self.averages + (given - self.averages) / min(self.bursts, _HORIZON)


@dataclass(frozen=True, eq=False)
class Candidates:
    users: Sequence[int]  # who may be chosen
    most: int  # how many of them: one for each antenna, at most
    burst: int  # its number, from 0
    oracle: Oracle
    averages: Real  # by user: the predicted rate over the last 50 bursts or so, zero if left out
    channel: Channel = ()  # by user, as the transmitter knows it

    def rates(self, groups: ArrayLike) -> Real:
        """The bits a cell that each member is predicted to get, if just its group is served.

        `groups` is one list of users, or several of one size, which is quicker.
        """
        members = np.asarray(groups, dtype=np.int64)
        return self.oracle(members.reshape(-1, members.shape[-1])).reshape(members.shape)


class Scheduler:
    """Subclass it and override `choose`.

    Each burst gets a new instance, so that draws repeat: the past is in `candidates.averages`.
    """

    uses_history: ClassVar[bool] = True  # reads `averages`, so a point's draws must run in order

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Any subclass may read the history, so each must say for itself that it does not."""
        super().__init_subclass__(**kwargs)
        cls.uses_history = vars(cls).get("uses_history", True)

    def choose(self, candidates: Candidates) -> Sequence[int]:
        """From 1 to `candidates.most` of `candidates.users`."""
        raise NotImplementedError(f"{type(self).__name__} must define choose()")

    def pick(self, candidates: Candidates) -> list[int]:
        """`choose`, checked and in order."""
        chosen = sorted(map(operator.index, self.choose(candidates)))
        allowed = sorted(set(chosen) & set(candidates.users))
        if chosen != allowed or not 1 <= len(chosen) <= candidates.most:
            raise ValueError(
                f"{type(self).__name__}.choose returned {chosen}; it must be 1 to "
                f"{candidates.most} different users of {list(candidates.users)}"
            )
        return chosen
