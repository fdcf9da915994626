"""From what the nodes counted to a draw's result, in any lab."""

from msgspec.structs import replace

from testbed.campaign.draw.medium import Reception, Unsent
from testbed.campaign.draw.snapshot import take_snapshot
from testbed.campaign.store.records import FORMAT_VERSION, DrawOutput, DrawResult, UserResult
from testbed.channels.soundings import KeptSounding
from testbed.coding.schemes import Scheme, best_scheme


def score(heard: Reception | Unsent, calibration: str = "", pictured: bool = False) -> DrawOutput:
    """`calibration` names the one in use. `pictured` keeps what the report's pictures need."""
    if isinstance(heard, Unsent):
        return _nothing_sent(heard, calibration)
    point, sent, csi, outcomes = heard.point, heard.burst.sent, heard.burst.csi, heard.outcomes
    result = sent.result(
        outcomes,
        heard.snr,
        heard.truth or sent.link.channel,
        calibration,
        air_chips=point.air_chips,
        as_known=not heard.truth,
    )
    users = [
        replace(user, clipped=reply.level.clipped, leakage=reply.leakage)
        for user, reply in zip(result.users, heard.replies, strict=False)
    ] or result.users
    snapshot = None
    if pictured:
        signal, span = (heard.samples, point.lab.oversampling) if heard.replies else (None, 1)
        signal = sent.joined if signal is None else signal
        snapshot = take_snapshot(sent, outcomes, point.lab.spacing_wavelengths, signal, span)
    return DrawOutput(
        point.index,
        heard.burst.draw,
        replace(result, users=users, csi=csi.quality_at(heard.time_s), backoff_db=heard.backoff_db),
        [outcome.symbols for outcome in outcomes],
        snapshot,
        heard.recordings,
        csi.kept,
    )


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
