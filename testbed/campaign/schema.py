"""The keys of a campaign file."""

import cmath
import math
import re
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from hil.files.document import SettingError, Settings, beside_file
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
from hil.numeric import amplitude
from testbed.downlink import Sync
from testbed.nodes.messages import Record
from testbed.phy.channel import ChannelPath
from testbed.phy.grid import Grid
from testbed.phy.qam import Modulation, Qam
from testbed.phy.random_channel import ChannelModel
from testbed.precoding import PRECODERS, find_precoder

Propagation = Literal["practical", "favorable"]
Csi = Literal["known", "sounded"]

_SYNONYMS = {
    "4qam": "qpsk",
    "qam4": "qpsk",
    "favourable": "favorable",
    "false": "none",
    "off": "none",
}


def _choice(literal: Any) -> BeforeValidator:
    def spelled(value: Any) -> str:
        text = re.sub(r"^qam(\d+)$", r"\1qam", re.sub(r"[\W_]", "", str(value).lower()))
        meant = _SYNONYMS.get(text, text if text.endswith("qam") else value)
        return choose(meant, get_args(literal))

    return BeforeValidator(spelled)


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


def _precoder(value: Any, info: ValidationInfo) -> str:
    source, _, attribute = str(value).rpartition(":")
    if not source:
        return choose(value, PRECODERS)
    name = f"{beside_file(Path(source), info) if source.endswith('.py') else source}:{attribute}"
    find_precoder(name)
    return name


def _calibration(value: Any, info: ValidationInfo) -> str:
    word = str(value).lower()
    if word in ("auto", "on", "true", "yes"):
        return "auto"
    if word in ("off", "none", "false", "no"):
        return "off"
    return str(beside_file(Path(str(value)), info))


def _typed(value: Any) -> Any:
    """Free-form options have no schema to say what is a number, so guess."""
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    if not isinstance(value, str):
        return value
    if value.lower() in ("true", "false"):
        return value.lower() == "true"
    try:
        return int(value) if re.fullmatch(r"[-+]?\d{1,18}", value) else quantity(value, {})
    except ValueError:
        return value


CalibrationSource = Annotated[str, BeforeValidator(_calibration, json_schema_input_type=str | bool)]
Options = Annotated[dict[str, Any], BeforeValidator(_typed)]


class FrameSpec(Settings):
    delay_bins: Count = 32
    doppler_bins: Count = 16
    modulation: Annotated[Modulation, _choice(Modulation)] = "qpsk"
    prefix: Index = 16
    """Chips of cyclic prefix: the longest delay that a frame survives."""

    @property
    def grid(self) -> Grid:
        return Grid(self.delay_bins, self.doppler_bins)

    @property
    def qam(self) -> Qam:
        return Qam.named(self.modulation)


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


Paths = Annotated[tuple[PathSpec, ...], Field(min_length=1, max_length=64)]


class ChannelSpec(Settings):
    users: Annotated[tuple[Paths, ...], Field(min_length=1)] | None = None
    """A fixed channel: a list of paths for each user. Otherwise each draw is random."""
    propagation: Annotated[Propagation, _choice(Propagation)] = "practical"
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

    @model_validator(mode="after")
    def _fixed_or_random(self) -> Self:
        for field in fields(ChannelModel):
            if self.users and getattr(self, field.name) != field.default:
                cause = "is for random channels, and `channel.users` fixes this one"
                raise SettingError(field.name, cause)
        try:
            _ = self.model
        except ValueError as error:
            raise SettingError("paths", str(error)) from None
        return self


class StopRule(Settings):
    """A point ends once it has all that is asked for here, or at `draws`."""

    bit_errors: Count | None = None
    min_draws: Count = 10
    """Errors cluster in bad channels, so a few draws prove little."""
    precision: Annotated[Fraction, Field(gt=0, lt=1)] | None = None
    """How far the BER's 95% interval may reach to either side, as a share of the BER."""

    @model_validator(mode="after")
    def _has_a_goal(self) -> Self:
        if self.bit_errors is None and self.precision is None:
            raise ValueError("needs `precision` or `bit_errors`")
        return self


class Expectation(Settings):
    metric: str = "ber"
    """A column of results.csv."""
    below: Number | None = None
    above: Number | None = None
    at: dict[str, Any] = Field(default_factory=dict)
    """Swept keys, each with a value or a list of them. Default: every point."""

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.below is None and self.above is None:
            raise ValueError("needs `below` or `above`")
        return self


class Campaign(Settings):
    name: Annotated[str, Field(min_length=1, max_length=200)] = "campaign"
    notes: str = ""
    seed: Index = 1
    lab: str = "ideal"
    frame: FrameSpec = FrameSpec()
    antennas: Annotated[Count, Field(le=1024)] | None = None
    """Default: all that the lab has, or 8 if it has any number."""
    users: Annotated[Count, Field(le=256)] | None = None
    """Default: 4, or as many as the lab serves."""
    channel: ChannelSpec = ChannelSpec()
    csi: Annotated[Csi, any_spelling(Csi)] = "known"
    csi_age: Annotated[Seconds, Field(le=3600)] = 0.3
    """Channel time from a sounding's end to its data. In a real room it is measured instead."""
    sync: Annotated[Sync, any_spelling(Sync)] = "bins"
    """What the ideal lab's receivers take out of their strongest path. Nodes are always exact."""
    precoder: Annotated[str, BeforeValidator(_precoder)] = "thp"
    """A built-in name, or file.py:Class."""
    precoder_options: Options = Field(default_factory=dict)
    terms: Index = 1
    """The paper's L."""
    snr_db: Annotated[Decibels, Field(ge=-100, le=200)] = 20
    """Total transmit power over the noise in the signal's band."""
    calibration: CalibrationSource = "auto"
    """auto, off, or a calibration file."""
    sweep: dict[str, Any] = Field(default_factory=dict)
    """Dotted keys, each with a list or {from, to, step}. `a, b` links two keys."""
    draws: Annotated[Count, Field(le=10**9)] = 100
    frames: Count = 8
    stop: StopRule | None = None
    record: Annotated[Record, _choice(Record)] = "none"
    expect: tuple[Expectation, ...] = ()
