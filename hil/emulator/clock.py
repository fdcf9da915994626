"""The emulated world's time: the wall clock's, or one that waits for the clients of streams."""

import math
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_REASSURE_EVERY_S = 0.025  # half the shortest time-out that a lab can give a radio


class Clock:
    """Runs with the wall clock, but stands still while the emulator computes samples.

    A slow client therefore overflows and underflows as it would on a bench, and a slow emulator
    is never blamed on the client.
    """

    waits = False

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._origin = time.monotonic()
        self._pauses = 0
        self._paused_at = 0.0

    def now(self) -> float:
        with self._lock:
            return (self._paused_at if self._pauses else time.monotonic()) - self._origin

    def sleep_until(
        self, moment: float, holder: Hashable = None, reassure: Callable[[], None] = lambda: None
    ) -> None:
        """Only a `WaitingClock` needs more than the moment."""
        while (left := moment - self.now()) > 0:
            time.sleep(max(left, 0.0002))

    def hold(self, holder: Hashable, moment: float, patience_s: float) -> None:
        """The wall clock waits for nobody."""

    def release(self, holder: Hashable) -> None:
        """So it has nothing to release."""

    @contextmanager
    def paused(self) -> Iterator[None]:
        with self._lock:
            if not self._pauses:
                self._paused_at = time.monotonic()
            self._pauses += 1
        try:
            yield
        finally:
            with self._lock:
                self._pauses -= 1
                if not self._pauses:
                    self._origin += time.monotonic() - self._paused_at


@dataclass(frozen=True)
class _Mark:
    """Time may not pass `moment` until the wall clock reads `lapses_at`."""

    moment: float
    lapses_at: float = math.inf
    reached: threading.Event | None = None  # if a thread is asleep until then


class WaitingClock(Clock):
    """Never passes a moment at which it is held, so no client is ever too slow.

    Short of that, it leaps to wherever a thread is asleep, and otherwise runs with the wall clock.
    """

    waits = True

    def __init__(self) -> None:
        super().__init__()
        self._marks: dict[Hashable, _Mark] = {}
        self._now, self._looked_at = 0.0, time.monotonic()

    def now(self) -> float:
        with self._lock:
            return self._advance()

    def sleep_until(
        self, moment: float, holder: Hashable = None, reassure: Callable[[], None] = lambda: None
    ) -> None:
        """A `holder` wakes with the clock held at `moment`. `reassure` is called while it waits."""
        key, reached = holder or object(), threading.Event()
        self._mark(key, _Mark(moment, reached=reached))
        while not reached.wait(_REASSURE_EVERY_S):
            reassure()
            self.now()  # a hold may have lapsed
        if holder is None:
            self.release(key)

    def hold(self, holder: Hashable, moment: float, patience_s: float) -> None:
        """Stop at `moment` for the holder to come back, but only for that long on the wall."""
        self._mark(holder, _Mark(moment, time.monotonic() + patience_s))

    def release(self, holder: Hashable) -> None:
        self._mark(holder, None)

    def _mark(self, holder: Hashable, mark: _Mark | None) -> None:
        with self._lock:
            self._advance()
            self._marks.pop(holder, None)
            if mark:
                self._marks[holder] = mark
            self._advance()

    def _advance(self) -> float:
        wall, limit = time.monotonic(), math.inf
        wanted, self._looked_at = self._now + wall - self._looked_at, wall
        for mark in self._marks.values():
            if mark.lapses_at > wall:
                limit = min(limit, mark.moment)
            if mark.reached:
                wanted = math.inf
        self._now = max(self._now, min(wanted, limit))
        for mark in self._marks.values():
            if mark.reached and mark.moment <= self._now:
                mark.reached.set()
        return self._now
