"""Figures of one draw: what each user received, and what the transmitter did."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from hil.dsp.pulse import LO_OFFSET
from hil.numeric import Real, from_db
from testbed.campaign.store.records import SeenPath, Snapshot
from testbed.report import channel_map
from testbed.report.emissions import SPECTRUM_AXES, after_the_pulse
from testbed.report.style import add_legend, is_narrow, look, new_figure

_MOST_USERS = 16
_BEAM_FLOOR_DB = -40
_SECTOR_DEG = 10
_STAGES = ", before the modulo", ", after", ", with no modulo"
_SHORT_STAGES = "", ", mod", ""


def constellations(snapshot: Snapshot) -> Figure:
    """A panel for each user; with a modulo, one before it and one after."""
    shown = snapshot.symbols[:_MOST_USERS]
    widths = (snapshot.modulo_widths or [snapshot.modulo_width] * len(shown))[: len(shown)]
    panels = sum(2 if width else 1 for width in widths)
    columns = min(panels, 2 if is_narrow() and panels <= 6 else 4)
    rows = -(-panels // columns)
    figure = new_figure(max(2.2 * columns, 3))
    side = min(figure.get_figwidth() / columns, 2.4)
    figure.set_figheight((side + 0.15) * rows)
    if len(shown) < len(snapshot.symbols):
        figure.suptitle(f"The first {len(shown)} of {len(snapshot.symbols)} users")
    stages = _STAGES if side > 1.5 else _SHORT_STAGES
    places = (figure.add_subplot(rows, columns, index + 1) for index in range(panels))
    for user, flat, width in zip(_users(snapshot), shown, widths, strict=False):
        points = np.array(flat).reshape(-1, 2)
        reach = max(1.5, 1.15 * float(np.quantile(np.abs(points), 0.995))) if flat else 1.5
        if width:
            folded = (points + width / 2) % width - width / 2
            _scatter(next(places), user, stages[0], points, max(reach, 0.55 * width), width)
            _scatter(next(places), user, stages[1], folded, 0.55 * width, width)
        else:
            _scatter(next(places), user, stages[2] if any(widths) else "", points, reach)
    return figure


def _users(snapshot: Snapshot) -> Sequence[int]:
    return snapshot.users or range(len(snapshot.paths))


def _scatter(
    axes: Axes, user: int, stage: str, points: Real, reach: float, width: float = 0
) -> None:
    axes.plot(*points.T, ".", markersize=2, color=look(user)["color"])
    if width:
        corner = -width / 2, -width / 2
        axes.add_patch(Rectangle(corner, width, width, fill=False, linestyle=":", linewidth=0.8))
    if not len(points):
        axes.text(0, 0, "no symbols", ha="center", va="center")
    axes.set(title=f"User {user}{stage}", xlim=(-reach, reach), ylim=(-reach, reach))
    axes.set_aspect("equal")
    axes.locator_params(nbins=4)


def measured_channels(snapshot: Snapshot, kmh_per_bin: float | None = None) -> Figure:
    rows, columns = channel_map.arrangement(len(snapshot.sketches))
    figure = new_figure(min(2 + 2.4 * columns, 8.8), 2.4 * rows)
    sketches = dict(zip(_users(snapshot), snapshot.sketches, strict=True))
    channel_map.draw_sketches(figure, sketches, _doppler_label(kmh_per_bin))
    return figure


def transmitter(snapshot: Snapshot, kmh_per_bin: float | None = None) -> Figure:
    doppler_label, narrow = _doppler_label(kmh_per_bin), is_narrow()
    if channel_map.is_dense(snapshot.paths):
        heights = 2.1 * channel_map.arrangement(len(snapshot.paths))[0], 4.8 if narrow else 2.4
        figure = new_figure(8.8, sum(heights))
        rows = figure.add_gridspec(2, height_ratios=heights)
        maps, rest = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
        channel_map.draw_maps(maps, snapshot.paths, _users(snapshot), doppler_label)
        axes = rest.subplot_mosaic("K;B;S" if narrow else "KBS")
    else:
        figure = new_figure(8.8, 7.2 if narrow else 5)
        axes = figure.subplot_mosaic("C;K;B;S" if narrow else "CK;BS")
        _channel(axes["C"], snapshot, doppler_label)
    _known_cells(axes["K"], snapshot)
    _beams(axes["B"], snapshot)
    _spectrum(axes["S"], snapshot)
    add_legend(figure, [(Line2D([], [], **look(n)), f"User {n}") for n in _users(snapshot)])
    return figure


def _doppler_label(kmh_per_bin: float | None) -> str:
    return f"Doppler (bins of {kmh_per_bin:,.0f} km/h)" if kmh_per_bin else "Doppler (bins)"


def _channel(axes: Axes, snapshot: Snapshot, doppler_label: str) -> None:
    strongest = max(path.gain_db for paths in snapshot.paths for path in paths)
    for user, paths in zip(_users(snapshot), snapshot.paths, strict=True):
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
    for user, cells in zip(_users(snapshot), known, strict=True):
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
    each = zip(_users(snapshot), snapshot.beams_db, snapshot.paths, strict=True)
    for user, pattern, paths in each:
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
    places: Real
    levels_db: Real = np.array(snapshot.spectrum_db)
    span = snapshot.spectrum_span
    if span > 1:  # a radio's samples, which sit above its LO
        places = (np.arange(len(levels_db)) - len(levels_db) // 2) / len(levels_db) * span
        places -= LO_OFFSET
    else:
        places, levels_db = after_the_pulse(10 ** (levels_db / 10))
    axes.plot(places, levels_db, color="black")
    axes.set(title="Spectrum sent", **SPECTRUM_AXES)


def _whole_ticks(axes: Axes) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=2))
