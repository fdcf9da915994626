"""From a file's columns to a table of paths."""

import numpy as np

from hil.errors import InputError
from testbed.channels.groups import group_numbers
from testbed.channels.path_table import PathTable, check_size
from testbed.channels.reading import directions, labels, shifts
from testbed.channels.reading.antennas import join_antennas
from testbed.channels.reading.columns import Column, Columns
from testbed.channels.reading.gains import Gains
from testbed.channels.reading.headings import refuse_near_misses


def path_table(file: str, columns: Columns) -> PathTable:
    try:
        return _accounted_for(columns)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{file}: {error}") from None


def _accounted_for(columns: Columns) -> PathTable:
    """Without the rows that are no paths, and with a word about them and about each column."""
    found = {column.heading.quantity for column in columns.all}
    refuse_near_misses(columns.unknown, found, columns.context)
    if "frequency" in found and not found & {"delay", "arrival"}:
        raise ValueError(
            "seems to be a frequency response, which is read from arrays; hand it to "
            "`testbed.save_channel` as `response` and `frequencies_hz`"
        )
    delay = columns.needed(("delay", "arrival"), "delay_ns", "delay_s", "delay_bins")
    gains = Gains(columns, delay)
    named = [column.values.real for column in map(columns.find, ("draw", "user")) if column]
    links = group_numbers(*named) if named else np.zeros_like(columns.rows)
    is_padding = gains.padding(links)
    if is_padding.all():
        raise ValueError("holds no path with any gain")
    columns.rows = np.flatnonzero(~is_padding)
    check_size(len(columns.rows), gains.count)
    table = _table(columns, delay, gains)

    is_reached = np.isin(links, links[columns.rows])
    is_blocked = ~is_reached & np.isfinite(sum(named))
    table = table.without_blocked(len(np.unique(links[is_blocked])))
    if padded := np.count_nonzero(is_padding & ~is_blocked):
        table = table.noting(f"skipped {padded:,} of its {len(links):,} entries as padding")
    if left_out := columns.left_out():
        table = table.noting(f"left out {left_out}")
    still = ["no column gives a Doppler, so nothing moves"] * ("doppler" not in found)
    return table.explained(*columns.account(), *still)


def _table(columns: Columns, delay: Column, listed: Gains) -> PathTable:
    draws, users = labels.read_labels(columns, "draw"), labels.read_labels(columns, "user")
    in_bins = delay.heading.unit == "bins"
    delays_s = shifts.read_delays_s(columns, delay)
    dopplers_hz = shifts.read_dopplers_hz(columns, in_bins)
    gains, links = listed.values(), group_numbers(draws, users)
    antennas, angles_deg = labels.read_antennas(columns), None
    if listed.by_antenna or antennas is not None:
        directions.refuse_angles(columns)
    else:
        angles_deg = directions.read_angles_deg(columns)
    labels.refuse_merging(columns, links)
    if antennas is not None:
        count = int(antennas.max()) + 1
        rows, gains, delays_s, dopplers_hz = join_antennas(
            links, antennas, gains[:, 0], delays_s, dopplers_hz, count, columns.context
        )
        draws, users = draws[rows], users[rows]
    table = PathTable.checked(draws, users, gains, delays_s, dopplers_hz, angles_deg)
    if not in_bins and table.spreads_s.max() > shifts.LONGEST_SPREAD_S:
        shifts.refuse_delays(columns, delay, shifts.LONGEST_SPREAD_S)
    return table
