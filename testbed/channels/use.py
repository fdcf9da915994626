"""The part of a file's paths that one point uses: its users, antennas, timing and scale."""

from dataclasses import dataclass, replace

import numpy as np

from testbed.channels.path_table import PathTable
from testbed.channels.power import mean_powers

_CANCELLED = 1e-12  # of a user's paths' own power


@dataclass(frozen=True)
class Use:
    users: int
    antennas: int
    spacing: float  # of the antennas, in wavelengths
    normalise: bool
    pool: bool  # every user is kept, for each draw to pick from


def used_part(table: PathTable, use: Use, chip_rate_hz: float, prefix: int) -> PathTable:
    """Its notes and its account are only of what the use has changed. Raises ValueError."""
    table = _served(_on_antennas(replace(table, notes=(), account=()), use.antennas), use)
    if table.delays_s.min() < 0 or round(table.delays_s.max() * chip_rate_hz, 9) > prefix:
        table = _from_first_arrivals(table, chip_rate_hz)
    return _normalised(table, use, chip_rate_hz) if use.normalise else table


def _on_antennas(table: PathTable, antennas: int) -> PathTable:
    """The first so many, without the paths that only the others have."""
    table = replace(table, gains=table.gains[:, :antennas])
    if (reached := np.count_nonzero(table.gains, axis=1) > 0).all():
        return table
    if not reached.any():
        raise ValueError(f"on its first {antennas} antennas, no user has a path")
    kept = table.rows(reached)
    return kept.without_blocked(table.link_count - kept.link_count)


def _served(table: PathTable, use: Use) -> PathTable:
    """The draws that have enough users, and their first users or the whole pool."""
    sizes = np.diff(table.first_links)
    if sizes.max() < use.users:
        raise ValueError(
            f"on its first {use.antennas} antennas, only {sizes.max()} users have a path"
        )
    ranks = table.links - table.first_links[table.draws]
    if (kept := (sizes[table.draws] >= use.users) & (use.pool or ranks < use.users)).all():
        return table
    if short := np.count_nonzero(sizes < use.users):
        table = table.noting(
            f"{short} of its {len(sizes)} draws have fewer than {use.users} users with a path, "
            "and were skipped"
        )
    return table.rows(kept)


def _from_first_arrivals(table: PathTable, chip_rate_hz: float) -> PathTable:
    """With each link's first path in the first chip, since every receiver keeps its own time.

    The links move by whole chips, so their paths stay as far off the grid as they were.
    """
    chips = np.floor(np.round(table.first_arrivals_s * chip_rate_hz, 9))[table.links]
    moved = replace(table, delays_s=np.maximum(table.delays_s - chips / chip_rate_hz, 0))
    return moved.explained("each user's delays count from the chip of its first path")


def _normalised(table: PathTable, use: Use, chip_rate_hz: float) -> PathTable:
    """One scale for each user, so that its fading from draw to draw stays."""
    powers = mean_powers(table, chip_rate_hz, use.antennas, use.spacing)
    if (powers < _CANCELLED * table.summed_powers).any():
        raise ValueError("a user's paths cancel, so it has no power to normalise")
    # Where the two agree but for rounding, the plain sum is the exact one.
    powers = np.where(np.isclose(powers, table.summed_powers, atol=0), table.summed_powers, powers)
    scaled = replace(table, gains=table.gains / np.sqrt(powers)[table.users, None])
    return scaled.explained("each user is scaled to unit mean power")
