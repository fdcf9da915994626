"""Gapless transmission, in which the count of samples sent serves as a clock."""

import gc
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Self

import numpy as np

from hil.buffering import Buffering
from hil.buffering import block_samples as block_samples
from hil.dsp.converters import Words
from hil.errors import EquipmentError
from hil.radios.driver import KERNEL_BUFFERS
from hil.radios.protocol import Transmits

_FILLING_QUEUES = 2.5  # lengths of the kernel's queue, by when a tight link has filled it
_TURNS_A_BLOCK = 10  # at Python's lock. A feeder needs several, and by default waits 5 ms for each
_OBJECTS_A_COLLECTION = 700


class UnderflowError(EquipmentError):
    """A radio ran dry, so sample counts and the offsets between radios no longer hold."""


@contextmanager
def short_pauses(block_s: float) -> Iterator[None]:
    """Keep Python from holding up a feeder for as long as a block lasts.

    Its collector stops every thread, for 0.1 s if it goes through all the modules. So it is shown
    only new objects, a few at a time.
    """
    turn_s, thresholds = sys.getswitchinterval(), gc.get_threshold()
    sys.setswitchinterval(min(turn_s, block_s / _TURNS_A_BLOCK))
    gc.freeze()
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        gc.unfreeze()
        sys.setswitchinterval(turn_s)


@dataclass(frozen=True, eq=False)
class _Item:
    words: Sequence[Words]  # for each radio
    start: int
    end: float  # infinite for a loop


class Stream:
    """Feeds every radio from its own thread: silence, with signals at chosen positions.

    Positions count the first radio's samples. `offsets` holds how many more each of the others
    has sent at the same instant.

    Where `clock_waits`, time passes only as the radios are fed. They are then fed as fast as
    possible towards a position that is waited for or held at, and otherwise at the wall's pace.
    """

    def __init__(
        self,
        radios: dict[str, Transmits],
        ports: Sequence[int],
        sample_rate_hz: float,
        buffering: Buffering | None = None,
        clock_waits: bool = False,
    ) -> None:
        self._radios = radios
        easy_block = block_samples(sample_rate_hz)
        self.buffering = buffering or Buffering(easy_block, KERNEL_BUFFERS, sample_rate_hz)
        self.block, self.clock_waits = self.buffering.block, clock_waits
        self._widest_start = max(self.block, easy_block)
        self._hold: int | None = None
        self._wanted = 0  # with no hold, the position to feed up to
        self._idle_until = 0.0  # on the wall clock, when that next moves on by itself
        self.offsets = [0] * len(radios)
        self.underflows = 0
        self._silence = [np.zeros((self.block, count, 2), dtype=np.int16) for count in ports]
        self._taken = [0] * len(radios)  # samples that each feeder has taken on
        self._items: list[_Item] = []
        self._changed = threading.Condition()
        self._failure: BaseException | None = None
        self._running = True
        self._threads = [
            threading.Thread(target=self._feed, args=(index, radio), daemon=True)
            for index, radio in enumerate(radios.values())
        ]

    def __enter__(self) -> Self:
        self._tuning = ExitStack()
        if not self.clock_waits:
            self._tuning.enter_context(short_pauses(self.buffering.block_s))
        try:
            for radio in self._radios.values():
                radio.open_stream(self.block, self.buffering.depth)
            for thread in self._threads:
                thread.start()
            self.wait_for(math.ceil(_FILLING_QUEUES * self.buffering.depth) * self.block)
            if self.horizon - min(self.positions) > self._widest_start:
                # Their offsets could then be measured a whole period of the test signal wrong.
                raise UnderflowError(f"{', '.join(self._radios)}: did not start streaming together")
            for radio in self._radios.values():
                radio.underflowed()  # the converters ran dry before the first block came
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._tuning.close()
        with self._changed:
            self._running = False
            self._changed.notify_all()
        for thread, radio in reversed([*zip(self._threads, self._radios.values(), strict=True)]):
            if thread.ident:
                thread.join()
            radio.stop()

    @property
    def positions(self) -> list[int]:
        """Up to where each radio has been handed its samples."""
        return [taken - offset for taken, offset in zip(self._taken, self.offsets, strict=True)]

    @property
    def horizon(self) -> int:
        """The first position that can still be changed."""
        return max(self.positions)

    @property
    def latency(self) -> int:
        """The most samples between a position being handed to the radios and being sent."""
        return (self.buffering.depth + 2) * self.block

    def send_at(self, words: Sequence[Words], start: int) -> bool:
        """Send once from `start`. False if that is already too late."""
        with self._changed:
            if start < self.horizon:
                return False
            sent = min(self.positions)
            unsent = [item for item in self._items if sent < item.end <= start]
            self._items = [*unsent, _Item(words, start, start + len(words[0]))]
        return True

    def hold_at(self, position: int | None) -> int:
        """Promise that the next signal starts there. Returns it, or the horizon if that is later.

        A clock that waits stands still before it, until the hold is moved on or is None. No other
        clock does, so `send_at` may still be too late.
        """
        with self._changed:
            held = max(position or 0, self.horizon)
            self._hold = held if self.clock_waits and position is not None else None
            self._changed.notify_all()
        return held

    def loop(self, words: Sequence[Words]) -> None:
        """Repeat until something else is sent. Returns once it is on the air."""
        with self._changed:
            start = self.hold_at(None)
            self._items = [_Item(words, start, np.inf)]
        self.wait_for(start + self.latency)

    def hush(self) -> None:
        with self._changed:
            self._items = []

    def wait_for(self, position: int) -> None:
        """Return once the radios have all that comes before `position`, or before the hold."""
        with self._changed:
            if self._hold is not None:
                position = min(position, self._hold - self.block + 1)
            self._wanted = max(self._wanted, position)
            self._changed.notify_all()
            self._wait(lambda: min(self.positions) >= position)
            self._idle_until = time.monotonic() + self.buffering.block_s

    def check(self) -> None:
        """Raise if there has been a gap since the last check."""
        self._wait(lambda: True)
        if dry := [name for name, radio in self._radios.items() if radio.underflowed()]:
            self.underflows += 1
            raise UnderflowError(
                f"{', '.join(dry)}: the transmit stream ran dry; close other programs, raise "
                "stream.queue_blocks (or a tracked link's csi_age), lower the sample rate, or give "
                "each radio its own USB controller"
            )

    def _wait(self, done: Callable[[], bool]) -> None:
        with self._changed:
            # A feeder that is stuck fails with the radio's own timeout.
            self._changed.wait_for(lambda: self._failure is not None or done())
        if self._failure:
            raise self._failure

    def _feed(self, index: int, radio: Transmits) -> None:
        try:
            while True:
                with self._changed:
                    if not self._await_turn(index):
                        return
                    position, items = self.positions[index], self._items
                    self._taken[index] += self.block
                    self._changed.notify_all()
                radio.push(self._assemble(index, position, items))
        except Exception as error:
            with self._changed:
                self._failure = error
                self._changed.notify_all()
        finally:
            radio.stop()  # or a clock that waits would keep the other feeders waiting

    def _await_turn(self, index: int) -> bool:
        """Until this feeder may take its next block. False if the stream has ended."""
        while self._running and self.clock_waits:
            position, idle_s = self.positions[index], self._idle_until - time.monotonic()
            if self._hold is not None:
                if position + self.block <= self._hold:
                    break
                self._changed.wait()
            elif position < self._wanted:
                break
            elif idle_s > 0:
                self._changed.wait(idle_s)
            else:
                self._wanted = max(self._wanted, min(self.positions)) + self.block
                self._idle_until = time.monotonic() + self.buffering.block_s
                self._changed.notify_all()
        return self._running

    def _assemble(self, index: int, position: int, items: list[_Item]) -> Words:
        block = silence = self._silence[index]
        for item in items:
            words = item.words[index]
            at, end = max(position, item.start), int(min(position + self.block, item.end))
            if at < end and block is silence:
                block = silence.copy()
            while at < end:  # more than once only where a loop starts again
                offset = (at - item.start) % len(words)
                piece = words[offset : offset + end - at]
                block[at - position : at - position + len(piece)] = piece
                at += len(piece)
        return block
