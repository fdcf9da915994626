"""A channel with too many paths to mark one by one, as its power over delay and Doppler."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.ndimage
from matplotlib.figure import SubFigure

from hil.numeric import Real, from_db
from testbed.campaign.store.records import SeenPath

COLUMNS = 4
MOST_USERS = 8

_MOST_MARKS = 12  # paths of one user
_PIXELS = 96
_BLUR_PIXELS = 1.5
_NARROWEST = 0.1  # bins, so that a still channel is a line on an axis of some width
_FLOOR_DB = -35

Paths = Sequence[Sequence[SeenPath]]  # for each user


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


def draw_maps(figure: SubFigure, users: Paths, doppler_label: str) -> None:
    """A panel for each user, on the same axes and the same scale."""
    maps, columns = PowerMaps.of(users[:MOST_USERS]), min(len(users), COLUMNS)
    count, delays, dopplers = len(maps.levels_db), maps.delay_edges, maps.doppler_edges
    for user, levels_db in enumerate(maps.levels_db):
        axes = figure.add_subplot(-(-count // columns), columns, user + 1)
        extent = delays[0], delays[-1], dopplers[0], dopplers[-1]
        image = axes.imshow(
            levels_db, "magma_r", vmin=_FLOOR_DB, vmax=0, origin="lower", extent=extent
        )
        axes.set(title=f"user {user}, {len(users[user])} paths", aspect="auto")
        axes.set(xlabel="Delay (bins)", ylabel="" if user % columns else doppler_label)
        axes.tick_params(labelleft=not user % columns)
        axes.grid(visible=False)
    figure.colorbar(image, ax=figure.axes, label="Power (dB)", pad=0.02)
    if count < len(users):
        figure.suptitle(f"The first {count} of {len(users)} users")


def _edges(values: list[float]) -> Real:
    low, high = min(values), max(values)
    reach = 0.58 * max(high - low, _NARROWEST)
    return (low + high) / 2 + np.linspace(-reach, reach, _PIXELS + 1)
