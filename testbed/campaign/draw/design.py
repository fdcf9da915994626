"""Designing a draw's precoder, from what the transmitter knows."""

import statistics
from dataclasses import replace

import numpy as np

from hil.numeric import Integers, from_db, to_db
from testbed.campaign.draw.csi import Csi
from testbed.campaign.draw.transmission import blaming_precoder
from testbed.campaign.plan.point import Point
from testbed.campaign.plan.receiving import chain_of
from testbed.downlink import Downlink
from testbed.phy.doubt import Doubt
from testbed.phy.sounding import heard_power
from testbed.precoding import find_precoder

_STREAM_BURSTS = 64
_FADING = 0.01  # a sounding's drift: more than radios make
_MISJUDGED_DB = 5.0  # how far a fade's true error then lies from the expected one, as measured


def design_link(point: Point, draw: int, csi: Csi, synchronised: bool = False) -> Downlink:
    """Receivers are `synchronised` as nodes are, but for the ideal lab's with known CSI."""
    campaign, snr_db = point.campaign, effective_snr_db(point, draw, csi)
    precoder = campaign.precoder, campaign.terms, campaign.design_modulation
    with blaming_precoder(point, draw):
        if point.lab.kind == "ideal" and campaign.csi == "known" and not synchronised:
            link = Downlink(
                point.grid,
                point.antennas,
                csi.channel,
                *precoder,
                favorable=campaign.channel.propagation == "favorable",
                options=campaign.precoder_options,
                snr_db=snr_db,
                sync=campaign.sync,
                chain=chain_of(point),
            )
        else:
            link = Downlink.synchronised(
                point.grid,
                csi.channel,
                *precoder,
                measured=campaign.csi == "sounded",
                options=campaign.precoder_options,
                snr_db=snr_db,
                chain=chain_of(point),
            )
    if campaign.code.rate == "auto" and csi.errors:
        snr = from_db(effective_snr_db(point, draw, replace(csi, error=0)))
        if campaign.csi_error_db is not None:  # which has swollen the gain that a beam expects
            snr /= (1 + csi.error) ** 2
        spread_db = _MISJUDGED_DB if csi.drift > _FADING else 0
        link = link.doubting(Doubt(csi.errors, snr, spread_db, _unequalised(point, csi)))
    if not point.continuous:
        return link
    # A stream's nodes are told their modulos once, so one design must do for all its bursts.
    return link.for_frames(point.layout_for(len(csi.channel)).length * np.arange(_STREAM_BURSTS))


def frame_starts(point: Point, users: int, elapsed: int) -> Integers | None:
    """For a burst that begins this many chips after the CSI's origin. None if time stands still."""
    return elapsed + point.layout_for(users).frame_starts if point.time_runs else None


def effective_snr_db(point: Point, draw: int, csi: Csi) -> float:
    """The SNR that a precoder should design for.

    Distortion and errors in the CSI are not steered, so they reach a user as noise would, at a
    share of the transmit power times the channel's gain. No null can go below them.
    """
    distortion = 0 if point.lab.kind == "ideal" else from_db(point.lab.tx.distortion_db)
    if not distortion + csi.error:
        return point.campaign.snr_db
    gain = statistics.fmean(heard_power(paths, paths.cells) for paths in csi.channel)
    if point.campaign.csi_error_db is not None:  # which has added its own power to the CSI's
        truth = point.channel(draw)
        gain = statistics.fmean(heard_power(truth[user], point.grid.cells) for user in csi.users)
    return -to_db(1 / point.snr + gain * (distortion + csi.error * _unequalised(point, csi)))


def _unequalised(point: Point, csi: Csi) -> float:
    """The share of the errors' harm that is left to a receiver.

    Behind a plain beam, one that equalises suffers only what strays from the other users' beams.
    """
    campaign = point.campaign
    if campaign.detector != "one-tap" and find_precoder(campaign.precoder).only_steers():
        return 1 - 1 / len(csi.channel)
    return 1.0
