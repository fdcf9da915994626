"""Running a plan into a folder."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from itertools import groupby
from pathlib import Path
from sqlite3 import OperationalError

from hil.radios.library import load_iio
from hil.signals import terminate_like_interrupt, uninterrupted
from testbed.campaign.ideal.run import draws_in_order, ideal_draws
from testbed.campaign.ledger import Ledger, Watcher
from testbed.campaign.plan.loading import Plan
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.run import RadioRun
from testbed.campaign.store.folder import writing
from testbed.campaign.store.manifest import describe, now
from testbed.campaign.store.records import FORMAT_VERSION, DrawOutput, Event
from testbed.campaign.store.summary import Summary, summarise
from testbed.campaign.store.tables import write_tables
from testbed.campaign.store.upgrade import outdated_method
from testbed.campaign.workers import Cluster, in_order, local_cores
from testbed.scheduling import SCHEDULER

_WORTH_A_POOL = 2_000_000  # symbols; fewer are done before the workers have started
_SERIAL_DRAWS = 8  # in one task, where each depends on those before it


def run_plan(
    plan: Plan,
    out: Path,
    *,
    workers: int | None = None,
    dask: Cluster | None = None,
    watchers: Sequence[Watcher] = (),
) -> Summary:
    """Start, resume or grow. However it ends, the tables in `out` show what has been measured."""
    if any(point.lab.kind != "ideal" for point in plan.points):
        load_iio()
    wanted = describe(plan)
    with terminate_like_interrupt(), writing(out, wanted, plan) as folder:
        if folder.manifest.order:
            plan = plan.renumbered(folder.manifest.order)
        ideal = [point for point in plan.points if point.lab.kind == "ideal"]
        on_radios = [point for point in plan.points if point.lab.kind != "ideal"]
        ledger = Ledger(plan, folder, watchers)
        _keep_methods_apart(ledger)
        _announce_resumption(ledger, wanted.software)
        for note in plan.notes if ledger.done == 0 else ():
            ledger.tell("warning", note)
        try:
            _run_ideal(ideal, ledger, workers, dask)
            for points in _grouped(on_radios, lambda point: point.equipment):
                RadioRun(points, ledger).run()
        except BaseException:
            with suppress(OSError, OperationalError), uninterrupted():  # the disk may be the cause
                write_tables(out, summarise(folder))
            raise
        folder.manifest.status = "complete"
        summary = summarise(folder)
        write_tables(out, summary)
        folder.save_manifest()
    return summary


def _keep_methods_apart(ledger: Ledger) -> None:
    """Before a run of an earlier release gets new draws: no row may mix two methods."""
    folder, points = ledger.folder, ledger.plan.points
    unchecked = {index for index, _ in folder.journal.unchecked()}
    unfinished = [p for p in points if ledger.next_draw(p) is not None or p.index in unchecked]
    for point in unfinished:
        if change := outdated_method(point.record, folder.journal.results(point.index)):
            again = "they are set aside, and the point is measured again"
            ledger.tell("warning", f"{point.label} has draws from when {change}; {again}")
            ledger.set_aside(point)
    if unfinished and folder.manifest.format_version < FORMAT_VERSION:
        folder.manifest.format_version = FORMAT_VERSION
        folder.save_manifest()


def _announce_resumption(ledger: Ledger, software: dict[str, str]) -> None:
    manifest = ledger.folder.manifest
    if manifest.status == "complete":
        # Said to the watchers only: nothing happens to the run.
        text = f"the run of {manifest.started} is complete; a new --out measures afresh"
        for watcher in ledger.watchers:
            watcher.event(Event(now(), "note", text))
    elif ledger.done:
        changed = "" if software == manifest.software else f", now with {software}"
        how = "grown" if ledger.folder.grew else "resumed"
        ledger.tell("note", f"{how} with {ledger.done} of {ledger.total} draws done{changed}")


def _grouped(points: list[Point], key: Callable[[Point], str]) -> list[list[Point]]:
    groups: dict[str, list[Point]] = {}
    for point in points:
        groups.setdefault(key(point), []).append(point)
    return list(groups.values())


def _run_ideal(
    points: list[Point], ledger: Ledger, workers: int | None, dask: Cluster | None
) -> None:
    points = [point for point in points if ledger.next_draw(point) is not None]
    if not points:
        return
    if workers is None:
        symbols = sum(point.most_symbols for point in points)
        workers = local_cores() if symbols >= _WORTH_A_POOL else 1
    files = {point.channel_file for point in points if point.channel_file}
    with closing(in_order(_ideal_tasks(points, ledger), workers, dask, files)) as results:
        for outputs in results:
            for _, draw in groupby(outputs, lambda output: output.draw):
                ledger.commit(list(draw))


def _ideal_tasks(
    points: list[Point], ledger: Ledger
) -> Iterator[Callable[[], list[DrawOutput]] | None]:
    """Made one at a time, so that each leaves out the points that have ended by then."""
    watched = any(watcher.wants_symbols for watcher in ledger.watchers)
    serial = [point for point in points if SCHEDULER.find(point.campaign.scheduler).uses_history]
    while needs := {point: n for point in serial if (n := ledger.next_draw(point)) is not None}:
        for point, first in needs.items():
            draws = range(first, min(first + _SERIAL_DRAWS, point.campaign.draws))
            history = ledger.history(point)
            yield partial(draws_in_order, point, draws, history, ledger.plan.showcase, watched)
        yield None  # the next draws need the history that these leave
    for family in _grouped([p for p in points if p not in serial], lambda point: point.family):
        first = min(ledger.next_draw(point) or 0 for point in family)
        for draw in range(first, family[0].campaign.draws):
            needs = {point: n for point in family if (n := ledger.next_draw(point)) is not None}
            if not needs:
                break
            if due := [point for point, needed in needs.items() if needed <= draw]:
                yield partial(ideal_draws, due, draw, ledger.plan.showcase, watched)
