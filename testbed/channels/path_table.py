"""Paths for several draws and users, in seconds and hertz: what every channel file becomes."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hil.numeric import Complex, Integers, Real
from testbed.phy.channel import ChannelPath

MAX_PATHS = 4096  # of one user in one draw


@dataclass(frozen=True, eq=False)
class PathTable:
    """A row for each path, in the order of the draws. Draws and users count from 0."""

    draws: Integers
    users: Integers
    gains: Complex  # (rows, antennas), or (rows, 1) beside angles
    delays_s: Real
    dopplers_hz: Real
    angles_deg: Real | None = None
    notes: tuple[str, ...] = ()  # what the reader assumed or left out
    bandwidth_hz: float | None = None  # over which the paths were sounded

    @classmethod
    def checked(
        cls,
        draws: Real | Integers,
        users: Real | Integers,
        gains: Complex,
        delays_s: Real,
        dopplers_hz: Real,
        angles_deg: Real | None = None,
    ) -> Self:
        """From rows in any order, with draws and users numbered in any way. Raises ValueError."""
        if not gains.any():
            raise ValueError("holds no path with any gain")
        draw_names, draws = np.unique(draws, return_inverse=True)
        user_names, users = np.unique(users, return_inverse=True)
        rows = np.lexsort((users, draws))
        rows = rows[gains[rows].any(axis=1)]
        pairs, counts = np.unique(draws[rows] * len(user_names) + users[rows], return_counts=True)

        def named(pair: int) -> str:
            draw, user = divmod(pair, len(user_names))
            return f"user {user_names[user]:g} in draw {draw_names[draw]:g}"

        if len(pairs) < len(draw_names) * len(user_names):
            missing = np.count_nonzero(pairs == np.arange(len(pairs)))
            raise ValueError(f"{named(int(missing))} has no path with any gain")
        if counts.max() > MAX_PATHS:
            most = named(int(pairs[counts.argmax()]))
            raise ValueError(f"{most} has {counts.max()} paths, and the limit is {MAX_PATHS}")
        angles = None if angles_deg is None else angles_deg[rows]
        return cls(draws[rows], users[rows], gains[rows], delays_s[rows], dopplers_hz[rows], angles)

    def noting(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    @property
    def draw_count(self) -> int:
        return int(self.draws[-1]) + 1

    @property
    def user_count(self) -> int:
        return int(self.users[-1]) + 1

    @property
    def antennas(self) -> int | None:
        """None for paths with angles, which suit any array."""
        return self.gains.shape[1] if self.angles_deg is None else None

    @cached_property
    def digest(self) -> str:
        """Of the paths, so that saving them again in another way changes nothing."""
        columns = self.draws, self.users, self.gains, self.delays_s, self.dopplers_hz
        digest = hashlib.sha256()
        for column in (*columns, () if self.angles_deg is None else self.angles_deg):
            digest.update((np.asarray(column, dtype="<c16") + 0).tobytes())  # + 0 unsigns −0
        return digest.hexdigest()

    def first(self, users: int, antennas: int) -> Self:
        """The part for the first users and antennas. Raises ValueError."""
        rows = self.users < users
        angles = None if self.angles_deg is None else self.angles_deg[rows]
        gains, shifts = self.gains[rows, :antennas], (self.delays_s[rows], self.dopplers_hz[rows])
        return self.checked(self.draws[rows], self.users[rows], gains, *shifts, angles)

    @property
    def mean_powers(self) -> Real:
        """Each user's, from one antenna, over all the draws."""
        return np.bincount(self.users, np.mean(np.abs(self.gains) ** 2, axis=1)) / self.draw_count

    def normalised(self) -> Self:
        """With unit mean power for each user. Its fading from draw to draw stays."""
        return replace(self, gains=self.gains / np.sqrt(self.mean_powers)[self.users, None])

    @cached_property
    def moves(self) -> bool:
        """Whether any of a user's paths turns against another."""
        same_user = (np.diff(self.draws) == 0) & (np.diff(self.users) == 0)
        return bool(np.diff(self.dopplers_hz)[same_user].any())

    def paths(self, draw: int, chip_rate_hz: float, cells: int) -> list[list[ChannelPath]]:
        """Each user's, in bins. After the last draw the first comes again."""
        draw %= self.draw_count
        group: list[list[ChannelPath]] = [[] for _ in range(self.user_count)]
        for row in range(*np.searchsorted(self.draws, [draw, draw + 1])):
            # Rounded, so that 1.6 us at 625 kHz is exactly one bin.
            delay = round(float(self.delays_s[row]) * chip_rate_hz, 9)
            doppler = round(float(self.dopplers_hz[row]) * cells / chip_rate_hz, 9)
            gains = self.gains[row]
            if self.angles_deg is None:
                strength = float(np.linalg.norm(gains) / np.sqrt(len(gains)))
                path = ChannelPath(strength, delay, doppler, antenna_gains=tuple(gains / strength))
            else:
                path = ChannelPath(complex(gains[0]), delay, doppler, float(self.angles_deg[row]))
            group[self.users[row]].append(path)
        return group
