"""Paths for several draws and users, in seconds and hertz: what every channel file becomes."""

import hashlib
import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import roots_legendre

from hil.numeric import Complex, Flags, Integers, Real, turn
from testbed.phy.channel import ChannelPath, steering

MAX_PATHS = 4096  # of one user in one draw
MAX_ROWS = 1 << 22
MAX_GAINS = 1 << 24  # paths times antennas

_AT_ONCE = 1 << 13  # rows
_MOST_FREQUENCIES = 2048


def check_size(paths: int, antennas: int = 1) -> None:
    """Before the memory is taken. Raises ValueError."""
    if paths > MAX_ROWS or paths * antennas > MAX_GAINS:
        raise ValueError(
            f"has {paths:,} paths{f' from {antennas} antennas' * (antennas > 1)}, over the limit "
            f"of {MAX_ROWS:,} paths or {MAX_GAINS:,} gains; keep fewer users or draws"
        )


def run_starts(*keys: Integers | Real) -> Integers:
    """The first row of each run over which every key stays the same."""
    changes = np.zeros(len(keys[0]), dtype=bool)
    changes[:1] = True
    for key in keys:
        changes[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(changes)


def group_numbers(*keys: Integers | Real) -> Integers:
    """For each row, a number from 0 that it shares with the rows of equal keys, in their order."""
    order = np.lexsort(keys[::-1])
    starts = run_starts(*(key[order] for key in keys))
    numbers = np.empty_like(order)
    numbers[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
    return numbers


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
        table = table._rows(rows)
        if (counts := np.diff(table._bounds)).max() > MAX_PATHS:
            row = rows[table._bounds[counts.argmax()]]
            most = f"user {users[row]:g} in draw {draws[row]:g}"
            raise ValueError(f"{most} has {counts.max()} paths, and the limit is {MAX_PATHS}")
        listed = len(run_starts(draws[order], users[order]))
        return table.without_blocked(listed - len(counts))

    def _rows(self, rows: Integers | Flags) -> Self:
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
            f"{count:,} of its {count + len(self._bounds) - 1:,} {links} had no path and were "
            "skipped, so the results are for those that are reached"
        )

    @cached_property
    def _bounds(self) -> Integers:
        """The first row of each link, and then the number of rows."""
        return np.append(run_starts(self.draws, self.users), len(self.draws))

    @cached_property
    def _links(self) -> Integers:
        """Each row's."""
        return np.repeat(np.arange(len(self._bounds) - 1), np.diff(self._bounds))

    @cached_property
    def _first_links(self) -> Integers:
        """Of each draw, and then the number of links."""
        return np.append(run_starts(self.draws[self._bounds[:-1]]), len(self._bounds) - 1)

    @property
    def draw_count(self) -> int:
        return int(self.draws[-1]) + 1

    @cached_property
    def user_count(self) -> int:
        """The most that any draw has."""
        return int(np.diff(self._first_links).max())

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

    def serving(self, users: int, antennas: int, *, pool: bool = False) -> Self:
        """On the first antennas: the draws with so many users, and their first users or `pool`.

        Raises ValueError.
        """
        table = replace(self, gains=self.gains[:, :antennas], notes=(), account=())
        if not (reached := np.count_nonzero(table.gains, axis=1) > 0).all():
            if not reached.any():
                raise ValueError("no user has a path")
            table = table._rows(reached)
            table = table.without_blocked(len(self._bounds) - len(table._bounds))
        sizes = np.diff(table._first_links)
        if sizes.max() < users:
            raise ValueError(f"only {sizes.max()} users have a path")
        ranks = table._links - table._first_links[table.draws]
        if (kept := (sizes[table.draws] >= users) & (pool or ranks < users)).all():
            return table
        if short := np.count_nonzero(sizes < users):
            table = table.noting(
                f"{short} of its {len(sizes)} draws have fewer than {users} users with a path, "
                "and were skipped"
            )
        return table._rows(kept)

    @property
    def spreads_s(self) -> Real:
        """From each link's first path to its last."""
        last = np.maximum.reduceat(self.delays_s, self._bounds[:-1])
        return np.asarray(last - np.minimum.reduceat(self.delays_s, self._bounds[:-1]))

    def from_first_arrivals(self, chip_rate_hz: float) -> Self:
        """With each link's first path in the first chip, since every receiver keeps its own time.

        The links move by whole chips, so their paths stay as far off the grid as they were.
        """
        first = np.minimum.reduceat(self.delays_s, self._bounds[:-1])
        chips = np.floor(np.round(first * chip_rate_hz, 9))[self._links]
        return replace(self, delays_s=np.maximum(self.delays_s - chips / chip_rate_hz, 0))

    @property
    def path_powers(self) -> Real:
        """From an average antenna."""
        return np.asarray(np.mean(np.abs(self.gains) ** 2, axis=1))

    @cached_property
    def summed_powers(self) -> Real:
        """Each user's paths' own, over its draws."""
        draws = np.bincount(self.users[self._bounds[:-1]])
        return np.asarray(np.bincount(self.users, self.path_powers) / draws)

    def mean_powers(self, bandwidth_hz: float, antennas: int, spacing: float) -> Real:
        """Each user's, from an average antenna, over the band, all time and its own draws.

        Paths that turn against each other add as powers. Those of equal Doppler add as the
        frequency response has them: as amplitudes, where the band cannot tell them apart.
        """
        groups = group_numbers(self._links, self.dopplers_hz)
        alone = np.bincount(groups)[groups] == 1
        totals = np.bincount(self.users, self.path_powers * alone)
        rows = np.flatnonzero(~alone)
        rows = rows[np.argsort(groups[rows], kind="stable")]
        starts = np.append(run_starts(groups[rows]), len(rows))
        cuts = np.unique(
            [*starts[np.searchsorted(starts, range(0, len(rows), _AT_ONCE))], len(rows)]
        )
        for piece in (rows[first:last] for first, last in itertools.pairwise(cuts)):
            gains, own = self.gains[piece], run_starts(groups[piece])
            if self.angles_deg is not None:
                gains = gains * steering(self.angles_deg[piece], antennas, spacing)
            powers = _band_powers(gains, self.delays_s[piece] * bandwidth_hz, own)
            np.add.at(totals, self.users[piece[own]], powers)
        return totals / np.bincount(self.users[self._bounds[:-1]])

    def scaled(self, powers: Real) -> Self:
        """With each user's power divided by its own of `powers`, so that its fading stays."""
        return replace(self, gains=self.gains / np.sqrt(powers)[self.users, None])

    def ranges(self) -> list[str]:
        """What it holds, for a person to compare with what they meant."""

        def between(values: Real, unit: str) -> str:
            low, high = (f"{value + 0:.4g}" for value in (values.min(), values.max()))
            return f"{low} {unit}" if low == high else f"{low} to {high} {unit}"

        counts = {"draw": self.draw_count, "user": self.user_count, "antenna": self.antennas}
        counts["path"] = len(self.draws)
        shifts = [
            f"delays of {between(1e6 * self.delays_s, 'us')}, "
            f"at most {1e6 * self.spreads_s.max():.4g} us apart for one user",
            f"Dopplers of {between(self.dopplers_hz, 'Hz')}",
            f"path powers of {between(np.round(10 * np.log10(self.path_powers), 1), 'dB')}",
        ]
        if self.angles_deg is not None:
            shifts.append(f"angles of {between(self.angles_deg.round(1), 'deg')}")
        sizes = (f"{count:,} {name}{'s' * (count > 1)}" for name, count in counts.items() if count)
        return [", ".join(sizes), "; ".join(shifts)]

    @cached_property
    def moves(self) -> bool:
        """Whether any of a user's paths turns against another."""
        return bool(np.diff(self.dopplers_hz)[np.diff(self._links) == 0].any())

    def pick(self, draw: int, users: int, rng: np.random.Generator) -> list[int]:
        """The places of so many different users among those of a draw."""
        draw %= self.draw_count
        pool = self._first_links[draw + 1] - self._first_links[draw]
        return list(map(int, rng.choice(pool, users, replace=False)))

    def paths(
        self, draw: int, chip_rate_hz: float, cells: int, picked: list[int] | None = None
    ) -> list[list[ChannelPath]]:
        """Each user's, in bins, or only the picked ones'. After the last draw the first returns."""
        draw %= self.draw_count
        links = np.arange(self._first_links[draw], self._first_links[draw + 1])
        return [
            [self._path(row, chip_rate_hz, cells) for row in range(*self._bounds[link : link + 2])]
            for link in (links if picked is None else links[picked])
        ]

    def _path(self, row: int, chip_rate_hz: float, cells: int) -> ChannelPath:
        # Rounded, so that 1.6 us at 625 kHz is exactly one bin.
        delay = round(float(self.delays_s[row]) * chip_rate_hz, 9)
        doppler = round(float(self.dopplers_hz[row]) * cells / chip_rate_hz, 9)
        gains = self.gains[row]
        if self.angles_deg is not None:
            return ChannelPath(complex(gains[0]), delay, doppler, float(self.angles_deg[row]))
        strength = float(np.linalg.norm(gains) / np.sqrt(len(gains)))
        return ChannelPath(strength, delay, doppler, antenna_gains=tuple(gains / strength))


def _band_powers(gains: Complex, delays: Real, starts: Integers) -> Real:
    """∫ |Σ gains·exp(−j2π·f·delays)|² df over f = ±1/2, for each run of rows, by Gauss's rule."""
    spread = np.max(np.maximum.reduceat(delays, starts) - np.minimum.reduceat(delays, starts))
    count = min(math.ceil(1.6 * spread + 7 * spread ** (1 / 3)) + 2, _MOST_FREQUENCIES)
    powers = np.zeros(len(starts))
    for node, weight in zip(*roots_legendre(count), strict=True):
        response = np.add.reduceat(gains * turn(-node / 2 * delays)[:, None], starts)
        powers += weight / 2 * np.mean(np.abs(response) ** 2, axis=1)
    return powers
