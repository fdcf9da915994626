"""Whether a point's channel fits its prefix, its grid and its lab, and what to change if not."""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hil.dsp.pulse import HALF_LENGTH
from hil.errors import InputError
from hil.files.document import SettingError
from hil.files.units import format_hertz
from hil.numeric import to_db
from testbed.campaign.plan.point import Point
from testbed.channels.power import mean_powers
from testbed.channels.profiles import ProfileModel
from testbed.channels.ranges import ranges
from testbed.phy.random_channel import ChannelModel, GroupingError

_UNUSUAL_GAIN_DB = 30
_WIDEST_GUARD = 1.3  # a band, over the part of it that has subcarriers


def check_file(point: Point) -> None:
    """Raises SettingError unless `channel.file` can be read, and has the users and antennas."""
    try:
        if (file := point.channel_file) is None:
            return
        table, name = file.table, file.path.name
        if point.users > table.user_count:
            raise SettingError("users", f"is {point.users}, but {name} has {table.user_count}")
        if point.antennas > (table.antennas or math.inf):
            raise SettingError("antennas", f"is {point.antennas}, but {name} has {table.antennas}")
        span_hz = math.inf if file.sounded else table.bandwidth_hz or math.inf
        if point.lab.chip_rate_hz > _WIDEST_GUARD * span_hz:
            raise SettingError(
                "channel.file",
                f"{name} covers {_rounded(span_hz)}, and says nothing of the rest of the lab's "
                f"{_rounded(point.lab.chip_rate_hz)}; lower lab.bandwidth_hz",
            )
        _ = point.path_table
    except InputError as error:
        raise SettingError("channel.file", str(error)) from None


def file_accounts(points: Iterable[Point]) -> dict[str, list[str]]:
    """How each `channel.file` was understood and the paths that resulted, by the file's name."""
    lines: dict[str, list[str]] = {}
    for file, use in dict.fromkeys((point.channel_file, point.file_use) for point in points):
        if file:
            own = *file.table.account, *ranges(file.table), *file.part(use).account
            lines.setdefault(file.path.name, []).extend(own)
    return {name: list(dict.fromkeys(own)) for name, own in lines.items()}


def file_notes(point: Point) -> Iterator[str]:
    """What was assumed about `channel.file`, and what of it goes unused or is used again."""
    if (file := point.channel_file) is None or (part := point.path_table) is None:
        return
    table, campaign = file.table, point.campaign
    notes, is_random = [*table.notes, *part.notes], campaign.channel.pick == "random"
    if point.users < table.user_count and not is_random:
        notes.append(
            f"only the first {point.users} of its {table.user_count:,} users are served, in every "
            "draw, so the intervals say nothing of the others; set `channel.pick: random`"
        )
    if campaign.antennas is None and point.antennas < (table.antennas or 0):
        notes.append(f"only the first {point.antennas} of its {table.antennas} antennas are used")
    if 1 < part.draw_count < campaign.draws:
        notes.append(
            f"its {part.draw_count} draws repeat to make {campaign.draws}, so the intervals "
            "say nothing of channels beyond these"
        )
    rate_hz = point.lab.chip_rate_hz
    if table.bandwidth_hz and not math.isclose(table.bandwidth_hz, rate_hz, rel_tol=1e-3):
        measured, wider = _rounded(table.bandwidth_hz), rate_hz > table.bandwidth_hz
        if wider or file.sounded:
            notes.append(
                f"was sounded over {measured} and is used over {_rounded(rate_hz)}"
                + ", where its paths are only a guess" * wider
                + f"; set lab.bandwidth_hz to {measured} to compare with that run" * file.sounded
            )
    use = point.file_use
    db = 0 if use.normalise else to_db(mean_powers(part, rate_hz, use.antennas, use.spacing).mean())
    if abs(db) > _UNUSUAL_GAIN_DB:
        notes.append(f"its users have a mean gain of {db:.0f} dB, which adds to `snr_db`")
    yield from (f"{file.path.name}: {note}" for note in notes)


def _rounded(hertz: float) -> str:
    return format_hertz(float(f"{hertz:.6g}"))


def delay_taps(point: Point) -> float:
    """About how many chips the channel's response lasts."""
    longest = max(delay for _, _, delay, _ in _shifts(point))
    channel = point.campaign.channel
    fractional = bool(channel.fractional_delay or channel.profile or channel.file)
    return longest + 1 + 2 * HALF_LENGTH * fractional


class Spreads(NamedTuple):
    """The most that one user's paths can differ, in bins."""

    delay: float
    doppler: float
    doppler_key: str
    whole_delays: bool  # whether they differ by whole chips


def spreads(point: Point) -> Spreads:
    if point.fixed_paths:
        shifts = [
            np.array([[path.delay, path.doppler] for path in own]) for own in point.fixed_paths
        ]
        delay, doppler = np.max([np.ptp(own, axis=0) for own in shifts], axis=0)
        whole = not any(((own[:, 0] - own[0, 0]).round(6) % 1).any() for own in shifts)
        return Spreads(float(delay), float(doppler), "channel.users", whole)
    [(_, key, delay, doppler)], channel = _shifts(point), point.campaign.channel
    whole = not (channel.fractional_delay or channel.profile or channel.file)
    return Spreads(delay, 2 * doppler + channel.fractional_doppler, key, whole)


def check_channel(point: Point) -> None:
    """Raises SettingError."""
    prefix, cells, model = point.campaign.frame.prefix, point.grid.cells, point.channel_model
    if isinstance(model, ProfileModel):
        _check_profile(point, model)
    # On a radio the Doppler also moves the signal against the receiver's filter.
    fastest = cells / 2 if point.lab.kind == "ideal" else cells / 16
    for delay_key, doppler_key, delay, doppler in _shifts(point):
        if delay < 0:
            raise SettingError(delay_key, "cannot be negative")
        if delay > prefix:
            raise SettingError(
                delay_key,
                f"{delay:.4g} bins is longer than the prefix of {prefix}; "
                f"raise frame.prefix to {math.ceil(delay)}",
            )
        if abs(doppler) > fastest:
            raise SettingError(
                doppler_key,
                f"a Doppler of {doppler:.4g} bins ({abs(doppler) * point.kmh_per_bin:,.0f} km/h) "
                f"is beyond the ±{fastest:g} that this grid takes "
                "in this lab; lower it, or raise the lab's bandwidth",
            )
    if not (point.fixed_paths or point.channel_file) and point.lab.sets_channel:
        try:
            _try_grouping(model, point.users, point.antennas, point.lab.spacing_wavelengths)
        except GroupingError as error:
            raise SettingError("users", str(error)) from None


def _check_profile(point: Point, model: ProfileModel) -> None:
    """A profile must lie on the delay-Doppler grid without wrapping round it."""
    grid, prefix, rate_hz = point.grid, point.campaign.frame.prefix, point.lab.chip_rate_hz
    needed = math.ceil(model.max_delay)
    changes = [f"frame.prefix to {needed}"] * (model.max_delay > prefix)
    changes += [f"frame.delay_bins to {needed}"] * (model.max_delay > grid.delay_bins)
    if changes:
        fitting_ns = (
            1e9 * min(prefix, grid.delay_bins) * model.delay_spread / model.max_delay / rate_hz
        )
        raise SettingError(
            "channel.delay_spread",
            f"{model.profile}'s last path comes {1e6 * model.max_delay / rate_hz:.3g} us late, "
            f"which is {model.max_delay:.1f} chips; raise {' and '.join(changes)}, "
            f"or lower channel.delay_spread to {math.floor(fitting_ns)} ns",
        )
    if model.max_doppler > grid.doppler_bins / 2:
        fitting = point.campaign.channel.speed * grid.doppler_bins / 2 / model.max_doppler
        raise SettingError(
            "channel.speed",
            f"gives a Doppler of {model.max_doppler * rate_hz / grid.cells:.0f} Hz, over half the "
            f"subcarrier spacing of {rate_hz / grid.delay_bins:.0f} Hz; lower frame.delay_bins, "
            f"raise the lab's bandwidth, or lower channel.speed to {math.floor(fitting)} km/h",
        )


def _shifts(point: Point) -> Iterator[tuple[str, str, float, float]]:
    """(delay's key, Doppler's key, delay, Doppler) of each fixed path, or else of the extremes."""
    model, rate_hz = point.channel_model, point.lab.chip_rate_hz
    if point.fixed_paths:
        for user, paths in enumerate(point.fixed_paths):
            for index, path in enumerate(paths):
                place = f"channel.users.{user}.{index}"
                yield f"{place}.delay", f"{place}.doppler", path.delay, path.doppler
    elif table := point.path_table:
        delay = round(table.delays_s.max() * rate_hz, 9)
        doppler = np.abs(table.dopplers_hz).max() * point.grid.cells / rate_hz
        yield "channel.file", "channel.file", delay, doppler
    elif isinstance(model, ProfileModel):
        yield "channel.delay_spread", "channel.speed", model.max_delay, model.max_doppler
    else:
        delay = model.max_delay + model.fractional_delay / 2
        yield "channel.max_delay", "channel.max_doppler", delay, model.max_doppler


@lru_cache(maxsize=256)
def _try_grouping(
    model: ChannelModel | ProfileModel, users: int, antennas: int, spacing: float
) -> None:
    for seed in range(3):
        model.draw(np.random.default_rng(seed), users, antennas, spacing)
