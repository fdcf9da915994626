"""The ideal lab's link: a precoder for what the transmitter knows, and the true channel."""

import statistics
from dataclasses import dataclass

import numpy as np

from hil.numeric import Complex, Integers, to_db
from testbed.campaign.draw.csi import Csi, csi_noise, known_paths, sounded_csi, stated_error
from testbed.campaign.draw.transmission import Transmission, blaming_precoder
from testbed.campaign.plan.point import Point
from testbed.channels.imperfect import sound_ideally, tracked_gains
from testbed.downlink import Downlink
from testbed.phy.channel import Channel
from testbed.phy.sounding import heard_power


@dataclass(frozen=True, eq=False)
class IdealLink:
    link: Downlink
    truth: Channel | None = None  # as the receivers see it; None if the transmitter knows it
    starts: Integers | None = None  # of the frames, if the channel moves on from one to the next
    csi: Csi | None = None  # if it was sounded

    def hear(self, sent: Transmission, user: int) -> tuple[Complex, Complex | None]:
        """The user's chips with no noise, and its `tracked_gains` if the CSI is imperfect."""
        if self.truth is None:
            return sent.link.propagate_beams(user, sent.beam_chips), None
        starts = np.zeros(len(sent.chips), dtype=int) if self.starts is None else self.starts
        heard = self.truth[user].propagate_frames(sent.chips, starts)
        intended = sent.link.channel[user].propagate_frames(sent.chips, starts)
        return heard, tracked_gains(heard, intended)


def ideal_link(point: Point, draw: int) -> IdealLink | None:
    """None if a sounding found only noise."""
    return _sounded(point, draw) if point.campaign.csi == "sounded" else _known(point, draw)


def _known(point: Point, draw: int) -> IdealLink:
    campaign, paths, error = point.campaign, known_paths(point, draw), stated_error(point)
    truth = point.channel(draw) if error else None
    with blaming_precoder(point, draw):
        link = Downlink(
            point.grid,
            point.antennas,
            paths,
            campaign.precoder,
            campaign.terms,
            campaign.design_modulation,
            spacing=point.lab.spacing_wavelengths,
            favorable=campaign.channel.propagation == "favorable",
            options=campaign.precoder_options,
            snr_db=_design_snr_db(point, truth, error) if truth else campaign.snr_db,
            sync=campaign.sync,
        )
    if truth and campaign.sync == "exact":
        locks = (max(own, key=lambda path: path.strength) for own in paths)
        truth = [
            own.aligned(lock.delay, lock.doppler) for own, lock in zip(truth, locks, strict=True)
        ]
    return IdealLink(link, truth)


def _sounded(point: Point, draw: int) -> IdealLink | None:
    """As on radios: each node locks to the strongest path that it found, and time runs on."""
    campaign, layout, truth, soundings = point.campaign, point.sounding, [], []
    for user, paths in enumerate(point.channel(draw)):
        if (found := sound_ideally(paths, layout, point.snr, csi_noise(point, draw, user))) is None:
            return None
        soundings.append(found)
        truth.append(paths.aligned(found.delay, found.doppler * point.grid.cells))
    csi = sounded_csi(point, draw, soundings)
    truth, starts = [paths.later(csi.origin) for paths in truth], point.layout.frame_starts
    with blaming_precoder(point, draw):
        link = Downlink.synchronised(
            point.grid,
            csi.channel,
            campaign.precoder,
            campaign.terms,
            campaign.design_modulation,
            measured=True,
            options=campaign.precoder_options,
            snr_db=_design_snr_db(point, csi.channel, csi.error),
        )
        return IdealLink(link.for_frames(starts), truth, starts, csi)


def _design_snr_db(point: Point, channel: Channel, csi_error: float) -> float:
    """Errors in the CSI are not steered, so they reach a user as noise would."""
    gain = statistics.fmean(heard_power(paths, paths.cells) for paths in channel)
    return -to_db(1 / point.snr + csi_error * gain)
