"""Choosing a burst's users, against making that burst."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from benchmarks.figures import Figure
from benchmarks.timing import Timer
from testbed.campaign.draw.csi import Csi, known_csi
from testbed.campaign.draw.design import design_link
from testbed.campaign.draw.transmission import Transmission
from testbed.campaign.draw.users import pick_users
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.plan.point import Point
from testbed.scheduling import History

_CAMPAIGN = {"antennas": 8, "users": 32, "scheduler": "greedy", "snr_db": 30}


def against_precoding(timer: Timer) -> Iterator[Figure]:
    timer = Timer(timer.threads, timer.budget_s / 2)
    for precoder in ("rzf", "thp-mmse"):
        [point] = load_plan(_CAMPAIGN | {"precoder": precoder}).points
        csi = known_csi(point, 0)
        users = _choose(point, csi)
        timing = timer.compare(partial(_choose, point, csi), partial(_precode, point, csi, users))
        yield Figure(
            f"Choosing among 32 users for 8 antennas / setting up and precoding, `{precoder}`",
            timing.ratio,
            at_most=1,
            note=f"{1e3 * timing.seconds:.0f} ms",
        )


def _choose(point: Point, csi: Csi) -> list[int]:
    return list(pick_users(point, 0, _fresh(csi), History(point.users)))


def _precode(point: Point, csi: Csi, users: Sequence[int]) -> None:
    Transmission.of(point, 0, design_link(point, 0, _fresh(csi).of(users)), users=users)


def _fresh(csi: Csi) -> Csi:
    """With nothing worked out already."""
    return replace(csi, channel=[replace(paths) for paths in csi.channel])
