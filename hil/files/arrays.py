"""Named arrays from the files that NumPy and MATLAB save. No pickle is ever loaded."""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError

SUFFIXES = ".npy", ".npz", ".mat"
MAX_BYTES = 256 << 20

_COMPRESSED = 15  # the type of an element in a .mat file

Array = NDArray[Any]


def read_arrays(path: Path, max_bytes: int = MAX_BYTES) -> dict[str, Array]:
    """Every array of numbers, flags or text in the file, with the shape that it was saved with.

    The format goes by the content, not the suffix. A .npy file's one array is named "". The
    fields of a MATLAB struct or a NumPy record array are named `variable.field`, or just `field`
    in a .npy file. MATLAB has no vectors, so its arrays have at least two axes. The arrays of a
    cell array or a struct array are stacked, and padded with NaN. `max_bytes` limits both the
    file and what it unpacks to.
    """
    try:
        if path.stat().st_size > max_bytes:
            raise _too_large(max_bytes)
        with path.open("rb") as file:
            found = _read(file, max_bytes)
        arrays = dict(
            pair for name, array in found.items() for pair in _fields(name, array, max_bytes)
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # NumPy, SciPy, zipfile and zlib each have their own
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"{path}: cannot be read: {cause}") from None
    if not arrays:
        raise InputError(f"{path}: holds no arrays")
    return arrays


def _read(file: IO[bytes], max_bytes: int) -> dict[str, Array]:
    start = file.read(128)
    file.seek(0)
    if start.startswith(b"\x93NUMPY"):
        return {"": _npy(file, "its array", max_bytes)}
    if start.startswith(b"PK"):
        return _npz(file, max_bytes)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError("is an HDF5 file, as MATLAB's -v7.3 is; save it with -v7")
    if start.startswith(b"# Created by Octave"):
        raise InputError("is in Octave's text format; save it with -v7")
    if start[126:] in (b"IM", b"MI") or 0 in start[:4]:  # version 4 starts with a small integer
        return _mat(file, max_bytes)
    raise InputError("is not a .npy, .npz or .mat file")


def _npy(file: IO[bytes], name: str, max_bytes: int) -> Array:
    npy = np.lib.format
    is_first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds Python objects, which only pickle could load; save plain arrays of "
            "numbers, with rows of equal length"
        )
    if math.prod(shape) * dtype.itemsize > max_bytes:
        raise _too_large(max_bytes)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _npz(file: IO[bytes], max_bytes: int) -> dict[str, Array]:
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > max_bytes:
            raise _too_large(max_bytes)
        for member in archive.namelist():
            if not member.endswith(".npy"):
                raise InputError(f"is not a .npz file: it holds {member!r}")
            with archive.open(member) as inner:
                name = member.removesuffix(".npy")
                arrays[name] = _npy(inner, repr(name), max_bytes)
    return arrays


def _mat(file: Any, max_bytes: int) -> dict[str, Array]:
    """`file` is open to read bytes, which SciPy takes though its type stubs do not say so."""
    import scipy.io

    _check_unpacked_size(file, max_bytes)
    file.seek(0)
    try:
        listed = scipy.io.whosmat(file)
    except TypeError:  # SciPy cannot list MATLAB's objects
        raise InputError("holds a table, a string or another object; save plain arrays") from None
    if sum(8 * math.prod(shape) for _, shape, _ in listed) > max_bytes:
        raise _too_large(max_bytes)
    file.seek(0)
    found: dict[str, Any] = dict(scipy.io.loadmat(file))
    return {name: array for name, array in found.items() if not name.startswith("__")}


def _check_unpacked_size(file: IO[bytes], max_bytes: int) -> None:
    """By unpacking a piece at a time, since nothing lists the sizes inside a struct or a cell."""
    order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
    total = 0
    while order and len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        element, unpacker = memoryview(file.read(min(size, max_bytes))), zlib.decompressobj()
        for start in range(0, len(element), 1 << 14):
            piece = element[start : start + (1 << 14)]
            total += len(unpacker.decompress(piece) if kind == _COMPRESSED else piece)
            if total > max_bytes:
                raise _too_large(max_bytes)


def _fields(name: str, array: Any, max_bytes: int) -> Iterator[tuple[str, Array]]:
    """The array itself, or each of its fields."""
    if type(array) is not np.ndarray:
        raise InputError(f"{name!r} is a sparse matrix or an object; save it as a plain array")
    if array.dtype.names:
        for field in array.dtype.names:
            yield from _fields(f"{name}.{field}".lstrip("."), array[field], max_bytes)
    elif not array.dtype.hasobject:
        yield name, array
    elif array.size == 1:  # a struct's field, or a single cell
        yield from _fields(name, array.item(), max_bytes)
    elif array.size:
        cells = [dict(_fields(name, cell, max_bytes)) for cell in array.flat]
        names = list(dict.fromkeys(key for cell in cells for key in cell if cell[key].size))
        for key in names:
            own = [cell.get(key, np.empty(0)) for cell in cells]
            yield key, _stacked(key, own, array.shape, max_bytes // len(names))


def _stacked(name: str, cells: list[Array], shape: tuple[int, ...], max_bytes: int) -> Array:
    """The cells' own axes come last. Of arrays in cells, no axis of length 1 is kept."""
    if all(cell.size == 1 for cell in cells):
        return np.array([cell.item() for cell in cells]).reshape(shape)
    try:
        padded = stack_padded(cells, max_bytes)
    except TypeError:
        raise InputError(
            f"{name!r} is a cell array of unlike things; save it as a plain array"
        ) from None
    return padded.reshape(*shape, *padded.shape[1:]).squeeze()


def stack_padded(arrays: Sequence[Array], max_bytes: int = MAX_BYTES) -> Array:
    """Along a new first axis, with NaN where one is smaller. Raises TypeError."""
    filled = {index: array for index, array in enumerate(arrays) if array.size}
    kinds = {array.dtype for array in filled.values()}
    if len({a.ndim for a in filled.values()}) > 1 or any(k.kind not in "biufc" for k in kinds):
        raise TypeError("they are not all numbers, with the same number of axes")
    largest = np.max([array.shape for array in filled.values()] or [(0,)], axis=0).tolist()
    dtype = np.result_type(np.float32, *kinds)
    if len(arrays) * math.prod(largest) * dtype.itemsize > max_bytes:
        raise _too_large(max_bytes)
    padded = np.full((len(arrays), *largest), np.nan, dtype)
    for index, array in filled.items():
        padded[index][tuple(map(slice, array.shape))] = array
    return padded


def _too_large(max_bytes: int) -> InputError:
    return InputError(f"holds more than the limit of {max_bytes / 2**20:g} MiB")
