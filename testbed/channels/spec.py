"""The keys under a campaign's `channel`."""

import cmath
import math
from dataclasses import fields
from functools import partial
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hil.files.document import RelativePath, SettingError, Settings
from hil.files.spelling import any_spelling, choose
from hil.files.units import (
    HERTZ,
    SECONDS,
    Bearing,
    Count,
    Decibels,
    Degrees,
    Fraction,
    Index,
    Number,
    Seconds,
    Units,
    quantity,
    split_quantity,
)
from hil.lab.schema import SPEED_OF_LIGHT
from hil.numeric import amplitude
from testbed.channels.profiles import ProfileModel
from testbed.channels.reading.headings import check_meaning
from testbed.channels.standards import ProfileName, find_profile
from testbed.phy.channel import ChannelPath
from testbed.phy.random_channel import ChannelModel

Propagation = Literal["practical", "favorable"]
Pick = Literal["first", "random"]

_KILOMETRES_AN_HOUR: Units = {"km/h": 1, "kmh": 1, "kph": 1, "m/s": 3.6, "mph": 1.609344}
_WIDEST_SPREAD_S = 1e-3
_RANDOM_KEYS = [field.name for field in fields(ChannelModel)]
_KEYS_OF = {  # each kind of channel, by the key that chooses it
    "users": [],
    "profile": [
        "delay_spread",
        "speed",
        "turn_every",
        "angle_spread_deg",
        "max_angle_deg",
        "max_correlation",
    ],
    "file": ["normalise", "pick", "columns", "sheet"],
}

Speed = Annotated[
    float,
    Field(ge=0),
    BeforeValidator(
        partial(quantity, units=_KILOMETRES_AN_HOUR), json_schema_input_type=float | str
    ),
]


def _propagation(value: Any) -> str:
    return choose(str(value).lower().replace("favour", "favor"), get_args(Propagation))


def _plausible_spread(seconds: float) -> float:
    if seconds > _WIDEST_SPREAD_S:
        raise ValueError(f"{seconds:g} s is no radio channel's; give the unit, as in 300 ns")
    return seconds


def _bins_or(units: Units) -> BeforeValidator:
    """A number of bins, or text such as `2.5e-07 s` that waits for the lab's bandwidth."""

    def parse(value: Any) -> float | str:
        if split_quantity(value)[1].lower() in ("", "bin", "bins"):
            return quantity(value, {"bin": 1, "bins": 1})
        return f"{quantity(value, units)} {next(iter(units))}"

    return BeforeValidator(parse)


def _in_bins(value: float | str, bins_per_unit: float) -> float:
    # Rounded, so that 1.6 us at 625 kHz is exactly one bin.
    return round(float(value.split()[0]) * bins_per_unit, 9) if isinstance(value, str) else value


class PathSpec(Settings):
    gain_db: Decibels = 0
    phase_deg: Degrees = 0
    delay: Annotated[float | str, _bins_or(SECONDS)] = 0.0
    """In bins, or with a unit such as ns."""
    doppler: Annotated[float | str, _bins_or(HERTZ)] = 0.0
    """In bins, or with a unit such as Hz."""
    angle_deg: Bearing = 0

    def in_bins(self, chip_rate_hz: float, cells: int) -> ChannelPath:
        return ChannelPath(
            cmath.rect(amplitude(self.gain_db), math.radians(self.phase_deg)),
            _in_bins(self.delay, chip_rate_hz),
            _in_bins(self.doppler, cells / chip_rate_hz),
            self.angle_deg,
        )


def _names(value: Any) -> Any:
    """One heading or several, which YAML may have taken for numbers."""
    return tuple(map(str, value if isinstance(value, list | tuple) else [value]))


def _meanings(columns: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    for meaning in columns:
        check_meaning(meaning)
    return columns


Columns = Annotated[
    dict[
        str,
        Annotated[tuple[str, ...], BeforeValidator(_names, json_schema_input_type=str | list[str])],
    ],
    AfterValidator(_meanings),
]
Paths = Annotated[tuple[PathSpec, ...], Field(min_length=1, max_length=64)]


class ChannelSpec(Settings):
    users: Annotated[tuple[Paths, ...], Field(min_length=1)] | None = None
    """A fixed channel: a list of paths for each user. Otherwise each draw is random."""
    profile: Annotated[ProfileName, any_spelling(ProfileName)] | None = None
    """A standard channel: cdl-a to cdl-e, tdl-a to tdl-e, epa, eva or etu."""
    delay_spread: Annotated[Seconds, AfterValidator(_plausible_spread)] | None = None
    """A profile's RMS delay spread. Default: 100 ns, or that of epa, eva or etu."""
    speed: Speed = 3
    """Of a profile's users, in km/h unless it has a unit."""
    turn_every: Annotated[Seconds, Field(ge=0.05)] | None = None
    """With `csi: tracked`: this often, each of a profile's users takes a new heading at once."""
    angle_spread_deg: Annotated[Degrees, Field(ge=0, le=180)] = ProfileModel.angle_spread_deg
    """RMS, about a user's bearing, for the profiles that have no angles of their own."""
    file: RelativePath | None = None
    """Paths, a frequency response, a DeepMIMO scenario, or a run folder with soundings."""
    normalise: bool | None = None
    """Scale each of the file's users to unit mean power. Default: yes, but not for soundings."""
    pick: Annotated[Pick, any_spelling(Pick)] = "first"
    """Which of the file's users are served: the first, or a random group in each draw."""
    columns: Columns | None = None
    """What the file's headings mean, as in {gain_db: Rx level, skip: [x, y]}."""
    sheet: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None
    """Of a workbook that has several."""
    propagation: Annotated[Propagation, BeforeValidator(_propagation)] = "practical"
    """`favorable` drops self-interference and inter-beam interference. Ideal lab only."""
    paths: Annotated[Count, Field(le=64)] = ChannelModel.paths
    max_delay: Index = ChannelModel.max_delay
    max_doppler: Index = ChannelModel.max_doppler
    delay_decay: Annotated[Number, Field(gt=0)] = ChannelModel.delay_decay
    """A path's mean power falls as exp(−delay / delay_decay)."""
    max_angle_deg: Annotated[Degrees, Field(gt=0, le=90)] = ChannelModel.max_angle_deg
    min_separation_deg: Annotated[Degrees, Field(ge=0)] = ChannelModel.min_separation_deg
    """Between one user's paths."""
    max_correlation: Fraction = ChannelModel.max_correlation
    """Between two users' beams."""
    fractional_delay: bool = False
    fractional_doppler: bool = False

    @property
    def model(self) -> ChannelModel:
        names = (field.name for field in fields(ChannelModel))
        return ChannelModel(**{name: getattr(self, name) for name in names})

    def model_on(
        self, chip_rate_hz: float, cells: int, carrier_hz: float
    ) -> ChannelModel | ProfileModel:
        """What draws the channel, unless `users` or `file` gives it."""
        if self.profile is None:
            return self.model
        spread_s = self.delay_spread
        if spread_s is None:
            spread_s = find_profile(self.profile).delay_spread_s
        doppler_hz = self.speed / _KILOMETRES_AN_HOUR["m/s"] / SPEED_OF_LIGHT * carrier_hz
        return ProfileModel(
            self.profile,
            delay_spread=spread_s * chip_rate_hz,
            max_doppler=doppler_hz * cells / chip_rate_hz,
            angle_spread_deg=self.angle_spread_deg,
            max_angle_deg=self.max_angle_deg,
            max_correlation=self.max_correlation,
        )

    @model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        """A key that would have no effect is refused."""
        kinds = [kind for kind in _KEYS_OF if getattr(self, kind)]
        if len(kinds) > 1:
            raise SettingError(kinds[1], f"cannot go with `channel.{kinds[0]}`; keep one")
        allowed = ["propagation", *kinds, *(_KEYS_OF[kinds[0]] if kinds else _RANDOM_KEYS)]
        for key, field in type(self).model_fields.items():
            if key in allowed or getattr(self, key) == field.default:
                continue
            if key in _RANDOM_KEYS:
                cause = f"is for random channels, and `channel.{kinds[0]}` fixes this one"
                raise SettingError(key, cause)
            owner = next(kind for kind, keys in _KEYS_OF.items() if key in keys)
            raise SettingError(key, f"needs `channel.{owner}`")
        has_angles = self.profile and find_profile(self.profile).angles_deg is not None
        if has_angles and self.angle_spread_deg != ProfileModel.angle_spread_deg:
            raise SettingError("angle_spread_deg", f"{self.profile} has angles of its own")
        try:
            _ = self.model if self.profile is None else None
        except ValueError as error:
            raise SettingError("paths", str(error)) from None
        return self
