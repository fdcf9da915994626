"""Reading a table of paths, whose cost should be in proportion to its length."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.figures import Figure
from benchmarks.precoding import peak_bytes
from testbed.channels.files import read_paths
from testbed.channels.reading.context import Context

_ROWS = 300_000, 37_500
_HEADINGS = "user,gain_db,phase_deg,delay_ns,doppler_hz,angle_deg"


def growth() -> Iterator[Figure]:
    seconds, peaks, sizes = [], [], []
    with TemporaryDirectory() as folder:
        for rows in _ROWS:
            values = np.random.default_rng(0).uniform(0, 90, (rows, 6))
            values[:, 0] = np.arange(rows) // 10
            path = Path(folder, "paths.csv")
            np.savetxt(path, values, fmt="%.4f", delimiter=",", header=_HEADINGS)
            read = partial(read_paths, path, Context(2.4e9, 625e3, 512, 16))
            began = time.process_time()
            read()
            seconds.append(time.process_time() - began)
            peaks.append(peak_bytes(read))
            sizes.append(path.stat().st_size)
    longer, note = _ROWS[0] / _ROWS[1], f"{sizes[0] / 1e6:.0f} MB in {seconds[0]:.1f} s"
    name = "a path, in a table 8 times as long"
    yield Figure(f"Time {name}", seconds[0] / seconds[1] / longer, at_most=1.5, note=note)
    yield Figure(f"Memory {name}", peaks[0] / peaks[1] / longer, at_most=1.1)
