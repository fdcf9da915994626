"""Sending a file to each user, burst after burst, until all have arrived or been given up."""

import itertools
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from hil.errors import InputError
from testbed.campaign.draw.medium import Reception
from testbed.campaign.plan.point import Point
from testbed.campaign.plan.schema import CodeSpec
from testbed.campaign.radio.connection import Tell
from testbed.coding.encoder import Cargo
from testbed.coding.schemes import Scheme
from testbed.nodes.messages import Outcome
from testbed.scheduling import History
from testbed.streaming.closed_loop import tracked_answers
from testbed.transfer.delivery import PATIENCE, Delivery
from testbed.transfer.links import answers

_TRACKED_PATIENCE = 1000  # bursts: they are short, and a walker's fade is long


class Transfer:
    """File n goes to user n, and arrives as `out`/userN/NAME.

    Burst n meets draw n's channel, except that a tracked stream stays on that of draw 0.
    """

    def __init__(self, point: Point, files: Sequence[Path], out: Path) -> None:
        if len(files) > point.users:
            raise InputError(
                f"{point.campaign.name}: users: {len(files)} files need a user each, and there "
                f"{'is' if point.users == 1 else 'are'} {point.users}"
            )
        self.point = _for_files(point)
        patience = _TRACKED_PATIENCE if point.tracked else PATIENCE
        self.deliveries = [
            Delivery(file, out / f"user{user}" / file.name, patience)
            for user, file in enumerate(files)
        ]

    @property
    def burst_s(self) -> float:
        """The air time of one burst, with its sounding."""
        point = self.point
        chips = point.tracked_layout.length if point.tracked else point.air_chips
        return chips / point.lab.chip_rate_hz

    @property
    def air_s(self) -> float:
        return self.burst_s * max(delivery.bursts for delivery in self.deliveries)

    @property
    def size(self) -> int:
        return sum(delivery.outbox.size for delivery in self.deliveries)

    @property
    def delivered(self) -> int:
        """Bytes that have passed their CRC."""
        return sum(delivery.outbox.delivered for delivery in self.deliveries)

    def run(self, tell: Tell, watch: Callable[[], None] = lambda: None) -> None:
        """Each file is saved as soon as it is whole, and one that fails does not stop the rest."""
        for delivery in self.deliveries:
            delivery.begin()
        history = History(self.point.users)
        steps = self._tracked if self.point.tracked else self._burst_by_burst
        with closing(steps(history, tell)) as link:
            while waiting := [user for user, own in enumerate(self.deliveries) if not own.finished]:
                history.waiting = waiting
                next(link)
                watch()

    def _burst_by_burst(self, history: History, tell: Tell) -> Generator[None, None, None]:
        def cargo(user: int, scheme: Scheme, cells: int) -> Cargo:
            return self._cargo(user, 0, scheme, cells)

        with closing(answers(self.point, cargo, history, tell)) as link:
            for heard in link:
                outcomes = dict.fromkeys(history.waiting, Outcome("missed"))
                if isinstance(heard, Reception):
                    outcomes = dict(zip(heard.burst.sent.users, heard.outcomes, strict=True))
                for user in history.waiting:
                    self._settle(user, outcomes.get(user))
                yield

    def _tracked(self, history: History, tell: Tell) -> Generator[None, None, None]:
        link = tracked_answers(self.point, lambda _: itertools.count(), tell, history, self._cargo)
        with closing(link):
            for answer in link:
                burst, user, report = answer.burst, answer.user, answer.report
                if user not in history.waiting:
                    continue
                if share := burst.shares.get(user):
                    self._settle(user, (report and report.outcome) or Outcome("missed"), share.lane)
                elif burst.shares:
                    self._settle(user, None)
                else:
                    self.deliveries[user].count_burst()  # a beacon: nobody could be served
                yield

    def _settle(self, user: int, outcome: Outcome | None, lane: int = 0) -> None:
        """With no outcome, the user waited its turn."""
        delivery = self.deliveries[user]
        if outcome:
            delivery.settle(outcome.pieces if outcome.status == "received" else None, lane)
        else:
            delivery.bursts += 1

    def _cargo(self, user: int, lane: int, scheme: Scheme, cells: int) -> Cargo:
        if user < len(self.deliveries):
            return self.deliveries[user].cargo(scheme, cells, lane)
        return Cargo((), [], ())


def _for_files(point: Point) -> Point:
    """Files need a code, and nothing is recorded."""
    code = CodeSpec(rate="auto") if point.campaign.code.rate == "none" else point.campaign.code
    campaign = point.campaign.model_copy(update={"code": code, "record": "none"})
    return replace(point, campaign=campaign)
