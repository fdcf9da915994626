"""Runs in earlier formats: filling in what they do not say, and what has been corrected since."""

import json
from collections.abc import Iterable
from pathlib import Path
from statistics import fmean
from typing import Any

from msgspec.structs import replace

from testbed.campaign.plan.outline import kmh_per_bin
from testbed.campaign.store.records import FORMAT_VERSION, DrawResult, Manifest, PointRecord
from testbed.phy.qam import Qam

_STILL_DRIFT = 0.01  # of a sounding's power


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


def with_methods(manifest: Manifest, point: PointRecord) -> PointRecord:
    """With what format 3 added to tell methods apart. Only a file itself shows that it fades."""
    channel = stored_setting(manifest, point, "channel")
    code = stored_setting(manifest, point, "code") if "code" in manifest.campaign else {}
    fades = bool(channel.get("profile") and channel.get("speed")) and point.channel != "measured"
    return replace(point, fades=fades, chooses_rates=code.get("rate") == "auto")


def correction(point: PointRecord, version: int, lost_bursts: bool, drift: float) -> str | None:
    """How a release of this format version measured the point wrongly, if at all.

    `drift` is its soundings', which alone shows whether a real room faded. The worst comes first.
    """
    on_radios, sounded = point.radios != "ideal", point.csi == "sounded"
    fades = point.fades or (point.channel == "measured" and drift > _STILL_DRIFT)
    first = {
        f"{point.snr_control} made up for any beamforming loss, and so hid it": (
            on_radios and point.snr_control in ("added-noise", "transmit-gain")
        ),
        "sounded CSI mispredicted fast paths, and its age depended on the host": (
            on_radios and sounded
        ),
        "thp-full took the exact inverse however much power it cost": point.precoder == "thp-full",
        "pilots did not follow the data's power, so the worst bursts were lost": lost_bursts,
    }
    second = {
        "a file's users were normalised as if their still paths did not interfere": (
            point.paths_interfere
        ),
        "a sounded fade was predicted from one block, and its error was understated": (
            fades and sounded
        ),
        "a channel's fading was not followed from frame to frame": fades,
        "OFDM's receiver had one tap for all its subcarriers": point.precoder == "ofdm-rzf",
        "`rate: auto` rested on one short training, whose error was in no interval": (
            point.chooses_rates
        ),
    }
    faults = (fault for release in [first, second][version - 1 :] for fault in release.items())
    return next((text for text, applies in faults if applies), None)


def outdated_method(point: PointRecord, draws: Iterable[tuple[int, DrawResult]]) -> str | None:
    """Why new draws may not join these, if any of them was measured by a corrected method."""
    earlier = [result for _, result in draws if result.format_version < FORMAT_VERSION]
    if not earlier:
        return None
    version = min(result.format_version for result in earlier)
    oldest = [user for own in earlier if own.format_version == version for user in own.users]
    drift = fmean([result.csi.drift for result in earlier if result.csi] or [0])
    return correction(point, version, any(user.tally is None for user in oldest), drift)


def set_recordings_aside(folder: Path, point: int) -> None:
    for path in folder.glob(f"point{point:04}-*"):
        (folder / "superseded").mkdir(exist_ok=True)
        path.rename(folder / "superseded" / path.name)
