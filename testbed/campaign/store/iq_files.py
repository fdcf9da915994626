"""Reading the I/Q samples that any tool saved: SigMF, its archives, and raw files."""

import hashlib
import itertools
import json
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, Struct, field
from numpy.typing import NDArray

from hil.errors import InputError
from hil.files.text import read_text
from hil.numeric import Complex
from testbed.campaign.store.records import FORMAT_VERSION

META, DATA = ".sigmf-meta", ".sigmf-data"
SIGMF_SUFFIXES = META, ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"
RAW_TYPES = {
    suffix: datatype
    for datatype, suffixes in {
        "cf32_le": ".cfile .cf32 .fc32 .c64 .complex .raw .iq .dat .bin",
        "ci16_le": ".sc16 .cs16 .ci16",
        "ci8": ".sc8 .cs8 .ci8",
        "cu8": ".cu8",
    }.items()
    for suffix in suffixes.split()
}

_MAX_UNPACKED_BYTES, _MAX_META_BYTES = 1 << 30, 64 << 20
_LARGEST_SAMPLE = 1e12  # other numbers that are read as floats soon exceed it
_HEADED = rb"RIFF|RF64|\x93NUMPY|MATLAB|\x89HDF|PK\x03\x04|.{0,200}rx_rate"
_UNREADABLE = (
    *(OSError, ValueError, EOFError, RuntimeError, msgspec.ValidationError),
    *(tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError),
)

Bytes = NDArray[np.uint8]
Size = Annotated[int, Meta(ge=0)]


@dataclass(frozen=True)
class Stated:
    """What the user knows of files that do not say it themselves."""

    sample_rate_hz: float | None = None
    frequency_hz: float | None = None
    datatype: str | None = None  # of raw files, as SigMF names it; by default from the suffix


@dataclass(frozen=True, eq=False)
class Track:
    """One channel of one recording, for as long as the receiver stayed on one frequency."""

    path: Path
    part: str  # which of the file's tracks it is; empty if there is only one
    words: NDArray[Any]  # (samples, I and Q), as they are stored
    sample_rate_hz: float | None
    frequency_hz: float | None

    def __len__(self) -> int:
        return len(self.words)

    @property
    def name(self) -> str:
        return f"{self.path}, {self.part}" if self.part else str(self.path)

    def samples(self, span: slice = slice(None)) -> Complex:
        """Integers are scaled so that full scale is 1."""
        kind, parts = self.words.dtype.kind, np.array(self.words[span], np.float32, order="C")
        if kind != "f":
            parts = parts / np.float32(2 ** (8 * self.words.itemsize - 1)) - np.float32(kind == "u")
        if not (np.abs(parts) < _LARGEST_SAMPLE).all():
            raise InputError(
                f"{self.name}: some samples are not finite, or absurdly large; check its datatype"
            )
        return parts.view(np.complex64)[:, 0]

    def is_clipped(self, span: slice) -> bool:
        """Whether integers reach their limit. Floats do not show the converter's."""
        if self.words.dtype.kind == "f":
            return False
        limits, words = np.iinfo(self.words.dtype), self.words[span]
        return bool(words.min() == limits.min or words.max() == limits.max)


def read_tracks(path: Path, stated: Stated | None = None) -> list[Track]:
    """All that a file holds. Samples stay on disk until they are asked for, except in archives."""
    stated, is_sigmf = stated or Stated(), path.name.lower().endswith(SIGMF_SUFFIXES)
    with _reading(path, "SigMF" if is_sigmf else "raw samples"):
        if not is_sigmf:
            tracks = [_raw(path, stated)]
        elif path.suffix.lower() == META:
            meta = _parsed(read_text(path, _MAX_META_BYTES))
            if not (data := path.with_name(meta.data_name(path.name))).is_file():
                raise ValueError(f"its data file, {data.name}, is missing")
            tracks = list(_tracks(path, "", meta, _mapped(data)))
        else:
            tracks = list(_archived(path))
        if not tracks:
            raise ValueError("it holds no samples")
    return [
        replace(
            track,
            sample_rate_hz=track.sample_rate_hz or stated.sample_rate_hz,
            frequency_hz=track.frequency_hz or stated.frequency_hz,
        )
        for track in tracks
    ]


def data_file(path: Path) -> Path:
    """The file that a .sigmf-meta file describes."""
    with _reading(path, "SigMF"):
        return path.with_name(_parsed(read_text(path, _MAX_META_BYTES)).data_name(path.name))


def collected_files(path: Path) -> list[Path]:
    """The .sigmf-meta files that a .sigmf-collection lists."""
    with _reading(path, "a SigMF collection"):
        content = msgspec.convert(json.loads(read_text(path, _MAX_META_BYTES)), _CollectionFile)
        return [path.with_name(stream.name + META) for stream in content.collection.streams]


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _UNREADABLE as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read as {kind}: {cause}") from None


class _Global(Struct, rename=lambda name: f"core:{name}"):
    datatype: str
    sample_rate: Annotated[float, Meta(ge=0, le=1e12)] | None = None
    num_channels: Annotated[int, Meta(ge=1, le=1024)] = 1
    offset: Size = 0
    trailing_bytes: Size = 0
    dataset: str | None = None
    sha512: str | None = None
    format_version: int = field(default=0, name="otfs:format_version")


class _Segment(Struct, rename=lambda name: f"core:{name}"):
    sample_start: Size = 0
    header_bytes: Size = 0
    frequency: Annotated[float, Meta(ge=-1e12, le=1e12)] | None = None


class _Meta(Struct):
    top: _Global = field(name="global")
    captures: list[_Segment] = []

    def data_name(self, own_name: str) -> str:
        return PurePosixPath(self.top.dataset or own_name[: -len(META)] + DATA).name


class _Stream(Struct):
    name: str


class _Collection(Struct):
    streams: list[_Stream] = field(name="core:streams")


class _CollectionFile(Struct):
    collection: _Collection


def _parsed(text: str | bytes) -> _Meta:
    meta = msgspec.convert(json.loads(text), _Meta, strict=False)
    if meta.top.format_version > FORMAT_VERSION:
        raise ValueError("it is from a later release; upgrade otfs-testbed")
    return meta


def _mapped(path: Path) -> Bytes:
    if not path.stat().st_size:
        raise ValueError(f"{path.name} is empty")
    return np.memmap(path, np.uint8, "r")


def _words(data: Bytes, datatype: str, channels: int) -> NDArray[Any]:
    """(samples, channels, I and Q). A recorder that was stopped may leave part of a sample."""
    if datatype.startswith("r"):
        raise ValueError(f"its samples are {datatype}, not complex")
    if not (named := re.fullmatch(r"c(f32|f64|[iu](?:8|16|32))(_le|_be)?", datatype)):
        raise ValueError(f"{datatype!r} is not a datatype such as cf32_le, ci16_le, ci8 or cu8")
    kind, bits = named[1][0], int(named[1][1:])
    word = np.dtype(f"{'>' if named[2] == '_be' else '<'}{kind}{bits // 8}")
    whole = len(data) - len(data) % (2 * channels * word.itemsize)
    return data[:whole].view(word).reshape(-1, channels, 2)


def _raw(path: Path, stated: Stated) -> Track:
    data = _mapped(path)
    if re.match(_HEADED, data[:256].tobytes(), re.DOTALL):
        raise ValueError("it starts with a header; save it as SigMF, or as bare samples")
    if stated.sample_rate_hz is None:
        raise InputError(
            f"{path}: is not SigMF; to read it as raw samples, give its --sample-rate and its "
            "centre --frequency"
        )
    datatype = stated.datatype or RAW_TYPES.get(path.suffix.lower(), "cf32_le")
    return Track(path, "", _words(data, datatype, 1)[:, 0], None, None)


def _archived(path: Path) -> Iterator[Track]:
    members = _members(path)
    metas = sorted(member for member in members if member.suffix == META)
    metas = [member for member in metas if not member.name.startswith("._")]  # macOS adds these
    if not metas:
        raise ValueError(f"it holds no {META} file")
    for member in metas:
        meta = _parsed(members[member])
        if (data := members.get(member.with_name(meta.data_name(member.name)))) is None:
            raise ValueError(f"the data file of {member} is missing")
        name = f"recording {member.with_suffix('')}" if len(metas) > 1 else ""
        yield from _tracks(path, name, meta, np.frombuffer(data, np.uint8))


def _members(path: Path) -> dict[PurePosixPath, bytes]:
    """The sigmf package reads only one recording of an archive."""

    def check(sizes: list[int]) -> None:
        if sum(sizes) > _MAX_UNPACKED_BYTES:
            raise ValueError(f"it holds over {_MAX_UNPACKED_BYTES >> 30} GiB; unpack it first")

    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            check([member.file_size for member in zipped.infolist()])
            return {PurePosixPath(name): zipped.read(name) for name in zipped.namelist()}
    with tarfile.open(path) as tar:
        files = [member for member in tar if member.isfile()]
        check([member.size for member in files])
        opened = {PurePosixPath(member.name): tar.extractfile(member) for member in files}
        return {name: file.read() for name, file in opened.items() if file}


def _tracks(path: Path, recording: str, meta: _Meta, data: Bytes) -> Iterator[Track]:
    if meta.top.sha512 and meta.top.sha512.lower() != hashlib.sha512(data.data).hexdigest():
        raise ValueError("its samples do not match the hash in core:sha512")
    tunings, channels = list(_tunings(meta, data)), meta.top.num_channels
    for (start, frequency_hz, words), channel in itertools.product(tunings, range(channels)):
        names = [
            recording,
            f"channel {channel}" if channels > 1 else "",
            f"from sample {start}" if len(tunings) > 1 else "",
        ]
        part = ", ".join(filter(None, names))
        yield Track(path, part, words[:, channel], meta.top.sample_rate, frequency_hz)


def _tunings(meta: _Meta, data: Bytes) -> Iterator[tuple[int, float | None, NDArray[Any]]]:
    """(first sample, frequency, words) of each stretch between retunes."""
    top, segments = meta.top, meta.captures or [_Segment()]
    stride = 2 * top.num_channels * _words(data[:0], top.datatype, 1).itemsize
    # Indices should count from `offset`, but some tools count from the start of the file.
    origin = top.offset if segments[0].sample_start >= top.offset else 0
    starts = [0, *(segment.sample_start - origin for segment in segments[1:])]
    if starts != sorted(starts):
        raise ValueError("its captures are not in order of core:sample_start")
    headers = itertools.accumulate(segment.header_bytes for segment in segments)
    firsts = [start * stride + skipped for start, skipped in zip(starts, headers, strict=True)]
    ends = [first - own.header_bytes for first, own in zip(firsts[1:], segments[1:], strict=True)]
    ends.append(max(0, len(data) - top.trailing_bytes))
    frequencies = [segments[0].frequency]
    for segment in segments[1:]:
        frequencies.append(segment.frequency or frequencies[-1])
    for frequency_hz, group in itertools.groupby(range(len(segments)), frequencies.__getitem__):
        run = list(group)
        if any(segments[n].header_bytes for n in run[1:]):
            stretch = np.concatenate([data[firsts[n] : ends[n]] for n in run])
        else:
            stretch = data[firsts[run[0]] : ends[run[-1]]]
        if len(words := _words(stretch, top.datatype, top.num_channels)):
            yield starts[run[0]], frequency_hz, words
