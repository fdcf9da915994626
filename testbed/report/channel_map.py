"""A channel as its power over delay and Doppler: from its many paths, or as a node measured it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.ndimage
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure

from hil.numeric import Real, from_db
from testbed.campaign.store.records import SeenPath
from testbed.receiving.sketch import Sketch
from testbed.report.style import is_narrow

MOST_USERS = 8

_MOST_MARKS = 12  # paths of one user
_PIXELS = 96
_BLUR_PIXELS = 1.5
_NARROWEST = 0.1  # bins, so that a still channel is a line on an axis of some width
_FLOOR_DB = -35

Paths = Sequence[Sequence[SeenPath]]  # for each user
_Map = tuple[Real, tuple[float, float, float, float]]  # levels, and the edges of its axes


def is_dense(users: Paths) -> bool:
    return any(len(paths) > _MOST_MARKS for paths in users)


@dataclass(frozen=True, eq=False)
class PowerMaps:
    levels_db: Real  # (users, Dopplers, delays), against the strongest place of any user
    delay_edges: Real
    doppler_edges: Real

    @classmethod
    def of(cls, users: Paths) -> Self:
        """Paths add as powers, each blurred a little. The axes span the paths, not the grid."""
        delays = _edges([path.delay for paths in users for path in paths])
        dopplers = _edges([path.doppler for paths in users for path in paths])
        maps = []
        for paths in users:
            places = [(path.doppler, path.delay) for path in paths]
            powers = [from_db(path.gain_db) for path in paths]
            power, _ = np.histogramdd(np.array(places), (dopplers, delays), weights=powers)
            maps.append(scipy.ndimage.gaussian_filter(power, _BLUR_PIXELS))
        shares = np.maximum(np.array(maps) / np.max(maps), from_db(_FLOOR_DB))
        return cls(10 * np.log10(shares), delays, dopplers)


def arrangement(users: int) -> tuple[int, int]:
    """The rows and columns of their panels."""
    shown = min(users, MOST_USERS)
    columns = min(shown, 2 if is_narrow() else 4)
    return -(-shown // columns), columns


def draw_maps(figure: SubFigure, users: Paths, numbers: Sequence[int], doppler_label: str) -> None:
    """A panel for each user, on the same axes and the same scale."""
    maps = PowerMaps.of(users[:MOST_USERS])
    extent = (*maps.delay_edges[[0, -1]], *maps.doppler_edges[[0, -1]])
    titles = [
        f"User {user}, {len(paths)} paths" for user, paths in zip(numbers, users, strict=True)
    ]
    _panels(figure, titles, [(levels_db, extent) for levels_db in maps.levels_db], doppler_label)


def draw_sketches(
    figure: Figure, sketches: Mapping[int, Sketch | None], doppler_label: str
) -> None:
    """What each user's node estimated, against its own strongest cell."""
    maps: list[_Map | None] = []
    for sketch in list(sketches.values())[:MOST_USERS]:
        if sketch is None:
            maps.append(None)
            continue
        power, bins = sketch.delay_doppler().T, sketch.grid.doppler_bins
        shares = np.maximum(power / (power.max() + 1e-30), from_db(_FLOOR_DB))
        left, bottom = sketch.first_lag - 0.5, -(bins // 2) - 0.5
        maps.append((10 * np.log10(shares), (left, left + sketch.lags, bottom, bottom + bins)))
    _panels(figure, [f"User {user}" for user in sketches], maps, doppler_label)


def _panels(
    figure: Figure | SubFigure, titles: list[str], maps: Sequence[_Map | None], doppler_label: str
) -> None:
    rows, columns = arrangement(len(titles))
    scale = Normalize(_FLOOR_DB, 0)
    for index, (title, own) in enumerate(zip(titles, maps, strict=False)):
        first = figure.axes[0] if index else None
        axes = figure.add_subplot(rows, columns, index + 1, sharey=first)
        if own:
            axes.imshow(own[0], "magma_r", scale, origin="lower", extent=own[1])
        else:
            axes.text(0.5, 0.5, "burst lost", ha="center", transform=axes.transAxes)
        axes.set(title=title, aspect="auto")
        axes.set(xlabel="Delay (bins)", ylabel="" if index % columns else doppler_label)
        axes.tick_params(labelleft=not index % columns)
        axes.locator_params(nbins=5, integer=True, min_n_ticks=3)
        axes.grid(visible=False)
    figure.colorbar(ScalarMappable(scale, "magma_r"), ax=figure.axes, label="Power (dB)", pad=0.02)
    if len(maps) < len(titles):
        figure.suptitle(f"The first {len(maps)} of {len(titles)} users")


def _edges(values: list[float]) -> Real:
    low, high = min(values), max(values)
    reach = 0.58 * max(high - low, _NARROWEST)
    return (low + high) / 2 + np.linspace(-reach, reach, _PIXELS + 1)
