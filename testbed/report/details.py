"""Figures of one draw: what each user received, and what the transmitter did."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from hil.numeric import Real, from_db
from testbed.campaign.store.records import CCDF_STEP_DB, SeenPath, Snapshot
from testbed.report import channel_map
from testbed.report.style import add_legend, look, new_figure

_COLUMNS = 4
_MOST_USERS = 16
_BEAM_FLOOR_DB = -40
_SECTOR_DEG = 10


def constellations(snapshot: Snapshot) -> Figure:
    """A panel for each user; with a modulo, one before it and one after."""
    shown = snapshot.symbols[:_MOST_USERS]
    widths = (snapshot.modulo_widths or [snapshot.modulo_width] * len(shown))[: len(shown)]
    panels = sum(2 if width else 1 for width in widths)
    rows = -(-panels // _COLUMNS)
    figure = new_figure(8.8, 2.3 * rows)
    if len(shown) < len(snapshot.symbols):
        figure.suptitle(f"The first {len(shown)} of {len(snapshot.symbols)} users")
    places = (figure.add_subplot(rows, _COLUMNS, index + 1) for index in range(panels))
    for user, flat, width in zip(snapshot.users or range(len(shown)), shown, widths, strict=False):
        points = np.array(flat).reshape(-1, 2)
        reach = max(1.5, 1.15 * float(np.quantile(np.abs(points), 0.995))) if flat else 1.5
        if width:
            folded = (points + width / 2) % width - width / 2
            before = max(reach, 0.55 * width)
            _scatter(next(places), user, ", before the modulo", points, before, width)
            _scatter(next(places), user, ", after", folded, 0.55 * width, width)
        else:
            _scatter(next(places), user, ", with no modulo" if any(widths) else "", points, reach)
    return figure


def _scatter(
    axes: Axes, user: int, stage: str, points: Real, reach: float, width: float = 0
) -> None:
    axes.plot(*points.T, ".", markersize=2, color=look(user)["color"])
    if width:
        corner = -width / 2, -width / 2
        axes.add_patch(Rectangle(corner, width, width, fill=False, linestyle=":", linewidth=0.8))
    if not len(points):
        axes.text(0, 0, "no symbols", ha="center", va="center")
    axes.set(title=f"user {user}{stage}", xlim=(-reach, reach), ylim=(-reach, reach))
    axes.set_aspect("equal")
    axes.locator_params(nbins=4)


def transmitter(snapshot: Snapshot, kmh_per_bin: float | None = None) -> Figure:
    users = len(snapshot.paths)
    doppler_label = (
        f"Doppler (bins of {kmh_per_bin:,.0f} km/h)" if kmh_per_bin else "Doppler (bins)"
    )
    if channel_map.is_dense(snapshot.paths):
        maps_height = 2.3 * -(-min(users, channel_map.MOST_USERS) // channel_map.COLUMNS)
        figure = new_figure(8.8, maps_height + 4.8)
        rows = figure.add_gridspec(2, height_ratios=(maps_height, 4.8))
        maps, rest = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
        channel_map.draw_maps(maps, snapshot.paths, doppler_label)
        axes = rest.subplot_mosaic("BK;SP")
    else:
        figure = new_figure(8.8, 5.2)
        axes = figure.subplot_mosaic("CCCKKK;BBSSPP")
        _channel(axes["C"], snapshot, doppler_label)
    _known_cells(axes["K"], snapshot)
    _beams(axes["B"], snapshot)
    _spectrum(axes["S"], snapshot)
    _peaks(axes["P"], snapshot)
    add_legend(figure, [(Line2D([], [], **look(user)), f"user {user}") for user in range(users)])
    return figure


def _channel(axes: Axes, snapshot: Snapshot, doppler_label: str) -> None:
    strongest = max(path.gain_db for paths in snapshot.paths for path in paths)
    for user, paths in enumerate(snapshot.paths):
        for path in paths:
            size = max(3, 13 + (path.gain_db - strongest) / 2)
            axes.plot(path.delay, path.doppler, **look(user, markersize=size))
    axes.set(title="Channel (larger is stronger)", xlabel="Delay (bins)", ylabel=doppler_label)
    axes.margins(0.15)
    _whole_ticks(axes)


def _known_cells(axes: Axes, snapshot: Snapshot) -> None:
    (rows, columns), users = snapshot.shape, len(snapshot.paths)
    bits = np.unpackbits(np.frombuffer(snapshot.known_cells, dtype=np.uint8))
    known = bits[: users * rows * columns].reshape(users, rows, columns)
    size, many = min(5, 160 / columns + 0.5), known.size > 10_000
    for user, cells in enumerate(known):
        doppler, delay = np.nonzero(cells)
        axes.plot(delay, doppler, **look(user, linestyle="none", markersize=size, rasterized=many))
    if not known.any():
        axes.text(0.5, 0.5, "every cell carries data", ha="center", transform=axes.transAxes)
    axes.set(
        title=f"Cells with no data ({known.mean():.1%})",
        xlabel="Delay bin",
        ylabel="Doppler bin",
        xlim=(-1, columns),
        ylim=(-1, rows),
    )
    _whole_ticks(axes)


def _beams(axes: Axes, snapshot: Snapshot) -> None:
    for user, (pattern, paths) in enumerate(zip(snapshot.beams_db, snapshot.paths, strict=True)):
        axes.plot(np.linspace(-90, 90, len(pattern)), pattern, **look(user, marker=""))
        angles, levels = _departures(paths, by_sector=channel_map.is_dense(snapshot.paths))
        axes.plot(angles, levels, **look(user, linestyle="none", markersize=7))
    axes.set(
        title="Power sent, and paths (marks)",
        xlabel="Angle (°)",
        ylabel="dB",
        xlim=(-90, 90),
        ylim=(_BEAM_FLOOR_DB, 3),
    )
    axes.set_xticks(range(-90, 91, 45))


def _departures(paths: list[SeenPath], by_sector: bool) -> tuple[Real, Real]:
    """The angles and levels of a user's paths, or of their summed power in each sector."""
    angles = np.array([path.angle_deg for path in paths])
    powers = np.array([from_db(path.gain_db) for path in paths])
    if by_sector:
        angles, sectors = np.unique(
            _SECTOR_DEG * np.rint(angles / _SECTOR_DEG), return_inverse=True
        )
        powers = np.bincount(sectors, powers)
    return angles, np.maximum(10 * np.log10(powers / powers.max()), _BEAM_FLOOR_DB)


def _spectrum(axes: Axes, snapshot: Snapshot) -> None:
    bins, span = len(snapshot.spectrum_db), snapshot.spectrum_span
    axes.plot((np.arange(bins) - bins // 2) / bins * span, snapshot.spectrum_db, color="black")
    centre = "LO" if span > 1 else "carrier"  # the ideal lab has no LO, and no pulse
    axes.set(title="Spectrum sent", xlabel=f"Bandwidths from the {centre}", ylabel="dB")
    axes.set_ylim(-80, 3)


def _peaks(axes: Axes, snapshot: Snapshot) -> None:
    shares = np.array(snapshot.power_ccdf)
    axes.semilogy(CCDF_STEP_DB * np.flatnonzero(shares), shares[shares > 0], color="black")
    axes.set(title="Peak to average power", xlabel="dB over the mean")
    axes.set_ylabel("Share of chips above")


def _whole_ticks(axes: Axes) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=2))
