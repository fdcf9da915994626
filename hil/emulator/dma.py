"""A board's buffers in time: what the DAC is playing, and which blocks the ADC has filled."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hil.dsp.converters import Words

_HISTORY_S = 4.0  # of a stream, kept for captures that have not been read yet


@dataclass(eq=False)
class Playback:
    """A transmit buffer. Sample i plays at origin + i / rate."""

    ports: list[int]
    length: int
    cyclic: bool
    rate_hz: float  # true, with the crystal's error
    origin: float = math.inf  # until it has started
    pushed: int = 0  # blocks
    blocks: dict[int, Words] = field(default_factory=dict)  # the silent ones are left out
    cache: dict[Any, Any] = field(default_factory=dict)  # for the air
    shut_in: bool = False  # the gate closed behind its first pass, so it cannot repeat
    lag_samples: float = 0.0  # behind `origin`, on a board that follows another's pulse
    link_free_at: float = 0.0

    @property
    def repeats(self) -> bool:
        return self.cyclic and not self.shut_in

    @property
    def end(self) -> float:
        """When the converter runs dry."""
        return math.inf if self.repeats else self.origin + self.pushed * self.length / self.rate_hz

    def append(self, words: Words) -> None:
        if words.any():
            self.blocks[self.pushed] = words
        self.pushed += 1
        self.blocks.pop(self.pushed - 8 - int(_HISTORY_S * self.rate_hz / self.length), None)

    def played(self, port: int, moment: float, count: int) -> Words:
        """One port's words (count, 2), from that moment on."""
        if port in self.ports and math.isfinite(self.origin):
            first = round((moment - self.origin) * self.rate_hz)
            if self.repeats and self.blocks:
                words = self.blocks[0].take(range(first, first + count), axis=0, mode="wrap")
                return words[:, self.ports.index(port)]
            if (span := self.span(first, count)) is not None:
                return span[:, self.ports.index(port)]
        return np.zeros((count, 2), dtype=np.int16)

    def span(self, first: int, count: int) -> Words | None:
        """Samples of a stream, or None if they are all silent."""
        words = None
        for index in range(first // self.length, (first + count - 1) // self.length + 1):
            if (block := self.blocks.get(index)) is not None:
                if words is None:
                    words = np.zeros((count, *block.shape[1:]), dtype=np.int16)
                offset = index * self.length - first
                low, high = max(0, offset), min(count, offset + self.length)
                words[low:high] = block[low - offset : high - offset]
        return words


@dataclass(eq=False)
class Recording:
    """A receive buffer. When the kernel's blocks are all full, new samples are lost."""

    ports: list[int]
    length: int
    capacity: int
    rate_hz: float
    next_start: float  # of the block being filled
    full: deque[tuple[float, Any]] = field(default_factory=deque)  # (start, the air at the time)
    reads: int = 0
    link_free_at: float = 0.0

    @property
    def next_end(self) -> float:
        return self.next_start + self.length / self.rate_hz

    @property
    def nearly_full_at(self) -> float:
        """When the last free block will be half full, unless one is read."""
        return self.next_start + (self.capacity - len(self.full) - 0.5) * self.length / self.rate_hz

    def advance(self, now: float, air: Callable[[], Any]) -> bool:
        """Fill the blocks that have ended by `now`. True if samples are being dropped."""
        while len(self.full) < self.capacity and self.next_end <= now:
            self.full.append((self.next_start, air()))
            self.next_start = self.next_end
        if len(self.full) < self.capacity:
            return False
        self.next_start += math.ceil((now - self.next_start) * self.rate_hz) / self.rate_hz
        return True
