"""The true channel of a run in format 1 or 2, which kept only the settings that made it."""

import numpy as np

from hil.errors import InputError
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.plan.point import Point
from testbed.campaign.store.records import Manifest, Order, PointRecord, Truth
from testbed.campaign.store.upgrade import stored_setting
from testbed.channels.spec import ChannelSpec
from testbed.nodes.messages import BurstOrder
from testbed.receiving.known import KnownChannel

_KEYS = "seed", "channel", "frame", "antennas"


def rebuilt(manifest: Manifest, record: PointRecord) -> Point | None:
    """A point with the same channels. None for a room, and for a file, which may have changed."""
    campaign = {key: stored_setting(manifest, record, key) for key in _KEYS}
    other_array = any(key == "lab" or key.startswith("lab.array") for key in record.values)
    is_lost = record.channel == "measured" or campaign["channel"].get("file") or other_array
    if is_lost or not record.chip_rate_hz:
        return None
    campaign |= {"users": record.users, "precoder": "none", "channel": _stated(campaign["channel"])}
    lab = {
        "kind": "ideal",
        "array": {"spacing": manifest.lab["array"]["spacing"]},
        "bandwidth_hz": record.chip_rate_hz,
        "carrier_hz": record.values.get("lab.carrier_hz", manifest.lab["carrier_hz"]),
    }
    try:
        plan = load_plan(campaign, lab)
    except InputError:
        return None
    return plan.points[0]


def truth_of(point: Point, record: PointRecord, order: Order) -> Truth | None:
    """None where paths move and the time is not known: those formats did not keep a sounding's."""
    content = order.content
    paths = point.channel(content.draw)[content.user]
    if record.csi != "known" and paths.dopplers.any():
        return None
    starts = np.zeros(content.frames, dtype=int)  # the ideal lab's time stood still
    if isinstance(order, BurstOrder):
        starts = order.layout.frame_starts
    return Truth([KnownChannel.of(paths, starts)])


def _stated(channel: dict[str, object]) -> dict[str, object]:
    """run.json has every key, and some of them may not be given together."""
    defaults = ChannelSpec().model_dump(mode="json")
    return {key: value for key, value in channel.items() if value != defaults.get(key)}
