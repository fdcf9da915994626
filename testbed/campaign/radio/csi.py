"""How the controller learns the channel through radios."""

from functools import partial

from hil.errors import SetupError
from testbed.campaign.draw.csi import Csi, known_csi, sounded_csi
from testbed.campaign.radio.couriers import Courier
from testbed.campaign.radio.parcels import sounding_parcel
from testbed.phy.channel import Channel


def learn_channel(courier: Courier) -> Channel | None:
    """The channel of `acquire_csi` alone, as of chip 0."""
    csi = acquire_csi(courier)
    return [paths.later(-csi.origin) for paths in csi.channel] if csi else None


def acquire_csi(courier: Courier) -> Csi | None:
    """None if a node missed the sounding."""
    point = courier.point
    if point.campaign.csi == "known":
        return known_csi(point, courier.draw)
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
    return sounded_csi(point, courier.draw, soundings, receipt.start, receipt.time_s)
