"""The figure that verifies a calibration."""

from pathlib import Path

from matplotlib.axes import Axes

from calibration.verify import BeamSweep
from hil.files.units import format_hertz
from testbed.report.style import add_legend, look, new_figure, save, styled

_RANGE_DB = 50


def save_beam_sweeps(base: Path, sweeps: dict[float, BeamSweep]) -> None:
    """A panel for each carrier, as base.png and base.pdf."""
    with styled():
        figure = new_figure(height=3.4 * len(sweeps))
        panels = figure.subplots(len(sweeps), squeeze=False)[:, 0]
        for axes, (carrier_hz, sweep) in zip(panels, sweeps.items(), strict=True):
            _draw(axes, carrier_hz, sweep)
        add_legend(figure, [(line, str(line.get_label())) for line in panels[0].lines])
        save(figure, base)


def _draw(axes: Axes, carrier_hz: float, sweep: BeamSweep) -> None:
    angles, ideal_db = sweep.angles_deg, sweep.verification.ideal_gain_db
    axes.plot(angles, sweep.theory_db, label="theory", color="black", linewidth=0.8)
    axes.plot(angles, sweep.before_db, label="before calibration", **look(1, marker=""))
    axes.plot(angles, sweep.after_db, label="after", **look(0, linestyle="none", markersize=3))
    found = sweep.verification
    seen = "which the fit has seen" if found.unseen_error_deg is None else "left out of the fit"
    axes.set(
        title=f"{format_hertz(carrier_hz)}, at {found.receiver}, {seen}:\n{found.summary}",
        xlabel="Steering angle (°)",
        ylabel="Power at the probe (dB over one element)",
        xlim=(-90, 90),
        ylim=(ideal_db - _RANGE_DB, ideal_db + 3),
        xticks=range(-90, 91, 30),
    )
