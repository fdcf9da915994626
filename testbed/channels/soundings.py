"""The soundings that a run keeps, and reading them back as a table of paths.

Each is `soundings/pointP/drawD.npz` in the run folder, with the arrays of any file of paths.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.files.arrays import Array, read_arrays
from hil.files.atomic import replacing
from hil.numeric import to_db
from testbed.channels.path_table import PathTable
from testbed.phy.channel import Channel

FOLDER = "soundings"
FORMAT_VERSION = 1

_MAX_BYTES = 256 << 20  # of all the soundings that are read
_NAME = re.compile(r"point(\d+)/draw(\d+)\.npz$")
_BY_PATH = {"user": 1, "gain": 2, "delay_s": 1, "doppler_hz": 1}  # with each one's axes
_AXES = {"format_version": 0, "snr_db": 0, "bandwidth_hz": 0, "unexplained": 1, **_BY_PATH}
_WORTH_NOTING = 0.03  # of a user's power, unexplained


@dataclass(frozen=True, eq=False)
class KeptSounding:
    """One draw's sounded channel, on the scale that the run's SNR refers to."""

    channel: Channel  # empty if a node missed the sounding
    unexplained: list[float]  # the share of each user's power that its paths leave out
    chip_rate_hz: float
    snr_db: float


def sounding_path(run: Path, point: int, draw: int) -> Path:
    return run / FOLDER / f"point{point:04d}" / f"draw{draw:06d}.npz"


def save_sounding(path: Path, kept: KeptSounding) -> None:
    """A node does not know when its signal left, so each user's delays start in the first chip.

    They move by whole chips, which leaves the path that the node locked to on the grid.
    """
    channel, rate_hz = kept.channel, kept.chip_rate_hz
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(
            file,
            format_version=FORMAT_VERSION,
            snr_db=kept.snr_db,
            bandwidth_hz=rate_hz,
            unexplained=np.array(kept.unexplained),
            user=np.array([user for user, own in enumerate(channel) for _ in own.delays], int),
            gain=np.array([gains for own in channel for gains in own.gains], complex),
            delay_s=[d / rate_hz for own in channel for d in own.delays - own.delays.min() // 1],
            doppler_hz=[k * rate_hz / own.cells for own in channel for k in own.dopplers],
        )


def sounding_files(folder: Path) -> list[Path]:
    """In a run folder, its folder of soundings, or one point's; by point and then by draw."""
    patterns = f"{FOLDER}/point*/draw*.npz", "point*/draw*.npz", "draw*.npz"
    found = {
        (int(name[1]), int(name[2])): path
        for pattern in patterns
        for path in folder.glob(pattern)
        if (name := _NAME.search(path.absolute().as_posix()))
    }
    if not found:
        raise InputError(f"{folder}: holds no soundings; a run keeps them if it has `csi: sounded`")
    return [found[key] for key in sorted(found)]


def read_soundings(folder: Path) -> PathTable:
    """A draw for each sounding that was made at the run's highest SNR, where they are cleanest."""
    paths = sounding_files(folder)
    if sum(path.stat().st_size for path in paths) > _MAX_BYTES:
        raise InputError(
            f"{folder}: its soundings are over the limit of {_MAX_BYTES >> 20} MiB; "
            f"name one point's, such as {paths[0].parent}"
        )
    every = {path: _read_sounding(path) for path in paths}
    snr_db = max(float(arrays["snr_db"]) for arrays in every.values())
    cleanest = {path: arrays for path, arrays in every.items() if arrays["snr_db"] == snr_db}
    heard = {path: arrays for path, arrays in cleanest.items() if arrays["user"].size}
    if not heard:
        raise InputError(f"{folder}: a node missed every sounding at {snr_db:g} dB")
    sizes = {(arrays["unexplained"].size, arrays["gain"].shape[1]) for arrays in heard.values()}
    if len(sizes) > 1:
        raise InputError(
            f"{folder}: its points differ in users or antennas; "
            f"name one point's soundings, such as {next(iter(heard)).parent}"
        )
    draws = np.repeat(np.arange(len(heard)), [arrays["user"].size for arrays in heard.values()])
    users, gains, delays_s, dopplers_hz, unexplained = (
        np.concatenate([arrays[name] for arrays in heard.values()])
        for name in (*_BY_PATH, "unexplained")
    )
    try:
        table = PathTable.checked(draws, users, gains, delays_s, dopplers_hz)
    except ValueError as error:
        raise InputError(f"{folder}: {error}") from None
    narrowest_hz = min(float(arrays["bandwidth_hz"]) for arrays in heard.values())
    table = replace(table, bandwidth_hz=narrowest_hz)
    if len(cleanest) < len(every):
        table = table.noting(f"only the soundings at {snr_db:g} dB, the highest SNR, are used")
    if missed := len(cleanest) - len(heard):
        cause = "so the weakest channels may be absent"
        table = table.noting(f"{missed} of {len(cleanest)} soundings were missed, {cause}")
    if (share := float(unexplained.mean())) > _WORTH_NOTING:
        table = table.noting(
            f"the paths leave out {share:.0%} of the power ({to_db(share):.0f} dB)"
        )
    return table


def _read_sounding(path: Path) -> dict[str, Array]:
    arrays = read_arrays(path)
    for name, axes in _AXES.items():
        array = arrays.get(name, np.array(np.nan))
        if name == "format_version" and array.dtype.kind == "i" and (array > FORMAT_VERSION).any():
            raise InputError(f"{path}: has format {array}; a later release of the testbed reads it")
        is_sound = array.dtype.kind in "iufc" and np.isfinite(array).all()
        if not is_sound or (array.size and array.ndim != axes):
            raise InputError(f"{path}: is not a sounding: {name} is missing or damaged")
    if len({len(arrays[name]) for name in _BY_PATH}) > 1:
        raise InputError(f"{path}: is not a sounding: its arrays differ in length")
    return arrays
