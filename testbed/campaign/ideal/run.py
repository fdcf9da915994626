"""Draws in the ideal lab.

Each has an encoder of its own. What one learnt would be an error that later draws shared, and that
their scatter did not show.
"""

from testbed.campaign.draw.scoring import score
from testbed.campaign.draw.sequence import bursts
from testbed.campaign.ideal.medium import Arithmetic
from testbed.campaign.ideal.tracked import tracked_draw
from testbed.campaign.plan.point import Point
from testbed.campaign.store.records import DrawOutput
from testbed.precoding import find_precoder
from testbed.scheduling import History


def ideal_draws(
    points: list[Point],
    draw: int,
    showcase: set[int],
    watched: bool,
    history: History | None = None,
) -> list[DrawOutput]:
    """The same draw of points that differ only in SNR. They share one burst, where they can."""
    if points[0].tracked:  # whose history begins with each draw
        return [tracked_draw(point, draw, watched) for point in points]
    outputs, pictured = [], showcase if draw == 0 else set()
    for sharing in [[point] for point in points] if _depends_on_snr(points[0]) else [points]:
        point, medium = sharing[0], Arithmetic(sharing, show=watched or bool(pictured))
        for heard in bursts(point, [draw], medium, point.new_encoder(), history):
            outputs.append(score(heard, pictured=heard.point.index in pictured))
    return outputs


def draws_in_order(
    point: Point, draws: range, history: History, showcase: set[int], watched: bool
) -> list[DrawOutput]:
    """Consecutive draws, for a scheduler that goes by what each user has had."""
    return [ideal_draws([point], draw, showcase, watched, history)[0] for draw in draws]


def _depends_on_snr(point: Point) -> bool:
    campaign = point.campaign
    uses_snr = find_precoder(campaign.precoder).uses_snr
    adapts = campaign.scheduler != "all" or campaign.code.rate == "auto"
    return uses_snr or adapts or campaign.csi != "known"
