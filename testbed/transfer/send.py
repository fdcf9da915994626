"""Sending a file to each user, burst after burst, until all have arrived or been given up."""

from collections.abc import Callable, Sequence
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
from testbed.transfer.delivery import Delivery
from testbed.transfer.links import answers


class Transfer:
    """File n goes to user n, and arrives as `out`/userN/NAME. Burst n meets draw n's channel."""

    def __init__(self, point: Point, files: Sequence[Path], out: Path) -> None:
        if len(files) > point.users:
            raise InputError(
                f"{point.campaign.name}: users: {len(files)} files need a user each, and there "
                f"{'is' if point.users == 1 else 'are'} {point.users}"
            )
        self.point = _for_files(point)
        self.deliveries = [
            Delivery(file, out / f"user{user}" / file.name) for user, file in enumerate(files)
        ]

    @property
    def burst_s(self) -> float:
        """The air time of one burst, with its sounding."""
        return self.point.air_chips / self.point.lab.chip_rate_hz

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
        with closing(answers(self.point, self._cargo, history, tell)) as link:
            while waiting := [user for user, own in enumerate(self.deliveries) if not own.finished]:
                history.waiting, outcomes = waiting, dict.fromkeys(waiting, Outcome("missed"))
                if isinstance(heard := next(link), Reception):
                    outcomes = dict(zip(heard.burst.sent.users, heard.outcomes, strict=True))
                for user in waiting:
                    if own := outcomes.get(user):
                        self.deliveries[user].settle(
                            own.pieces if own.status == "received" else None
                        )
                    else:
                        self.deliveries[user].bursts += 1  # it waited its turn
                watch()

    def _cargo(self, user: int, scheme: Scheme, cells: int) -> Cargo:
        if user < len(self.deliveries):
            return self.deliveries[user].cargo(scheme, cells)
        return Cargo((), [], ())


def _for_files(point: Point) -> Point:
    """Files need a code, and nothing is recorded."""
    code = CodeSpec(rate="auto") if point.campaign.code.rate == "none" else point.campaign.code
    campaign = point.campaign.model_copy(update={"code": code, "record": "none"})
    return replace(point, campaign=campaign)
