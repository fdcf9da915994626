"""A run's recordings, as arrays."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.numeric import Complex


@dataclass(frozen=True)
class Recorded:
    """One SigMF recording. Its file is read when its samples or its tuning are asked for."""

    point: int  # its place in `Run.rows`
    draw: int
    name: str  # `sent`, or `user0` and so on
    path: Path

    @property
    def samples(self) -> Complex:
        """(channels, samples), where a converter's full scale is 1."""
        from sigmf import sigmffile
        from sigmf.error import SigMFError

        try:
            values = np.asarray(sigmffile.fromfile(str(self.path)).read_samples())
        except (SigMFError, OSError, ValueError) as error:
            raise InputError(f"{self.path}: cannot be read as SigMF: {error}") from None
        return values.reshape(len(values), -1).T

    @property
    def sample_rate_hz(self) -> float:
        return float(json.loads(self.path.read_bytes())["global"]["core:sample_rate"])

    @property
    def frequency_hz(self) -> float:
        """What the middle of the spectrum stands for: the LO, or the ideal lab's carrier."""
        return float(json.loads(self.path.read_bytes())["captures"][0]["core:frequency"])


def recordings_in(folder: Path, numbers: Sequence[int]) -> list[Recorded]:
    """`numbers` are those under which the folder keeps each row's point."""
    found = [
        Recorded(numbers.index(int(parts[1])), int(parts[2]), parts[3], path)
        for path in folder.glob("*.sigmf-meta")
        if (parts := re.fullmatch(r"point(\d+)-draw(\d+)-(\w+)", path.stem))
    ]
    return sorted(found, key=lambda own: (own.point, own.draw, own.name))
