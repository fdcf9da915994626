"""The file or run folder that a campaign takes its channels from."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Self
from weakref import WeakValueDictionary

from hil.errors import InputError
from hil.files import arrays
from testbed.channels.path_table import PathTable
from testbed.channels.reading.array_file import read_array_table
from testbed.channels.reading.context import Context
from testbed.channels.reading.deepmimo import read_scenario, scenario_files
from testbed.channels.reading.foreign import refuse_foreign_file
from testbed.channels.reading.text_file import read_text_table
from testbed.channels.soundings import read_soundings, sounding_files
from testbed.channels.use import Use, used_part

_SUPPLIED: WeakValueDictionary[str, PathTable] = WeakValueDictionary()


def read_paths(path: Path, context: Context) -> PathTable:
    """From a table, an array file, a DeepMIMO scenario or a run folder."""
    if (files := scenario_files(path)) or path.is_dir():
        if context.columns or context.sheet:
            raise InputError(f"{path}: has no `columns` or `sheet` to choose")
        return read_scenario(path, files, context) if files else read_soundings(path)
    refuse_foreign_file(path)
    if path.suffix.lower() in arrays.SUFFIXES:
        return read_array_table(path, context)
    return read_text_table(path, context)


@dataclass(frozen=True)
class ChannelFile:
    """A file as it was when a run was planned.

    It holds no paths, so it costs nothing to send with each draw. A worker is supplied with them
    once. Any other process reads them once, and refuses them if they have changed meanwhile.
    """

    path: Path
    context: Context
    digest: str
    stamp: tuple[tuple[int, int, int], ...]  # tells a process that it has read this file already
    sounded: bool  # it is a run folder

    @classmethod
    def open(cls, path: Path, context: Context) -> Self:
        try:
            files = scenario_files(path)
            sounded = path.is_dir() and not files
            parts = [part.stat() for part in (sounding_files(path) if sounded else files or [path])]
        except OSError as error:
            raise InputError(f"{error.filename}: cannot be read: {error.strerror}") from None
        stamp = tuple((part.st_size, part.st_mtime_ns, part.st_ctime_ns) for part in parts)
        return cls(path, context, _read_once(path, context, stamp).digest, stamp, sounded)

    @property
    def table(self) -> PathTable:
        if (table := _SUPPLIED.get(self.digest)) is not None:
            return table
        table = _read_once(self.path, self.context, self.stamp)
        if table.digest != self.digest:
            raise InputError(f"{self.path}: has changed since the run began")
        return table

    def part(self, use: Use) -> PathTable:
        return _part(self, use)


def supply(tables: Mapping[str, PathTable]) -> None:
    """By their digests. They stand in for their files for as long as the caller keeps them."""
    _SUPPLIED.update(tables)


@lru_cache(maxsize=16)
def _read_once(path: Path, context: Context, stamp: object) -> PathTable:
    return read_paths(path, context)


@lru_cache(maxsize=16)
def _part(file: ChannelFile, use: Use) -> PathTable:
    table, context = file.table, file.context
    try:
        return used_part(table, use, context.chip_rate_hz, context.prefix)
    except ValueError as error:
        raise InputError(f"{file.path}: {error}") from None
