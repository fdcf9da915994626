"""A node's part in timing a loop: it streams until it hears a pulse, and says so at once."""

from contextlib import closing
from itertools import islice
from typing import Annotated

import numpy as np
from msgspec import Meta

from hil.link.wire import Message
from hil.radios.protocol import Receives
from testbed.nodes.messages import Request, Samples

_STRETCH = 128  # samples over which power is measured
_LOUDER = 3  # than the first block, in power


class AwaitPulse(Request, frozen=True):
    block: Samples
    depth: Annotated[int, Meta(ge=2, le=64)]
    most_blocks: Annotated[int, Meta(ge=1, le=4096)]


class PulseHeard(Message, frozen=True):
    in_time: bool  # it came, and no sample was lost before it


def await_pulse(radio: Receives, request: AwaitPulse) -> PulseHeard:
    quiet = None
    with closing(radio.stream(request.block, request.depth)) as captures:
        for capture in islice(captures, request.most_blocks):
            if capture.overflow:
                break
            stretches = capture.samples[len(capture.words) % _STRETCH :].reshape(-1, _STRETCH)
            powers = stretches.var(axis=1)
            quiet = np.median(powers) if quiet is None else quiet
            if (powers > _LOUDER * quiet).any():
                return PulseHeard(in_time=True)
    return PulseHeard(in_time=False)
