"""The three ways to get a signal to the nodes: a cyclic buffer, a gapless stream, or a cable."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from calibration.apply import corrected_shaper
from calibration.record import Calibration
from hil.array import Packed
from hil.link.wire import Envelope, Message
from hil.numeric import Complex, mean_power, to_db
from hil.stream import Stream, UnderflowError
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.scene import scene_of
from testbed.channels.injection import injected_signal
from testbed.nodes.controller import GAIN_ATTEMPTS, Asked, Controller, gains_are_settled
from testbed.phy.burst import NUMBERS
from testbed.phy.score import Purpose, generator

_FIRST_LEAD_S, _MAX_LEAD_S = 0.05, 5.0  # allowed for making a burst
_LEAD_MARGIN = 1.5  # over the time that the last burst took to make


@dataclass(frozen=True, eq=False)
class Signal:
    """A burst at the radios' rate, and what to ask of the nodes about it."""

    draw: int
    start: int  # the chip of the channel's time at which it begins
    samples: list[Complex]  # one signal for all the users, or one for each
    power: float  # that the SNR refers to
    requests: Mapping[int, Message]  # by user
    reply: Any  # the type of the answers


@dataclass(frozen=True, eq=False)
class OnAir:
    signal: Signal
    packed: list[Packed]  # each of its `samples`
    level_db: float  # against the lab's nominal level
    time_s: float
    asked: Asked | None = None  # what the nodes have yet to answer
    replies: list[Envelope] = field(default_factory=list)


class CyclicPort:
    """Over the air from a cyclic buffer.

    Where the lab sets the channel, it also sets the channel's time, however long the host takes.
    """

    def __init__(
        self,
        controller: Controller,
        point: Point,
        calibration: Calibration | None,
        numbers: Iterator[int],
    ) -> None:
        self.controller, self.point, self.calibration = controller, point, calibration
        self._numbers = numbers

    def take_numbers(self, users: Sequence[int]) -> dict[int, int]:
        """The number that each user will find in the next burst."""
        return dict.fromkeys(users, next(self._numbers) % NUMBERS)

    def next_start(self, due: int) -> int:
        return due

    def capture_samples(self, user: int, chips: int) -> int:
        chips += self.controller.marker_chips
        return self.point.capture_samples(self.point.receivers[user], chips)

    def shape(self, chips: Complex, draw: int, user: int, start: int, power: float) -> Complex:
        """What the radios must send, at their rate, for a burst (antennas, length)."""
        rate = self.point.lab.chip_rate_hz, self.point.lab.oversampling
        return corrected_shaper(self.calibration, chips.shape, *rate)(chips)

    def send(self, signal: Signal, level_db: float) -> OnAir | None:
        """Set the nodes listening to it. None if it has to be made again, for a later start."""
        packed, began = self.stage(signal, level_db, signal.start), time.monotonic()
        asked = self.controller.begin(packed, self._by_node(signal.requests), signal.reply)
        on_air = replace(self._on_air(signal, [packed]), asked=asked)
        return on_air if self.point.lab.sets_channel else replace(on_air, time_s=began)

    def collect(self, on_air: OnAir) -> list[Envelope]:
        """Each user's answer."""
        return (
            list(self.controller.finish(on_air.asked).values()) if on_air.asked else on_air.replies
        )

    def stage(self, signal: Signal, level_db: float, ahead: int, headroom_db: float = 0) -> Packed:
        """Scale the signal, and give the air its draw's paths and noise.

        The channel's time is to be this many chips `ahead` of the transmitter's count.
        """
        [samples] = signal.samples
        packed = self.controller.array.pack(samples, signal.power, level_db, headroom_db)
        if self.point.lab.sets_channel:
            power, calibrated = signal.power * packed.scale**2, self.calibration is not None
            self.controller.bench.set_scene(
                scene_of(self.point, self.point.paths(signal.draw), power, ahead, calibrated)
            )
        return packed

    def _by_node(self, requests: Mapping[int, Message]) -> dict[str, Message]:
        return {self.point.receivers[user]: request for user, request in requests.items()}

    def _on_air(self, signal: Signal, packed: list[Packed]) -> OnAir:
        level_db = to_db(signal.power * packed[0].scale ** 2 / self.controller.array.nominal_power)
        return OnAir(signal, packed, level_db, signal.start / self.point.lab.chip_rate_hz)


class StreamPort(CyclicPort):
    """Over the air in a gapless stream: a burst goes out once, at a chip chosen beforehand."""

    _lead_s = _FIRST_LEAD_S
    _looks = 0  # at this burst, while a node's gain was wrong

    @property
    def stream(self) -> Stream:
        assert self.controller.array.stream is not None
        return self.controller.array.stream

    def next_start(self, due: int) -> int:
        """In a real room, the stream's count of chips is the only clock."""
        lab, stream = self.point.lab, self.stream
        if self._lead_s >= _MAX_LEAD_S:
            self._lead_s, limit_s = _FIRST_LEAD_S, _MAX_LEAD_S / _LEAD_MARGIN
            raise UnderflowError(f"controller: making a burst takes over {limit_s:.0f} s")
        lead = stream.block + stream.buffering.notice + round(self._lead_s * lab.tx.sample_rate_hz)
        self._slot = math.ceil(stream.hold_at(stream.horizon + lead) / lab.oversampling)
        self._booked_at = time.monotonic()
        return due if lab.sets_channel else self._slot

    def send(self, signal: Signal, level_db: float) -> OnAir | None:
        stream, sample = self.stream, self._slot * self.point.lab.oversampling
        packed = self.stage(signal, level_db, signal.start - self._slot)
        in_time = stream.send_at(packed.words, sample)
        if not stream.clock_waits:
            taken_s = time.monotonic() - self._booked_at
            self._lead_s = max(_LEAD_MARGIN * taken_s, 0.8 * self._lead_s)
        if not in_time:
            return None
        stream.wait_for(sample - stream.buffering.notice)
        self.controller.bench.expect_listeners(requests := self._by_node(signal.requests))
        stream.hold_at(None)
        end = sample + len(packed.words[0]) + stream.buffering.longest_wait + stream.block
        replies = self.controller.ask(requests, signal.reply, partial(stream.wait_for, end))
        stream.check()
        self._looks += 1
        if not gains_are_settled(replies) and self._looks < GAIN_ATTEMPTS:
            return None  # a second look needs a second burst
        self._looks = 0
        return replace(self._on_air(signal, [packed]), replies=list(replies.values()))


class CablePort(CyclicPort):
    """The host applies array, channel and noise, and sends each user's signal in turn."""

    def take_numbers(self, users: Sequence[int]) -> dict[int, int]:
        """Each turn has its own, or a stale capture of the turn before could pass for it."""
        return {user: next(self._numbers) % NUMBERS for user in users}

    def shape(self, chips: Complex, draw: int, user: int, start: int, power: float) -> Complex:
        point = self.point
        # A sounding, at chip 0, and the data after it must not share their noise.
        first, later = generator(point.campaign.seed, Purpose.NOISE, draw, user).spawn(2)
        paths, rng = point.channel(draw)[user].later(start), later if start else first
        return injected_signal(chips, paths, power / point.snr, rng, point.lab.oversampling)

    def send(self, signal: Signal, level_db: float) -> OnAir | None:
        turns = [self.controller.array.pack(own, mean_power(own)) for own in signal.samples]
        on_air = self._on_air(signal, turns)
        return replace(on_air, asked=self._begin_turn(on_air, 0))

    def collect(self, on_air: OnAir) -> list[Envelope]:
        replies = super().collect(on_air)
        for turn in range(1, len(on_air.packed)):
            replies += self.controller.finish(self._begin_turn(on_air, turn)).values()
        return replies

    def _begin_turn(self, on_air: OnAir, turn: int) -> Asked:
        user, request = list(on_air.signal.requests.items())[turn]
        requests = self._by_node({user: request})
        return self.controller.begin(on_air.packed[turn], requests, on_air.signal.reply)
