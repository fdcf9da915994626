"""Paths for several draws and users, in seconds and hertz: what every channel file becomes."""

import cmath
import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hil.numeric import Complex, Flags, Integers, Real
from testbed.channels.groups import run_starts
from testbed.phy.channel import ChannelPath

MAX_PATHS = 4096  # of one user in one draw
MAX_ROWS = 1 << 22
MAX_GAINS = 1 << 24  # paths times antennas

_AT_ONCE = 1 << 13  # rows


def check_size(paths: int, antennas: int = 1) -> None:
    """Before the memory is taken. Raises ValueError."""
    if paths > MAX_ROWS or paths * antennas > MAX_GAINS:
        raise ValueError(
            f"has {paths:,} paths{f' from {antennas} antennas' * (antennas > 1)}, over the limit "
            f"of {MAX_ROWS:,} paths or {MAX_GAINS:,} gains; keep fewer users or draws"
        )


@dataclass(frozen=True, eq=False)
class PathTable:
    """A row for each path, by draw and then by user. A link is one user's paths in one draw.

    Draws and users count from 0. A draw holds only the users that have a path in it.
    """

    draws: Integers
    users: Integers
    gains: Complex  # (rows, antennas), or (rows, 1) beside angles
    delays_s: Real
    dopplers_hz: Real
    angles_deg: Real | None = None
    notes: tuple[str, ...] = ()  # warnings: what the reader assumed or left out
    bandwidth_hz: float | None = None  # over which the channel was measured
    account: tuple[str, ...] = ()  # how each part of the file was understood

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
        """From rows in any order, with draws and users numbered in any way. Raises ValueError.

        A row with no gain is no path, and only shows that its user is in the file.
        """
        if not (has_gain := np.count_nonzero(gains, axis=1) > 0).any():
            raise ValueError("holds no path with any gain")
        check_size(int(has_gain.sum()), gains.shape[1])
        order = np.lexsort((users, draws))
        rows = order[has_gain[order]]
        table = cls(draws.astype(int), users.astype(int), gains, delays_s, dopplers_hz, angles_deg)
        table = table.rows(rows)
        if (counts := np.diff(table._bounds)).max() > MAX_PATHS:
            row = rows[table._bounds[counts.argmax()]]
            most = f"user {users[row]:g} in draw {draws[row]:g}"
            raise ValueError(f"{most} has {counts.max()} paths, and the limit is {MAX_PATHS}")
        listed = len(run_starts(draws[order], users[order]))
        return table.without_blocked(listed - len(counts))

    def rows(self, rows: Integers | Flags) -> Self:
        """Only these, with their draws and users counted afresh."""
        return replace(
            self,
            draws=np.unique(self.draws[rows], return_inverse=True)[1],
            users=np.unique(self.users[rows], return_inverse=True)[1],
            gains=self.gains[rows],
            delays_s=self.delays_s[rows],
            dopplers_hz=self.dopplers_hz[rows],
            angles_deg=None if self.angles_deg is None else self.angles_deg[rows],
        )

    def noting(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def explained(self, *lines: str) -> Self:
        return replace(self, account=(*self.account, *lines))

    def without_blocked(self, count: int) -> Self:
        """Owns up to so many links that had no path."""
        if not count:
            return self
        links = "users" if self.draw_count == 1 else "users, counted in each draw,"
        return self.noting(
            f"{count:,} of its {count + self.link_count:,} {links} had no path and were "
            "skipped, so the results are for those that are reached"
        )

    @cached_property
    def _bounds(self) -> Integers:
        """The first row of each link, and then the number of rows."""
        return np.append(run_starts(self.draws, self.users), len(self.draws))

    @cached_property
    def links(self) -> Integers:
        """Each row's."""
        return np.repeat(np.arange(self.link_count), np.diff(self._bounds))

    @cached_property
    def first_links(self) -> Integers:
        """Of each draw, and then the number of links."""
        return np.append(run_starts(self.draws[self._bounds[:-1]]), self.link_count)

    @property
    def link_count(self) -> int:
        return len(self._bounds) - 1

    @property
    def draw_count(self) -> int:
        return int(self.draws[-1]) + 1

    @cached_property
    def user_count(self) -> int:
        """The most that any draw has."""
        return int(np.diff(self.first_links).max())

    @property
    def antennas(self) -> int | None:
        """None for paths with angles, which suit any array."""
        return self.gains.shape[1] if self.angles_deg is None else None

    @cached_property
    def digest(self) -> str:
        """Of the paths, so that saving them again in another way changes nothing."""
        columns = self.draws, self.users, self.gains, self.delays_s, self.dopplers_hz
        digest = hashlib.sha256()
        for column in (*columns, np.empty(0) if self.angles_deg is None else self.angles_deg):
            for start in range(0, len(column), _AT_ONCE):
                piece = column[start : start + _AT_ONCE].astype("<c16") + 0  # + 0 unsigns −0
                digest.update(piece.tobytes())
        return digest.hexdigest()

    @property
    def first_arrivals_s(self) -> Real:
        """Each link's."""
        return np.minimum.reduceat(self.delays_s, self._bounds[:-1])

    @property
    def spreads_s(self) -> Real:
        """From each link's first path to its last."""
        return np.maximum.reduceat(self.delays_s, self._bounds[:-1]) - self.first_arrivals_s

    @property
    def path_powers(self) -> Real:
        """From an average antenna."""
        return np.asarray(np.mean(np.abs(self.gains) ** 2, axis=1))

    @property
    def draws_of_users(self) -> Integers:
        """In how many each user has a path."""
        return np.bincount(self.users[self._bounds[:-1]])

    @cached_property
    def summed_powers(self) -> Real:
        """Each user's paths' own, over its draws."""
        return np.asarray(np.bincount(self.users, self.path_powers) / self.draws_of_users)

    @cached_property
    def moves(self) -> bool:
        """Whether any of a user's paths turns against another."""
        return bool(np.diff(self.dopplers_hz)[np.diff(self.links) == 0].any())

    def pick(self, draw: int, users: int, rng: np.random.Generator) -> list[int]:
        """The places of so many different users among those of a draw."""
        draw %= self.draw_count
        pool = self.first_links[draw + 1] - self.first_links[draw]
        return list(map(int, rng.choice(pool, users, replace=False)))

    def paths(
        self,
        draw: int,
        chip_rate_hz: float,
        cells: int,
        picked: list[int] | None = None,
        at_chip: int = 0,
    ) -> list[list[ChannelPath]]:
        """Each user's, in bins, or only the picked ones'. After the last draw the first returns.

        They turn so as to have the table's phases at `at_chip`.
        """

        def path(row: int) -> ChannelPath:
            # Rounded, so that 1.6 us at 625 kHz is exactly one bin.
            delay = round(float(self.delays_s[row]) * chip_rate_hz, 9)
            doppler = round(float(self.dopplers_hz[row]) * cells / chip_rate_hz, 9)
            gains = self.gains[row] * cmath.exp(-2j * cmath.pi * doppler * at_chip / cells)
            if self.angles_deg is not None:
                return ChannelPath(complex(gains[0]), delay, doppler, float(self.angles_deg[row]))
            strength = float(np.linalg.norm(gains) / np.sqrt(len(gains)))
            return ChannelPath(strength, delay, doppler, antenna_gains=tuple(gains / strength))

        draw %= self.draw_count
        links = np.arange(self.first_links[draw], self.first_links[draw + 1])
        return [
            list(map(path, range(*self._bounds[link : link + 2])))
            for link in (links if picked is None else links[picked])
        ]
