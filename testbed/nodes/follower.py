"""A node's side of continuous mode: every burst of an unbroken stream, in bounded memory."""

import threading
import time
from collections.abc import Sequence
from contextlib import closing

import numpy as np
from msgspec.structs import replace

from hil.numeric import Complex
from hil.radios.protocol import Capture, Receives
from hil.usage import memory_mb
from testbed.nodes.decode import decode_locked, to_baseband
from testbed.nodes.messages import Follow, Followed
from testbed.phy.acquisition import SEARCH_MARGIN, Baseband, Lock, find_bursts
from testbed.phy.burst import unwrap_number
from testbed.phy.faint import find_faint_burst
from testbed.plugins import Plugin

_FAINT_TRIES = 12  # so that a search of silence takes less time than the silence
_MOST_DUE = 256


class Follower:
    def __init__(
        self,
        radio: Receives,
        request: Follow,
        sample_rate_hz: float,
        block: int,
        plugins: Sequence[Plugin] = (),
    ) -> None:
        self._plugins = plugins
        self._radio, self._request, self._block = radio, request, block
        self._rate = sample_rate_hz / request.order.air.chip_rate_hz
        self._totals = Followed()
        self._failure: Exception | None = None
        self._next = 0  # no burst before this one can still come
        self._unheard = 0  # bursts' lengths since the last one
        self._after_gap = False  # with no burst counted since
        self._last_read: int | None = None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def totals(self) -> Followed:
        if self._failure:
            raise self._failure
        return replace(self._totals, memory_mb=memory_mb())

    def stop(self) -> None:
        self._stop.set()
        self._thread.join()

    def _run(self) -> None:
        pending: Complex = np.zeros(0, dtype=np.complex64)
        began = time.thread_time()
        try:
            with closing(self._radio.stream(self._block)) as captures:
                for capture in captures:
                    if self._stop.is_set():
                        return
                    # A burst that is joined across a gap would count as errors, not as lost.
                    kept = pending[:0] if capture.after_gap else pending
                    self._after_gap |= capture.after_gap
                    pending = self._consume(np.concatenate([kept, capture.samples]), capture)
                    self._totals = replace(
                        self._totals,
                        overflows=self._totals.overflows + capture.overflow,
                        air_s=self._totals.air_s + len(capture.words) / capture.sample_rate_hz,
                        busy_s=time.thread_time() - began,
                    )
        except Exception as error:
            self._failure = error

    def _consume(self, samples: Complex, capture: Capture) -> Complex:
        """Decode the bursts in `samples`, and return what is too short to search yet."""
        order = self._request.order
        layout = order.layout
        burst, margin = int(layout.length * self._rate), int(SEARCH_MARGIN / 2 * self._rate)
        window = 2 * burst  # holds one whole burst, never two
        while len(samples) >= window:
            searched = samples[: window - margin]
            baseband = to_baseband(searched, capture.sample_rate_hz, capture.lo_hz, order.air)
            if lock := self._find(baseband):
                self._count(baseband, lock)
                samples = samples[int(lock.start) + burst - margin :]
            else:
                self._unheard += 1
                samples = samples[burst - 2 * margin :]
        return samples

    def _find(self, baseband: Baseband) -> Lock | None:
        order = self._request.order
        search = baseband, order.layout.preamble, order.content.slot, order.layout.length
        left = range(order.number + self._next, order.number + self._request.bursts)
        due = left[: self._unheard + 2]
        if lock := next(find_bursts(*search), None):
            # A number in a fade can be misread. A jump ahead would hide every burst up to it, so
            # one is believed only after a gap, or if it follows on from the number read before.
            number, before = unwrap_number(lock.number, near=left.start), self._last_read
            self._last_read = number
            if number in due or self._after_gap or number - 1 == before:
                return lock
        return find_faint_burst(*search, due[-_MOST_DUE:], _FAINT_TRIES) if due else None

    def _count(self, baseband: Baseband, lock: Lock) -> None:
        order = self._request.order
        index = unwrap_number(lock.number, near=order.number + self._next) - order.number
        if not self._next <= index < self._request.bursts:
            return
        self._next, self._unheard, self._after_gap = index + 1, 0, False
        content = replace(order.content, draw=order.content.draw + index)
        own = replace(order, content=content)
        tally = decode_locked(baseband, own, lock, show=False, plugins=self._plugins).tally
        assert tally is not None
        self._totals += Followed.of(tally)
