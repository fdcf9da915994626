"""Choosing a plot's axis and curves from the sweep."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hil.numeric import Real
from testbed.campaign.store.records import Value
from testbed.campaign.store.summary import Row, Summary

_SPEAK_FOR_THEMSELVES = (
    "precoder",
    "waveform",
    "detector",
    "estimator",
    "modulation",
    "propagation",
    "lab",
)
_AXIS_NAMES = {
    "channel.paths": "Paths a user, P",
    "channel.speed": "Speed (km/h)",
    "csi_age": "Age of the CSI (s)",
    "csi_error_db": "Error in the CSI (dB)",
    "lab.transmitter.backoff_db": "Back-off from full scale (dB)",
    "snr_db": "SNR (dB)",
    "antennas": "Antennas",
    "users": "Users",
    "terms": "Terms cancelled, L",
}


@dataclass(frozen=True, eq=False)
class Series:
    label: str
    x: Real
    rows: list[Row]

    def __getitem__(self, column: str) -> Real:
        return np.array([row[column] for row in self.rows], dtype=float)


@dataclass(frozen=True, eq=False)
class Layout:
    axis_name: str
    categories: list[Value]  # empty if the axis is a number
    series: list[Series]


def lay_out(runs: Sequence[Summary]) -> Layout:
    """Along SNR if that is swept, or else along the number with the most values."""
    tables = [_rows(run) for run in runs]
    axis, values = _choose_axis([*runs[0].keys, "snr_db"], tables)
    categories = [] if _are_numbers(values) else values
    series = []
    for name, run, table in zip(run_names(runs), runs, tables, strict=True):
        prefix = [name] if len(runs) > 1 else []
        for parts, rows in _curves(table, run.keys, axis):
            places = [categories.index(row[axis]) if categories else row[axis] for row in rows]
            x = np.array(places, dtype=float)
            order = np.argsort(x)
            series.append(Series(", ".join(prefix + parts), x[order], [rows[n] for n in order]))
    name = _AXIS_NAMES.get(axis, axis)
    speeds = {point.kmh_per_bin for run in runs for point in run.manifest.points}
    if axis.endswith("doppler") and not categories and len(speeds) == 1 and (speed := speeds.pop()):
        name += f" (bins of {speed:,.0f} km/h)"
    return Layout(name, categories, series)


def _rows(run: Summary) -> list[Row]:
    """With the SNR even where it is not swept, so that any two runs have an axis in common."""
    pairs = zip(run.rows, run.manifest.points, strict=True)
    return [{"snr_db": point.snr_db} | row for row, point in pairs]


def _are_numbers(values: list[Value]) -> bool:
    return not any(isinstance(value, str | bool) for value in values)


def _choose_axis(keys: list[str], tables: list[list[Row]]) -> tuple[str, list[Value]]:
    values = {
        key: list(dict.fromkeys(row[key] for table in tables for row in table))
        for key in keys
        if all(key in table[0] for table in tables)
    }

    def merit(key: str) -> tuple[bool, bool, bool, int]:
        count = len(values[key])
        return count > 1, key == "snr_db", _are_numbers(values[key]), count

    axis = max(values, key=merit)
    return axis, values[axis]


def _curves(table: list[Row], keys: list[str], axis: str) -> Iterator[tuple[list[str], list[Row]]]:
    """The rows of each curve, with the words that tell it from the others."""
    # A key that the axis determines is linked to it, or constant: it splits no curve.
    along = len({row[axis] for row in table})
    splitting = [key for key in keys if len({(row[axis], row[key]) for row in table}) > along]
    curves: dict[tuple[Value, ...], list[Row]] = {}
    for row in table:
        curves.setdefault(tuple(row[key] for key in splitting), []).append(row)
    for rows in curves.values():
        words = (_describe(key, rows[0][key], alone=len(splitting) == 1) for key in splitting)
        yield list(filter(None, words)), rows


def _describe(key: str, value: Value, alone: bool) -> str:
    name = key.rpartition(".")[2]
    if value is True:
        return name
    if value is False and not alone:
        return ""
    return str(value) if name in _SPEAK_FOR_THEMSELVES else f"{name}={value}"


def run_names(runs: Sequence[Summary]) -> list[str]:
    """The shortest names that tell the runs apart."""
    for names in (
        [str(run.manifest.lab["name"]) for run in runs],
        [run.path.absolute().name for run in runs],
    ):
        if len(set(names)) == len(runs):
            return names
    return [f"{index + 1}: {run.path}" for index, run in enumerate(runs)]
