"""Figures of results against the sweep."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hil.numeric import Flags, Real
from testbed.precoding.beams import Arrival
from testbed.report.series import Layout, Series
from testbed.report.style import Entry, add_legend, look, new_figure, plain

_MOST_ROWS = 24
_POWER_FLOOR_DB = -50
_DPC_BOUND: dict[str, tuple[str, Any]] = {"sum_rate_dpc": ("dirty-paper coding", (0, (6, 2)))}
_BEAM_BOUNDS = {
    "sum_rate_optimal": ("optimal with one beam (Lemma 2)", (0, (1, 1.5))),
    "sum_rate_thp_bound": ("THP's limit at high SNR", (0, (1, 4))),
}
_GREY = "#555555"


def ber(layout: Layout) -> Figure:
    """Lost bursts count, so that losing the worst ones cannot lower a curve."""

    def column(series: Series, end: str) -> Real:
        with_losses, heard = series[f"ber_with_losses{end}"], series[f"ber{end}"]
        return np.where(series["lost_bursts"], with_losses, heard)

    lost = any(series["lost_bursts"].any() for series in layout.series)
    return _error_rates(
        layout, "Bit error rate" + ", lost bursts half wrong" * lost, column, "bits"
    )


def bler(layout: Layout) -> Figure:
    return _error_rates(layout, "Block error rate", lambda own, end: own[f"bler{end}"], "blocks")


def _error_rates(
    layout: Layout, name: str, column: Callable[[Series, str], Real], count: str
) -> Figure:
    """A point with no error sits on the floor, and its interval rises to the table's bound."""
    figure, axes = _frame(layout, name)
    rates = [column(series, "") for series in layout.series]
    counts = np.concatenate([series[count] for series in layout.series])
    every = np.concatenate(rates)
    floor = min([0.05, *every[every > 0], *1 / counts[every == 0]]) / 5
    entries = []
    for index, (series, rate) in enumerate(zip(layout.series, rates, strict=True)):
        low, high, clean = column(series, "_low"), column(series, "_high"), rate == 0
        entries.append(_curve(axes, layout, index, np.where(clean, np.nan, rate)))
        _bars(axes, layout, index, np.maximum(low, floor), high, wide=~(high < 10 * low))
        style = look(index, linestyle="none", clip_on=False, in_layout=False)
        axes.plot(series.x[clean], np.full(clean.sum(), floor), **style)
        axes.plot(series.x[clean], high[clean], "_", color=style["color"])
    if (every == 0).any():
        key = Line2D([], [], color=_GREY, linestyle="none", marker="$⊤$", markersize=8)
        entries.insert(0, (key, "on the floor: no error, and its upper bound"))
    axes.set(yscale="log", ylim=(floor, 1.3))
    add_legend(figure, entries)
    return figure


def goodput(layout: Layout) -> Figure:
    figure, axes = _frame(layout, "Goodput, summed over users (bit/cell)")
    add_legend(figure, _rates(axes, layout, "goodput"))
    return figure


def achievable_rate(layout: Layout) -> Figure:
    figure, axes = _frame(layout, "Achievable sum rate of the QAM sent (bit/cell)")
    add_legend(figure, _rates(axes, layout, "achievable_rate"))
    return figure


def sum_rate(layout: Layout) -> Figure:
    figure, axes = _frame(layout, "Sum rate for Gaussian symbols (bit/cell)")
    bounds = _DPC_BOUND if _measured(layout, "sum_rate_dpc") else {}
    # The paper's bounds are for one beam a user, and would mislead beside a precoder with none.
    if not any(np.isnan(own["power_desired"][own["bits"] > 0]).any() for own in layout.series):
        bounds = bounds | _BEAM_BOUNDS
    entries: list[Entry] = [
        (Line2D([], [], color=_GREY, linestyle=dashes), label) for label, dashes in bounds.values()
    ]
    _rate_bounds(axes, layout, bounds)
    add_legend(figure, entries + _rates(axes, layout, "sum_rate"))
    return figure


def evm(layout: Layout) -> Figure:
    figure, axes = _frame(layout, "EVM (dB)")
    entries: list[Entry] = []
    for index, series in enumerate(layout.series):
        entries.append(_curve(axes, layout, index, series["evm_db"]))
        if np.any(np.abs(series["expected_evm_db"] - series["evm_db"]) > 0.01):
            style = look(index, linestyle="none", marker="_", markersize=12)
            axes.plot(series.x, series["expected_evm_db"], **style)
    if len(axes.lines) > len(entries):
        key = Line2D([], [], color=_GREY, linestyle="none", marker="_", markersize=12)
        entries.insert(0, (key, "expected from the CSI"))
    add_legend(figure, entries)
    return figure


def aclr(layout: Layout) -> Figure:
    figure, axes = _frame(layout, "ACLR (dB)")
    curves = enumerate(layout.series)
    add_legend(figure, [_curve(axes, layout, index, series["aclr_db"]) for index, series in curves])
    return figure


def overhead(layout: Layout) -> Figure:
    figure, axes = _frame(layout, "Cells with no data (%)")
    entries = [
        _curve(axes, layout, index, 100 * series["overhead"])
        for index, series in enumerate(layout.series)
    ]
    top = max(1, axes.get_ylim()[1])
    axes.set_ylim(-0.03 * top, top)
    add_legend(figure, entries)
    return figure


def has_beams(layout: Layout) -> bool:
    """Whether any curve's precoder has beams, which the kinds of arrival need."""
    return _measured(layout, "power_desired")


def has_aclr(layout: Layout) -> bool:
    """Only radios leak."""
    return _measured(layout, "aclr_db")


def _measured(layout: Layout, column: str) -> bool:
    return any(np.isfinite(series[column]).any() for series in layout.series)


def power_split(layout: Layout) -> Figure:
    """What reaches a user, by kind. THP leaves crosstalk on the air, and cancels it there."""
    if layout.categories and len(layout.series) == 1:
        every = list(zip(map(str, layout.categories), layout.series[0].rows, strict=True))
    else:
        every = [(series.label, series.rows[-1]) for series in layout.series]
    every = [(label, row) for label, row in every if np.isfinite(row["power_desired"])] or every
    labels, rows = zip(*every[:_MOST_ROWS], strict=True)
    figure = new_figure(height=1.1 + 0.3 * len(rows))
    axes = figure.subplots()
    desired = np.array([row["power_desired"] for row in rows], float)
    entries: list[Entry] = []
    for index, kind in enumerate(list(Arrival)[1:]):
        power = np.array([row[f"power_{kind.name.lower()}"] for row in rows], float)
        level_db = np.maximum(10 * np.log10(power / desired + 1e-30), _POWER_FLOOR_DB)
        style = look(index, linestyle="none", markersize=7, clip_on=False)
        [line] = axes.plot(level_db, np.arange(len(rows)), **style)
        entries.append((line, kind.name.lower().replace("_", "-")))
    axes.set_yticks(range(len(rows)), [plain(label) for label in labels])
    axes.set(
        title=f"The first {len(rows)} of {len(every)}" if len(rows) < len(every) else "",
        xlabel="Power against the desired signal (dB; the left edge means none)",
        xlim=(_POWER_FLOOR_DB, max(5, axes.get_xlim()[1])),
        ylim=(len(rows) - 0.5, -0.5),
    )
    add_legend(figure, entries)
    return figure


def _frame(layout: Layout, name: str) -> tuple[Figure, Axes]:
    figure = new_figure()
    axes = figure.subplots()
    axes.set(xlabel=plain(layout.axis_name), ylabel=name)
    places = np.unique(np.concatenate([series.x for series in layout.series]))
    if layout.categories:
        names = [plain(name, longest=24) for name in layout.categories]
        axes.set_xticks(places, names, rotation=20, ha="right")
    elif len(places) <= 12 and places.max() < 1e4:
        axes.set_xticks(places)
    margin = 0.5 if layout.categories else 0.04 * float(np.ptp(places)) or 1
    axes.set_xlim(places[0] - margin, places[-1] + margin)
    return figure, axes


def _curve(axes: Axes, layout: Layout, index: int, values: Real) -> Entry:
    series = layout.series[index]
    style = look(index, linestyle="none") if layout.categories else look(index)
    [line] = axes.plot(series.x, values, **style)
    return line, series.label


def _bars(axes: Axes, layout: Layout, index: int, low: Real, high: Real, wide: Flags) -> None:
    """Intervals, side by side where curves share a place. `wide` ones are faint."""
    left, right = axes.get_xlim()
    count = len(layout.series)
    x = layout.series[index].x + (right - left) * (index - (count - 1) / 2) * 0.02 / max(count, 5)
    for chosen, alpha in ((~wide, 1), (wide, 0.3)):
        shown, colour = chosen & np.isfinite(low + high), look(index)["color"]
        axes.vlines(x[shown], low[shown], high[shown], color=colour, linewidth=0.8, alpha=alpha)


def _rates(axes: Axes, layout: Layout, column: str) -> list[Entry]:
    entries = []
    for index, series in enumerate(layout.series):
        low, high = series[f"{column}_low"], series[f"{column}_high"]
        _bars(axes, layout, index, low, high, wide=low < high / 2)
        entries.append(_curve(axes, layout, index, series[column]))
    axes.set_ylim(0, 1.03 * axes.get_ylim()[1])
    return entries


def _rate_bounds(axes: Axes, layout: Layout, bounds: Mapping[str, tuple[str, Any]]) -> None:
    # Curves over the same channels share their bounds. A scheduler's are the highest.
    rising = np.argsort(
        [np.nansum(series["sum_rate_dpc"]) for series in layout.series], stable=True
    )
    distinct = {np.round(layout.series[i]["sum_rate_optimal"], 1).tobytes(): i for i in rising}
    for index in distinct.values():
        series = layout.series[index]
        style: dict[str, Any] = {
            "color": look(index)["color"] if len(distinct) > 1 else _GREY,
            "marker": "_" if layout.categories or len(series.x) == 1 else "",
            "markersize": 12,
            "linewidth": 1,
        }
        for column, (_, dashes) in bounds.items():
            axes.plot(series.x, series[column], linestyle=dashes, **style)
