"""Each path's delay and Doppler, from seconds and hertz or from the lab's bins."""

import numpy as np

from hil.files.units import format_hertz
from hil.numeric import Real
from testbed.channels.reading import doubts
from testbed.channels.reading.columns import Column, Columns

LONGEST_SPREAD_S = 1e-3  # 300 km: more than this is a mistaken unit
_LONGEST_DELAY_S = 0.3  # by way of a satellite


def read_delays_s(columns: Columns, column: Column) -> Real:
    delays, unit, rate_hz = columns.real(column), column.heading.unit, columns.context.chip_rate_hz
    columns.refuse(column, delays < 0, "bins is negative" if unit == "bins" else "s is negative")
    if unit == "bins":
        columns.means(column, "the delay", f"bins of {1e6 / rate_hz:.4g} us")
        return delays / rate_hz
    refuse_delays(columns, column, _LONGEST_DELAY_S if unit else LONGEST_SPREAD_S)
    columns.means(column, "the delay", unit or "s")
    return delays


def refuse_delays(columns: Columns, column: Column, above_s: float) -> None:
    advice = columns.context.advice(column.name, "delay_ns", "delay_us", "delay_bins")
    columns.refuse(column, columns.real(column) > above_s, f"s is no radio path's delay; {advice}")


def read_dopplers_hz(columns: Columns, delays_in_bins: bool) -> Real:
    if (column := columns.find("doppler")) is None:
        return np.zeros(len(columns.rows))
    values = columns.real(column)
    if (unit := column.heading.unit or doubts.doppler_unit(values, delays_in_bins)) is None:
        raise columns.doubt(column, "may be in hertz or in bins", "doppler_hz", "doppler_bins")
    if unit == "bins":
        bin_hz = columns.context.chip_rate_hz / columns.context.cells
        values, unit = values * bin_hz, f"bins of {format_hertz(round(bin_hz, 1))}"
    columns.means(column, "the Doppler", unit)
    return values
