"""A channel as named arrays in a NumPy or MATLAB file."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.files.arrays import Array, read_arrays
from testbed.channels.path_table import MAX_GAINS, MAX_ROWS, PathTable
from testbed.channels.reading import deepmimo, response, sionna
from testbed.channels.reading.columns import Column, Columns
from testbed.channels.reading.context import Context
from testbed.channels.reading.foreign import HAND_OVER, refuse_foreign_arrays
from testbed.channels.reading.headings import GAIN_PARTS, QUANTITIES, Heading, read_headings
from testbed.channels.reading.paths import path_table

_AXES = "draws", "users", "paths"
_LABELS = "draw", "user"


def read_array_table(path: Path, context: Context) -> PathTable:
    return table_of_arrays(path, read_arrays(path), context)


@np.errstate(over="ignore", invalid="ignore")  # what is not finite gets a message of its own
def table_of_arrays(path: Path, arrays: dict[str, Array], context: Context) -> PathTable:
    try:
        if deepmimo.is_version_3(arrays):
            return deepmimo.version_3_table([arrays], context)
        arrays = _with_short_names(arrays)
        if sionna.is_traced(arrays):
            return sionna.traced_table(arrays, context, path.stem)
        if not context.columns:
            refuse_foreign_arrays(arrays)
        headings = dict(zip(arrays, read_headings(list(arrays), context), strict=True))
        delays = [name for name in arrays if headings[name].quantity in ("delay", "arrival")]
        if not delays:
            if name := response.find_response(arrays, headings):
                return response.response_table(name, arrays, headings, context)
            raise ValueError(_not_a_channel(arrays, context))
        shape = _shape_of_paths(delays[0], arrays, headings, path.suffix.lower() == ".mat")
        columns = list(_columns(arrays, headings, shape))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None

    def place_of(row: int) -> str:
        return f"{path}: index {', '.join(map(str, np.unravel_index(row, shape)))}"

    table = path_table(str(path), Columns(columns, place_of, context))
    return table.explained(f"the arrays are ({', '.join(_AXES[-len(shape) :])}) = {shape}")


def _with_short_names(arrays: dict[str, Array]) -> dict[str, Array]:
    """`paths.delay` as `delay`, unless two arrays would then share a name."""
    if list(arrays) == ["arr_0", "arr_1"] and arrays["arr_0"].ndim > 4:  # savez(f, *paths.cir())
        return dict(zip(("a", "tau"), arrays.values(), strict=True))
    short = {name.rpartition(".")[2]: array for name, array in arrays.items()}
    return short if len(short) == len(arrays) else arrays


def _not_a_channel(arrays: Mapping[str, Array], context: Context) -> str:
    found = [f"{name or 'an array with no name'} {array.shape}" for name, array in arrays.items()]
    real = [name for name, array in arrays.items() if name and array.dtype.kind in "iuf"]
    advice = f"; if {real[0]!r} is the delay, {context.advice(real[0], 'delay_s')}" if real else ""
    return f"holds {', '.join(found[:8])}, with no delays and no frequencies{advice}. {HAND_OVER}"


def _shape_of_paths(
    delay: str, arrays: Mapping[str, Array], headings: Mapping[str, Heading], is_matlab: bool
) -> tuple[int, ...]:
    """(paths), (users, paths) or (draws, users, paths), by all but the gains.

    Only a gain can have an axis of antennas. Where that axis could be one of users, it is refused.
    """
    quantities = {heading.quantity for heading in headings.values()}
    used = [name for name in arrays if headings[name].quantity in QUANTITIES]
    gains = [name for name in used if headings[name].quantity in GAIN_PARTS]
    shifts = (arrays[name] for name in (delay, *used) if name not in gains)
    widest = max(shifts, key=lambda array: (array.size, array.ndim))
    shape = widest.shape if widest.ndim > 2 or widest.size not in widest.shape else (widest.size,)
    if not 0 < widest.size <= 2 * MAX_ROWS or len(shape) > len(_AXES):
        raise ValueError(
            f"has arrays of shape {widest.shape}; they should be ({', '.join(_AXES)}) or the last "
            f"of those, with 1 to {2 * MAX_ROWS:,} entries"
        )
    shape = shape or (1,)
    if "user" in quantities:
        return shape
    advice = "add an array `user`, or give `delay` the shape (users, paths)"
    if widest.ndim == 2 and widest.shape[1] == 1 < widest.size and not is_matlab:
        return widest.shape
    for name in gains if len(shape) == 1 else ():
        is_matrix = arrays[name].ndim == 2 and min(arrays[name].shape) > 1
        is_flat = "doppler" not in quantities and np.ptp(arrays[delay]) == 0
        has_angle = bool(quantities & {"angle", "azimuth"})
        if is_matrix and (is_flat or has_angle or arrays[name].shape[1] == shape[0]):
            raise ValueError(
                f"{name}: has shape {arrays[name].shape}, and one of its axes may be of users, "
                f"where (paths, antennas) would be read; {advice}"
            )
    if len(shape) == 2 and widest.dtype.kind == "f":
        gaps = np.isnan(widest).astype(np.int8)
        if (np.diff(gaps, axis=1) < 0).any() and not (np.diff(gaps, axis=0) < 0).any():
            raise ValueError("is padded as (paths, users) would be; save it as (users, paths)")
    return shape


def _columns(
    arrays: Mapping[str, Array], headings: Mapping[str, Heading], shape: tuple[int, ...]
) -> Iterator[Column]:
    rows, quantities = math.prod(shape), {heading.quantity for heading in headings.values()}
    for axis, label in zip(range(len(shape) - 2, -1, -1), _LABELS[::-1], strict=False):
        if label not in quantities:
            numbers = np.indices(shape, sparse=True)[axis] + np.zeros(shape)
            yield Column("", Heading(label), numbers.ravel())
    for name, array in arrays.items():
        heading = headings[name]
        if heading.quantity not in QUANTITIES:
            is_column = heading.quantity == "unknown" and array.size == rows and len(shape) == 1
            values = np.broadcast_to(0.0, rows)
            if is_column:
                are_numbers = array.dtype.kind in "iuf"
                values = (
                    array.astype(float) if are_numbers else np.unique(array, return_inverse=True)[1]
                )
            yield Column(name, heading, values.reshape(rows))
            continue
        values = _by_path(heading, name, array, shape)
        for antenna, own in enumerate(values.T):
            yield Column(
                name, replace(heading, antenna=antenna) if values.shape[1] > 1 else heading, own
            )


def _by_path(heading: Heading, name: str, array: Array, shape: tuple[int, ...]) -> Array:
    """(rows, 1), or (rows, antennas) for gains. One number serves every path."""
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name}: holds {array.dtype.name} values, not numbers")
    if array.size > MAX_GAINS:
        raise ValueError(f"{name}: has more than the limit of {MAX_GAINS:,} values")
    values: Array = array.astype(complex if array.dtype.kind == "c" else float) * heading.scale
    rows, is_vector = math.prod(shape), array.size in array.shape
    by_antenna = heading.quantity in GAIN_PARTS and heading.antenna is None
    if by_antenna and array.shape[:-1] == shape and array.size:
        return values.reshape(rows, -1)
    if array.size == 1 or array.shape == shape or (is_vector and array.size == rows == max(shape)):
        return np.broadcast_to(values.reshape(-1, 1), (rows, 1))
    # A label is for its own axis. Anything else is for each path, and the same for every user.
    axis = len(shape) - {"draw": 3, "user": 2}.get(heading.quantity, 1)
    is_unclear = (
        array.ndim == 1
        and shape.count(array.size) > 1
        and heading.quantity not in (*_LABELS, "delay")
    )
    if array.ndim == len(shape) > 1 and all(
        n in (1, m) for n, m in zip(array.shape, shape, strict=True)
    ):
        return np.broadcast_to(values, shape).reshape(rows, 1)
    if len(shape) > 1 and axis >= 0 and is_vector and array.size == shape[axis] and not is_unclear:
        along = values.reshape(-1, *[1] * (len(shape) - 1 - axis))
        return np.broadcast_to(along, shape).reshape(rows, 1)
    wanted = f"{shape} or ({', '.join(map(str, shape))}, antennas)" if by_antenna else f"{shape}"
    raise ValueError(f"{name}: has shape {array.shape}, but {rows} paths need {wanted}")
