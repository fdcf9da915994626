"""The work of a tracked link against its air time, for 4 walkers on the Pluto array's 8 antennas.

A stream is run once in the ideal lab. Each side then goes through its own part of it alone, as on
a core of its own: from messages to converter words and back, with no sockets or drivers.
"""

import time
from collections import deque
from collections.abc import Generator, Iterator
from typing import Any, cast

import numpy as np

from benchmarks.figures import Figure
from calibration.apply import corrected_shaper
from calibration.record import Calibration, Element
from hil.dsp.converters import pack
from hil.dsp.shaping import shape
from hil.link import wire
from hil.numeric import Real, turn
from hil.radios.protocol import Capture
from testbed.campaign.draw.tracked import Answer, TrackedBurst, TrackedTransmitter, warm_up
from testbed.campaign.ideal.tracked import IdealStream
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.plan.point import Point
from testbed.nodes.messages import Air
from testbed.nodes.reports import Grant, Report, Track
from testbed.nodes.tracker import Tracker

_BITS, _BURSTS = 12, 600
_CALIBRATION = Calibration(elements=tuple(Element(phase_deg=20 * n) for n in range(8)))
_WALKERS = {
    "antennas": 8,
    "users": 4,
    "csi": "tracked",
    "snr_db": 25,
    "code": {"rate": "auto"},
    "channel": {"profile": "cdl-c", "speed": "3 km/h", "max_correlation": 1},
    "record": "all",
}


def against_air_time(bursts: int = _BURSTS) -> Iterator[Figure]:
    [point] = load_plan(_WALKERS, "emulated-pluto-array").points
    indices = range(warm_up(point) + bursts)
    burst_s = point.tracked_layout.length / point.lab.chip_rate_hz
    answers = list(TrackedTransmitter(point, 0).stream(indices, IdealStream(point, 0)))
    for name, side, most in ("controller", controller_s, 0.5), ("node", node_s, 0.4):
        seconds = side(point, answers)[-bursts:]
        work, note = seconds / burst_s, f"{1e3 * seconds.mean():.2f} ms"
        yield Figure(f"A tracked {name}'s work / air time", float(work.mean()), most, note=note)
        yield Figure(f"A tracked {name}, 99th percentile", float(np.quantile(work, 0.99)), 1)


def controller_s(point: Point, answers: list[Answer]) -> Real:
    """The processor time for each burst."""
    transmitter, medium = TrackedTransmitter(point, 0), _Replayed(point, answers)
    transmitter.rehearse(every_code=True)
    deque(transmitter.stream(range(len(answers) // point.users), medium), maxlen=0)
    return np.diff(medium.clock)


def node_s(point: Point, answers: list[Answer]) -> Real:
    """The same for the user who is served most often."""
    each = (answers[user :: point.users] for user in range(point.users))
    own = max(each, key=lambda own: sum(one.user in one.burst.shares for one in own))
    lab, layout, buffering = point.lab, point.tracked_layout, point.buffering
    assert buffering is not None
    air = Air(lab.carrier_hz, lab.chip_rate_hz, lab.max_offset_hz)
    request = Track("", air, layout, 0, buffering.block, 4, in_real_time=True)
    around = cast(Any, _Surroundings(point, own))
    Tracker(around, request, automatic_gain=False, patience_s=1)(around)
    if around.decoded < 0.8 * sum(one.user in one.burst.shares for one in own):
        raise SystemExit("the node lost the benchmark's stream")
    return np.asarray(np.diff(around.clock))


class _Replayed:
    """A medium that gives the reports that the stream once had."""

    def __init__(self, point: Point, answers: list[Answer]) -> None:
        self._users, self._sent = point.users, deque[TrackedBurst]()
        self._reports = deque(wire.encode(b"", wire.Envelope(own.report)) for own in answers)
        lab, layout = point.lab, point.tracked_layout
        size, self._lead = (layout.antennas, layout.length), layout.lead(point.csi_age_chips)
        self._shaper = corrected_shaper(_CALIBRATION, size, lab.chip_rate_hz, lab.oversampling)
        self.clock: list[float] = []

    def next_start(self, due: int) -> int:
        return due

    def carry(self, burst: TrackedBurst) -> bool:
        samples = self._shaper(burst.chips)
        for first in range(0, len(samples), 2):
            pack(samples[first : first + 2], 0.1, _BITS)
        for user in range(self._users):
            wire.encode(b"", wire.Envelope(Grant(burst.number, burst.shares.get(user))))
        self._sent.append(burst)
        self.clock.append(time.thread_time())
        return True

    def receive(self, last: bool = False) -> Iterator[Answer]:
        if len(self._sent) == self._lead:
            burst = self._sent.popleft()
            for user in range(self._users):
                yield Answer(burst, user, wire.decode(self._reports.popleft(), Report).message)


class _Surroundings:
    """A node's radio and its link to the controller, with what one user once heard."""

    def __init__(self, point: Point, answers: list[Answer]) -> None:
        chips = np.concatenate([cast(np.ndarray, own.chips) for own in answers])
        samples = np.pad(shape(chips[None], point.lab.oversampling), ((0, 0), (1234, 0)))
        samples *= turn(1e-5 * np.arange(samples.size))
        self._words = pack(samples, 0.05, _BITS)[0][:, 0] >> 16 - _BITS
        self._tuning = point.lab.tx.sample_rate_hz, point.lab.lo_hz, 0.0
        grants = (Grant(own.burst.number, own.burst.shares.get(own.user)) for own in answers)
        self._grants = deque(wire.encode(b"", wire.Envelope(grant)) for grant in grants)
        self._heard = self._granted = self.decoded = 0
        self._burst = len(self._words) // len(answers)
        self.clock: list[float] = []

    def stream(self, block: int, _depth: int) -> Generator[Capture, None, None]:
        for first in range(0, len(self._words) - block, block):
            self._heard = first + block
            yield Capture(self._words[first : self._heard], _BITS, *self._tuning)

    def listen(self, expected: type, *_: float) -> Grant | None:
        if not self._grants or self._granted * self._burst > self._heard:
            return None
        self._granted += 1
        return cast(Grant, wire.decode(self._grants.popleft(), expected).message)

    def tell(self, envelope: wire.Envelope) -> None:
        wire.encode(b"", envelope)
        outcome = getattr(envelope.message, "outcome", None)
        self.decoded += bool(outcome and outcome.tally and outcome.tally.good_bits)
        self.clock.append(time.thread_time())
