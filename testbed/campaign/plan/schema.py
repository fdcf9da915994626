"""The keys of a campaign file."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self, cast, get_args

from pydantic import (
    BeforeValidator,
    Field,
    GetPydanticSchema,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from hil.files.document import SettingError, Settings, beside_file
from hil.files.spelling import any_spelling, choose
from hil.files.units import (
    Count,
    Decibels,
    Fraction,
    Hertz,
    Index,
    Number,
    Seconds,
    quantity,
)
from testbed.channels.spec import ChannelSpec as ChannelSpec
from testbed.channels.spec import Paths as Paths
from testbed.channels.spec import PathSpec as PathSpec
from testbed.channels.spec import Propagation as Propagation
from testbed.downlink import Sync
from testbed.nodes.messages import Record
from testbed.phy.grid import Grid
from testbed.phy.qam import Modulation, Qam
from testbed.plugins import Plugin, PluginKind
from testbed.precoding import PRECODER
from testbed.receiving.chain import DETECTOR, ESTIMATOR, WAVEFORM
from testbed.scheduling import SCHEDULER

# The keys that take a class of the user's own. The field of each is annotated with `_plugin`.
_KINDS: list[PluginKind[Any]] = [SCHEDULER, PRECODER, WAVEFORM, ESTIMATOR, DETECTOR]
PLUGIN_KINDS = {kind.key: kind for kind in _KINDS}

Csi = Literal["known", "sounded", "tracked"]

_TRACKED = {"csi_age": "30 ms", "scheduler": "greedy", "precoder": "thp-mmse"}
_SYNONYMS = {
    "4qam": "qpsk",
    "qam4": "qpsk",
    "false": "none",
    "off": "none",
}


def _choice(literal: Any) -> BeforeValidator:
    def spelled(value: Any) -> str:
        text = re.sub(r"^qam(\d+)$", r"\1qam", re.sub(r"[\W_]", "", str(value).lower()))
        meant = _SYNONYMS.get(text, text if text.endswith("qam") else value)
        return choose(meant, get_args(literal))

    return BeforeValidator(spelled)


def _plugin(kind: PluginKind[Any]) -> GetPydanticSchema:
    """A built-in name, or else a `Plugin`, which is dumped as its name alone."""

    def read(value: Any, info: ValidationInfo) -> str:
        source, _, attribute = str(value).rpartition(":")
        if not source:
            return choose(value, kind.built_in)
        if not isinstance(value, Plugin):
            home = beside_file(Path(source), info) if source.endswith(".py") else source
            value = kind.read(f"{home}:{attribute}")
        kind.find(value)
        return cast(Plugin, value)

    field = Annotated[
        str, PlainValidator(read, json_schema_input_type=str), PlainSerializer(str, str)
    ]
    return GetPydanticSchema(lambda _, handler: handler(field))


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


Layout = Literal["lean", "full"]
CalibrationSource = Annotated[str, BeforeValidator(_calibration, json_schema_input_type=str | bool)]
Options = Annotated[dict[str, Any], BeforeValidator(_typed)]


class FrameSpec(Settings):
    delay_bins: Count = 32
    doppler_bins: Count = 16
    modulation: Annotated[Modulation, _choice(Modulation)] = "qpsk"
    prefix: Index = 16
    """Chips of cyclic prefix: the longest delay that a frame survives."""
    layout: Annotated[Layout, _choice(Layout)] = "lean"
    """Of a burst. `full` has a longer preamble, and a pilot for every user after every frame."""
    subcarrier_spacing: Hertz | None = None
    """Sets the lab's bandwidth to `delay_bins` times this."""
    zero_padding: Index = 0
    """Delay rows that stay empty."""
    pilot_guard: Index | None = None
    """Empty delay rows on each side of an estimator's pilot. Default: what the channel needs."""
    pilot_boost_db: Annotated[Decibels, Field(ge=-30, le=30)] = 0
    """The pilot's power, over what its own row and its guards would have held as data."""

    @property
    def grid(self) -> Grid:
        return Grid(self.delay_bins, self.doppler_bins)

    @property
    def qam(self) -> Qam:
        return Qam.named(self.modulation)


def _code_rate(value: Any) -> float | str:
    word = str(value).strip().lower()
    if word in ("auto", "none", "off", "false", "no"):
        return word if word == "auto" else "none"
    top, slash, bottom = word.replace("⁄", "/").partition("/")
    try:
        rate = quantity(top, {}) / quantity(bottom, {}) if slash else quantity(word, {"%": 0.01})
    except (ValueError, ZeroDivisionError):
        rate = 0
    if not 0.01 <= rate <= 0.93:
        wanted = "a rate from 0.01 to 0.93, such as 0.5 or 1/2; or auto, or none"
        raise ValueError(f"expected {wanted}, found {str(value)[:40]!r}")
    return rate


class CodeSpec(Settings):
    rate: Annotated[
        float | Literal["auto", "none"],
        BeforeValidator(_code_rate, json_schema_input_type=float | str),
    ] = "none"
    """Of the 5G NR LDPC code. `auto` also picks each user's modulation."""


def _code(value: Any) -> Any:
    """`code: 1/2` is short for `code: {rate: 1/2}`."""
    return {"rate": _code_rate(value)} if isinstance(value, str | float) else value


class StopRule(Settings):
    """A point ends once it has all that is asked for here, or at `draws`."""

    bit_errors: Count | None = None
    block_errors: Count | None = None
    min_draws: Count = 10
    """Errors cluster in bad channels, so a few draws prove little."""
    precision: Annotated[Fraction, Field(gt=0, lt=1)] | None = None
    """How far the BER's 95% interval may reach to either side, as a share of the BER.

    With a code, the BLER's.
    """

    @model_validator(mode="after")
    def _has_a_goal(self) -> Self:
        if not (self.precision or self.bit_errors or self.block_errors):
            raise ValueError("needs `precision` or `bit_errors`, or with a code `block_errors`")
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
    labels: dict[str, str] = Field(default_factory=dict)
    """What figures call a value (`otfs`, or `users=4`) or an axis (`snr_db`, `ber`)."""
    seed: Index = 1
    lab: str = "ideal"
    frame: FrameSpec = FrameSpec()
    code: Annotated[
        CodeSpec, BeforeValidator(_code, json_schema_input_type=CodeSpec | float | str)
    ] = CodeSpec()
    antennas: Annotated[Count, Field(le=1024)] | None = None
    """Default: all that the lab has, or 8 if it has any number."""
    users: Annotated[Count, Field(le=256)] | None = None
    """Default: 4, or as many as the lab serves."""
    channel: ChannelSpec = ChannelSpec()
    csi: Annotated[Csi, any_spelling(Csi)] = "known"
    csi_age: Annotated[Seconds, Field(le=3600)] = 0.3
    """From the end of a sounding, or of the last pilot used, to the data. 30 ms if tracked.

    A sounding's age in a real room is measured instead.
    """
    csi_error_db: Annotated[Decibels, Field(le=20)] | None = None
    """With known CSI: the error in each antenna's gain over each path, against the path's power."""
    sync: Annotated[Sync, any_spelling(Sync)] = "bins"
    """What the ideal lab's receivers take out of their strongest path. Nodes are always exact."""
    scheduler: Annotated[str, _plugin(SCHEDULER)] = "all"
    """Who is served in each burst: all, greedy, fair, round-robin, or file.py:Class."""
    precoder: Annotated[str, _plugin(PRECODER)] = "thp"
    """A built-in name, or file.py:Class."""
    precoder_options: Options = Field(default_factory=dict)
    terms: Index = 1
    """The paper's L."""
    waveform: Annotated[str, _plugin(WAVEFORM)] | None = None
    """otfs, ofdm, afdm, otsm, single-carrier, or file.py:Class. Default: the precoder's own."""
    detector: Annotated[str, _plugin(DETECTOR)] = "one-tap"
    """one-tap, lmmse, ep, mp, mrc, or file.py:Class."""
    estimator: Annotated[str, _plugin(ESTIMATOR)] = "wiener"
    """wiener, threshold, known, or file.py:Class. `one-tap` needs none."""
    snr_db: Annotated[Decibels, Field(ge=-100, le=200)] = 20
    """Total transmit power over the noise in the signal's band."""
    calibration: CalibrationSource = "auto"
    """auto, off, or a calibration file."""
    sweep: dict[str, Any] = Field(default_factory=dict)
    """Dotted keys, each with a list or {from, to, step}. `a, b` links two keys."""
    draws: Annotated[Count, Field(le=10**9)] = 100
    frames: Count = 8
    bursts: Annotated[Count, Field(le=100_000)] = 200
    """With `csi: tracked`, in place of `frames`: those that count in a draw, back to back."""
    stop: StopRule | None = None
    record: Annotated[Record, _choice(Record)] = "none"
    timed: bool = False
    """Keep each side's processor time. Unlike all else, it differs from run to run."""
    expect: tuple[Expectation, ...] = ()

    @property
    def plugins(self) -> dict[str, Plugin]:
        """By their keys."""
        return {key: own for key in PLUGIN_KINDS if isinstance(own := getattr(self, key), Plugin)}

    @property
    def design_modulation(self) -> Modulation:
        """What the precoder is built for. `rate: auto` then scales each user's own to it."""
        return "256qam" if self.code.rate == "auto" else self.frame.modulation

    @model_validator(mode="before")
    @classmethod
    def _tracking_defaults(cls, given: Any) -> Any:
        with suppress(ValueError):  # the key's own check reports it
            if isinstance(given, dict) and choose(given.get("csi"), get_args(Csi)) == "tracked":
                return _TRACKED | given
        return given

    @model_validator(mode="after")
    def _code_is_possible(self) -> Self:
        if self.code.rate == "none" and self.stop and self.stop.block_errors:
            raise SettingError("stop.block_errors", "there are no blocks without `code`")
        if self.code.rate != "none" and (cells := self.frames * self.frame.grid.cells) < 32:
            raise SettingError("code", f"needs a burst of at least 32 cells, not {cells}")
        return self
