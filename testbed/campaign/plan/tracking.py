"""Refusing what `csi: tracked` cannot do, with the reason."""

import math

from hil.files.document import SettingError
from testbed.campaign.plan.channel_checks import spreads
from testbed.campaign.plan.point import Point

_PRECODERS = "thp-mmse", "rzf"
_LOOK_AHEAD_S = 0.0005  # for a node's filter, and the stream's rounding to samples
_WIDEST_DOPPLERS = 0.8  # cycles from one user pilot to the next


def check_tracking(point: Point) -> None:
    """Raises SettingError."""
    campaign = point.campaign
    if not point.tracked:
        if campaign.channel.turn_every:
            raise SettingError("channel.turn_every", "needs `csi: tracked`, whose draws last")
        return
    if campaign.precoder not in _PRECODERS:
        raise SettingError(
            "precoder",
            f"`csi: tracked` redesigns it for every burst, which {' and '.join(_PRECODERS)} can do",
        )
    if campaign.precoder_options:
        raise SettingError("precoder_options", "`csi: tracked` chooses them for each burst")
    if campaign.timed:
        raise SettingError("timed", "is not for `csi: tracked`, whose loop `testbed stream` times")
    _check_burst(point)
    if point.lab.kind != "ideal":
        _check_lab(point)


def _check_burst(point: Point) -> None:
    campaign = point.campaign
    try:
        layout = point.tracked_layout
    except ValueError as error:
        raise SettingError(
            "csi_age",
            f"is {1e3 * campaign.csi_age:g} ms, and {error}; raise it or the lab's bandwidth, or "
            "use a smaller grid",
        ) from None
    if not point.lab.sets_channel:
        return
    found = spreads(point)
    if found.delay > layout.guard // 2:
        raise SettingError(
            "frame.prefix",
            f"a tracked burst has half of it on each side of a block, and a user's paths lie "
            f"{found.delay:.3g} chips apart; raise it to {2 * math.ceil(found.delay)}",
        )
    limit = (
        _WIDEST_DOPPLERS
        * point.grid.cells
        / (layout.user_pilot_starts[1] - layout.user_pilot_starts[0])
    )
    if found.doppler > limit:
        raise SettingError(
            found.doppler_key,
            f"a tracked node follows users up to {limit / 2 * point.kmh_per_bin:.0f} km/h, and "
            f"these need {found.doppler / 2 * point.kmh_per_bin:,.0f}; use a slower channel, such "
            "as `{profile: cdl-c, speed: 3 km/h}`, or a smaller grid",
        )


def _check_lab(point: Point) -> None:
    lab, age_s = point.lab, point.campaign.csi_age
    if not point.has_own_array:
        raise SettingError(
            "csi", f"tracking needs all the users to listen at once, and {lab.name!r} has a cable"
        )
    fastest_hz = max(lab.receive_rate_hz(lab.receiver(name)) for name in point.receivers)
    if not lab.tx.can_stream or fastest_hz > lab.tx.max_stream_rate_hz:
        raise SettingError(
            "csi",
            f"tracking needs a gapless stream, and the radios of {lab.name!r} run faster than the "
            f"{lab.tx.max_stream_rate_hz / 1e6:g} MS/s that a link sustains; lower their sample "
            "rates if they allow it, or use `csi: sounded` in a still room",
        )
    if lab.snr_method == "transmit-gain":
        raise SettingError(
            "lab.snr_control", "a tracked stream keeps one level; use added-noise or none"
        )
    assert point.buffering is not None
    if age_s < (shortest_s := point.buffering.shortest_age_s + _LOOK_AHEAD_S):
        raise SettingError(
            "csi_age",
            f"the blocks and queues of {lab.name!r} take {1e3 * shortest_s:.1f} ms, which is over "
            f"{1e3 * age_s:g}; raise it, or lower lab.stream.block_samples or queue_blocks",
        )
