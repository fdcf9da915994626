"""Gapless transmission, in which the count of samples sent serves as a clock."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hil.dsp.converters import Words
from hil.errors import EquipmentError
from hil.radios.driver import KERNEL_BUFFERS
from hil.radios.protocol import Transmits

_BLOCK_S = 0.025  # at least; long enough for the host to keep the kernel's queue full
_FILLING_BLOCKS = 10  # by when a link with little to spare has filled that queue


class UnderflowError(EquipmentError):
    """A radio ran dry, so sample counts and the offsets between radios no longer hold."""


def block_samples(sample_rate_hz: float) -> int:
    return 1 << int(_BLOCK_S * sample_rate_hz).bit_length()


@dataclass(frozen=True, eq=False)
class _Item:
    words: Sequence[Words]  # for each radio
    start: int
    end: float  # infinite for a loop


class Stream:
    """Feeds every radio from its own thread: silence, with signals at chosen positions.

    Positions count the first radio's samples. `offsets` holds how many more each of the others
    has sent at the same instant.
    """

    def __init__(
        self, radios: dict[str, Transmits], ports: Sequence[int], sample_rate_hz: float
    ) -> None:
        self._radios = radios
        self.block = block_samples(sample_rate_hz)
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
        for thread in self._threads:
            thread.start()
        try:
            self.wait_for(_FILLING_BLOCKS * self.block)
            if self.horizon - min(self._positions()) > self.block:
                # Their offsets could then be measured a whole period of the test signal wrong.
                raise UnderflowError(f"{', '.join(self._radios)}: did not start streaming together")
            for radio in self._radios.values():
                radio.underflowed()  # the converters ran dry before the first block came
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._running = False
        for thread, radio in zip(self._threads, self._radios.values(), strict=True):
            thread.join()
            radio.stop()

    @property
    def horizon(self) -> int:
        """The first position that can still be changed."""
        return max(self._positions())

    @property
    def latency(self) -> int:
        """The most samples between a position being handed to the radios and being sent."""
        return (KERNEL_BUFFERS + 2) * self.block

    def send_at(self, words: Sequence[Words], start: int) -> bool:
        """Send once from `start`. False if that is already too late."""
        with self._changed:
            if start < self.horizon:
                return False
            sent = min(self._positions())
            unsent = [item for item in self._items if sent < item.end <= start]
            self._items = [*unsent, _Item(words, start, start + len(words[0]))]
        return True

    def loop(self, words: Sequence[Words]) -> None:
        """Repeat until something else is sent. Returns once it is on the air."""
        with self._changed:
            start = self.horizon
            self._items = [_Item(words, start, np.inf)]
        self.wait_for(start + self.latency)

    def hush(self) -> None:
        with self._changed:
            self._items = []

    def wait_for(self, position: int) -> None:
        """Return once everything before `position` has been handed to the radios."""
        self._wait(lambda: min(self._positions()) >= position)

    def check(self) -> None:
        """Raise if there has been a gap since the last check."""
        self._wait(lambda: True)
        if dry := [name for name, radio in self._radios.items() if radio.underflowed()]:
            self.underflows += 1
            raise UnderflowError(
                f"{', '.join(dry)}: the transmit stream ran dry; lower the sample rate, or give "
                "each radio its own USB controller"
            )

    def _positions(self) -> list[int]:
        return [taken - offset for taken, offset in zip(self._taken, self.offsets, strict=True)]

    def _wait(self, done: Callable[[], bool]) -> None:
        with self._changed:
            # A feeder that is stuck fails with the radio's own timeout.
            self._changed.wait_for(lambda: self._failure is not None or done())
        if self._failure:
            raise self._failure

    def _feed(self, index: int, radio: Transmits) -> None:
        try:
            while self._running:
                with self._changed:
                    position, items = self._positions()[index], self._items
                    self._taken[index] += self.block
                    self._changed.notify_all()
                radio.push(self._assemble(index, position, items))
        except Exception as error:
            with self._changed:
                self._failure = error
                self._changed.notify_all()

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
