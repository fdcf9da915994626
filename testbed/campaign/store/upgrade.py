"""Runs in format 1: filling in what they do not say, and what has been corrected since."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from testbed.campaign.plan.outline import kmh_per_bin
from testbed.campaign.store.records import DrawResult, Manifest, PointRecord
from testbed.phy.qam import Qam


def stored_setting(manifest: Manifest, point: PointRecord, key: str) -> Any:
    """A top-level key of the campaign, with this point's swept values in it."""
    whole: Any = point.values.get(key, manifest.campaign[key])
    if isinstance(whole, str) and isinstance(manifest.campaign[key], dict):
        whole = json.loads(whole)
    parts = {
        name.removeprefix(f"{key}."): value
        for name, value in point.values.items()
        if name.startswith(f"{key}.")
    }
    return whole | parts if parts else whole


def upgraded_points(manifest: Manifest) -> list[PointRecord]:
    """With the fields that format 2 added, from the campaign and each point's swept values."""

    def upgraded(point: PointRecord) -> PointRecord:
        def setting(key: str) -> Any:
            return stored_setting(manifest, point, key)

        return replace(
            point,
            csi=setting("csi"),
            precoder=setting("precoder"),
            symbol_bits=Qam.named(setting("frame")["modulation"]).bits,
            random_channel=point.channel != "measured" and not setting("channel")["users"],
            calibration=setting("calibration"),
        )

    return [upgraded(point) for point in manifest.points]


def with_units(manifest: Manifest, point: PointRecord) -> PointRecord:
    """With the chip rate and the speeds, unless its lab is not the one that run.json has."""
    if point.chip_rate_hz or any(
        point.values.get(key) != manifest.points[manifest.numbers[0]].values.get(key)
        for key in ("lab", "lab.transmitter", "lab.transmitter.sample_rate_hz")
    ):
        return point

    def of_lab(key: str) -> Any:
        return point.values.get(f"lab.{key}", manifest.lab.get(key))

    transmitter = manifest.lab.get("transmitter")
    rate_hz = of_lab("bandwidth_hz") or (
        transmitter["sample_rate_hz"] / 4 if transmitter else 625e3
    )
    frame = stored_setting(manifest, point, "frame")
    cells = frame["delay_bins"] * frame["doppler_bins"]
    per_bin = kmh_per_bin(rate_hz, cells, of_lab("carrier_hz"))
    return replace(point, chip_rate_hz=float(rate_hz), kmh_per_bin=per_bin)


def corrected_since_format_1(point: PointRecord, lost_bursts: bool) -> str | None:
    """How this point would have been measured otherwise then, if at all. The worst comes first."""
    if point.radios != "ideal" and point.snr_control in ("added-noise", "transmit-gain"):
        return f"{point.snr_control} made up for any beamforming loss, and so hid it"
    if point.radios != "ideal" and point.csi == "sounded":
        return "sounded CSI mispredicted fast paths, and its age depended on the host"
    if point.precoder == "thp-full":
        return "thp-full took the exact inverse however much power it cost"
    if lost_bursts:
        return "pilots did not follow the data's power, so the worst bursts were lost"
    return None


def outdated_method(point: PointRecord, draws: Iterable[tuple[int, DrawResult]]) -> str | None:
    """Why new draws may not join these, if any of them was measured by a corrected method."""
    earlier = [result for _, result in draws if result.format_version < 3]
    if earlier and point.paths_interfere:
        return "a file's users were normalised as if their still paths did not interfere"
    if earlier and point.fades and point.csi == "sounded":
        return "a sounded fade was predicted from one block, and its error was understated"
    if earlier and point.fades:
        return "a channel's fading was not followed from frame to frame"
    if earlier and point.precoder == "ofdm-rzf":
        return "OFDM's receiver had one tap for all its subcarriers"
    if earlier and point.chooses_rates:
        return "`rate: auto` rested on one short training, whose error was in no interval"
    lost = [
        any(user.tally is None for user in result.users)
        for result in earlier
        if result.format_version == 1
    ]
    return corrected_since_format_1(point, any(lost)) if lost else None


def set_recordings_aside(folder: Path, point: int) -> None:
    for path in folder.glob(f"point{point:04}-*"):
        (folder / "superseded").mkdir(exist_ok=True)
        path.rename(folder / "superseded" / path.name)
