"""From what the nodes counted to a draw's result, in any lab."""

from typing import Any

from msgspec.structs import replace

from hil.numeric import mean_power
from testbed.campaign.draw.medium import Reception, Unsent
from testbed.campaign.draw.snapshot import take_snapshot
from testbed.campaign.plan.point import Point
from testbed.campaign.store.records import FORMAT_VERSION, DrawOutput, DrawResult, Truth, UserResult
from testbed.channels.soundings import KeptSounding
from testbed.coding.schemes import Scheme, best_scheme
from testbed.phy.channel import Channel, Multipath
from testbed.precoding.rates import rate_bounds
from testbed.receiving.known import KnownChannel
from testbed.scheduling.capacity import sum_capacity


def score(heard: Reception | Unsent, calibration: str = "", pictured: bool = False) -> DrawOutput:
    """`calibration` names the one in use. `pictured` keeps what the report's pictures need."""
    if isinstance(heard, Unsent):
        return _nothing_sent(heard, calibration)
    point, sent, csi, outcomes = heard.point, heard.burst.sent, heard.burst.csi, heard.outcomes
    saved_chips = point.layout.length - point.layout_for(len(outcomes)).length
    bounds = _bounds(heard) if point.campaign.scheduler != "all" else {}
    result = sent.result(
        outcomes,
        heard.snr,
        heard.truth or sent.link.channel,
        calibration,
        air_chips=point.air_chips - saved_chips,
        as_known=not heard.truth,
        rate_dpc=bounds.get("rate_dpc"),
    )
    users, symbols = [UserResult("idle")] * point.users, [list[float]()] * point.users
    for slot, user in enumerate(sent.users):
        symbols[user] = outcomes[slot].symbols
        users[user] = replace(result.users[slot], scheduled_rate=heard.burst.scheduled.get(user, 0))
        users[user] = replace(users[user], estimate_error=_estimate_error(heard, slot))
        if heard.recordings and point.lab.sets_channel:
            users[user] = replace(users[user], truth=_truth(heard, slot))
        if point.campaign.timed and outcomes[slot].tally:
            users[user] = replace(users[user], receiver_s=outcomes[slot].busy_s)
        if heard.replies:
            reply = heard.replies[slot]
            users[user] = replace(users[user], clipped=reply.level.clipped, leakage=reply.leakage)
    if point.campaign.timed:
        result = replace(result, transmitter_s=heard.burst.busy_s)
    quality = csi.quality_at(heard.time_s)
    snapshot = None
    if pictured:
        signal, span = (heard.samples, point.lab.oversampling) if heard.replies else (None, 1)
        signal = sent.joined if signal is None else signal
        snapshot = take_snapshot(sent, outcomes, point.lab.spacing_wavelengths, signal, span)
    return DrawOutput(
        point.index,
        heard.burst.draw,
        replace(result, users=users, csi=quality, backoff_db=heard.backoff_db, **bounds),
        symbols,
        snapshot,
        heard.recordings,
        csi.kept,
    )


def _estimate_error(heard: Reception, slot: int) -> tuple[float, float] | None:
    """None unless the lab knows the channel that the node estimated: that of a plain beam."""
    sent, sketch, lab = heard.burst.sent, heard.outcomes[slot].sketch, heard.point.lab
    if not (sketch and lab.sets_channel):
        return None
    paths = _own_channel(heard, slot)
    return sketch.error(paths, sent.frame_starts, aligned=lab.kind == "ideal") if paths else None


def _own_channel(heard: Reception, slot: int) -> Multipath | None:
    return heard.burst.sent.link.own_channel(slot, heard.truth[slot] if heard.truth else None)


def _truth(heard: Reception, slot: int) -> Truth:
    burst, starts = heard.burst, heard.burst.sent.frame_starts
    paths = heard.point.channel(burst.draw)[burst.sent.users[slot]]
    own = _own_channel(heard, slot) if burst.sent.link.equalises else None
    from_chips = KnownChannel.of(own, starts) if own else None
    return Truth([KnownChannel.of(paths, burst.csi.origin + starts)], from_chips)


def _bounds(heard: Reception) -> dict[str, Any]:
    point, csi = heard.point, heard.burst.csi
    channel = csi.channel
    if heard.truth and point.lab.sets_channel:
        channel = [paths.later(csi.origin) for paths in point.channel(heard.burst.draw)]
    return bounds_for_any_users(point, channel, heard.snr)


def bounds_for_any_users(point: Point, channel: Channel, snr: float) -> dict[str, Any]:
    """They do not depend on who was chosen. The paper's are for the strongest users that fit."""
    channel = [paths.aligned(paths.delays[0], paths.dopplers[0]) for paths in channel]
    strongest = sorted(channel, key=lambda paths: -mean_power(paths.gains[0]))[: point.antennas]
    optimal, thp_bound = rate_bounds(strongest, snr)
    capacity = sum_capacity(channel, snr, point.channel_chips)
    return {"rate_optimal": optimal, "rate_thp_bound": thp_bound, "rate_dpc": capacity}


def _nothing_sent(unsent: Unsent, calibration: str) -> DrawOutput:
    """Each user has lost a burst, with the blocks that were due in it."""
    point, campaign = unsent.point, unsent.point.campaign
    cells, rate = campaign.frames * point.grid.cells, campaign.code.rate
    user = UserResult("missed", symbol_bits=campaign.frame.qam.bits)
    if rate != "none":
        if rate == "auto":
            scheme = best_scheme(point.snr, cells, modulo=False)
        else:
            scheme = Scheme(campaign.frame.modulation, rate)
        user = replace(user, symbol_bits=scheme.qam.bits, unserved=True)
        if due := scheme.filling(cells):
            user = replace(user, blocks=due.blocks, info_bits=due.bits, unserved=False)
    result = DrawResult(
        [user] * point.users,
        cells,
        calibration=calibration,
        air_chips=point.air_chips,
        format_version=FORMAT_VERSION,
    )
    kept = KeptSounding([], [], point.lab.chip_rate_hz, campaign.snr_db)
    return DrawOutput(point.index, unsent.draw, result, sounding=kept)
