"""Refusing points that cannot be run, before any radio is touched."""

from collections.abc import Iterator

from calibration.measure import require_probe
from hil.files.document import SettingError
from hil.radios.boards import BYTES_PER_SAMPLE, MAX_BUFFER_BYTES
from testbed.campaign.plan.channel_checks import check_channel, check_file, delay_taps
from testbed.campaign.plan.point import Point
from testbed.campaign.plan.receiving import check_receiving
from testbed.campaign.plan.tracking import check_tracking

MAX_MEMORY_BYTES = 8 << 30  # for one draw

_MOST_CANDIDATES = 64


def check_point(point: Point) -> None:
    """Raises SettingError; a key of the lab starts with `lab.`."""
    check_file(point)
    _sizes(point)
    _memory(point)
    check_channel(point)
    _csi(point)
    check_tracking(point)
    check_receiving(point)
    if point.lab.kind == "ideal":
        return
    _propagation(point)
    _buffers(point)
    check_calibration(point)


def check_calibration(point: Point) -> None:
    if point.needs_calibration and point.campaign.calibration != "off":
        try:
            require_probe(point.lab)
        except SettingError as error:
            raise SettingError(".".join(["lab", *error.key]), str(error)) from None


def memory_bytes(point: Point) -> int:
    """Roughly, for one draw."""
    campaign, cells, users = point.campaign, point.grid.cells, point.layout.users
    oversampling = 1 if point.lab.kind == "ideal" else point.lab.oversampling
    total = 8 * campaign.frames * cells * (3 * point.antennas * oversampling + 10 * users)
    total += 60 * users * cells * min(max(campaign.terms, 1), users * 64)
    if campaign.precoder in ("thp-full", "thp-closed", "zf"):
        spread = delay_taps(point)
        total += int(24 * 3 * users * spread * users * cells)
    if campaign.detector != "one-tap":  # the taps, and the factors for eight frames at once
        total += int((24 * campaign.frames + 300) * delay_taps(point) * cells)
    if campaign.precoder == "ofdm-zf":
        total += 64 * cells * users**2 * point.grid.doppler_bins
    return total


def _sizes(point: Point) -> None:
    campaign, lab = point.campaign, point.lab
    key = "channel.users" if campaign.channel.users else "users"
    if campaign.users not in (None, point.users):
        raise SettingError("users", f"is {campaign.users}, but `channel.users` lists {point.users}")
    if point.has_own_array and point.antennas > lab.tx.elements:
        raise SettingError(
            "antennas", f"the lab {lab.name!r} has {lab.tx.elements}, not {point.antennas}"
        )
    if point.users > point.antennas and campaign.scheduler == "all":
        raise SettingError(
            key,
            f"{point.users} users need at least as many antennas, not {point.antennas}, or a "
            "`scheduler` such as greedy",
        )
    if point.users > max(point.antennas, _MOST_CANDIDATES):
        raise SettingError(key, f"a scheduler chooses among at most {_MOST_CANDIDATES} users")
    if point.has_own_array and point.users > len(lab.receivers):
        raise SettingError(
            key, f"{point.users} users, but the lab {lab.name!r} has {len(lab.receivers)} receivers"
        )


def _memory(point: Point) -> None:
    if (needed := memory_bytes(point)) > MAX_MEMORY_BYTES:
        raise SettingError(
            "frames",
            f"one draw would take about {needed >> 30} GiB, and the limit is "
            f"{MAX_MEMORY_BYTES >> 30}; use fewer frames or a smaller grid",
        )


def _csi(point: Point) -> None:
    campaign = point.campaign
    sounded, in_error = campaign.csi != "known", campaign.csi_error_db is not None
    if sounded and in_error:
        raise SettingError(
            "csi_error_db", "is for `csi: known`; measured CSI has errors of its own"
        )
    if (sounded or in_error) and campaign.channel.propagation == "favorable":
        raise SettingError("channel.propagation", "favorable needs CSI that is known exactly")


def _propagation(point: Point) -> None:
    campaign, lab = point.campaign, point.lab
    if campaign.channel.propagation == "favorable":
        raise SettingError(
            "channel.propagation", "favorable is an idealisation; it needs the ideal lab"
        )
    if campaign.sync == "delay":
        raise SettingError("sync", "nodes always take out the Doppler; delay needs the ideal lab")
    if not lab.sets_channel and (campaign.channel.profile or campaign.channel.file):
        raise SettingError(
            "channel.profile" if campaign.channel.profile else "channel.file",
            f"the channel of {lab.name!r} is its room; to measure that, leave `channel` out "
            "(--set channel=), or else use a lab with `channel: injected`",
        )
    still = point.fixed_paths and not any(path.doppler for own in point.fixed_paths for path in own)
    if campaign.csi == "known" and not (lab.sets_channel or still):
        raise SettingError(
            "csi",
            f"the room of {lab.name!r} will not be this campaign's random or moving channel; "
            "set `csi: sounded`, or use a lab with `channel: injected`",
        )
    if point.streams and not lab.tx.can_stream:
        raise SettingError(
            "csi",
            f"sounding moving paths needs a gapless stream, and {lab.name!r} sends faster than its "
            "link sustains; lower its sample rate, use a still channel, or inject the channel",
        )


def _buffers(point: Point) -> None:
    bursts = {} if point.tracked else {"frames": point.layout.length}
    if point.campaign.csi == "sounded":
        bursts["csi"] = point.sounding.length
    for key, chips in bursts.items():
        samples, name = max(_buffered_samples(point, chips))
        if (size := samples * BYTES_PER_SAMPLE) > MAX_BUFFER_BYTES:
            raise SettingError(
                key,
                f"a burst needs {size / 2**20:.1f} MiB on {name}, "
                f"whose buffer holds {MAX_BUFFER_BYTES >> 20} MiB; "
                "use fewer frames, a smaller grid or more bandwidth",
            )


def _buffered_samples(point: Point, chips: int) -> Iterator[tuple[int, str]]:
    """For each radio that must hold a whole burst."""
    for name in point.receivers:
        yield point.capture_samples(name, chips), name
    if not point.streams:
        for radio in point.lab.tx.radios:
            yield chips * point.lab.oversampling * len(radio.ports), radio.name
