"""Whether a run's memory grows with its length."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.timing import Figure, Timer

_DRAWS = 100  # a campaign's default
_MEASURED = (
    "import atexit, hil.usage, testbed.cli.app;"
    "atexit.register(lambda: print(hil.usage.memory_mb(peak=True)));"
    "testbed.cli.app.main()"
)


def _peak_mb(lab: str, draws: int) -> float:
    with tempfile.TemporaryDirectory() as out:
        options = ["--lab", lab, "--workers", "1", "--no-report", "--out", out]
        settings = ["--set", f"draws={draws}", "--set", "sweep=", "--set", "frames=2"]
        command = [sys.executable, "-c", _MEASURED, "run", "demo", *options, *settings]
        return float(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1])


def long_run(timer: Timer) -> Iterator[Figure]:
    for lab in ("ideal", "emulated-pluto") if timer.threads == 1 else ():
        _peak_mb(lab, 1)  # compiling the kernels takes more than any run
        usual, long = _peak_mb(lab, _DRAWS), _peak_mb(lab, 10 * _DRAWS)
        yield Figure(
            f"peak memory, 10 times the draws, {lab}",
            long / usual,
            at_most=1.1,
            note=f"{usual:.0f} MB",
        )
