"""The bursts that teach `rate: auto` before any draw counts."""

import math
from collections.abc import Sequence

from testbed.campaign.plan.point import Point
from testbed.nodes.messages import Outcome

_FIRST_DRAW = 10**9  # beyond any that a campaign can count
_IDEAL_REPORTS, _RADIO_REPORTS = 48, 8  # on radios the loop goes on learning


def training_draws(point: Point) -> range:
    """Their channels are of the campaign's kind, and are not among those that it measures."""
    reports = _IDEAL_REPORTS if point.lab.kind == "ideal" else _RADIO_REPORTS
    count = math.ceil(reports / point.users) if point.campaign.code.rate == "auto" else 0
    return range(_FIRST_DRAW, _FIRST_DRAW + count)


def reports(outcomes: Sequence[Outcome], draw: int) -> list[float | None]:
    """A training burst is known symbols, so a node can measure it even if it cannot decode it."""
    return [
        max(own.reported_variance, own.tally.error_variance)
        if draw >= _FIRST_DRAW and own.reported_variance and own.tally
        else own.reported_variance
        for own in outcomes
    ]
