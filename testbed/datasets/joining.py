"""Joining a data set's pieces into whole arrays: in memory, or on disk a piece at a time."""

import pickle
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from hil.errors import InputError
from hil.files.atomic import replacing

Arrays = dict[str, NDArray[Any]]  # a piece has some rows of some of the arrays

_CENTRED = "estimate", "channel"  # lag 0 is in the middle of their second axis


@dataclass
class _Form:
    """Of an array that can hold all the blocks that it has seen."""

    name: str
    dtype: np.dtype[Any] = field(default_factory=lambda: np.dtype(bool))
    shape: tuple[int, ...] = ()

    def add(self, block: NDArray[Any]) -> None:
        if self.shape:
            self.dtype = np.result_type(self.dtype, block.dtype)
            self.shape = self.shape[0] + len(block), *map(max, self.shape[1:], block.shape[1:])
        else:
            self.dtype, self.shape = block.dtype, block.shape

    def padded(self, block: NDArray[Any]) -> NDArray[Any]:
        """With zeros, except that what is unknown stays unknown throughout."""
        if block.shape[1:] != self.shape[1:]:
            spare = np.subtract(self.shape[1:], block.shape[1:])
            widths = [(0, 0), *((0, int(extra)) for extra in spare)]
            if self.name in _CENTRED:
                widths[1] = (int(spare[0]) // 2,) * 2
            unknown = block.dtype.kind in "fc" and np.isnan(block).all()
            block = np.pad(block, widths, constant_values=np.nan if unknown else 0)
        return block.astype(self.dtype, copy=False)


def in_memory(pieces: Iterable[Arrays]) -> Arrays:
    blocks: dict[str, list[NDArray[Any]]] = {}
    forms = _survey(pieces, lambda name, block: blocks.setdefault(name, []).append(block))

    def joined(form: _Form) -> NDArray[Any]:
        own = list(map(form.padded, blocks.pop(form.name)))
        return np.concatenate(own) if form.shape else own[0]

    return {form.name: joined(form) for form in forms}


def write(pieces: Iterable[Arrays], out: Path) -> dict[str, tuple[int, ...]]:
    """To an .npz file, or a folder of .npy files, which appears whole or not at all.

    An array's header needs its shape, so the pieces wait on the same disk until all are known.
    """
    _check(out)
    with ExitStack() as stack:
        spools: dict[str, IO[bytes]] = {}

        def keep(name: str, block: NDArray[Any]) -> None:
            if name not in spools:
                spools[name] = stack.enter_context(tempfile.TemporaryFile(dir=out.parent))
            pickle.dump(block, spools[name], pickle.HIGHEST_PROTOCOL)

        forms = _survey(pieces, keep)
        with (_archive if _is_archive(out) else _folder)(out) as create:
            for form in forms:
                with spools[form.name] as spool, create(form.name) as file:
                    _copy(form, spool, file)
    return {form.name: form.shape for form in forms}


def _survey(pieces: Iterable[Arrays], keep: Callable[[str, NDArray[Any]], None]) -> list[_Form]:
    forms: dict[str, _Form] = {}
    for piece in pieces:
        for name, block in piece.items():
            forms.setdefault(name, _Form(name)).add(block)
            keep(name, block)
    centred = [forms[name] for name in _CENTRED if name in forms]
    for form in centred:  # so that one can be taken from the other
        form.shape = max(own.shape for own in centred)
    return list(forms.values())


def _copy(form: _Form, spool: IO[bytes], file: IO[bytes]) -> None:
    header = {"descr": npy.dtype_to_descr(form.dtype), "fortran_order": False, "shape": form.shape}
    npy.write_array_header_1_0(file, header)
    end = spool.tell()
    spool.seek(0)
    while spool.tell() < end:
        file.write(form.padded(pickle.load(spool)).tobytes())


def _is_archive(out: Path) -> bool:
    return out.suffix.lower() == ".npz"


def _check(out: Path) -> None:
    """Before the work, which may take long."""
    if _is_archive(out):
        if out.is_dir():
            raise InputError(f"{out}: is a folder; choose another --out")
    elif out.suffix[1:2].isalpha() and not out.is_dir():
        raise InputError(f"{out}: a data set is an .npz file, or a folder with no suffix")
    elif out.exists() and (not out.name or not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out}: is in use; give a new folder, or a name that ends in .npz")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out.parent}: cannot be a folder: {error.strerror}") from None


@contextmanager
def _archive(out: Path) -> Iterator[Callable[[str], IO[bytes]]]:
    with replacing(out) as draft, zipfile.ZipFile(draft, "w") as archive:
        yield lambda name: archive.open(f"{name}.npy", "w", force_zip64=True)


@contextmanager
def _folder(out: Path) -> Iterator[Callable[[str], IO[bytes]]]:
    with tempfile.TemporaryDirectory(".part", ".", out.parent) as parent:
        (draft := Path(parent, "arrays")).mkdir()
        yield lambda name: (draft / f"{quote(name, safe='')}.npy").open("wb")
        draft.replace(out)
