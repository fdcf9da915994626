"""Joining the entries of a path that is listed antenna by antenna."""

import numpy as np

from hil.numeric import Complex, Integers, Real
from testbed.channels.groups import group_numbers, run_starts
from testbed.channels.path_table import MAX_ROWS, check_size
from testbed.channels.reading.context import Context

# Shifts that differ by less than these parts of a bin are the same, to −36 dB over the band.
_SAME_DELAY, _SAME_DOPPLER = 1 / 32, 1 / 256


def join_antennas(
    links: Integers,
    antennas: Integers,
    gains: Complex,
    delays_s: Real,
    dopplers_hz: Real,
    count: int,
    context: Context,
) -> tuple[Integers, Complex, Real, Real]:
    """From an entry for each antenna and path, to a row for each path with all its gains.

    The nth path to arrive from each antenna is one path, unless the lab's grid can tell them
    apart. Gives one of each row's entries, and its gains, delay and Doppler. Raises ValueError.
    """
    if len(links) > 2 * MAX_ROWS:
        raise ValueError(
            f"lists {len(links):,} paths antenna by antenna, and the limit is {2 * MAX_ROWS:,}"
        )
    order = np.lexsort((dopplers_hz, delays_s, antennas, links))
    starts = run_starts(links[order], antennas[order])
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
    paths = group_numbers(links, ranks)
    delays = (delays_s - _means(paths, delays_s)[paths]) * context.chip_rate_hz
    dopplers = (dopplers_hz - _means(paths, dopplers_hz)[paths]) * context.cells
    dopplers /= context.chip_rate_hz
    rows = group_numbers(paths, np.rint(delays / _SAME_DELAY), np.rint(dopplers / _SAME_DOPPLER))
    check_size(size := int(rows.max(initial=-1)) + 1, count)
    entries, joined = np.empty(size, dtype=int), np.zeros((size, count), dtype=complex)
    entries[rows], joined[rows, antennas] = np.arange(len(rows)), gains
    return entries, joined, _means(rows, delays_s), _means(rows, dopplers_hz)


def _means(groups: Integers, values: Real) -> Real:
    """Exact where a group's values are equal, so that a still channel stays still."""
    some = np.empty(groups.max(initial=-1) + 1)
    some[groups] = values
    return np.asarray(some + np.bincount(groups, values - some[groups]) / np.bincount(groups))
