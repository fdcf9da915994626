"""What a controller and a node say to each other in a tracked stream."""

from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from hil.link.wire import Message
from testbed.coding.repeats import Attempt
from testbed.coding.transport import TransportBlock
from testbed.nodes.messages import Air, Content, Natural, Outcome, Request
from testbed.phy.qam import Modulation
from testbed.tracking.burst import TrackedFormat
from testbed.tracking.reception import Measurement

Small = Annotated[int, Meta(ge=0, le=4096)]


class Track(Request, frozen=True):
    """Find the stream, and report every burst of it, until another request comes."""

    air: Air
    layout: TrackedFormat
    first: Natural  # the number of its first burst
    block: Annotated[int, Meta(ge=4, le=1 << 22)]  # samples that the radio hands over at a time
    depth: Annotated[int, Meta(ge=1, le=64)]  # blocks that may wait in it
    snr: Annotated[float, Meta(gt=0)] | None = None  # add noise until the pilots have this SNR
    send_chips: bool = False  # with each report, as its payload
    in_real_time: bool = False


class Share(Struct, frozen=True):
    """One user's part in a burst."""

    content: Content
    served: Small  # users in all
    place: Small  # its own among them, which gives its pilots
    lane: Small = 0  # a file's pieces are repeated in the lane that they first took
    show: bool = False


def content_of(
    layout: TrackedFormat,
    modulation: Modulation,
    modulo: bool,
    seeds: tuple[int, int, int],
    blocks: tuple[TransportBlock, ...] | None,
    attempts: tuple[Attempt, ...] | None = None,
) -> Content:
    """Every cell holds data. `seeds` are the campaign's, the burst's and the user's."""
    cells = b"\xff" * -(-layout.grid.cells // 8)
    form = layout.grid, layout.frames, modulation, modulo
    return Content(*form, "otfs", cells, *seeds, blocks, attempts)


class Grant(Message, frozen=True):
    """Every node gets one for every burst, before the burst goes."""

    number: Natural
    share: Share | None = None


class Pilot(Struct, frozen=True):
    """A `Measurement`, to send."""

    taps: bytes
    noise: Annotated[float, Meta(gt=0)]
    tap_noise: Annotated[float, Meta(gt=0)]

    def measurement(self, antennas: int) -> Measurement:
        taps = np.frombuffer(self.taps, dtype=np.complex64).reshape(-1, antennas)
        return Measurement(taps, self.noise, self.tap_noise)


class Report(Message, frozen=True):
    """Of one burst. A node that is locked sends one for each, heard or not."""

    number: Natural
    pilot: Pilot | None = None
    outcome: Outcome | None = None  # if it had a share
    fresh: bool = False  # the node has just locked
    last: bool = False  # it has lost the stream, and needs a beacon
    clipped: bool = False
    overflows: int = 0  # since `Track`, as are the next
    busy_s: float = 0.0
    memory_mb: float = 0.0
