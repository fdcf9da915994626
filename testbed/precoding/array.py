"""What the precoders that work from all the antennas share: their design for an SNR, and power."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from hil.numeric import Integers, Real
from testbed.precoding.base import Precoder, Problem
from testbed.precoding.beams import Beams

POWER_RULES = ("equal", "equal-sinr")

_ASSUMED_SNR = 1e6  # where none is given
_LEAST_LOADING = 1e-11  # against the strongest user, or the factors would be rounding errors
_DESIGN_FRAMES = 8
_DESIGN_SIZE = 1 << 16  # cells × users², over the frames whose factors are held at once


@dataclass(frozen=True, eq=False)
class Response:
    """What it takes to reach each user with unit gain, and what that does to the others."""

    power: Real  # (users,): sent, for symbols of unit energy
    leakage: Real  # [i, j]: the interference at user i from user j, i = j included

    @classmethod
    def mean(cls, responses: list[Self]) -> Self:
        power = np.mean([response.power for response in responses], axis=0)
        return cls(power, np.mean([response.leakage for response in responses], axis=0))

    def tap_powers(self, rule: str, snr: float) -> Real:
        """|tap|² for each user, at a total power of one for each."""
        if rule == "equal":
            return 1 / self.power
        # Equal SINRs make the tap powers the Perron vector of what disturbs them.
        values, vectors = np.linalg.eig(self.leakage + self.power / snr)
        shares = np.abs(vectors[:, values.real.argmax()])
        return np.asarray(shares * len(shares) / (shares @ self.power))

    def sinrs(self, tap_powers: Real, snr: float) -> Real:
        return np.asarray(tap_powers / ((self.leakage + self.power / snr) @ tap_powers))


class ArrayPrecoder(Precoder):
    """A precoder with no beams: `precode` gives each antenna's chips.

    A receiver has one tap for a whole burst. So where the channel fades from frame to frame, the
    taps are held, and the power is shared out over the frames that begin at `starts`.
    """

    def __init__(self, problem: Problem, starts: tuple[int, ...] = (0,)) -> None:
        super().__init__(problem)
        if problem.favorable:
            raise ValueError(
                "favorable propagation is defined for beams, and this precoder has none"
            )
        asked = problem.options.get("power", "equal")
        rule = str(asked).strip().lower().replace("_", "-").replace(" ", "-")
        self.power_rule = rule.removesuffix("-power")
        if self.power_rule not in POWER_RULES:
            raise ValueError(f"precoder_options.power is {' or '.join(POWER_RULES)}, not {asked!r}")
        self.starts = starts

    def for_frames(self, starts: Integers) -> Self:
        if self.repeats or not starts.any():
            return self
        room = _DESIGN_SIZE // (self.problem.grid.cells * self.problem.users**2)
        count = min(len(starts), _DESIGN_FRAMES, max(room, 1))
        chosen = starts[(2 * np.arange(count) + 1) * len(starts) // (2 * count)]
        return type(self)(self.problem, tuple(chosen.tolist()))

    @cached_property
    def repeats(self) -> bool:
        """Whether the channel repeats every MN chips, so that all frames fare alike."""
        return all(paths.on_doppler_grid for paths in self.problem.channel)

    @cached_property
    def beams(self) -> Beams:
        return Beams.antennas(self.problem.channel[0].gains.shape[1])

    @cached_property
    def snr(self) -> float:
        """The SNR that it is designed for."""
        strongest = max(float(np.linalg.norm(paths.gains)) ** 2 for paths in self.problem.channel)
        return min(self.problem.snr or _ASSUMED_SNR, 1 / (_LEAST_LOADING * strongest))


def require_reachable(users: Integers, gains: Real) -> None:
    """`gains` are from the users' symbols to their receivers."""
    for user in users[~(gains > 1e-12)]:
        raise ValueError(f"user {user}'s paths cancel each other, or are lost in the noise")
