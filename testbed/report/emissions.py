"""Figures of the signal that leaves the antennas: its peaks and its spectrum."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hil.dsp.pulse import root_raised_cosine_spectrum
from hil.numeric import Real
from testbed.phy.emission import Emissions
from testbed.report.series import GREY, Layout
from testbed.report.style import add_legend, new_figure

SPECTRUM_AXES: dict[str, Any] = {
    "xlabel": "Frequency from the carrier (bandwidths)",
    "ylabel": "Power density (dB)",
    "xlim": (-1, 1),
    "ylim": (-60, 5),
}


def papr(layout: Layout) -> Figure:
    """`layout` is along the SNR, and each curve is of its highest."""
    figure = new_figure()
    axes, frames = figure.subplots(), []
    for index, own in _emissions(layout):
        levels_db, shares = own.ccdf()
        shown = slice(max(np.argmax(shares < 1) - 3, 0), np.argmax(shares <= 0))
        style = layout.look(index, markevery=(0.03 * index, 0.15))
        axes.plot(levels_db[shown], shares[shown], **style)
        frames.append(int(own.frames.sum()))
    note = f"{'≥ ' if np.ptp(frames) else ''}{min(frames):,} frames a curve"
    axes.set_title(note, loc="right", fontsize=8, color=GREY, pad=3)
    axes.set(xlabel="PAPR after the pulse (dB)", ylabel="Share of frames above (CCDF)")
    axes.set(yscale="log", ylim=(min(0.7 / max(frames), 0.09), 1.3))
    add_legend(figure, layout.key())
    return figure


def spectrum(layout: Layout) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    for index, own in _emissions(layout):
        style = layout.look(index, markevery=slice(200 + 13 * index % 100, 600, 100))
        axes.plot(*after_the_pulse(own.bands), **style)
    axes.set(**SPECTRUM_AXES)
    add_legend(figure, layout.key())
    return figure


def are_kept(layout: Layout) -> bool:
    """Earlier formats have none, and a curve must not rest on part of its draws."""
    ends = [series.points[-1] for series in layout.series]
    return all(run.emissions and run.emissions[point].is_whole for run, point in ends)


def _emissions(layout: Layout) -> Iterator[tuple[int, Emissions]]:
    for index, series in enumerate(layout.series):
        run, point = series.points[-1]
        yield index, run.emissions[point]


def after_the_pulse(powers: Real) -> tuple[Real, Real]:
    """Frequencies and levels in dB, from the chips' spectrum with its zero frequency in the middle.

    That spectrum repeats at the chip rate, and the pulse weights it. The mean in the band is 0 dB.
    """
    places, count = np.linspace(-1, 1, 801), len(powers)
    repeated = np.interp(places, (np.arange(count) - count // 2) / count, powers, period=1)
    shaped = repeated / powers.mean() * root_raised_cosine_spectrum(places) ** 2
    return places, 10 * np.log10(shaped + 1e-12)
