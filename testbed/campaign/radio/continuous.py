"""Continuous mode: fresh bursts back to back for as long as asked, all of them decoded."""

import math
import operator
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from hil.errors import InputError, SetupError, retry
from hil.link.wire import Done
from hil.stream import UnderflowError
from hil.usage import memory_mb
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.array_keeper import ArrayKeeper
from testbed.campaign.radio.couriers import Courier
from testbed.campaign.radio.csi import learn_channel
from testbed.campaign.radio.exchange import Exchange
from testbed.campaign.radio.parcels import data_parcel, synchronised_link
from testbed.campaign.radio.run import controller_for
from testbed.campaign.store.records import EventKind
from testbed.downlink import Downlink
from testbed.nodes import messages
from testbed.phy.channel import Channel

_AHEAD_S = 0.3  # of bursts waiting to be sent; this bounds the queue
_REPORT_EVERY_S = 1.0
_HEADROOM_DB = 2  # one scale serves every burst, and others will peak higher than the first


@dataclass(frozen=True)
class StreamReport:
    air_s: float
    wall_s: float
    bursts: int
    late_bursts: int  # not ready in time, and so not sent
    clipped: int  # values
    underflows: int  # seconds in which there was at least one
    busy_s: float  # the controller's processor time, its feeder threads included
    memory_mb: float
    nodes: dict[str, messages.Followed]
    emulator_busy_s: float = 0.0  # processor time, if this run started an emulator
    burst_blocks: dict[str, int] = field(default_factory=dict)  # with a code, for each node

    def block_counts(self, node: str) -> tuple[int, int]:
        """The code blocks that were due, and those of them that were wrong or lost."""
        due, heard = self.bursts * self.burst_blocks[node], self.nodes[node]
        return due, due - heard.blocks + heard.block_errors

    @property
    def real_time_factors(self) -> list[tuple[str, float]]:
        """Air time over processor time, for each process. Above 1, it keeps up on one core."""
        times = [
            ("controller", self.air_s, self.busy_s),
            *((f"node {name}", node.air_s, node.busy_s) for name, node in self.nodes.items()),
            ("emulator", self.air_s, self.emulator_busy_s),
        ]
        return [(name, air_s / busy_s) for name, air_s, busy_s in times if busy_s]


def stream_point(
    point: Point,
    seconds: float,
    tell: Callable[[EventKind, str], None],
    watch: Callable[[StreamReport], None] = lambda _: None,
) -> StreamReport:
    """Stream over the channel of draw 0. Each burst has a new payload."""
    _check(point)
    point = replace(point, continuous=True)
    with controller_for([point], f"stream-{time.time_ns()}") as controller:
        keeper, exchange = ArrayKeeper(controller, tell), Exchange(controller, 0)

        def get_ready() -> tuple[Courier, Channel | None]:
            keeper.set_up(point)
            # One ordinary draw settles the nodes' gains, and loads the kernels.
            exchange.measure(point, 0, keeper.calibration)
            courier = exchange.courier(point, 0, keeper.calibration)
            return courier, learn_channel(courier)

        courier, channel = retry(get_ready, UnderflowError, attempts=point.lab.retries + 3)
        if channel is None:
            raise SetupError(
                "receivers: the sounding was not heard; check the levels with `testbed doctor`"
            )
        return _Sender(courier, synchronised_link(point, 0, channel)).run(seconds, watch)


def _check(point: Point) -> None:
    lab = point.lab
    if not point.has_own_array:
        raise InputError(f"{lab.name}: continuous mode needs radios and a channel over the air")
    rates = [lab.receive_rate_hz(lab.receiver(name)) for name in point.receivers]
    if not lab.tx.can_stream or max(rates) > lab.tx.max_stream_rate_hz:
        raise InputError(
            f"{lab.name}: its radios run faster than the {lab.tx.max_stream_rate_hz / 1e6:g} MS/s "
            "that a link sustains; lower transmitter.sample_rate_hz"
        )
    if point.campaign.csi == "sounded" and lab.sets_channel and point.moves:
        raise InputError("csi: continuous mode sounds only once, so the channel must be still")


class _Sender:
    """Keeps a fixed time of bursts queued, and keeps the count of what went wrong."""

    def __init__(self, courier: Courier, link: Downlink) -> None:
        self._courier, self._link = courier, link
        self._point, self._controller = courier.point, courier.controller
        assert self._controller.array.stream is not None
        self._stream = self._controller.array.stream
        self._burst_s = self._point.layout.length / self._point.lab.chip_rate_hz
        self._bursts = self._late = self._clipped = 0
        self._burst_blocks: dict[str, int] = {}

    def run(self, seconds: float, watch: Callable[[StreamReport], None]) -> StreamReport:
        lab, stream, chips = self._point.lab, self._stream, self._point.layout.length
        count = math.ceil(seconds / self._burst_s)
        bursts_a_report = math.ceil(_REPORT_EVERY_S / self._burst_s)
        ahead = round(_AHEAD_S * lab.tx.sample_rate_hz)
        scale = self._prepare(count)
        first, began = (stream.horizon + ahead) // lab.oversampling, self._clocks()
        for start in range(first, first + count * chips, chips):
            stream.wait_for(start * lab.oversampling - ahead)
            self._send(start, scale)
            if self._bursts % bursts_a_report == 0:
                watch(self._report(began))
        # A node searches two bursts' worth at a time, so it needs the silence after the last.
        stream.wait_for((first + (count + 2) * chips) * lab.oversampling + 3 * stream.latency)
        return self._report(began, stop=True)

    def _prepare(self, count: int) -> float:
        """Set the air and the nodes going, from a burst that is never sent. Returns its scale."""
        sample = data_parcel(self._courier, self._link, draw=0, start=0)
        scale = self._courier.stage(sample, _HEADROOM_DB).scale
        orders = list(zip(self._point.receivers, sample.orders, strict=True))
        if encoder := self._courier.encoder:
            encoder.hold()
            self._burst_blocks = {name: order.content.code_blocks for name, order in orders}
        run = self._controller.run
        requests = {name: messages.Follow(run, order, count + 1) for name, order in orders}
        self._controller.ask(requests, Done)
        return scale

    def _send(self, start: int, scale: float) -> None:
        self._bursts += 1
        [samples] = data_parcel(self._courier, self._link, self._bursts, start).samples
        packed = self._controller.array.pack_at(samples, scale)
        self._clipped += packed.clipped
        if not self._stream.send_at(packed.words, start * self._point.lab.oversampling):
            self._late += 1

    def _clocks(self) -> tuple[float, float, float]:
        return time.monotonic(), time.process_time(), self._controller.bench.emulator_busy_s

    def _report(self, began: tuple[float, float, float], stop: bool = False) -> StreamReport:
        try:
            self._stream.check()
        except UnderflowError as error:
            if len(self._point.lab.tx.radios) > 1:
                raise SetupError(f"{error}. The radios are no longer aligned") from None
        polls = dict.fromkeys(self._point.receivers, messages.Poll(self._controller.run, stop))
        replies = self._controller.ask(polls, messages.Followed)
        wall_s, busy_s, emulator_busy_s = map(operator.sub, self._clocks(), began)
        return StreamReport(
            air_s=self._bursts * self._burst_s,
            wall_s=wall_s,
            bursts=self._bursts,
            late_bursts=self._late,
            clipped=self._clipped,
            underflows=self._stream.underflows,
            busy_s=busy_s,
            memory_mb=memory_mb(),
            nodes={name: reply.message for name, reply in replies.items()},
            emulator_busy_s=emulator_busy_s,
            burst_blocks=self._burst_blocks,
        )
