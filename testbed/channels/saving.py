"""Handing a channel over from Python, for the formats that have no reader."""

from pathlib import Path
from typing import Any

import numpy as np

from hil.errors import InputError
from hil.files.arrays import Array, stack_padded
from hil.files.atomic import replacing
from testbed.channels.reading.array_file import table_of_arrays
from testbed.channels.reading.context import Context

_ANY_LAB = Context(carrier_hz=2.4e9, chip_rate_hz=625e3, cells=512, prefix=16)


def save_channel(path: str | Path, **arrays: Any) -> Path:
    """Check that the arrays make a channel, and save them as a .npz file for `channel.file`.

    Their names are those of a table's columns, such as `gain`, `delay_ns` and `angle_deg`, and
    their shape is (paths), (users, paths) or (draws, users, paths). Users may be lists of unequal
    length. Or give `response`, as (draws, users, antennas, frequencies), and `frequencies_hz`.
    """
    path = Path(path)
    if path.suffix != ".npz":
        raise InputError(f"{path}: needs a name that ends in .npz")
    padded: dict[str, Any] = {}
    for name, values in arrays.items():
        try:
            padded[name] = _padded(values)
        except (ValueError, TypeError) as error:
            raise InputError(f"{path}: {name}: is not an array of numbers: {error}") from None
    table_of_arrays(path, padded, _ANY_LAB)
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, **padded)
    return path


def _padded(values: Any) -> Array:
    """With NaN where a list is shorter than those beside it."""
    if not isinstance(values, list | tuple) or all(map(np.isscalar, values)):
        return np.asarray(np.asarray(values) + 0)  # which only numbers can take
    return stack_padded(list(map(_padded, values)))
