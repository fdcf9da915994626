"""A stream with known or sounded CSI: one precoder, and bursts queued well ahead of the air."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

from calibration.record import Calibration
from hil.errors import EquipmentError, InputError, SetupError
from hil.link.wire import Done
from testbed.campaign.draw.csi import Csi
from testbed.campaign.draw.medium import Burst, Reception, Unsent
from testbed.campaign.draw.sequence import bursts
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.connection import Tell
from testbed.campaign.radio.medium import Radios
from testbed.campaign.radio.station import BaseStation
from testbed.nodes import messages
from testbed.streaming.report import REPORT_EVERY_S, Account
from testbed.streaming.stretches import Stretches

_AHEAD_S = 0.3  # of bursts waiting to be sent; this bounds the queue
_HEADROOM_DB = 2  # one scale serves every burst, and others will peak higher than the first


def stream_open_loop(point: Point, seconds: float, tell: Tell, account: Account) -> None:
    _check(point)
    point = replace(point, continuous=True)
    with closing(Stretches(point, "stream", tell, account.scored)) as stretches:
        while account.totals.air_s < seconds:
            with stretches.next() as (station, keeper):
                # One ordinary draw learns the channel, settles the nodes' gains, and loads kernels.
                [first] = station.bursts(point, [0], keeper.calibration)
                if isinstance(first, Unsent):
                    raise SetupError(
                        "receivers: the sounding was not heard; check the levels with "
                        "`testbed doctor`"
                    )
                if encoder := station.encoders[point]:
                    encoder.hold()
                burst_s = point.layout_for(len(first.outcomes)).length / point.lab.chip_rate_hz
                count = math.ceil((seconds - account.totals.air_s) / burst_s)
                with _BackToBack(station, keeper.calibration, first, count, account) as medium:
                    deque(bursts(point, range(1, count + 1), medium, encoder), maxlen=0)
                return


def _check(point: Point) -> None:
    lab = point.lab
    if not point.has_own_array:
        raise InputError(
            f"{lab.name}: continuous mode needs radios and a channel over the air"
            + ", or `csi: tracked`" * (lab.kind == "ideal")
        )
    rates = [lab.receive_rate_hz(lab.receiver(name)) for name in point.receivers]
    if not lab.tx.can_stream or max(rates) > lab.tx.max_stream_rate_hz:
        raise InputError(
            f"{lab.name}: its radios run faster than the {lab.tx.max_stream_rate_hz / 1e6:g} MS/s "
            "that a link sustains; lower transmitter.sample_rate_hz"
        )
    if point.campaign.csi == "sounded" and lab.sets_channel and point.moves:
        raise InputError(
            "csi: continuous mode sounds only once, so the channel must be still; `tracked` "
            "follows one that moves"
        )
    if point.campaign.scheduler not in ("all", "greedy"):
        raise InputError(
            "scheduler: this stream picks its users only once; use greedy, or `csi: tracked`"
        )


class _BackToBack:
    """One stretch's medium. It keeps a fixed time of bursts queued; the nodes keep the totals."""

    def __init__(
        self,
        station: BaseStation,
        calibration: Calibration | None,
        first: Reception,
        count: int,
        account: Account,
    ) -> None:
        """Sets the air and the nodes going, with the orders, scale and pilots of `first`."""
        point = self._point = first.point
        lab, port = point.lab, station.port(point, calibration)
        assert station.controller.array.stream is not None
        self._controller, self._stream = station.controller, station.controller.array.stream
        self._radios, self._csi = Radios(port, station.level), first.burst.csi
        self._account, self._layout = account, point.layout_for(len(first.outcomes))
        self._pilot_gains = first.burst.sent.pilot_gains(self._layout)
        signal = self._radios.data_signal(first.burst, self._pilot_gains)
        self._scale = port.stage(signal, station.level.level_db(point), 0, _HEADROOM_DB).scale
        requests, self._blocks = {}, {}
        for user, listen in signal.requests.items():
            assert isinstance(listen, messages.Listen)
            requests[point.receivers[user]] = messages.Follow(listen.run, listen.order, count + 1)
            self._blocks[point.receivers[user]] = listen.order.content.code_blocks
        self._controller.bench.expect_listeners(requests)
        self._controller.ask(requests, Done)
        self._burst_s = self._layout.length / lab.chip_rate_hz
        self._cells = point.campaign.frames * point.grid.cells
        self._ahead = round(_AHEAD_S * lab.tx.sample_rate_hz)
        self._first = (
            self._stream.hold_at(self._stream.horizon + self._ahead) // lab.oversampling + 1
        )
        self._bursts, self._heard = 0, dict.fromkeys(requests, messages.Followed())
        account.start_stretch(self._controller)
        self._before = account.snapshot()

    def __enter__(self) -> "_BackToBack":
        return self

    def __exit__(self, kind: object, error: object, _: object) -> None:
        """After a fault, all that the nodes had not scored by the last good look is lost."""
        if kind is None or isinstance(error, EquipmentError):
            self._settle(self._bursts)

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
        packed, totals = self._controller.array.pack_at(samples, self._scale), self._account.totals
        in_time = self._stream.send_at(packed.words, burst.start * self._point.lab.oversampling)
        self._bursts += 1
        totals.add_burst(self._burst_s, self._cells, len(self._heard), not in_time)
        totals.clipped += packed.clipped
        return True

    def receive(self, last: bool = False) -> Iterator[Reception]:
        # A node searches two bursts' worth at a time, so it needs the silence after the last.
        samples = self._layout.length * self._point.lab.oversampling
        unscored = 2 * samples + self._stream.latency + self._ahead
        if last:
            self._stream.hold_at(None)
            end = self._first * self._point.lab.oversampling + self._bursts * samples
            self._stream.wait_for(end + unscored)
            self._look(stop=True)
        elif self._bursts % math.ceil(REPORT_EVERY_S / self._burst_s) == 0:
            self._look()
            self._settle(self._bursts - math.ceil((unscored + self._ahead) / samples))
            self._account.publish()
        return iter(())

    def _look(self, stop: bool = False) -> None:
        """The nodes' totals stand only if the radios were still aligned after they were given."""
        polls = dict.fromkeys(self._heard, messages.Poll(self._controller.run, stop))
        replies = self._controller.ask(polls, messages.Followed)
        self._controller.array.check_alignment()
        self._heard = {name: reply.message for name, reply in replies.items()}

    def _settle(self, due: int) -> None:
        """Of this stretch's bursts, so many should have been scored by now."""
        totals, before = self._account.totals, self._before
        for name, heard in self._heard.items():
            totals.nodes[name] = before.nodes.get(name, messages.Followed()) + heard
            judged = max(due, heard.bursts)
            totals.lost[name] = before.lost[name] + judged - heard.bursts
            totals.due_blocks[name] = before.due_blocks[name] + judged * self._blocks[name]
