"""SigMF files: writing a run's own, and reading those that any tool saved."""

import hashlib
import json
import re
import tarfile
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.files.atomic import write_atomically
from hil.numeric import Complex
from testbed.campaign.store.records import FORMAT_VERSION, DrawOutput, Recording

SUFFIXES = ".sigmf-meta", ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"

_MAX_BYTES = 1 << 30
_UNREADABLE = OSError, ValueError, LookupError, TypeError, tarfile.TarError, zipfile.BadZipFile


@dataclass(frozen=True, eq=False)
class Samples:
    values: Complex  # of the first channel; integers are scaled so that full scale is 1
    sample_rate_hz: float | None
    frequency_hz: float | None


def stem(point: int, draw: int, name: str) -> str:
    return f"point{point:04}-draw{draw:06}-{name}"


def save_recordings(folder: Path, output: DrawOutput, campaign: str) -> None:
    for recording in output.recordings:
        base = folder / stem(output.point, output.draw, recording.name)
        description = f"{campaign}: point {output.point}, draw {output.draw}, {recording.name}"
        _save(base, recording, description)


def delete_recordings(folder: Path, point: int, draw: int) -> None:
    for path in folder.glob(stem(point, draw, "*")):
        path.unlink()


def _save(base: Path, recording: Recording, description: str) -> None:
    from sigmf import SigMFFile

    samples = recording.samples
    if samples.dtype == np.int16:
        # At the top of the word, so that the converter's full scale is SigMF's.
        datatype, channels = "ci16_le", 1
        data = (samples * (1 << 16 - recording.bits)).astype("<i2").tobytes()
    else:
        datatype, channels = "cf32_le", len(samples)
        data = samples.T.astype("<c8").tobytes()
    meta = SigMFFile(
        global_info={
            "core:datatype": datatype,
            "core:sample_rate": recording.sample_rate_hz,
            "core:num_channels": channels,
            "core:description": description,
            "core:recorder": "otfs-testbed",
            "core:sha512": hashlib.sha512(data).hexdigest(),
            "core:extensions": [{"name": "otfs", "version": "1.0.0", "optional": True}],
            "otfs:format_version": FORMAT_VERSION,
        }
    )
    meta.add_capture(0, {"core:frequency": recording.frequency_hz})
    write_atomically(base.with_suffix(".sigmf-data"), data)
    write_atomically(base.with_suffix(".sigmf-meta"), meta.dumps())


def load_samples(path: Path) -> Samples:
    """A .sigmf-meta file with its data beside it, or an archive."""
    from sigmf import sigmffile
    from sigmf.error import SigMFError

    try:
        if path.stat().st_size > _MAX_BYTES:
            raise ValueError(f"it is over {_MAX_BYTES >> 30} GiB")
        if path.suffix == ".sigmf-meta":
            metadata = json.loads(path.read_bytes())  # from bytes, which allows a byte-order mark
            data = sigmffile.get_dataset_filename_from_metadata(path, metadata)
            if data is None:
                raise ValueError("its .sigmf-data file is missing")
            file = sigmffile.SigMFFile(metadata, data)
        else:
            file = sigmffile.fromfile(str(path))
        datatype = str(file.get_global_field("core:datatype"))
        if not re.match(r"c[fiu]\d", datatype):
            raise ValueError(f"its samples are {datatype}, not complex")
        if file.get_global_field("otfs:format_version", 0) > FORMAT_VERSION:
            raise ValueError("it is from a later release; upgrade otfs-testbed")
        values = np.asarray(file.read_samples(), dtype=np.complex64)
        if not np.isfinite(values).all():
            raise ValueError("some samples are not finite")
        captures = file.get_captures()
        return Samples(
            np.ascontiguousarray(values[:, 0] if values.ndim > 1 else values),
            file.get_global_field("core:sample_rate"),
            captures[0].get("core:frequency") if captures else None,
        )
    except (SigMFError, *_UNREADABLE) as error:
        raise InputError(f"{path}: cannot be read as SigMF: {error}") from None
