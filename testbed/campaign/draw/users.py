"""Picking a burst's users."""

from collections.abc import Sequence

from hil.numeric import Integers, from_db
from testbed.campaign.draw.csi import Csi
from testbed.campaign.draw.design import design_link, effective_snr_db, frame_starts
from testbed.campaign.draw.transmission import blaming
from testbed.campaign.plan.point import Point
from testbed.coding.encoder import few_frames
from testbed.downlink import Downlink
from testbed.phy.channel import Channel
from testbed.precoding import find_precoder
from testbed.scheduling import SCHEDULER, Candidates, History
from testbed.scheduling.base import Oracle
from testbed.scheduling.oracles import Worth, by_trial, modelled


def pick_users(point: Point, draw: int, csi: Csi, history: History) -> dict[int, float]:
    """Those to serve, in order, each with its predicted rate if the scheduler keeps a history."""
    if point.campaign.scheduler == "all":
        return dict.fromkeys(range(point.users), 0.0)
    oracle = _oracle(point, draw, csi)
    return choose_users(point, draw, history.waiting, oracle, history, csi.channel)


def choose_users(
    point: Point,
    draw: int,
    among: Sequence[int],
    oracle: Oracle,
    history: History,
    channel: Channel = (),
) -> dict[int, float]:
    """As `pick_users`, for any prediction of their rates."""
    scheduler, most = SCHEDULER.find(point.campaign.scheduler), min(len(among), point.antennas)
    candidates = Candidates(tuple(among), most, draw, oracle, history.averages.copy(), channel)
    with blaming("scheduler", point, draw):
        users = scheduler().pick(candidates)
    rates = candidates.rates(users).tolist() if scheduler.uses_history else [0.0] * len(users)
    return dict(zip(users, rates, strict=True))


def _oracle(point: Point, draw: int, csi: Csi) -> Oracle:
    campaign, grid = point.campaign, point.grid
    worth = Worth()
    if campaign.code.rate != "none":
        worth = Worth(campaign.code.rate, campaign.design_modulation, campaign.frames * grid.cells)

    def design(users: Sequence[int]) -> tuple[Downlink, Integers | None]:
        link, starts = design_link(point, draw, csi.of(users)), frame_starts(point, len(users), 0)
        if starts is None or point.continuous:
            return link, None
        starts = few_frames(starts)
        return link.for_frames(starts), starts

    precoder, snr = find_precoder(campaign.precoder), from_db(effective_snr_db(point, draw, csi))
    model = modelled(precoder, csi.channel, point.channel_chips, grid.delay_bins, snr, worth)
    return model or by_trial(design, worth)
