"""The first release's way to drive radios, kept for programs that use it. Nothing here does."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from calibration.record import Calibration
from hil.array import Packed
from hil.link.wire import Envelope, Message
from hil.numeric import Complex
from testbed.campaign.draw.csi import Csi, known_csi
from testbed.campaign.draw.design import design_link
from testbed.campaign.draw.medium import Burst
from testbed.campaign.draw.scoring import score
from testbed.campaign.draw.transmission import Transmission
from testbed.campaign.plan.point import Point
from testbed.campaign.plan.schema import Campaign
from testbed.campaign.radio.medium import Radios
from testbed.campaign.radio.ports import CablePort, CyclicPort, Signal, StreamPort
from testbed.campaign.radio.snr import LevelControl
from testbed.campaign.radio.station import BaseStation
from testbed.campaign.store.records import DrawOutput
from testbed.downlink import Downlink
from testbed.nodes.controller import Controller
from testbed.nodes.messages import BurstOrder
from testbed.phy.channel import Channel

INJECTED_FEEDBACK_S = Campaign.model_fields["csi_age"].default


@dataclass(frozen=True, eq=False)
class Parcel:
    samples: list[Complex]
    length: int
    power: float
    request: Callable[[int, int], Message]
    reply: Any
    sent: Transmission | None = None
    orders: Sequence[BurstOrder] = ()


@dataclass(frozen=True, eq=False)
class Receipt:
    parcel: Parcel
    replies: list[Envelope]
    scales: list[float]
    level_db: float = 0.0
    start: int = 0


Maker = Callable[[int], Parcel]


@dataclass(eq=False)
class Courier:
    controller: Controller
    point: Point
    draw: int
    calibration: Calibration | None
    numbers: Iterator[int]
    level_db: float = 0.0
    meanwhile: Callable[[], None] | None = None

    _PORT = CyclicPort

    def __post_init__(self) -> None:
        self._port = self._PORT(self.controller, self.point, self.calibration, self.numbers)
        self._radios, self._clock = Radios(self._port, LevelControl()), 0

    def take_numbers(self) -> list[int]:
        return list(self._port.take_numbers(range(self.point.users)).values())

    def samples(
        self, burst: Callable[[int], Complex], numbers: list[int], start: int, power: float
    ) -> list[Complex]:
        return self._radios.samples(burst, dict(enumerate(numbers)), self.draw, start, power)

    def deliver(self, make: Maker) -> Receipt:
        on_air = None
        while on_air is None:
            parcel = make(start := self._port.next_start(self._clock))
            on_air = self._port.send(self._signal(parcel, start), self.level_db)
        meanwhile, self.meanwhile = self.meanwhile, None
        if meanwhile:
            meanwhile()
        if self.point.lab.sets_channel:
            self._clock += parcel.length + self.point.csi_age_chips
        scales = [packed.scale for packed in on_air.packed]
        return Receipt(parcel, self._port.collect(on_air), scales, on_air.level_db, start)

    def stage(self, parcel: Parcel, headroom_db: float = 0) -> Packed:
        return self._port.stage(self._signal(parcel, 0), self.level_db, 0, headroom_db)

    def _signal(self, parcel: Parcel, start: int) -> Signal:
        users, length = range(self.point.users), self._port.capture_samples
        requests = {user: parcel.request(user, length(user, parcel.length)) for user in users}
        return Signal(self.draw, start, parcel.samples, parcel.power, requests, parcel.reply)


@dataclass(eq=False)
class StreamCourier(Courier):
    lead_s: float = 0.05  # the port finds its own

    _PORT = StreamPort


class CableCourier(Courier):
    _PORT = CablePort


class Exchange(BaseStation):
    def measure(
        self, point: Point, draw: int, calibration: Calibration | None, pictured: bool = False
    ) -> DrawOutput:
        [heard] = self.bursts(point, [draw], calibration)
        return score(heard, calibration.identifier if calibration else "", pictured)

    def courier(self, point: Point, draw: int, calibration: Calibration | None) -> Courier:
        kind = StreamCourier if point.streams else Courier if point.has_own_array else CableCourier
        level_db = self.level.level_db(point)
        return kind(self.controller, point, draw, calibration, self.numbers, level_db)


def learn_channel(courier: Courier) -> Channel | None:
    point, draw = courier.point, courier.draw
    csi = known_csi(point, draw) if point.campaign.csi == "known" else courier._radios.sound(draw)
    courier._clock = csi.origin if csi else 0
    return [paths.later(-csi.origin) for paths in csi.channel] if csi else None


def synchronised_link(point: Point, draw: int, channel: Channel) -> Downlink:
    return design_link(point, draw, Csi(channel), synchronised=True)


def data_parcel(courier: Courier, link: Downlink, draw: int, start: int) -> Parcel:
    layout = courier.point.layout
    starts = start + layout.frame_starts
    sent = Transmission.of(courier.point, draw, link.for_frames(starts), starts)
    burst = Burst(courier.draw, Csi(link.channel), sent, start)
    signal = courier._radios.data_signal(burst, sent.pilot_gains(layout))
    return _parcel(signal, layout.length, sent)


def sounding_parcel(courier: Courier, start: int) -> Parcel:
    signal = courier._radios.sounding_signal(courier.draw, start)
    return _parcel(signal, courier.point.sounding.length)


def _parcel(signal: Signal, length: int, sent: Transmission | None = None) -> Parcel:
    def request(user: int, samples: int) -> Message:
        return replace(signal.requests[user], samples=samples)

    orders = [own.order for own in signal.requests.values() if hasattr(own, "order")]
    return Parcel(signal.samples, length, signal.power, request, signal.reply, sent, orders)
