"""The radios' medium for a tracked stream: bursts go out back to back, and reports come unasked."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np

from calibration.apply import corrected_shaper
from calibration.record import Calibration
from hil.errors import EquipmentError
from hil.link.client import Client
from hil.link.wire import Done, Envelope
from hil.numeric import amplitude, to_db
from hil.stream import Stream
from testbed.campaign.draw.tracked import Answer, TrackedBurst
from testbed.campaign.draw.walk import Walk
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.scene import scene_of
from testbed.nodes import messages
from testbed.nodes.controller import Controller
from testbed.nodes.reports import Grant, Report, Track
from testbed.phy.sounding import heard_power

_CREST_DB = 17  # from the array's total power, spread evenly, to peaks that hardly ever come
_FIRST_LEAD_S = 0.1  # in real time, for the nodes to open their buffers
_CHECK_EVERY = 64  # bursts, between looks at the radios' underflow flags
_GIVEN_UP = 64  # bursts, after which a node that has not answered one never will
_GLANCE_S = 0.001
_LONG_SILENCE_S = 0.1


class TrackedStream:
    """Open it on a stream that is running and aligned. Its first burst has the number `first`."""

    def __init__(
        self,
        controller: Controller,
        point: Point,
        draw: int,
        calibration: Calibration | None,
        first: int,
    ) -> None:
        assert controller.array.stream is not None
        self.controller, self._point, self._draw = controller, point, draw
        self._stream: Stream = controller.array.stream
        lab, layout = point.lab, point.tracked_layout
        self._calibrated, self._first, self._walk = bool(calibration), first, Walk(point, draw)
        size, rate = (layout.antennas, layout.length), (lab.chip_rate_hz, lab.oversampling)
        self._shaper = corrected_shaper(calibration, size, *rate)
        self._samples, self._lead = (
            layout.length * lab.oversampling,
            layout.lead(point.csi_age_chips),
        )
        nominal = math.sqrt(controller.array.nominal_power)
        self._scale = min(nominal, math.sqrt(layout.antennas) * amplitude(-_CREST_DB))
        self.backoff_db = -to_db(self._scale**2 / layout.antennas)
        glance_s = _LONG_SILENCE_S if self._stream.clock_waits else _GLANCE_S
        self.nodes = [
            _Node(user, controller.nodes[name], lab.timeout_s, glance_s)
            for user, name in enumerate(point.receivers)
        ]
        self._sent, self._late = 0, set[int]()
        # By which the latest burst was early: negative if it was late, or went without a report.
        self.spare_s, self._overdue = math.nan, False
        self.clipped, self.in_real_time = 0, not self._stream.clock_waits  # values clipped

    def __enter__(self) -> "TrackedStream":
        controller, point, stream = self.controller, self._point, self._stream
        stream.hush()
        # A first burst loads the kernels, which must not happen against the clock.
        controller.array.pack_at(self._shaper(point.tracked_layout.beacon(0)), self._scale)
        stream.hold_at(stream.horizon + stream.latency)
        controller.bench.expect_listeners(point.receivers)
        controller.ask(dict(map(self._request, range(point.users))), Done)
        controller.array.check_alignment()
        lead_s = 0 if stream.clock_waits else _FIRST_LEAD_S + 0.1 * point.lab.sets_channel
        lead = stream.latency + round(lead_s * point.lab.tx.sample_rate_hz)
        self._origin = stream.hold_at(stream.horizon + lead)
        self._set_scene()
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self._stream.hold_at(None)
        with suppress(*([EquipmentError] if kind else [])):
            stop = messages.Poll(self.controller.run, stop=True)
            self.controller.ask(dict.fromkeys(self._point.receivers, stop), messages.Followed)

    def next_start(self, due: int) -> int:
        return due

    def carry(self, burst: TrackedBurst) -> bool:
        """One that is late is counted, and not made again."""
        stream, start = self._stream, self._start(burst.index)
        packed = None
        if start >= stream.horizon:
            packed = self.controller.array.pack_at(self._shaper(burst.chips), self._scale)
            self.clipped += packed.clipped
        self.spare_s = (start - stream.horizon) / self._point.lab.tx.sample_rate_hz
        if self._overdue:
            self.spare_s = min(self.spare_s, -_GLANCE_S)
        if late := not (packed and stream.send_at(packed.words, start)):
            self._late.add(burst.index)
        for node in self.nodes:
            node.grant(burst, withheld=late)
        self._sent += 1
        if self._point.campaign.channel.turn_every:
            self._turn(start)
        stream.hold_at(start + self._samples)
        if self._sent % _CHECK_EVERY == 0:
            self.controller.array.check_alignment()
        return True

    def receive(self, last: bool = False) -> Iterator[Answer]:
        """The reports from which the next burst is to be made, for as long as there is time."""
        stream, wanted = self._stream, self._sent - (1 if last else self._lead)
        due = self._start(self._sent)
        if last:
            stream.hold_at(None)
            stream.wait_for(due + 2 * stream.latency)
        elif not any(node.locked for node in self.nodes):
            stream.wait_for(due - self._lead // 2 * self._samples)  # no report sets the pace

        def in_time() -> bool:
            return last or stream.clock_waits or stream.horizon + stream.block <= due

        for node in self.nodes:
            for burst, reply in node.answers(wanted, in_time):
                yield self._answer(burst, node.user, reply)
        locked = [node for node in self.nodes if node.locked]
        self._overdue = any(node.answered < wanted for node in locked)
        if locked and not last and all(node.answered < wanted for node in locked):
            self._late.add(self._sent)  # it can only be a beacon
        if last:
            yield from self.abandon()
            self.controller.array.check_alignment()

    def abandon(self) -> Iterator[Answer]:
        """The bursts that are still unanswered are lost."""
        for node in self.nodes:
            while node.waiting:
                yield self._answer(node.waiting.popleft(), node.user, None)

    def _answer(self, burst: TrackedBurst, user: int, reply: Envelope | None) -> Answer:
        late = burst.index in self._late
        self._late.discard(burst.index - 4 * _GIVEN_UP)
        if reply is None:
            return Answer(burst, user, None, late)
        chips = np.frombuffer(reply.payload, dtype=np.complex64) if reply.payload else None
        return Answer(burst, user, reply.message, late, chips)

    def _start(self, index: int) -> int:
        return self._origin + index * self._samples

    def _request(self, user: int) -> tuple[str, Track]:
        point, lab, buffering = self._point, self._point.lab, self._stream.buffering
        name, snr = point.receivers[user], None
        if lab.snr_method == "added-noise":
            snr = point.snr
            if lab.sets_channel:
                snr *= heard_power(point.multipath(self._walk.paths[user]), 1 << 20)
        return name, Track(
            self.controller.run,
            self.controller.air,
            point.tracked_layout,
            self._first,
            buffering.receive_block(lab.receive_rate_hz(lab.receiver(name))),
            buffering.receive_depth,
            snr,
            send_chips=point.campaign.record != "none",
            in_real_time=not self._stream.clock_waits,
        )

    def _turn(self, start: int) -> None:
        """The emulated air turns at once, so that is timed by what is on it now."""
        stream, oversampling = self._stream, self._point.lab.oversampling
        on_air = start - (stream.buffering.depth + 1) * stream.block
        if not stream.clock_waits:
            on_air += stream.horizon - start
        if self._walk.turn_by((on_air - self._origin) // oversampling):
            stream.wait_for(start if stream.clock_waits else 0)
            self._set_scene()

    def _set_scene(self) -> None:
        point = self._point
        if point.lab.sets_channel:
            ahead, power = -self._origin // point.lab.oversampling, self._scale**2
            scene = scene_of(point, self._walk.paths, power, ahead, self._calibrated)
            self.controller.bench.set_scene(scene)


class _Node:
    """Pairs one node's reports with the bursts that they are about."""

    def __init__(self, user: int, client: Client, timeout_s: float, glance_s: float) -> None:
        self.user, self._client = user, client
        self._timeout_s, self._glance_s = timeout_s, glance_s
        self.waiting: deque[TrackedBurst] = deque()
        self.locked, self.answered = False, -1
        self.latest = Report(0)  # for its totals
        self._next: Envelope | None = None  # a report that came before it was wanted
        self._heard_at = time.monotonic()

    def grant(self, burst: TrackedBurst, withheld: bool) -> None:
        self._client.tell(Grant(burst.number, None if withheld else burst.shares.get(self.user)))
        self.waiting.append(burst)

    def answers(
        self, wanted: int, in_time: Callable[[], bool]
    ) -> Iterable[tuple[TrackedBurst, Envelope | None]]:
        """Up to burst `wanted`. Only a node that is locked is waited for."""
        while self.waiting and (burst := self.waiting[0]).index <= wanted:
            if self._next is None:
                self._next = self._listen(in_time)
            number = self._next.message.number if self._next else None
            if number is not None and number < burst.number:
                self._next = None  # of a burst that was given up
                continue
            if number is None and burst.index > wanted - _GIVEN_UP:
                return
            reply = self._next if number == burst.number else None
            self._next, self.answered = None if reply else self._next, burst.index
            yield self.waiting.popleft(), reply

    def _listen(self, in_time: Callable[[], bool]) -> Envelope | None:
        while True:
            waits = self.locked and in_time()
            if reply := self._client.overhear(Report, self._glance_s * waits):
                self.latest, self._heard_at = reply.message, time.monotonic()
                self.locked = not self.latest.last
                return reply
            silent_s = time.monotonic() - self._heard_at
            if silent_s > _LONG_SILENCE_S:
                self._client.check_alive()
            if self.locked and silent_s > self._timeout_s:
                raise EquipmentError(f"{self._client.name}: no report for {self._timeout_s:g} s")
            if not waits:
                return None
