"""What the controller knows of the channel."""

import math
import statistics
from dataclasses import dataclass
from functools import partial

from hil.errors import SetupError
from testbed.campaign.radio.couriers import Courier
from testbed.campaign.radio.parcels import sounding_parcel
from testbed.campaign.store.records import CsiQuality
from testbed.phy.channel import Channel


@dataclass(frozen=True, eq=False)
class Csi:
    """A channel as of chip 0, and for a sounded one, how far it can be trusted."""

    channel: Channel
    sounded_s: float | None = None  # when the sounding ended, on the clock of `Receipt.time_s`
    unexplained: float = 0.0  # these two are as in `CsiQuality`
    drift: float = 0.0

    def quality_at(self, time_s: float) -> CsiQuality | None:
        if self.sounded_s is None:
            return None
        return CsiQuality(round(time_s - self.sounded_s, 9), self.unexplained, self.drift)


def learn_channel(courier: Courier) -> Channel | None:
    """The channel of `acquire_csi` alone."""
    return csi.channel if (csi := acquire_csi(courier)) else None


def acquire_csi(courier: Courier) -> Csi | None:
    """None if a node missed the sounding."""
    point = courier.point
    if point.campaign.csi == "known":
        return Csi(point.channel(courier.draw))
    receipt = courier.deliver(partial(sounding_parcel, courier))
    soundings = [reply.message.sounding for reply in receipt.replies]
    if not all(soundings):
        return None
    for name, sounding in zip(point.receivers, soundings, strict=True):
        if sounding.unpredictable and not point.lab.sets_channel:
            raise SetupError(
                f"{name}: its paths move, and a cyclic buffer starts at no known time; lower "
                "the sample rate until the transmitter can stream"
            )
    found = [s.as_multipath(point.grid.cells).later(-receipt.start) for s in soundings]

    # A node cannot know the path loss, and precoding does not depend on it. Only SNR does: it
    # refers to the campaign's own gains, or in a real room to an average user with unit gain.
    if point.lab.sets_channel:
        stated = point.channel(courier.draw)
        excess = [paths.power / own.power for paths, own in zip(found, stated, strict=True)]
    else:
        excess = [statistics.mean(paths.power for paths in found)] * len(found)
    channel = [p.with_gains(p.gains / math.sqrt(by)) for p, by in zip(found, excess, strict=True)]
    powers = [paths.power for paths in channel]
    return Csi(
        channel,
        receipt.time_s + receipt.parcel.length / point.lab.chip_rate_hz,
        statistics.fmean([sounding.unexplained for sounding in soundings], powers),
        statistics.fmean([sounding.drift for sounding in soundings], powers),
    )
