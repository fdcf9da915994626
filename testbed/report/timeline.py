"""A tracked draw against time."""

import numpy as np
import scipy.ndimage
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from hil.numeric import Real
from testbed.campaign.store.records import Series
from testbed.report.style import Entry, add_legend, look, new_figure

_MEAN_S = 0.05
_MOST_MEANS = 400  # along the axis, so that a long draw is averaged over longer
_LATE = "#f3c0a0"


def against_time(series: Series) -> Figure:
    figure = new_figure(7.2, 4.4)
    rate, users, error = figure.subplots(3, sharex=True, height_ratios=(3, 2, 3))
    count = len(series.goodput)
    edges_s = series.burst_s * np.arange(count + 1)
    times_s = edges_s[1:] - series.burst_s / 2
    window = max(round(_MEAN_S / series.burst_s), count // _MOST_MEANS, 1)
    found, foreseen = look(0, marker=""), look(3, marker="", linestyle="--")
    faint = look(0, marker="", alpha=0.25, linewidth=0.6)

    def plot_both(axes: Axes, values: Real, in_db: bool = False) -> None:
        for own, style in ((values, faint), (_running_mean(values, window), found)):
            axes.plot(times_s, _db(own) if in_db else own, **style)

    plot_both(rate, np.array(series.goodput))
    plot_both(users, np.array(series.users_served, dtype=float))
    plot_both(error, np.array(series.measured_error, dtype=float), in_db=True)
    expected = _running_mean(np.array(series.expected_error, dtype=float), window)
    error.plot(times_s, _db(expected), **foreseen)
    rate.set(ylabel="Sum goodput\n(bit/cell)", ylim=(0, 1.1 * max(1, *series.goodput)))
    users.set(ylabel="Users\nserved", ylim=(0, max(series.users_served) + 0.5))
    users.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    error.set(ylabel="Prediction\nerror (dB)", xlabel="Time (s)", xlim=(0, edges_s[-1]))
    figure.align_ylabels()

    entries: list[Entry] = [
        (Line2D([], [], **faint), "Each burst"),
        (Line2D([], [], **found), f"Mean of {1e3 * window * series.burst_s:.0f} ms"),
        (Line2D([], [], **foreseen), "Expected"),
    ]
    if series.late:
        spans = [(edges_s[place], series.burst_s) for place in series.late]
        rate.broken_barh(spans, (0, rate.get_ylim()[1]), color=_LATE, linewidth=0.5, zorder=1)
        entries.append((Patch(color=_LATE), f"Late: {len(series.late)} of {count}"))
    add_legend(figure, entries)
    return figure


def _running_mean(values: Real, window: int) -> Real:
    """Of those that are numbers. A gap that fills the window stays a gap."""
    known = np.isfinite(values)
    sums, counts = (
        scipy.ndimage.convolve1d(own, np.ones(window), mode="constant")
        for own in (np.where(known, values, 0), known.astype(float))
    )
    return np.where(counts, sums / np.maximum(counts, 1), np.nan)


def _db(shares: Real) -> Real:
    return np.asarray(10 * np.log10(shares + 1e-9))
