"""Continuous mode: fresh bursts back to back for as long as asked, all of them decoded."""

import math
import operator
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from calibration.record import Calibration
from hil.errors import InputError, SetupError, retry
from hil.link.wire import Done
from hil.stream import UnderflowError
from hil.usage import memory_mb
from testbed.campaign.draw.csi import Csi
from testbed.campaign.draw.medium import Burst, Reception, Unsent
from testbed.campaign.draw.sequence import bursts
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.array_keeper import ArrayKeeper
from testbed.campaign.radio.connection import controller_for
from testbed.campaign.radio.medium import Radios
from testbed.campaign.radio.station import BaseStation
from testbed.campaign.store.records import EventKind
from testbed.nodes import messages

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
        keeper, station = ArrayKeeper(controller, tell), BaseStation(controller, 0)

        def get_ready() -> Reception | Unsent:
            """One ordinary draw learns the channel, settles the nodes' gains, and loads kernels."""
            keeper.set_up(point)
            [heard] = station.bursts(point, [0], keeper.calibration)
            return heard

        first = retry(get_ready, UnderflowError, attempts=point.lab.retries + 3)
        if isinstance(first, Unsent):
            raise SetupError(
                "receivers: the sounding was not heard; check the levels with `testbed doctor`"
            )
        if encoder := station.encoders[point]:
            encoder.hold()
        chips = point.layout_for(len(first.outcomes)).length
        count = math.ceil(seconds * point.lab.chip_rate_hz / chips)
        medium = _BackToBack(station, keeper.calibration, first, count, watch)
        deque(bursts(point, range(1, count + 1), medium, encoder), maxlen=0)
        return medium.report(stop=True)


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
    if point.campaign.scheduler not in ("all", "greedy"):
        raise InputError(
            "scheduler: this stream picks its users only once; use greedy, or `csi: tracked`"
        )


class _BackToBack:
    """A medium that keeps a fixed time of bursts queued. The nodes keep their own totals."""

    def __init__(
        self,
        station: BaseStation,
        calibration: Calibration | None,
        first: Reception,
        count: int,
        watch: Callable[[StreamReport], None],
    ) -> None:
        """Sets the air and the nodes going, with the orders, scale and pilots of `first`."""
        point = self._point = first.point
        lab, port = point.lab, station.port(point, calibration)
        assert station.controller.array.stream is not None
        self._controller, self._stream = station.controller, station.controller.array.stream
        self._radios, self._csi, self._watch = Radios(port, station.level), first.burst.csi, watch
        self._layout = point.layout_for(len(first.outcomes))
        self._names = [point.receivers[user] for user in first.burst.sent.users]
        self._pilot_gains = first.burst.sent.pilot_gains(self._layout)
        signal = self._radios.data_signal(first.burst, self._pilot_gains)
        self._scale = port.stage(signal, station.level.level_db(point), 0, _HEADROOM_DB).scale
        requests, self._burst_blocks = {}, {}
        for name, listen in zip(self._names, signal.requests.values(), strict=True):
            assert isinstance(listen, messages.Listen)
            requests[name] = messages.Follow(listen.run, listen.order, count + 1)
            if listen.order.content.blocks is not None:
                self._burst_blocks[name] = listen.order.content.code_blocks
        self._controller.bench.expect_listeners(requests)
        self._controller.ask(requests, Done)
        self._burst_s = self._layout.length / lab.chip_rate_hz
        self._ahead = round(_AHEAD_S * lab.tx.sample_rate_hz)
        self._first = (
            self._stream.hold_at(self._stream.horizon + self._ahead) // lab.oversampling + 1
        )
        self._bursts = self._late = self._clipped = 0
        self._began = self._clocks()

    def sound(self, draw: int) -> Csi:
        return self._csi

    def next_start(self, due: int) -> int:
        start = self._first + self._bursts * self._layout.length
        sample = start * self._point.lab.oversampling
        self._stream.hold_at(sample)
        self._stream.wait_for(sample - self._ahead)
        return start

    def carry(self, burst: Burst) -> bool:
        """One that is late is counted, and not made again."""
        [samples] = self._radios.data_signal(burst, self._pilot_gains).samples
        packed = self._controller.array.pack_at(samples, self._scale)
        in_time = self._stream.send_at(packed.words, burst.start * self._point.lab.oversampling)
        self._bursts += 1
        self._late += not in_time
        self._clipped += packed.clipped
        return True

    def receive(self, last: bool = False) -> Iterator[Reception]:
        if last:
            # A node searches two bursts' worth at a time, so it needs the silence after the last.
            end = self._first + (self._bursts + 2) * self._layout.length
            self._stream.hold_at(None)
            on_air = end * self._point.lab.oversampling + self._stream.latency
            self._stream.wait_for(on_air + self._ahead)
        elif self._bursts % math.ceil(_REPORT_EVERY_S / self._burst_s) == 0:
            self._watch(self.report())
        return iter(())

    def _clocks(self) -> tuple[float, float, float]:
        return time.monotonic(), time.process_time(), self._controller.bench.emulator_busy_s

    def report(self, stop: bool = False) -> StreamReport:
        try:
            self._stream.check()
        except UnderflowError as error:
            if len(self._point.lab.tx.radios) > 1:
                raise SetupError(f"{error}. The radios are no longer aligned") from None
        polls = dict.fromkeys(self._names, messages.Poll(self._controller.run, stop))
        replies = self._controller.ask(polls, messages.Followed)
        wall_s, busy_s, emulator_busy_s = map(operator.sub, self._clocks(), self._began)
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
