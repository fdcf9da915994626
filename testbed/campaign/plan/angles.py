"""Whether a point's results depend on the array's true phases."""

from testbed.campaign.plan.point import Point
from testbed.precoding import find_precoder


def steers_by_angle(point: Point) -> bool:
    """False where a sounding measures the channel from each antenna, and nothing else is used.

    The elements' phases and gains are then part of the channel, and the precoder undoes them
    with the rest. That holds for every built-in precoder. Known CSI is made from the paths'
    angles, and a precoder of the user's own says by `uses_angles` that it steers by them.
    """
    campaign = point.campaign
    return campaign.csi == "known" or find_precoder(campaign.precoder).uses_angles
