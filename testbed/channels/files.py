"""The file or run folder that a campaign takes its channels from."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Self
from weakref import WeakValueDictionary

from hil.errors import InputError
from hil.files import arrays
from testbed.channels.array_file import read_array_table
from testbed.channels.path_table import PathTable
from testbed.channels.soundings import read_soundings, sounding_files
from testbed.channels.text_file import read_text_table

_WORKBOOKS = ".xlsx", ".xls", ".ods"
_SUPPLIED: WeakValueDictionary[str, PathTable] = WeakValueDictionary()


def read_paths(path: Path, carrier_hz: float) -> PathTable:
    """From a text table, an array file or a run folder. `carrier_hz` is for a ray tracer's file."""
    if path.is_dir():
        return read_soundings(path)
    if path.suffix.lower() in arrays.SUFFIXES:
        return read_array_table(path, carrier_hz)
    if path.suffix.lower() in _WORKBOOKS:
        raise InputError(f"{path}: is a workbook; save its sheet as CSV")
    return read_text_table(path)


@dataclass(frozen=True)
class ChannelFile:
    """A file as it was when a run was planned.

    It holds no paths, so it costs nothing to send with each draw. A worker is supplied with them
    once. Any other process reads them once, and refuses them if they have changed meanwhile.
    """

    path: Path
    carrier_hz: float
    digest: str
    stamp: tuple[tuple[int, int, int], ...]  # tells a process that it has read this file already
    sounded: bool  # it is a run folder

    @classmethod
    def open(cls, path: Path, carrier_hz: float) -> Self:
        try:
            parts = [part.stat() for part in (sounding_files(path) if path.is_dir() else [path])]
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        stamp = tuple((part.st_size, part.st_mtime_ns, part.st_ctime_ns) for part in parts)
        return cls(
            path, carrier_hz, _read_once(path, carrier_hz, stamp).digest, stamp, path.is_dir()
        )

    @property
    def table(self) -> PathTable:
        if (table := _SUPPLIED.get(self.digest)) is not None:
            return table
        table = _read_once(self.path, self.carrier_hz, self.stamp)
        if table.digest != self.digest:
            raise InputError(f"{self.path}: has changed since the run began")
        return table

    def part(self, users: int, antennas: int, normalise: bool | None) -> PathTable:
        """For the first users and antennas.

        Soundings are on the scale that their run's SNR referred to, so by default they keep it.
        """
        if normalise is None:
            normalise = not self.sounded
        return _part(self, users, antennas, normalise)


def supply(tables: Mapping[str, PathTable]) -> None:
    """By their digests. They stand in for their files for as long as the caller keeps them."""
    _SUPPLIED.update(tables)


@lru_cache(maxsize=16)
def _read_once(path: Path, carrier_hz: float, stamp: object) -> PathTable:
    return read_paths(path, carrier_hz)


@lru_cache(maxsize=16)
def _part(file: ChannelFile, users: int, antennas: int, normalise: bool) -> PathTable:
    try:
        table = file.table.first(users, antennas)
    except ValueError as error:
        raise InputError(f"{file.path}: on its first {antennas} antennas, {error}") from None
    return table.normalised() if normalise else table
