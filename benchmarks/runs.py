"""Whole runs, each in a process of its own: their cost, their memory, and keeping up."""

import multiprocessing
import os
import statistics
import subprocess
import sys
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
from testbed.campaign.runner import run_plan
from testbed.campaign.store.folder import reading
from testbed.datasets.joining import write
from testbed.datasets.rows import pieces
from testbed.streaming.report import StreamReport
from testbed.streaming.run import stream_point

T = TypeVar("T")

_DRAWS = 100  # a campaign's default
_STREAM_S = 60
_SETTLED_S = 5
_FLAT = 1.1
_PAIRS = 5
_LOOP = (
    "channel={profile: cdl-c, delay_spread: 100 ns, speed: 3 km/h, max_correlation: 1}",
    *("users=2", "snr_db=25", "precoder=thp-mmse", "scheduler=greedy", "code=auto"),
    *("csi=tracked", "csi_age=30ms", "lab.emulation.clock=wall"),
)


def long_run() -> Iterator[Figure]:
    for lab in ("ideal", "emulated-pluto"):
        # The first is only to compile the kernels, which takes more memory than any run.
        _, usual, long = (_apart(partial(_peak_mb, lab, n)) for n in (1, _DRAWS, 10 * _DRAWS))
        name = f"Peak memory, {10 * _DRAWS} draws / {_DRAWS}, `{lab}`"
        yield Figure(name, long / usual, at_most=_FLAT, note=f"{long:.0f} MB")


def short_run() -> Iterator[Figure]:
    """All the processes of a command, from its start to its end."""
    _command_s("ideal"), _command_s("emulated-pluto")  # these compile the kernels
    pairs = [(_command_s("emulated-pluto"), _command_s("ideal")) for _ in range(_PAIRS)]
    emulated_s, ideal_s = map(statistics.median, zip(*pairs, strict=True))
    yield Figure(
        "A one-draw demo's processor time, `emulated-pluto` / `ideal`",
        statistics.median(emulated / ideal for emulated, ideal in pairs),
        at_most=2.5,
        note=f"{emulated_s:.1f} s / {ideal_s:.1f} s",
    )


def long_export() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        runs = [Path(name, str(draws)) for draws in (_DRAWS, 10 * _DRAWS)]
        for run in runs:
            settings = ["sweep=", "record=all", f"draws={run.name}"]
            run_plan(load_plan("demo", "ideal", settings), run, workers=1)
        usual, long = (_apart(partial(_export_mb, run)) for run in runs)
        size_mb = runs[1].with_suffix(".npz").stat().st_size / 2**20
    title = f"Peak memory of `testbed export`, {10 * _DRAWS} draws / {_DRAWS}"
    yield Figure(title, long / usual, at_most=_FLAT, note=f"{long:.0f} MB, for {size_mb:.0f} MB")


def long_stream() -> Iterator[Figure]:
    yield from _stream_figures("Stream", *_apart(partial(_stream, "demo")), emulator_factor=2)


def long_loop() -> Iterator[Figure]:
    """On the wall clock, so it needs a quiet host."""
    settled, last = _apart(partial(_stream, "demo", *_LOOP))
    assert last.age_s is not None
    note = f"at an age of {1e3 * last.age_s:.0f} ms; 99% were ready in {last.loop_ms(0.99)} ms"
    yield Figure("Loop, % of bursts late", 100 * last.late_bursts / last.bursts, 1, note=note)
    yield from _stream_figures("Loop", settled, last)


def _stream_figures(
    kind: str, settled: StreamReport, last: StreamReport, emulator_factor: float = 0
) -> Iterator[Figure]:
    gaps = last.underflows + sum(node.overflows for node in last.nodes.values())
    losses = f"{last.bursts} bursts, {max(last.lost.values())} lost, {gaps} gaps"
    for name, factor in last.real_time_factors:
        yield Figure(
            f"{kind}, air time / processor time, {name}",
            factor,
            at_least=emulator_factor if name == "emulator" else 1,
            note=losses if name == "controller" else "",
        )
    memory = {"controller": (settled.memory_mb, last.memory_mb)}
    for name, node in last.nodes.items():
        memory[f"node {name}"] = settled.nodes[name].memory_mb, node.memory_mb
    for name, (before, after) in memory.items():
        title = f"{kind}, memory at {_STREAM_S} s / at {_SETTLED_S} s, {name}"
        yield Figure(title, after / before, at_most=_FLAT, note=f"{after:.0f} MB")


def _command_s(lab: str) -> float:
    before_s = _children_s()
    with tempfile.TemporaryDirectory() as out:
        options = f"--lab={lab}", f"--out={out}", "--workers=1", "--set=sweep=", "--set=draws=1"
        command = sys.executable, "-m", "testbed", "run", "demo", *options
        subprocess.run(command, check=True, capture_output=True)
    return _children_s() - before_s


def _children_s() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _apart(job: Callable[[], T]) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), tune_process) as pool:
        return pool.submit(job).result()


def _peak_mb(lab: str, draws: int) -> float:
    plan = load_plan("demo", lab, ["sweep=", "frames=2", f"draws={draws}"])
    with tempfile.TemporaryDirectory() as out:
        run_plan(plan, Path(out), workers=1)
    return memory_mb(peak=True)


def _export_mb(run: Path) -> float:
    with reading(run) as folder:
        write(pieces(folder), run.with_suffix(".npz"))
    return memory_mb(peak=True)


def _stream(campaign: str, *settings: str) -> tuple[StreamReport, StreamReport]:
    """The reports from soon after the start, and from the end."""
    [point] = load_plan(campaign, "emulated-pluto", ["sweep=", *settings]).points
    reports: list[StreamReport] = []
    last = stream_point(point, _STREAM_S, lambda *_: None, reports.append)
    return next(report for report in reports if report.air_s >= _SETTLED_S), last
