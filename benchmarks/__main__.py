"""Print the tables of benchmarks, and write them as JSON."""

import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import msgspec
import typer
from threadpoolctl import threadpool_limits

from benchmarks import (
    chains,
    channel_files,
    coding,
    precoding,
    rays,
    receiving,
    reference,
    runs,
    scheduling,
    tracking,
)
from benchmarks.figures import PLUTO_MSPS, Result, rate_table, ratio_table
from benchmarks.timing import Timer
from hil.files.atomic import write_atomically
from testbed.campaign.store.manifest import software
from testbed.campaign.workers import local_cores
from testbed.cli.console import reporting_failures, say

TIMED = {
    "transmit": precoding.transmit,
    "rays": rays.against_clusters,
    "scheduling": scheduling.against_precoding,
    "dense": precoding.against_dense,
    "whatshow": reference.against_whatshow,
    "chains": chains.whole_chains,
    "detectors": receiving.detectors,
}
ONCE = {
    "ldpc": coding.against_py3gpp,
    "tracking": tracking.against_air_time,
    "scaling": precoding.scaling,
    "growth": precoding.memory_growth,
    "detector-growth": receiving.growth,
    "mp": receiving.against_whatshow,
    "ep-stream": receiving.node_stream,
    "channel-files": channel_files.growth,
    "start": runs.short_run,
    "memory": runs.long_run,
    "export": runs.long_export,
    "stream": runs.long_stream,
    "loop": runs.long_loop,
}
SUITES = [*TIMED, *ONCE]


def main(
    only: Annotated[list[str] | None, typer.Option(help=f"Among {', '.join(SUITES)}.")] = None,
    out: Annotated[Path, typer.Option(help="For the JSON.")] = Path("bench.json"),
    seconds: Annotated[float, typer.Option(min=0, help="Spent on each ratio.")] = 2,
) -> None:
    if unknown := set(only or ()) - set(SUITES):
        raise typer.BadParameter(f"no suite {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    cores = local_cores()
    with reporting_failures(), threadpool_limits(1):
        results = [result for name in only or SUITES for result in _run(name, cores, seconds)]
        limits = ", ".join(f"{rate:g} MS/s on {what}" for what, rate in PLUTO_MSPS.items())
        say(f"{_processor()}, {cores} cores. A Pluto takes {limits}.\n")
        say(f"{ratio_table(results, cores)}\n{rate_table(results, cores)}".rstrip())
        content = {
            "processor": _processor(),
            "cores": cores,
            "pluto_msps": PLUTO_MSPS,
            "software": software(),
            "figures": [result.record() for result in results],
        }
        write_atomically(out, msgspec.json.format(msgspec.json.encode(content)))


def _run(suite: str, cores: int, seconds: float) -> Iterator[Result]:
    say(f"{suite}…", aside=True)
    if suite in ONCE:
        return (Result(figure, None) for figure in ONCE[suite]())
    alone, together = (list(TIMED[suite](Timer(threads, seconds))) for threads in (1, cores))
    return map(Result, alone, together)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor() or platform.machine()


if __name__ == "__main__":
    typer.run(main)
