"""Runs in format 1: filling in what they do not say, and what has been corrected since."""

import json
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from testbed.campaign.store.records import Manifest, PointRecord
from testbed.phy.qam import Qam


def upgraded_points(manifest: Manifest) -> list[PointRecord]:
    """With the fields that format 2 added, from the campaign and each point's swept values."""

    def upgraded(point: PointRecord) -> PointRecord:
        def setting(group: str, key: str = "") -> Any:
            whole: Any = point.values.get(group, manifest.campaign[group])
            if not key:
                return whole
            whole = json.loads(whole) if isinstance(whole, str) else whole
            return point.values.get(f"{group}.{key}", whole[key])

        return replace(
            point,
            csi=setting("csi"),
            precoder=setting("precoder"),
            symbol_bits=Qam.named(setting("frame", "modulation")).bits,
            random_channel=point.channel != "measured" and not setting("channel", "users"),
            calibration=setting("calibration"),
        )

    return [upgraded(point) for point in manifest.points]


def corrected_since_format_1(point: PointRecord) -> str | None:
    """How this point would have been measured otherwise then, if at all. The worst comes first."""
    if point.radios != "ideal" and point.snr_control in ("added-noise", "transmit-gain"):
        return f"{point.snr_control} made up for any beamforming loss, and so hid it"
    if point.radios != "ideal" and point.csi == "sounded":
        return "sounded CSI mispredicted fast paths, and its age depended on the host"
    if point.precoder == "thp-full":
        return "thp-full took the exact inverse however much power it cost"
    if point.radios != "ideal":
        return "pilots did not follow the data's power, so the worst bursts were lost"
    return None


def set_recordings_aside(folder: Path, point: int) -> None:
    for path in folder.glob(f"point{point:04}-*"):
        (folder / "superseded").mkdir(exist_ok=True)
        path.rename(folder / "superseded" / path.name)
