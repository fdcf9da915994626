"""Progress: a bar on a terminal, and plain lines in a log."""

import sys
import time
from datetime import timedelta
from typing import Self

from rich import progress
from rich.console import Console

from testbed.campaign.ledger import Watcher
from testbed.campaign.store.records import Event
from testbed.cli.console import say, say_event

_LOG_EVERY_S = 10


class ProgressDisplay(Watcher):
    def __init__(self) -> None:
        self._bar = progress.Progress(
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TextColumn("draws, ETA"),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            disable=not sys.stderr.isatty(),
        )
        self._task = self._bar.add_task("", total=None)
        self._logged_at = time.monotonic()

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def progress(self, done: int, total: int) -> None:
        if self._bar.tasks[0].total is None:  # draws from before a resumption say nothing of speed
            self._bar.reset(self._task, total=total, completed=done)
        self._bar.update(self._task, total=total, completed=done)
        if self._bar.disable and time.monotonic() - self._logged_at > _LOG_EVERY_S:
            self._logged_at = time.monotonic()
            left_s = self._bar.tasks[0].time_remaining
            eta = f", ETA {timedelta(seconds=left_s)}" if left_s is not None else ""
            say(f"{done}/{total} draws{eta}", aside=True)

    def event(self, event: Event) -> None:
        say_event(event.kind, event.text)
