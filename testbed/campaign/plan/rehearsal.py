"""An emulated lab that takes the path of the real lab for which it stands."""

from collections.abc import Sequence

from hil.lab import Lab
from testbed.campaign.plan.point import Point


def is_rehearsal(points: Sequence[Point]) -> bool:
    """Whether a lab asks to rehearse, and a real room could run all of its points.

    All or none, so that the rows of one table get their SNR in one way.
    """
    asking = [point for point in points if rehearsing(point.lab) is not point.lab]
    return bool(asking) and all(map(_suits_a_room, asking))


def rehearsing(lab: Lab) -> Lab:
    """With a real room's default SNR control, from which its way of sounding follows."""
    over_emulated_air = lab.kind == "emulated" and lab.channel == "air"
    if over_emulated_air and lab.emulation.rehearsal and lab.snr_control is None:
        return lab.model_copy(update={"snr_control": "added-noise"})
    return lab


def _suits_a_room(point: Point) -> bool:
    campaign = point.campaign
    if campaign.channel.profile or campaign.channel.file:
        return False
    paths = [path for own in point.fixed_paths or () for path in own]
    return campaign.csi != "known" or (bool(paths) and not any(path.doppler for path in paths))
