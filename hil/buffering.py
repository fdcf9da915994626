"""How a stream is cut into blocks and queued, and the delay that this puts in a loop."""

import math
from dataclasses import dataclass, replace
from typing import Self

from hil.lab import Lab
from hil.radios.driver import KERNEL_BUFFERS

EASY_BLOCK_S = 0.025  # long enough for any host to keep the kernel's queue full

_LOOP_DEPTH = 3
_BLOCK_STEP = 256  # samples
_RECEIVE_QUEUE_S = 0.1
_MOST_BUFFERS = 64


def block_samples(sample_rate_hz: float) -> int:
    """For a stream that is in no hurry."""
    return 1 << int(EASY_BLOCK_S * sample_rate_hz).bit_length()


def buffers_share_s(age_s: float) -> float:
    """What blocks and queues may take of a loop's age. The rest is for the hosts' work.

    Both grow with the age, so raising it cures late bursts as well as underflows.

    >>> [round(1e3 * buffers_share_s(age_s)) for age_s in (0.015, 0.03, 0.06)]
    [10, 20, 35]
    """
    return age_s / 2 + min(age_s / 6, 0.005)


@dataclass(frozen=True)
class Buffering:
    block: int  # transmit samples
    depth: int  # blocks in the kernel's transmit queue
    sample_rate_hz: float
    link_share: float = 1.0  # of its own length, that a received block takes to cross its link

    @classmethod
    def of(cls, lab: Lab, within_s: float | None = None) -> Self:
        """The lab's settings. Those that it leaves open are chosen to close a loop `within_s`."""
        rate_hz, given = lab.tx.sample_rate_hz, lab.stream
        depth = given.queue_blocks or (KERNEL_BUFFERS if within_s is None else _LOOP_DEPTH)
        easy = cls(given.block_samples or block_samples(rate_hz), depth, rate_hz, _link_share(lab))
        if given.block_samples or within_s is None or easy.shortest_age_s <= within_s:
            return easy
        steps = math.floor(easy.block * within_s / easy.shortest_age_s / _BLOCK_STEP)
        return replace(easy, block=_BLOCK_STEP * max(steps, 1))

    @property
    def block_s(self) -> float:
        return self.block / self.sample_rate_hz

    @property
    def shortest_age_s(self) -> float:
        """From a sample on the air to the first that can depend on it, if hosts take no time.

        The one waits for its block to fill and to cross the link. The other may be the last of
        its own block, which is handed over behind a full queue.
        """
        return (1 + self.link_share + self.depth + 1) * self.block_s

    @property
    def notice(self) -> int:
        """How long before a signal is handed over a node must be told, if the queue is short."""
        return max(0, KERNEL_BUFFERS * block_samples(self.sample_rate_hz) - self.depth * self.block)

    @property
    def longest_wait(self) -> int:
        """The most samples for which that node then listens before the signal comes."""
        return self.notice + (self.depth + 3) * self.block

    def receive_block(self, sample_rate_hz: float) -> int:
        """As long as a transmit block, at a receiver's rate."""
        return int(self.block_s * sample_rate_hz) // 4 * 4

    @property
    def receive_depth(self) -> int:
        """A receiver's queue adds no delay until it is needed, so it may as well be deep."""
        return min(max(math.ceil(_RECEIVE_QUEUE_S / self.block_s), KERNEL_BUFFERS), _MOST_BUFFERS)


def _link_share(lab: Lab) -> float:
    link_hz = lab.tx.max_stream_rate_hz
    if lab.kind == "emulated":
        link_hz = min(link_hz, lab.emulation.usb_rate_hz)
    shares = []
    for spec in lab.receivers:
        rate_hz = lab.receive_rate_hz(spec)
        spare_hz = link_hz - lab.transmits(spec) * lab.tx.stream_rate_hz
        shares.append(rate_hz / max(spare_hz, rate_hz))
    return max(shares)
