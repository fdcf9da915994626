"""The three ways to get a burst to the users: a cyclic buffer, a gapless stream, or a cable."""

import cmath
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from calibration.apply import corrected_shaper
from calibration.record import Calibration
from hil.array import Packed
from hil.emulator.scene import Ray, Scene
from hil.link.wire import Envelope, Message
from hil.numeric import Complex, Real, mean_power, to_db
from hil.stream import Stream, UnderflowError
from testbed.campaign.draw.transmission import Transmission
from testbed.campaign.plan.point import Point
from testbed.campaign.plan.schema import Campaign
from testbed.channels.injection import injected_signal
from testbed.coding.encoder import Encoder
from testbed.nodes.controller import GAIN_ATTEMPTS, Controller, gains_are_settled
from testbed.nodes.messages import BurstOrder
from testbed.phy.burst import NUMBERS
from testbed.phy.channel import ChannelPath
from testbed.phy.score import Purpose, generator

INJECTED_FEEDBACK_S = Campaign.model_fields["csi_age"].default

_MAX_LEAD_S = 5.0
_LEAD_MARGIN = 1.5  # over the time that the last burst took to make


@dataclass(frozen=True, eq=False)
class Parcel:
    """A burst made for one starting chip, and what to ask of each user's node."""

    samples: list[Complex]  # one signal for all the users, or one for each
    length: int  # in chips
    power: float  # that the SNR refers to
    request: Callable[[int, int], Message]  # (user, samples to capture)
    reply: Any
    sent: Transmission | None = None  # for a burst of data
    orders: Sequence[BurstOrder] = ()
    reference_gains: Sequence[float] = ()  # what each user should get of its power reference


@dataclass(frozen=True, eq=False)
class Receipt:
    parcel: Parcel
    replies: list[Envelope]
    scales: list[float]
    level_db: float = 0.0  # what was sent, against the lab's nominal level
    start: int = 0  # the chip of the channel's time at which the burst began
    time_s: float = 0.0  # the same; or by the host's clock, for a cyclic buffer in a real room


Maker = Callable[[int], Parcel]  # from the chip of the channel's time at which it will start
Burst = Callable[[int], Complex]  # from its number to its chips, (antennas, length)


@dataclass(eq=False)
class Courier:
    """Over the air from a cyclic buffer.

    Where the lab sets the channel, it also sets the channel's time. A draw's first burst meets
    the channel at chip 0, and the next one `csi_age` after that has ended, however long the
    host takes over it.
    """

    controller: Controller
    point: Point
    draw: int
    calibration: Calibration | None
    numbers: Iterator[int]  # for the bursts
    level_db: float = 0.0
    meanwhile: Callable[[], None] | None = None  # work to do while the nodes listen
    encoder: Encoder | None = None  # with a code
    pilot_gains: Real | None = field(default=None, init=False)  # of the last burst of data
    origin: int = field(default=0, init=False)  # the chip as of which the link knows the channel
    _clock: int = field(default=0, init=False)  # the channel's time at the next burst, in chips

    def take_numbers(self) -> list[int]:
        """The number that each user will find in the next burst."""
        return [next(self.numbers) % NUMBERS] * self.point.users

    def samples(self, burst: Burst, numbers: list[int], start: int, power: float) -> list[Complex]:
        """What the radios must send, at their rate."""
        return [self._shaped(burst(numbers[0]))]

    def deliver(self, make: Maker) -> Receipt:
        parcel = make(self._clock)
        packed = self.stage(parcel, ahead=self._clock)
        began = time.monotonic()
        replies = self._loop(packed, parcel, range(self.point.users))
        receipt = self._receipt(parcel, replies, [packed], self._clock)
        return receipt if self.point.lab.sets_channel else replace(receipt, time_s=began)

    def stage(self, parcel: Parcel, headroom_db: float = 0, ahead: int = 0) -> Packed:
        """Scale the burst, and give the air this draw's paths and noise.

        The channel's time is to be this many chips `ahead` of the transmitter's count.
        """
        [samples] = parcel.samples
        packed = self.controller.array.pack(samples, parcel.power, self.level_db, headroom_db)
        if self.point.lab.sets_channel:
            self.controller.bench.set_scene(self._scene(parcel.power * packed.scale**2, ahead))
        return packed

    def _shaped(self, chips: Complex) -> Complex:
        lab = self.point.lab
        shaper = corrected_shaper(self.calibration, chips.shape, lab.chip_rate_hz, lab.oversampling)
        return shaper(chips)

    def _scene(self, power: float, ahead: int) -> Scene:
        point, lab = self.point, self.point.lab

        def ray(path: ChannelPath) -> Ray:
            delay_s = path.delay / lab.chip_rate_hz
            doppler_hz = path.doppler * lab.chip_rate_hz / point.grid.cells
            gain = path.gain * cmath.exp(2j * math.pi * path.doppler * ahead / point.grid.cells)
            each = [(own.real, own.imag) for own in path.antenna_gains or ()]
            return Ray(*cmath.polar(gain), delay_s, doppler_hz, path.angle_deg, element_gains=each)

        users = zip(point.receivers, point.paths(self.draw), strict=True)
        density = power / point.snr / lab.chip_rate_hz
        return Scene(
            lab.carrier_hz,
            rays={name: list(map(ray, paths)) for name, paths in users},
            noise_density=density if lab.snr_method == "channel" else None,
            doppler_restarts=True,
            uncorrected_elements=1 if self.calibration else point.antennas,
        )

    def _requests(self, parcel: Parcel, users: Sequence[int], added: int = 0) -> dict[str, Message]:
        requests, chips = {}, parcel.length + added
        for user in users:
            name = self.point.receivers[user]
            requests[name] = parcel.request(user, self.point.capture_samples(name, chips))
        return requests

    def _loop(self, packed: Packed, parcel: Parcel, users: Sequence[int]) -> list[Envelope]:
        """Repeat a signal until these users have heard it."""
        meanwhile, self.meanwhile = self.meanwhile, None
        requests = partial(self._requests, parcel, users)
        return list(self.controller.repeat(packed, requests, parcel.reply, meanwhile).values())

    def _receipt(
        self, parcel: Parcel, replies: list[Envelope], sent: list[Packed], start: int
    ) -> Receipt:
        """Also moves the channel's time on to the next burst."""
        point, scales = self.point, [packed.scale for packed in sent]
        if point.lab.sets_channel:
            self._clock += parcel.length + point.csi_age_chips
        level_db = to_db(parcel.power * scales[0] ** 2 / self.controller.array.nominal_power)
        return Receipt(parcel, replies, scales, level_db, start, start / point.lab.chip_rate_hz)


@dataclass(eq=False)
class StreamCourier(Courier):
    """Over the air in a gapless stream: a burst goes out once, at a chip chosen beforehand."""

    lead_s: float = 0.05  # allowed for making a burst

    def deliver(self, make: Maker) -> Receipt:
        point, stream = self.point, self.controller.array.stream
        assert stream is not None
        for _ in range(GAIN_ATTEMPTS):  # a second look needs a second burst
            parcel, packed, start = self._schedule(stream, make)
            stream.wait_for(start * point.lab.oversampling)
            replies = self.controller.ask(self._requests(parcel, range(point.users)), parcel.reply)
            stream.check()
            if gains_are_settled(replies):
                break
        return self._receipt(parcel, list(replies.values()), [packed], self._channel_time(start))

    def _channel_time(self, start: int) -> int:
        """In a real room, the stream's count of chips is the only clock."""
        return self._clock if self.point.lab.sets_channel else start

    def _schedule(self, stream: Stream, make: Maker) -> tuple[Parcel, Packed, int]:
        lab = self.point.lab
        while self.lead_s < _MAX_LEAD_S:
            began = time.monotonic()
            earliest = (stream.horizon + stream.block) // lab.oversampling
            start = earliest + round(self.lead_s * lab.chip_rate_hz)
            parcel = make(self._channel_time(start))
            packed = self.stage(parcel, ahead=self._channel_time(start) - start)
            in_time = stream.send_at(packed.words, start * lab.oversampling)
            self.lead_s = max(_LEAD_MARGIN * (time.monotonic() - began), 0.8 * self.lead_s)
            if in_time:
                return parcel, packed, start
        raise UnderflowError(
            f"controller: making a burst takes over {_MAX_LEAD_S / _LEAD_MARGIN:.0f} s"
        )


@dataclass(eq=False)
class CableCourier(Courier):
    """The host applies array, channel and noise, and sends each user's signal in turn."""

    def take_numbers(self) -> list[int]:
        """Each turn has its own, or a stale capture of the turn before could pass for it."""
        return [next(self.numbers) % NUMBERS for _ in range(self.point.users)]

    def samples(self, burst: Burst, numbers: list[int], start: int, power: float) -> list[Complex]:
        point, signals = self.point, []
        for user, paths in enumerate(point.channel(self.draw)):
            # A sounding, at chip 0, and the data after it must not share their noise.
            first, later = generator(point.campaign.seed, Purpose.NOISE, self.draw, user).spawn(2)
            noise = power / point.snr, later if start else first
            chips, oversampling = burst(numbers[user]), point.lab.oversampling
            signals.append(injected_signal(chips, paths.later(start), *noise, oversampling))
        return signals

    def deliver(self, make: Maker) -> Receipt:
        parcel, replies = make(self._clock), []
        turns = [self.controller.array.pack(own, mean_power(own)) for own in parcel.samples]
        for user, packed in enumerate(turns):
            replies += self._loop(packed, parcel, [user])
        return self._receipt(parcel, replies, turns, self._clock)
