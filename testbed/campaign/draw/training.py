"""The bursts that teach `rate: auto` the radios' own flaws, before any draw counts."""

import math
from collections.abc import Sequence

from testbed.campaign.plan.point import Point
from testbed.nodes.messages import Outcome

_FIRST_DRAW = 10**9  # beyond any that a campaign can count
_REPORTS = 8  # the loop then goes on learning


def training_draws(point: Point) -> range:
    """Their channels are of the campaign's kind, and are not among those that it measures."""
    count = math.ceil(_REPORTS / point.layout.users) if point.campaign.code.rate == "auto" else 0
    return range(_FIRST_DRAW, _FIRST_DRAW + count)


def reports(outcomes: Sequence[Outcome], draw: int) -> list[float | None]:
    """A training burst is known symbols, so a node can measure it even if it cannot decode it."""
    return [
        max(own.reported_variance, own.tally.error_variance)
        if draw >= _FIRST_DRAW and own.reported_variance and own.tally
        else own.reported_variance
        for own in outcomes
    ]
