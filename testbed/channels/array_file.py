"""A table of paths as named arrays in a NumPy or MATLAB file."""

from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.files.arrays import Array, read_arrays
from hil.numeric import Complex
from testbed.channels.columns import EXPECTED, Column, Columns, sort_names
from testbed.channels.headings import GAIN_PARTS, Heading
from testbed.channels.path_table import PathTable
from testbed.channels.sionna import is_traced, traced_table


def read_array_table(path: Path, carrier_hz: float) -> PathTable:
    arrays = _without_struct_names(read_arrays(path))
    try:
        if is_traced(arrays):
            return traced_table(arrays, carrier_hz)
        known, notes = sort_names(arrays)
        delays = [arrays[name] for heading, name in known.items() if heading.quantity == "delay"]
        if not delays:
            found = ", ".join(filter(None, arrays)) or "one array with no name"
            raise ValueError(f"has no delay among {found}; it needs arrays named {EXPECTED}")
        columns = {}
        for heading, name in known.items():
            values = _by_path(heading, name, arrays[name], delays[0].size)
            antennas = range(values.shape[1]) if values.shape[1] > 1 else [heading.antenna]
            for antenna, own in zip(antennas, values.T, strict=True):
                columns[heading.quantity, antenna] = Column(name, own, bool(heading.unit))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return Columns(str(path), columns, lambda row: f"{path}: index {row}").table().noting(*notes)


def _without_struct_names(arrays: dict[str, Array]) -> dict[str, Array]:
    """`paths.delay` as `delay`, unless two arrays would then share a name."""
    short = {name.rpartition(".")[2]: array for name, array in arrays.items()}
    return short if len(short) == len(arrays) else arrays


def _by_path(heading: Heading, name: str, array: Array, paths: int) -> Complex:
    """(paths, 1), or (paths, antennas) for gains. One number serves every path."""
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name}: holds {array.dtype.name} values, not numbers")
    values: Complex = array.astype(complex) * heading.scale
    if array.size == 1:
        return np.full((paths, 1), values.item())
    if array.size == paths == max(array.shape):
        return values.reshape(paths, 1)
    by_antenna = heading.quantity in GAIN_PARTS and heading.antenna is None
    if by_antenna and array.ndim == 2 and len(array) == paths and array.size:
        return values
    wanted = f"({paths},) or ({paths}, antennas)" if by_antenna else f"({paths},)"
    raise ValueError(f"{name}: has shape {array.shape}, but {paths} paths need {wanted}")
