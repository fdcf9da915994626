"""Print the table of benchmarks, and write it as JSON."""

import json
import platform
import re
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from benchmarks import memory, precoding, receiver, reference
from benchmarks.timing import Timer
from testbed.campaign.store.manifest import software
from testbed.campaign.workers import local_cores
from testbed.cli.console import say, say_table

SUITES = {
    "transmit": precoding.transmit,
    "scaling": precoding.scaling,
    "dense": precoding.against_dense,
    "whatshow": reference.against_whatshow,
    "chains": receiver.whole_chains,
    "memory": memory.long_run,
}


def processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor()


def main(
    only: Annotated[list[str] | None, typer.Option(help=f"Among {', '.join(SUITES)}.")] = None,
    out: Annotated[Path, typer.Option(help="For the JSON.")] = Path("bench.json"),
    seconds: Annotated[float, typer.Option(help="Spent on each ratio.")] = 1.5,
) -> None:
    if unknown := set(only or ()) - SUITES.keys():
        raise typer.BadParameter(f"no suite {', '.join(unknown)}")
    cores, rows, records = local_cores(), [], []
    with threadpool_limits(1):
        for name in only or SUITES:
            say(f"{name}…", aside=True)
            alone = list(SUITES[name](Timer(1, seconds)))
            together = {figure.name: figure for figure in SUITES[name](Timer(cores, seconds))}
            for one in alone:
                every = together.get(one.name)
                target = (
                    f"≤ {one.at_most:g}"
                    if one.at_most
                    else f"≥ {one.at_least:g}"
                    if one.at_least
                    else ""
                )
                rows.append([
                    one.name, target + ("" if one.met else " MISSED"), f"{one.ratio:.2f}",
                    f"{every.ratio:.2f}" if every else "", one.note, every.note if every else "",
                ])  # fmt: skip
                records.append(
                    {
                        "one_thread": asdict(one),
                        "all_threads": every and asdict(every),
                        "met": one.met,
                    }
                )
    say(
        f"{processor()}, {cores} cores. A Pluto's USB carries 5 MS/s; its converters take 30.72 or "
        "61.44."
    )
    say_table(["ratio", "target", "1 thread", f"{cores} threads", "on 1", f"on {cores}"], rows)
    content = {"processor": processor(), "cores": cores, "software": software(), "figures": records}
    out.write_text(json.dumps(content, indent=2))


if __name__ == "__main__":
    typer.run(main)
