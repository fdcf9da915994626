"""Progress: a bar on a terminal, plain lines in a log, and in a notebook HTML with no widget."""

import math
import sys
import time
from contextlib import AbstractContextManager
from datetime import timedelta
from html import escape
from typing import Self

from rich import progress
from rich.console import Console

from testbed.api.printing import say, say_event
from testbed.campaign.ledger import Watcher
from testbed.campaign.store.records import Event

_REDRAW_EVERY_S = 0.2
_LOG_EVERY_S = 10


def progress_display(title: str) -> AbstractContextManager[Watcher]:
    """For wherever this program runs: a notebook, a terminal or a log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return NotebookProgress(title) if hasattr(shell, "kernel") else ProgressDisplay()


class NotebookProgress(Watcher):
    def __init__(self, title: str) -> None:
        self._title, self._events = title, list[str]()
        self._done = self._total = 0
        self._start: tuple[float, int] | None = None  # earlier draws say nothing of speed
        self._drawn_at = -math.inf

    def __enter__(self) -> Self:
        from IPython.display import display

        self._display = display(self._content(""), raw=True, display_id=True)
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self._draw(", stopped; the same call resumes the run" if kind and self._start else "")

    def progress(self, done: int, total: int) -> None:
        now, self._done, self._total = time.monotonic(), done, total
        began, before = self._start = self._start or (now, done)
        if now - self._drawn_at > _REDRAW_EVERY_S:
            left_s = (now - began) * (total - done) / max(done - before, 1)
            self._draw(f", ETA {timedelta(seconds=round(left_s))}" if done > before else "")

    def event(self, event: Event) -> None:
        self._events.append(f"{event.kind}: {event.text}")
        self._draw("")

    def _draw(self, remark: str) -> None:
        self._drawn_at = time.monotonic()
        self._display.update(self._content(remark), raw=True)

    def _content(self, remark: str) -> dict[str, str]:
        count = f"{self._done}/{self._total} draws{remark}"
        bar = f'<progress value="{self._done}" max="{self._total or 1}"></progress> {count}'
        lines = escape(self._title), bar, *map(escape, self._events)
        return {
            "text/html": f'<div class="tex2jax_ignore mathjax_ignore">{"<br>".join(lines)}</div>',
            "text/plain": "\n".join([self._title, count, *self._events]),
        }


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
