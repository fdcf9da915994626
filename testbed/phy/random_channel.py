"""Random channels, and the grouping of users whose beams are well apart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hil.numeric import Real
from testbed.phy.channel import ChannelPath, steering

_GROUPING_ATTEMPTS = 200
_CANDIDATES = 512  # beam angles tried for each user in an attempt


class GroupingError(ValueError):
    """No group of users meets the limit on beam correlation."""


@dataclass(frozen=True)
class ChannelModel:
    """Paths in distinct delay-Doppler cells, with Rayleigh gains and uniform angles.

    A path's mean power is proportional to exp(−delay / delay_decay); a user's sum to 1.
    """

    paths: int = 3
    max_delay: int = 5
    max_doppler: int = 7
    delay_decay: float = 2.76
    max_angle_deg: float = 90.0
    min_separation_deg: float = 5.0  # between one user's paths
    max_correlation: float = 0.1  # between two users' beams
    fractional_delay: bool = False
    fractional_doppler: bool = False

    def __post_init__(self) -> None:
        cells = (self.max_delay + 1) * (2 * self.max_doppler + 1)
        if not 1 <= self.paths <= cells:
            raise ValueError(f"{self.paths} paths do not fit in {cells} delay-Doppler cells")
        # Each path rules out up to twice the separation, and the next must still find room.
        if (self.paths - 1) * self.min_separation_deg >= self.max_angle_deg and self.paths > 1:
            raise ValueError(
                f"{self.paths} paths, {self.min_separation_deg:g}° apart, may not fit within "
                f"±{self.max_angle_deg:g}°; lower min_separation_deg"
            )

    def draw(
        self, rng: np.random.Generator, users: int, antennas: int, spacing: float = 0.5
    ) -> list[list[ChannelPath]]:
        """A group of users, each with its strongest path first."""
        # Separate streams, so that changing the array changes the angles and not the fading.
        fading, angles = rng.spawn(2)
        beams = self.beam_angles(angles, users, antennas, spacing)
        return [self._user(fading, self._path_angles(angles, beam)) for beam in beams]

    def draw_user(self, rng: np.random.Generator) -> list[ChannelPath]:
        """One user with no regard to others: a member of a pool for `pick_group`."""
        return self.draw(rng, users=1, antennas=1)[0]

    def beam_angles(
        self, rng: np.random.Generator, users: int, antennas: int, spacing: float
    ) -> Real:
        """Uniform angles whose beams correlate by at most `max_correlation`."""
        for _ in range(_GROUPING_ATTEMPTS):
            pool = rng.uniform(-self.max_angle_deg, self.max_angle_deg, max(_CANDIDATES, 8 * users))
            group = _greedy_group(pool, users, antennas, spacing, self.max_correlation)
            if group is not None:
                return pool[group]
        raise GroupingError(
            f"found no {users} users whose beams on {antennas} antennas correlate by at most "
            f"{self.max_correlation:g}; use more antennas or fewer users, or raise max_correlation"
        )

    def _path_angles(self, rng: np.random.Generator, beam_deg: float) -> list[float]:
        angles = [float(beam_deg)]
        while len(angles) < self.paths:
            angle = rng.uniform(-self.max_angle_deg, self.max_angle_deg)
            if all(abs(angle - other) >= self.min_separation_deg for other in angles):
                angles.append(angle)
        return angles

    def _user(self, rng: np.random.Generator, angles_deg: list[float]) -> list[ChannelPath]:
        width = 2 * self.max_doppler + 1
        cells = rng.choice((self.max_delay + 1) * width, self.paths, replace=False)
        # Always drawn, so that the fractional and the whole channel are a pair.
        fractions = rng.uniform(-0.5, 0.5, (2, self.paths))
        delays = np.abs(cells // width + self.fractional_delay * fractions[0])
        dopplers = cells % width - self.max_doppler + self.fractional_doppler * fractions[1]
        profile = np.exp(-(cells // width - (cells // width).min()) / self.delay_decay)
        spreads = np.sqrt(profile / profile.sum() / 2)
        gains = rng.standard_normal(2 * self.paths).view(complex) * spreads
        return [
            ChannelPath(complex(gains[p]), float(delays[p]), float(dopplers[p]), angle)
            for p, angle in zip(np.argsort(-np.abs(gains)), angles_deg, strict=True)
        ]


def pick_group(
    pool: Sequence[Sequence[ChannelPath]],
    users: int,
    antennas: int,
    *,
    max_correlation: float = 0.1,
    spacing: float = 0.5,
) -> list[int]:
    """Indices of `users` members of `pool` whose beams correlate by at most `max_correlation`.

    The search is greedy and prefers earlier members, so sort the pool by priority.

    >>> pool = [[ChannelPath(angle_deg=angle)] for angle in (0, 2, 30)]
    >>> pick_group(pool, users=2, antennas=8)
    [0, 2]
    """
    angles = np.array([max(paths, key=lambda path: abs(path.gain)).angle_deg for paths in pool])
    for first in range(min(len(pool), _GROUPING_ATTEMPTS)):
        group = _greedy_group(np.roll(angles, -first), users, antennas, spacing, max_correlation)
        if group is not None:
            return sorted((member + first) % len(pool) for member in group)
    raise GroupingError(
        f"found no {users} of these {len(pool)} users whose beams on {antennas} antennas "
        f"correlate by at most {max_correlation:g}; enlarge the pool or raise max_correlation"
    )


def _greedy_group(
    angles_deg: Real, users: int, antennas: int, spacing: float, max_correlation: float
) -> list[int] | None:
    beams = steering(angles_deg, antennas, spacing)
    allowed = np.ones(len(angles_deg), dtype=bool)
    group: list[int] = []
    while len(group) < users:
        if not allowed.any():
            return None
        group.append(int(allowed.argmax()))
        allowed &= np.abs(beams @ beams[group[-1]].conj()) <= antennas * (max_correlation + 1e-12)
        allowed[group[-1]] = False
    return group
