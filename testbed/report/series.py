"""Choosing a plot's axis and curves from the sweep."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from hil.numeric import Real
from testbed.campaign.store.records import Value
from testbed.campaign.store.summary import Row, Summary
from testbed.report.names import Names, scale
from testbed.report.style import Entry, Typeset, look, variant

GREY = "#555555"

_LISTED_ONE_BY_ONE = 5  # curves; more are told apart by two factors, if they have two
_MOST_VARIANTS = 5


@dataclass(frozen=True, eq=False)
class Series:
    label: str
    x: Real
    rows: list[Row]
    words: Sequence[str] = ()  # of its label
    points: Sequence[tuple[Summary, int]] = ()  # that the rows are of

    def __getitem__(self, column: str) -> Real:
        return np.array([row[column] for row in self.rows], dtype=float)


@dataclass(frozen=True, eq=False)
class Layout:
    axis_name: str
    categories: list[Value]  # empty if the axis is a number
    series: list[Series]
    axis: str = ""
    names: Names = field(default_factory=Names)

    @property
    def category_names(self) -> list[str]:
        return [self.names.tick(self.axis, value) for value in self.categories]

    @property
    def is_one_point(self) -> bool:
        return sum(len(series.rows) for series in self.series) == 1

    def look(self, index: int, **changes: Any) -> dict[str, Any]:
        if not (factors := self._factors()):
            return look(index, **changes)
        kind, which = map(list.index, factors, _split(self.series[index], self._cut()))
        return look(kind, **variant(which) | changes)

    def key(self, **changes: Any) -> list[Entry]:
        """For a legend: each curve, or each value of the two factors."""
        if factors := self._factors():
            kinds = [(look(n, linestyle="-"), word) for n, word in enumerate(factors[0])]
            greys = [(look(0, color=GREY, **variant(n)), word) for n, word in enumerate(factors[1])]
            each = kinds + greys
        else:
            each = [(look(index), series.label) for index, series in enumerate(self.series)]
        changes |= {"linestyle": "none"} if self.categories else {}
        return [(Line2D([], [], **style | changes), label) for style, label in each]

    def _factors(self, cut: int = 0) -> list[list[str]]:
        """The labels' different beginnings and their different ends, if that is a shorter list."""
        if not (cut := cut or self._cut()):
            return []
        pairs = (_split(series, cut) for series in self.series)
        return [list(dict.fromkeys(words)) for words in zip(*pairs, strict=True)]

    def _cut(self) -> int:
        """How many of each label's words make its first factor. 0 if there are no factors."""
        count, sizes = len(self.series), {}
        if self.categories or count <= _LISTED_ONE_BY_ONE:
            return 0
        for cut in range(1, min(len(series.words) for series in self.series)):
            kinds, variants = self._factors(cut)
            if 1 < len(variants) <= _MOST_VARIANTS and len(kinds) + len(variants) < count:
                sizes[cut] = len(kinds) + len(variants)
        return min(sizes, key=sizes.__getitem__, default=0)


def lay_out(
    runs: Sequence[Summary], labels: Mapping[str, str] | None = None, along_snr: bool = False
) -> Layout:
    """Along SNR if that is swept, or else along the number with the most values.

    `labels` come before the campaigns' own. With `along_snr`, every other key splits the curves.
    """
    stored = (run.manifest.campaign.get("labels") or {} for run in reversed(runs))
    names = Names({key: text for own in (*stored, labels or {}) for key, text in own.items()})
    tables = [_rows(run) for run in runs]
    axis, values = _choose_axis([*([] if along_snr else runs[0].keys), "snr_db"], tables)
    categories = [] if _are_numbers(values) else values
    series = []
    for prefix, run, table in zip(_run_words(runs, names), runs, tables, strict=True):
        for keys, points in _curves(table, run.keys, axis, along_snr):
            along = [table[point][axis] for point in points]
            x = np.array([*map(categories.index, along)] if categories else along, dtype=float)
            points = [points[place] for place in np.argsort(x)]
            rows = [table[point] for point in points]
            # Among other words, a flag that is not set needs none.
            keys = [key for key in keys if rows[0][key] is not False or len(keys) == 1]
            words = list(prefix)
            for key in keys:
                words.append(names.value(key, rows[0][key], first=not words))
            x = np.sort(x) * (1 if categories else scale(axis))
            series.append(Series(_joined(words), x, rows, words, [(run, n) for n in points]))
    speeds, unit = {point.kmh_per_bin for run in runs for point in run.manifest.points}, ""
    if axis.endswith("doppler") and not categories and len(speeds) == 1 and (speed := speeds.pop()):
        unit = f" (bins of {speed:,.0f} km/h)"
    return Layout(names.axis(axis, unit), categories, series, axis, names)


def _joined(words: Sequence[str]) -> Typeset:
    return Typeset(", ".join(words))


def _split(series: Series, cut: int) -> tuple[str, str]:
    return _joined(series.words[:cut]), _joined(series.words[cut:])


def _run_words(runs: Sequence[Summary], names: Names) -> list[list[str]]:
    return [[names.called(name, name)] if len(runs) > 1 else [] for name in run_names(runs)]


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


def _curves(
    table: list[Row], keys: list[str], axis: str, by_every_key: bool
) -> Iterator[tuple[list[str], list[int]]]:
    """The keys that tell the curves apart, and the points of each."""

    def splits(key: str) -> bool:
        if by_every_key:
            return key != axis and len({row[key] for row in table}) > 1
        # A key that the axis determines is linked to it, or constant.
        return len({(row[axis], row[key]) for row in table}) > len({row[axis] for row in table})

    splitting = list(filter(splits, keys))
    curves: dict[tuple[Value, ...], list[int]] = {}
    for point, row in enumerate(table):
        curves.setdefault(tuple(row[key] for key in splitting), []).append(point)
    return ((splitting, points) for points in curves.values())


def run_names(runs: Sequence[Summary]) -> list[str]:
    """The shortest names that tell the runs apart."""
    for names in (
        [str(run.manifest.lab["name"]) for run in runs],
        [run.path.absolute().name for run in runs],
    ):
        if len(set(names)) == len(runs):
            return names
    return [f"{index + 1}: {run.path}" for index, run in enumerate(runs)]
