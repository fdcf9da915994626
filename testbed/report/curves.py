"""Figures of results against the sweep."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hil.numeric import Flags, Real
from testbed.precoding.beams import Arrival
from testbed.report.series import GREY, Layout, Series
from testbed.report.style import Entry, add_legend, is_narrow, look, new_figure, plain

_MOST_ROWS = 24
_POWER_FLOOR_DB = -50
_LETTERS_AN_INCH = 12
_DPC_BOUND: dict[str, tuple[str, Any]] = {"sum_rate_dpc": ("Dirty-paper coding", (0, (6, 2)))}
_BEAM_BOUNDS = {
    "sum_rate_optimal": ("One beam (Lemma 2)", (0, (1, 1.5))),
    "sum_rate_thp_bound": ("THP's limit", (0, (1, 4))),
}
AXES = {  # by column
    "ber": "Bit error rate",
    "bler": "Block error rate",
    "goodput": "Sum goodput (bit/cell)",
    "spectral_efficiency": "Spectral efficiency (bit/s/Hz)",
    "achievable_rate": "Achievable sum rate (bit/cell)",
    "sum_rate": "Gaussian sum rate (bit/cell)",
    "evm_db": "EVM (dB)",
    "aclr_db": "ACLR (dB)",
    "overhead": "Cells with no data (%)",
    "users_served": "Users served",
    "estimate_error_db": "Channel estimate's NMSE (dB)",
    "csi_measured_error": "Prediction error (dB)",
}


def ber(layout: Layout) -> Figure:
    """Lost bursts count, so that losing the worst ones cannot lower a curve."""

    def column(series: Series, end: str) -> Real:
        with_losses, heard = series[f"ber_with_losses{end}"], series[f"ber{end}"]
        return np.where(series["lost_bursts"], with_losses, heard)

    figure = _error_rates(layout, "ber", column, "bits")
    if any(series["lost_bursts"].any() for series in layout.series):
        figure.axes[0].set_ylabel(layout.names.called("ber", "BER, lost bursts half wrong"))
    return figure


def bler(layout: Layout) -> Figure:
    return _error_rates(layout, "bler", lambda own, end: own[f"bler{end}"], "blocks")


def _error_rates(
    layout: Layout, name: str, column: Callable[[Series, str], Real], count: str
) -> Figure:
    """A point with no error sits on the floor, and its interval rises to the table's bound."""
    figure, axes = _frame(layout, name)
    rates = [column(series, "") for series in layout.series]
    every = np.concatenate(rates)
    held = np.concatenate([series[count] for series in layout.series])[every == 0]
    floor = min([0.05, *every[every > 0], *1 / held]) / 5
    for index, (series, rate) in enumerate(zip(layout.series, rates, strict=True)):
        low, high, clean = column(series, "_low"), column(series, "_high"), rate == 0
        _curve(axes, layout, index, np.where(clean, np.nan, rate))
        _bars(axes, layout, index, np.maximum(low, floor), high, wide=~(high < 10 * low))
        style = layout.look(index, linestyle="none", clip_on=False, in_layout=False)
        axes.plot(series.x[clean], np.full(clean.sum(), floor), **style)
        axes.plot(series.x[clean], high[clean], "_", color=style["color"])
    if len(held):
        amount = f"{'≥ ' if np.ptp(held) else ''}{held.min():,.0f} {count}"
        note = f"On the axis: no error in {amount}"
        axes.set_title(note, loc="right", fontsize=8, color=GREY, pad=3)
    axes.set(yscale="log", ylim=(floor, 1.3))
    add_legend(figure, layout.key())
    return figure


def goodput(layout: Layout) -> Figure:
    return _rate(layout, "goodput")


def spectral_efficiency(layout: Layout) -> Figure:
    return _plain(layout, "spectral_efficiency", from_zero=True)


def achievable_rate(layout: Layout) -> Figure:
    return _rate(layout, "achievable_rate")


def sum_rate(layout: Layout) -> Figure:
    bounds = _DPC_BOUND if is_measured(layout, "sum_rate_dpc") else {}
    # The paper's bounds are for one beam a user, and would mislead beside a precoder with none.
    if not any(np.isnan(own["power_desired"][own["bits"] > 0]).any() for own in layout.series):
        bounds = bounds | _BEAM_BOUNDS
    return _rate(layout, "sum_rate", bounds)


def evm(layout: Layout) -> Figure:
    figure, axes = _frame(layout, "evm_db")
    for index, series in enumerate(layout.series):
        _curve(axes, layout, index, series["evm_db"])
        if np.any(np.abs(series["expected_evm_db"] - series["evm_db"]) > 0.01):
            style = layout.look(index, linestyle="none", marker="_", markersize=10)
            axes.plot(series.x, series["expected_evm_db"], **style)
    entries = layout.key()
    if len(axes.lines) > len(layout.series):
        key = Line2D([], [], color=GREY, linestyle="none", marker="_", markersize=10)
        entries.append((key, "Expected from the CSI"))
    add_legend(figure, entries)
    return figure


def aclr(layout: Layout) -> Figure:
    return _plain(layout, "aclr_db")


def overhead(layout: Layout) -> Figure:
    return _plain(layout, "overhead", from_zero=True, shown=lambda shares: 100 * shares)


def users_served(layout: Layout) -> Figure:
    return _plain(layout, "users_served", from_zero=True)


def prediction_error(layout: Layout) -> Figure:
    return _plain(layout, "csi_measured_error", shown=lambda shares: 10 * np.log10(shares))


def estimate_error(layout: Layout) -> Figure:
    return _plain(layout, "estimate_error_db")


def is_measured(layout: Layout, column: str) -> bool:
    return any(np.isfinite(series[column]).any() for series in layout.series)


def power_split(layout: Layout) -> Figure:
    """What reaches a user, by kind. THP leaves crosstalk on the air, and cancels it there."""
    if layout.categories and len(layout.series) == 1:
        every = list(zip(layout.category_names, layout.series[0].rows, strict=True))
    else:
        every = [(series.label, series.rows[-1]) for series in layout.series]
    every = [(label, row) for label, row in every if np.isfinite(row["power_desired"])] or every
    labels, rows = zip(*every[:_MOST_ROWS], strict=True)
    figure = new_figure(height=0.9 + 0.3 * len(rows))
    axes = figure.subplots()
    desired = np.array([row["power_desired"] for row in rows], float)
    entries: list[Entry] = []
    for index, kind in enumerate(list(Arrival)[1:]):
        power = np.array([row[f"power_{kind.name.lower()}"] for row in rows], float)
        level_db = np.maximum(10 * np.log10(power / desired + 1e-30), _POWER_FLOOR_DB)
        style = look(index, linestyle="none", markersize=7, clip_on=False)
        [line] = axes.plot(level_db, np.arange(len(rows)), **style)
        entries.append((line, kind.name.capitalize().replace("_", "-")))
    axes.set_yticks(range(len(rows)), [_broken(label) for label in labels])
    axes.set(
        title=f"The first {len(rows)} of {len(every)}" if len(rows) < len(every) else "",
        xlabel="Over the desired signal (dB)",
        xlim=(_POWER_FLOOR_DB, max(5, axes.get_xlim()[1])),
        ylim=(len(rows) - 0.5, -0.5),
    )
    add_legend(figure, entries)
    return figure


def _broken(label: str) -> str:
    """In two lines, if it would leave a narrow figure's plot no room."""
    words = label.split(", ")
    if len(label) < (18 if is_narrow() else 36) or "$" in label:
        return label
    halves = words[: -(len(words) // 2) or None], words[len(words) - len(words) // 2 :]
    return "\n".join(plain(", ".join(half), longest=30) for half in halves if half)


def _plain(
    layout: Layout, column: str, from_zero: bool = False, shown: Callable[[Real], Real] = np.asarray
) -> Figure:
    figure, axes = _frame(layout, column)
    for index, series in enumerate(layout.series):
        _curve(axes, layout, index, shown(series[column]))
    if from_zero:
        top = max(1, 1.05 * axes.get_ylim()[1])
        axes.set_ylim(-0.03 * top, top)
    add_legend(figure, layout.key())
    return figure


def _frame(layout: Layout, column: str) -> tuple[Figure, Axes]:
    figure = new_figure()
    axes = figure.subplots()
    axes.set(xlabel=plain(layout.axis_name), ylabel=layout.names.called(column, AXES[column]))
    places = np.unique(np.concatenate([series.x for series in layout.series]))
    letters = _LETTERS_AN_INCH * (figure.get_figwidth() - 0.6)
    if layout.categories:
        names = [
            name if len(name) < 25 or "$" in name else f"{name[:23]}…"
            for name in layout.category_names
        ]
        crowded = len(names) * max(map(len, names)) > letters
        axes.set_xticks(places, names, rotation=30 * crowded, ha="right" if crowded else "center")
    elif len(places) <= 12 and places.max() < 1e4:
        room = letters * np.diff(places).min() / np.ptp(places) if len(places) > 1 else letters
        if max(len(f"{place:g}") for place in places) < room:
            axes.set_xticks(places)
    margin = 0.5 if layout.categories else 0.04 * float(np.ptp(places)) or 1
    axes.set_xlim(places[0] - margin, places[-1] + margin)
    return figure, axes


def _curve(axes: Axes, layout: Layout, index: int, values: Real) -> None:
    style = layout.look(index, linestyle="none") if layout.categories else layout.look(index)
    axes.plot(layout.series[index].x, values, **style)


def _bars(axes: Axes, layout: Layout, index: int, low: Real, high: Real, wide: Flags) -> None:
    """Intervals, side by side where curves share a place. `wide` ones are faint."""
    left, right = axes.get_xlim()
    count = len(layout.series)
    x = layout.series[index].x + (right - left) * (index - (count - 1) / 2) * 0.02 / max(count, 5)
    for chosen, alpha in ((~wide, 1), (wide, 0.3)):
        shown, colour = chosen & np.isfinite(low + high), layout.look(index)["color"]
        axes.vlines(x[shown], low[shown], high[shown], color=colour, linewidth=0.8, alpha=alpha)


def _rate(
    layout: Layout, column: str, bounds: Mapping[str, tuple[str, Any]] | None = None
) -> Figure:
    figure, axes = _frame(layout, column)
    entries = layout.key()
    if bounds:
        _rate_bounds(axes, layout, bounds)
        entries += [
            (Line2D([], [], color=GREY, linestyle=on), name) for name, on in bounds.values()
        ]
    for index, series in enumerate(layout.series):
        low, high = series[f"{column}_low"], series[f"{column}_high"]
        _bars(axes, layout, index, low, high, wide=low < high / 2)
        _curve(axes, layout, index, series[column])
    axes.set_ylim(0, 1.03 * axes.get_ylim()[1])
    add_legend(figure, entries)
    return figure


def _rate_bounds(axes: Axes, layout: Layout, bounds: Mapping[str, tuple[str, Any]]) -> None:
    # Curves over the same channels share their bounds. A scheduler's are the highest.
    rising = np.argsort(
        [np.nansum(series["sum_rate_dpc"]) for series in layout.series], stable=True
    )
    distinct = {np.round(layout.series[i]["sum_rate_optimal"], 1).tobytes(): i for i in rising}
    for index in distinct.values():
        series = layout.series[index]
        style: dict[str, Any] = {
            "color": layout.look(index)["color"] if len(distinct) > 1 else GREY,
            "marker": "_" if layout.categories or len(series.x) == 1 else "",
            "markersize": 12,
            "linewidth": 1,
        }
        for column, (_, dashes) in bounds.items():
            axes.plot(series.x, series[column], linestyle=dashes, **style)
