"""Long runs, each in a process of its own: does memory stay flat, and does the host keep up?"""

import multiprocessing
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeVar

from benchmarks.figures import Figure
from hil.processes import tune_process
from hil.usage import memory_mb
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.radio.continuous import StreamReport, stream_point
from testbed.campaign.runner import run_plan

T = TypeVar("T")

_DRAWS = 100  # a campaign's default
_STREAM_S = 60
_SETTLED_S = 5
_FLAT = 1.1


def long_run() -> Iterator[Figure]:
    for lab in ("ideal", "emulated-pluto"):
        # The first is only to compile the kernels, which takes more memory than any run.
        _, usual, long = (_apart(partial(_peak_mb, lab, n)) for n in (1, _DRAWS, 10 * _DRAWS))
        name = f"Peak memory, {10 * _DRAWS} draws / {_DRAWS}, `{lab}`"
        yield Figure(name, long / usual, at_most=_FLAT, note=f"{long:.0f} MB")


def long_stream() -> Iterator[Figure]:
    settled, last = _apart(_stream)
    nodes = last.nodes.values()
    lost = sum(last.bursts - node.bursts for node in nodes)
    gaps = last.underflows + sum(node.overflows for node in nodes)
    for name, factor in last.real_time_factors:
        note = f"{last.bursts} bursts, {lost} lost, {gaps} gaps" if name == "controller" else ""
        title = f"Stream, air time / processor time, {name}"
        yield Figure(title, factor, at_least=0 if name == "emulator" else 1, note=note)
    memory = {"controller": (settled.memory_mb, last.memory_mb)}
    for name, node in last.nodes.items():
        memory[f"node {name}"] = settled.nodes[name].memory_mb, node.memory_mb
    for name, (before, after) in memory.items():
        title = f"Stream, memory at {_STREAM_S} s / at {_SETTLED_S} s, {name}"
        yield Figure(title, after / before, at_most=_FLAT, note=f"{after:.0f} MB")


def _apart(job: Callable[[], T]) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), tune_process) as pool:
        return pool.submit(job).result()


def _peak_mb(lab: str, draws: int) -> float:
    plan = load_plan("demo", lab, ["sweep=", "frames=2", f"draws={draws}"])
    with tempfile.TemporaryDirectory() as out:
        run_plan(plan, Path(out), workers=1)
    return memory_mb(peak=True)


def _stream() -> tuple[StreamReport, StreamReport]:
    """The reports from soon after the start, and from the end."""
    [point] = load_plan("demo", "emulated-pluto", ["sweep="]).points
    reports: list[StreamReport] = []
    last = stream_point(point, _STREAM_S, lambda *_: None, reports.append)
    return next(report for report in reports if report.air_s >= _SETTLED_S), last
