"""The power that a user receives from a table of paths, some of which interfere."""

import itertools
import math

import numpy as np
from scipy.special import roots_legendre

from hil.numeric import Complex, Integers, Real, turn
from testbed.channels.groups import group_numbers, run_starts
from testbed.channels.path_table import PathTable
from testbed.phy.channel import steering

_AT_ONCE = 1 << 13  # rows
_MOST_FREQUENCIES = 2048


def mean_powers(table: PathTable, bandwidth_hz: float, antennas: int, spacing: float) -> Real:
    """Each user's, from an average antenna, over the band, all time and its own draws.

    Paths that turn against each other add as powers. Those of equal Doppler add as the
    frequency response has them: as amplitudes, where the band cannot tell them apart.
    """
    groups = group_numbers(table.links, table.dopplers_hz)
    alone = np.bincount(groups)[groups] == 1
    totals = np.bincount(table.users, table.path_powers * alone)
    rows = np.flatnonzero(~alone)
    rows = rows[np.argsort(groups[rows], kind="stable")]
    starts = np.append(run_starts(groups[rows]), len(rows))
    cuts = np.unique([*starts[np.searchsorted(starts, range(0, len(rows), _AT_ONCE))], len(rows)])
    for piece in (rows[first:last] for first, last in itertools.pairwise(cuts)):
        gains, own = table.gains[piece], run_starts(groups[piece])
        if table.angles_deg is not None:
            gains = gains * steering(table.angles_deg[piece], antennas, spacing)
        powers = _band_powers(gains, table.delays_s[piece] * bandwidth_hz, own)
        np.add.at(totals, table.users[piece[own]], powers)
    return totals / table.draws_of_users


def _band_powers(gains: Complex, delays: Real, starts: Integers) -> Real:
    """∫ |Σ gains·exp(−j2π·f·delays)|² df over f = ±1/2, for each run of rows, by Gauss's rule."""
    spread = np.max(np.maximum.reduceat(delays, starts) - np.minimum.reduceat(delays, starts))
    count = min(math.ceil(1.6 * spread + 7 * spread ** (1 / 3)) + 2, _MOST_FREQUENCIES)
    powers = np.zeros(len(starts))
    for node, weight in zip(*roots_legendre(count), strict=True):
        response = np.add.reduceat(gains * turn(-node / 2 * delays)[:, None], starts)
        powers += weight / 2 * np.mean(np.abs(response) ** 2, axis=1)
    return powers
