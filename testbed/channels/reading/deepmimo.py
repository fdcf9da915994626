"""DeepMIMO's ray-traced scenarios, for one base station.

Version 3 has `BS1_UE_0-5148.mat` and the like, with a matrix for each user. Version 4 has
`power_t001_tx000_r000.mat` or `.npz` and the like: a file for each quantity, as (users, paths).
Both give phases and angles in degrees and powers in decibels. DeepMIMO's own array lies along y,
and what it calls an elevation is measured from the zenith.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.files.arrays import MAX_BYTES, Array, read_arrays
from hil.files.units import format_hertz
from hil.lab.schema import SPEED_OF_LIGHT
from hil.numeric import turn
from testbed.channels.path_table import PathTable, check_size
from testbed.channels.reading.context import Context
from testbed.channels.reading.directions import off_broadside_deg

_VERSION_3 = re.compile(r"(BS\d+)_UE_(\d+)-\d+\.mat")
_VERSION_4 = re.compile(r"([a-z_]+)_(t\d+_tx\d+_r\d+\.(?:mat|npz|npy))")
_MATRICES = "channels.p", "channels_VV.p"
_ROWS = {"phase": 0, "delay": 1, "power": 2, "aod_az": 5, "aod_el": 6}  # of a user's matrix
_SPEED_ROW = 8  # how fast the path lengthens, in a scenario that moves


def scenario_files(path: Path) -> list[Path]:
    """Those that a scenario's folder stands for, or a file of version 4. None for anything else."""
    if not path.is_dir():
        if not (named := _VERSION_4.fullmatch(path.name)):
            return []
        files = {key: path.with_name(f"{key}_{named[2]}") for key in (*_ROWS, "doppler")}
        return [file for key, file in files.items() if key in _ROWS or file.exists()]
    choices: dict[str, list[Path]] = {}
    for file in sorted(path.iterdir()):
        if named := _VERSION_3.fullmatch(file.name):
            choices.setdefault(named[1], []).append(file)
        elif (named := _VERSION_4.fullmatch(file.name)) and named[1] == "power":
            choices[named[2]] = scenario_files(file)
    if len(choices) > 1:
        names = (
            next((f for f in own if "power" in f.name), own[0]).name for own in choices.values()
        )
        raise InputError(
            f"{path}: is a DeepMIMO scenario with several base stations or sets of users; name "
            f"one of {', '.join(list(names)[:12])}"
        )
    return sorted(next(iter(choices.values()), []), key=_first_user)


def _first_user(file: Path) -> int:
    return int(named[2]) if (named := _VERSION_3.fullmatch(file.name)) else 0


def read_scenario(path: Path, files: Sequence[Path], context: Context) -> PathTable:
    parts, size = [], 0
    for file in files:
        parts.append(arrays := read_arrays(file))
        if (size := size + sum(array.nbytes for array in arrays.values())) > 2 * MAX_BYTES:
            raise InputError(f"{path}: holds more than the limit of {MAX_BYTES >> 19} MiB")
    try:
        if _VERSION_3.fullmatch(files[0].name):
            return version_3_table(parts, context)
        keys = (file.name.rpartition("_t")[0].rpartition("_t")[0] for file in files)
        matrices = {key: next(iter(own.values())) for key, own in zip(keys, parts, strict=True)}
        return _table(matrices, ["a DeepMIMO scenario, in version 4"])
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def is_version_3(arrays: Mapping[str, Array]) -> bool:
    return "rx_locs" in arrays and any(name in arrays for name in _MATRICES)


def version_3_table(parts: Sequence[Mapping[str, Array]], context: Context) -> PathTable:
    """From the files of one base station, in the order of their users. Raises ValueError."""
    stacks = list(map(_matrices, parts))
    rows, paths = (max(stack.shape[axis] for stack in stacks) for axis in (1, 2))
    if any(stack.shape[1] not in (0, rows) for stack in stacks) or rows <= max(_ROWS.values()):
        raise ValueError("is not as DeepMIMO's version 3 has it: each path needs 8 or 10 values")
    every = np.full((sum(map(len, stacks)), rows, paths), np.nan, dtype=np.float32)
    for stack, end in zip(stacks, np.cumsum(list(map(len, stacks))), strict=True):
        every[end - len(stack) : end, : stack.shape[1], : stack.shape[2]] = stack
    matrices = {key: every[:, row] for key, row in _ROWS.items()}
    account = ["a DeepMIMO scenario, in version 3"]
    if rows > _SPEED_ROW:
        matrices["doppler"] = -every[:, _SPEED_ROW] * (context.carrier_hz / SPEED_OF_LIGHT)
        account.append(f"its speeds give the Dopplers at {format_hertz(context.carrier_hz)}")
    if _MATRICES[1] in parts[0]:
        account.append("of its polarisations, only vertical to vertical is used")
    return _table(matrices, account)


def _matrices(arrays: Mapping[str, Array]) -> Array:
    """(users, rows, paths). A file in which no user has a path has no matrix."""
    if "rx_locs" not in arrays:
        raise ValueError("is not as DeepMIMO's version 3 has it: `rx_locs` is missing")
    users = len(arrays["rx_locs"])
    stack = next((arrays[name] for name in _MATRICES if name in arrays), np.empty((users, 0, 0)))
    if stack.ndim < 3:
        stack = stack[None] if users == 1 else stack[..., None]
    if stack.ndim != 3 or len(stack) != users:
        raise ValueError(f"has paths of shape {stack.shape} for {users} users")
    return stack


def _table(matrices: Mapping[str, Array], account: list[str]) -> PathTable:
    """From matrices of (users, paths), padded with NaN."""
    shape = matrices["power"].shape
    for key, matrix in matrices.items():
        if matrix.shape != shape or matrix.ndim != 2 or matrix.dtype.kind not in "iuf":
            raise ValueError(f"{key}: has shape {matrix.shape}, where all need (users, paths)")
    is_path = np.isfinite(matrices["power"])
    check_size(int(is_path.sum()))
    values = {key: matrix[is_path].astype(float) for key, matrix in matrices.items()}
    for key, own in values.items():
        if not np.isfinite(own).all():
            raise ValueError(f"{key}: has no value for a path that has a power")
    # One of DeepMIMO's converters has written true elevations. No zenith is below 0.
    reference = "horizon" if values["aod_el"].min(initial=0) < 0 else "zenith"
    zeniths_deg = 90 - values["aod_el"] if reference == "horizon" else values["aod_el"]
    gains = 10 ** (values["power"].clip(-1000, 300) / 20) * turn(values["phase"] / 360)
    users = np.nonzero(is_path)[0]
    table = PathTable.checked(
        0 * users,
        users,
        gains[:, None],
        values["delay"],
        values.get("doppler", np.zeros(len(users))),
        off_broadside_deg(values["aod_az"], zeniths_deg),
    )
    return table.without_blocked(shape[0] - table.user_count).explained(
        *account,
        "each path's power in dB, phase in deg, delay in s, and direction of departure are used",
        f"the array lies along y, and elevations are from the {reference}",
        *["it gives no Doppler, so nothing moves"] * ("doppler" not in values),
    )
