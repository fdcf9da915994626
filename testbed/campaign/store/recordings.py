"""A run's own recordings, in SigMF."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil.files.atomic import write_atomically
from hil.numeric import Complex
from testbed.campaign.store.iq_files import SIGMF_SUFFIXES, read_tracks
from testbed.campaign.store.records import FORMAT_VERSION, DrawOutput, Recording

SUFFIXES = SIGMF_SUFFIXES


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
        save_recording(base, recording, description)


def delete_recordings(folder: Path, point: int, draw: int) -> None:
    for path in folder.glob(stem(point, draw, "*")):
        path.unlink()


def save_recording(base: Path, recording: Recording, description: str) -> None:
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
    """The first of `read_tracks`, which is all that a receiver's recording holds."""
    track = read_tracks(path)[0]
    return Samples(track.samples(), track.sample_rate_hz, track.frequency_hz)
