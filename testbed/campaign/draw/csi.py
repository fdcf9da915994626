"""What the transmitter knows of a draw's channel, in any lab."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hil.numeric import from_db
from testbed.campaign.plan.point import Point
from testbed.campaign.store.records import CsiQuality
from testbed.channels.imperfect import with_errors
from testbed.channels.soundings import KeptSounding
from testbed.phy.channel import Channel
from testbed.phy.score import Purpose, generator
from testbed.phy.sounding import Sounding, heard_power


@dataclass(frozen=True, eq=False)
class Csi:
    """A channel as of chip `origin`, and how far it can be trusted.

    A precoder chooses its beams and taps for the channel at the origin. Sounded paths that stand
    for a fade mean nothing long before their sounding, so their origin is where the data is due.
    """

    channel: Channel
    error: float = 0.0  # the share of its power that is expected to be wrong when the data goes
    sounded_s: float | None = None  # when the sounding ended, on the clock of `Reception.time_s`
    unexplained: float = 0.0  # these two are as in `CsiQuality`
    drift: float = 0.0
    kept: KeptSounding | None = None
    origin: int = 0
    locks: Sequence[tuple[float, float]] = ()  # if sounded: the delay and Doppler of each node
    errors: Sequence[float] = ()  # of each user's paths, against their own power
    chosen: Sequence[int] = ()  # the users of `channel`, unless it has them all

    @property
    def users(self) -> Sequence[int]:
        return self.chosen or range(len(self.channel))

    def of(self, users: Sequence[int]) -> "Csi":
        """For these of the campaign's users alone."""
        channel = [self.channel[user] for user in users]
        locks = [self.locks[user] for user in users if self.locks]
        errors = [self.errors[user] for user in users if self.errors]
        return replace(self, channel=channel, locks=locks, errors=errors, chosen=users)

    def quality_at(self, time_s: float) -> CsiQuality | None:
        if self.sounded_s is None:
            return None
        age_s = round(time_s - self.sounded_s, 9)
        return CsiQuality(age_s, self.unexplained, self.drift, self.error)


def known_csi(point: Point, draw: int) -> Csi:
    """The true channel, with `csi_error_db`. Its errors differ only in size along a sweep."""
    if (error_db := point.campaign.csi_error_db) is None:
        return Csi(point.channel(draw))
    error, antennas, spacing = from_db(error_db), point.antennas, point.lab.spacing_wavelengths
    known = [
        with_errors(paths, error, antennas, spacing, csi_noise(point, draw, user))
        for user, paths in enumerate(point.paths(draw))
    ]
    return Csi(list(map(point.multipath, known)), error, errors=[error] * len(known))


def csi_noise(point: Point, draw: int, user: int) -> np.random.Generator:
    """A stream apart from that of the data's noise."""
    return generator(point.campaign.seed, Purpose.NOISE, draw, user).spawn(1)[0]


def sounded_csi(
    point: Point, draw: int, soundings: Sequence[Sounding], start: int = 0, time_s: float = 0
) -> Csi:
    """From each user's report of a sounding that began at this chip, and at this time."""
    layout, rate_hz = point.sounding, point.lab.chip_rate_hz
    last = int(layout.block_starts[-1])
    found = [sounding.as_multipath(point.grid.cells).later(last) for sounding in soundings]

    # A node cannot know the path loss, and precoding does not depend on it. Only SNR does: it
    # refers to the campaign's own gains, or in a real room to an average user with unit gain.
    heard = np.array([heard_power(paths, layout.block) for paths in found])
    if point.lab.sets_channel:
        powers = [heard_power(own.later(start + last), layout.block) for own in point.channel(draw)]
    else:
        powers = (heard / heard.mean()).tolist()
    each = zip(found, powers, heard, strict=True)
    scaled = [paths.with_gains(paths.gains * math.sqrt(to / by)) for paths, to, by in each]

    unexplained = [sounding.unexplained for sounding in soundings]
    mid_burst = layout.length + point.csi_age_chips + point.layout.length / 2
    # In a real room the wait is not known yet.
    due = layout.length + point.csi_age_chips * point.lab.sets_channel
    errors = [own.expected_error(layout, mid_burst) for own in soundings]
    return Csi(
        [paths.later(due - last) for paths in scaled],
        statistics.fmean(errors, powers),
        time_s + layout.length / rate_hz,
        statistics.fmean(unexplained, powers),
        statistics.fmean([sounding.drift for sounding in soundings], powers),
        KeptSounding(scaled, unexplained, rate_hz, point.campaign.snr_db),
        origin=start + due,
        locks=[(own.delay, own.doppler * point.grid.cells) for own in soundings],
        errors=[  # the rays that stand for a fade add as amplitudes, so their powers say little
            error * power / paths.power
            for error, power, paths in zip(errors, powers, scaled, strict=True)
        ],
    )
