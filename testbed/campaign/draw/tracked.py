"""The sequence's steps for `csi: tracked`, where each burst is made from the answers to others."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, cast

import numpy as np
from msgspec.structs import replace

from hil.numeric import Complex, complex_noise
from testbed.campaign.draw.medium import Carrier
from testbed.campaign.draw.sequence import sequence
from testbed.campaign.draw.users import choose_users
from testbed.campaign.plan.point import Point
from testbed.coding.decoder import Bits
from testbed.coding.encoder import Cargo
from testbed.coding.modem import random_payloads
from testbed.coding.schemes import Scheme, modulo_cost
from testbed.nodes.reports import Report, Share, content_of
from testbed.phy.score import payload
from testbed.scheduling import History
from testbed.tracking.burst import TrackedFormat
from testbed.tracking.planning import Ladder, Margins, Outlook, Plan
from testbed.tracking.precoding import precode
from testbed.tracking.prediction import MEMORY, Predictor
from testbed.tracking.reception import Measurement

_SETTLING = 20  # bursts, for the nodes to lock and their timing to settle
_BEACON_EVERY = 8  # bursts, while some nodes are locked and others are not


class LaneSource(Protocol):
    """Real data. An answer takes several bursts, so each lane has blocks of its own on the way."""

    def __call__(self, user: int, lane: int, scheme: Scheme, cells: int) -> Cargo: ...


def warm_up(point: Point) -> int:
    """The bursts before the first that counts: until it is made from a full history."""
    return _SETTLING + MEMORY + point.tracked_layout.lead(point.csi_age_chips)


@dataclass(frozen=True, eq=False)
class Foresight:
    origin: int  # the chip at which its burst begins
    outlook: Outlook


@dataclass(frozen=True, eq=False)
class TrackedBurst:
    index: int  # from the start of its stream
    number: int  # that the nodes know it by
    layout: TrackedFormat
    plan: Plan | None  # None for a beacon
    shares: Mapping[int, Share]  # by user, in the order of precoding
    payloads: Mapping[int, list[Bits]]  # where they are not those that the seed gives
    csi_error: float = math.nan  # as expected
    displaced: Mapping[int, Share] = field(default_factory=dict)  # by a beacon: as were last sent

    @cached_property
    def chips(self) -> Complex:
        """(antennas, length), with unit power. A burst that is already late never needs them."""
        if self.plan is None:
            return self.layout.beacon(self.number)
        grid, frames, symbols, qams = self.layout.grid, self.layout.frames, [], []
        for user, share in self.shares.items():
            content = share.content
            seeds, qam = (content.seed, content.draw, user), content.qam
            if content.blocks is None:
                labels = payload(*seeds, frames, grid, qam)
            else:
                own = self.payloads.get(user)
                labels = content.modem.labels(own or random_payloads(*seeds, content.blocks))
            symbols.append(qam.modulate(labels).reshape(frames, *grid.shape))
            qams.append(qam)
        given = np.array(symbols), qams, self.plan.taps, self.plan.linear
        return precode(*given, self.layout, self.number)


@dataclass(frozen=True, eq=False)
class Answer:
    """Every burst gets one from every user, each user's in order."""

    burst: TrackedBurst
    user: int
    report: Report | None  # None if its node was not following the stream
    late: bool = False  # the host did not have the burst ready
    chips: Complex | None = None  # that the node heard, if they are being recorded

    @property
    def due(self) -> Share | None:
        """What the user should have had. A beacon that goes because the host was late loses it."""
        burst = self.burst
        return (burst.displaced if self.late and not burst.plan else burst.shares).get(self.user)


class TrackedTransmitter:
    """For one stream over the channel of `draw`, whose first burst has the number `first`."""

    def __init__(
        self,
        point: Point,
        draw: int,
        first: int = 0,
        source: LaneSource | None = None,
        show: bool = False,
    ) -> None:
        campaign, layout, age = point.campaign, point.tracked_layout, point.csi_age_chips
        self._point, self._draw, self._first, self._source = point, draw, first, source
        self._layout, self._lead, self._show = layout, layout.lead(age), show
        self.predictors = [Predictor(layout.horizon(age)) for _ in range(point.users)]
        self._answered, self._locked = [-1] * point.users, [False] * point.users
        self._latest: Mapping[int, Share] = {}
        rate, self._margins = campaign.code.rate, Margins()
        fixed = Scheme(campaign.frame.modulation, rate if isinstance(rate, float) else 1.0)
        self._ladder = Ladder.of(layout.cells, None if rate == "auto" else fixed)

    def rehearse(self, every_code: bool) -> None:
        """Load the kernels, and perhaps build all the codes, which would hold up a stream."""
        layout, rng = self._layout, np.random.default_rng(0)
        predictor, size = Predictor(layout.horizon(self._point.csi_age_chips)), len(layout.lags)
        while (forecast := predictor.forecast()) is None:
            predictor.learn(Measurement(complex_noise(rng, (size, layout.antennas)), 0.01, 1e-4))
        plan = Outlook([forecast], layout, self._ladder, Margins(), modulo=True).plan([0])
        symbols = complex_noise(rng, (1, layout.frames, *layout.grid.shape))
        precode(symbols, [plan.schemes[0].qam], plan.taps, 1, layout, 0)
        for scheme in self._ladder.distinct[: None if every_code else 1]:
            if block := scheme.filling(layout.cells):
                content = content_of(layout, scheme.modulation, False, (0, 0, 0), (block,))
                content.modem.labels(random_payloads(0, 0, 0, (block,)))

    def stream(
        self,
        indices: Iterable[int],
        medium: Carrier[TrackedBurst, Answer],
        history: History | None = None,
    ) -> Iterator[Answer]:
        """`indices` count from 0. A burst is never left unsent: at the least it is a beacon."""
        answers = sequence(self._point, indices, self, medium, history)
        return cast(Iterator[Answer], answers)

    def know(self, index: int) -> Foresight:
        """A user whose report is not in yet has no forecast of the stated age, and must wait."""
        forecasts = [
            predictor.forecast() if answered == index - self._lead else None
            for predictor, answered in zip(self.predictors, self._answered, strict=True)
        ]
        modulo = self._point.campaign.precoder != "rzf"
        outlook = Outlook(forecasts, self._layout, self._ladder, self._margins, modulo=modulo)
        return Foresight(index * self._layout.length, outlook)

    def pick(self, index: int, csi: Foresight, history: History) -> dict[int, float]:
        """Nobody, where the burst must be a beacon."""
        known = [user for user in csi.outlook.known if user in history.waiting]
        if not known or (index % _BEACON_EVERY == 0 and not all(self._locked)):
            return {}
        return choose_users(self._point, index, known, csi.outlook.rates, history)

    def make(
        self, index: int, csi: Foresight, chosen: Mapping[int, float], start: int
    ) -> TrackedBurst:
        campaign, layout, number = self._point.campaign, self._layout, self._first + index
        draw = self._draw << 32 | index  # of the payload
        if not chosen:
            displaced = {
                user: replace(share, content=replace(share.content, draw=draw))
                for user, share in self._latest.items()
            }
            return TrackedBurst(index, number, layout, None, {}, {}, displaced=displaced)
        plan, shares, payloads = csi.outlook.plan(list(chosen)), {}, {}
        lane = index % self._lead
        for place, (user, scheme) in enumerate(zip(plan.users, plan.schemes, strict=True)):
            blocks, attempts = None, None
            if self._source:
                cargo = self._source(user, lane, scheme, layout.cells)
                blocks, attempts, payloads[user] = cargo.blocks, cargo.attempts, [*cargo.payloads]
            elif campaign.code.rate != "none":
                blocks = (block,) if (block := scheme.filling(layout.cells)) else ()
            seeds, modulo = (campaign.seed, draw, user), place >= plan.linear
            content = content_of(layout, scheme.modulation, modulo, seeds, blocks, attempts)
            shares[user] = Share(content, len(plan.users), place, lane, self._show)
        self._latest = shares
        return TrackedBurst(index, number, layout, plan, shares, payloads, csi.outlook.error)

    def learn(self, answer: Answer) -> None:
        burst, user, report = answer.burst, answer.user, answer.report
        self._answered[user], self._locked[user] = burst.index, bool(report and not report.last)
        if report and report.fresh:
            self.predictors[user].restart()
        pilot = report.pilot if report else None
        self.predictors[user].learn(pilot.measurement(self._layout.antennas) if pilot else None)
        share, outcome = burst.shares.get(user), report.outcome if report else None
        if burst.plan and share and outcome and outcome.reported_variance is not None:
            allowed = burst.plan.allowed[share.place] * variance_scale(share)
            self._margins.learn(share.served, outcome.reported_variance > allowed)


def burst_index(share: Share) -> int:
    """From the start of its stream."""
    return share.content.draw % (1 << 32)


def variance_scale(share: Share) -> float:
    """From a plan's variances to those of this user's constellation."""
    return modulo_cost(share.content.qam) if share.content.modulo else 1.0
