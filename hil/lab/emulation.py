"""The part of a lab file that only the emulator reads."""

from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from hil.files.document import RelativePath, Settings
from hil.files.spelling import any_spelling, choose
from hil.files.units import Bearing, Decibels, Degrees, Index, Number, SampleRate, Seconds
from hil.lab.walls import Walls

Level = Annotated[Number, Field(ge=0)]
Chance = Annotated[Number, Field(ge=0, le=1)]
Preset = Literal["typical", "harsh"]
ClockKind = Literal["waiting", "wall"]

_PRESETS: dict[str, dict[str, float]] = {
    "typical": {},
    "harsh": {
        "phase_noise_deg": 1.5,
        "iq_gain_error": 0.025,  # with the phase error, images of −35 dBc
        "iq_phase_error_deg": 1.45,
        "usb_rate_hz": 4e6,
        "compression_dbfs": -26,
    },
}
_WANDER_DEG = 0.35


class Reflection(Settings):
    gain_db: Decibels = -10
    delay_s: Seconds
    angle_deg: Bearing


class PhaseJump(Settings):
    element: Index = 1
    phase_deg: Degrees = 90
    after_captures: Index = 10
    """Counted over all receivers since the emulator started."""


class Faults(Settings):
    dead_elements: tuple[Index, ...] = ()
    element_order: tuple[Index, ...] | None = None
    """The place in the array that each element's cable really leads to."""
    unshared_clock: bool = False
    no_trigger: bool = False
    """Each board's TDD engine starts by itself."""
    cut_trigger: tuple[str, ...] = ()
    """Radios that the trigger wire does not reach."""
    trigger_slip: dict[str, Chance] = Field(default_factory=dict)
    """By radio, the share of triggers at which it starts one sample late."""
    one_context: bool = False
    """Each board takes one client at a time, as it does at a usb: URI."""
    phase_jump: PhaseJump | None = None
    blank_every: Index = 0
    """Every nth capture hears nothing."""
    stale_every: Index = 0
    """Every nth capture hears the previous transmit buffer."""
    underflow_every: Index = 0
    """Every nth block of a transmit stream arrives too late."""


class Emulation(Settings):
    seed: Index = 1
    rehearsal: bool = False
    """Run each campaign that a real room could run as the real lab would."""
    clock: Annotated[ClockKind, any_spelling(ClockKind)] | None = None
    """Default: `waiting` where a run starts the emulator, and `wall` for `testbed emulate`."""
    impairments: bool = True
    """False leaves only noise, the converters and the skew between boards."""
    preset: Annotated[Preset, any_spelling(Preset)] = "typical"
    """`harsh` is a poor bench. Keys that are given take precedence."""
    contexts: dict[str, RelativePath] = Field(default_factory=dict)
    """By radio, a real board's saved context, served in place of the model's."""
    usb_rate_hz: SampleRate = 5.5e6
    """What a Pluto's link carries, over all its channels."""
    crystal_ppm: Level = 25
    """Each clock is off by up to this much."""
    clock_ppm: dict[str, Number] = Field(default_factory=dict)
    """Pins the clock error of radios, by name."""
    xo_correction_spread_hz: Annotated[Number, Field(ge=0, le=4000)] = 400
    """The most by which a Pluto's stored xo_correction differs from 40 MHz."""
    phase_noise_deg: Level = 0.37
    """RMS for each radio at 2.4 GHz; it grows with the carrier."""
    wander_deg: Level | None = None
    """How far a crystal moves the phase in 1 ms at 2.4 GHz. Default: 0.35 with phase noise."""
    compression_dbfs: Annotated[Decibels, Field(ge=-150, le=60)] | None = None
    """The amplifiers' 1 dB point, against a full-scale tone at a gain of 0 dB. Default: linear."""
    iq_gain_error: Level = 0.002
    iq_phase_error_deg: Level = 0.2
    dc_dbfs: Decibels = -60
    element_errors: bool = True
    """Random phase, gain and delay for each transmit element, with retune phases and drift."""
    element_phase_deg: tuple[Degrees, ...] | None = None
    element_gain_db: tuple[Decibels, ...] | None = None
    element_delay_samples: tuple[Number, ...] | None = None
    element_ripple_db: Level = 0
    """Peak ripple across the band, different for each element."""
    drift_deg_per_min: Level = 0.5
    path_loss_db: Decibels = 30
    room_snr_db: Decibels = 30
    """Total transmit power over the noise in a receiver's band, when no campaign sets it."""
    reflections: tuple[Reflection, ...] = ()
    """Echoes in the room, beside each receiver's line of sight."""
    walls: Walls | None = None
    """A room whose walls, floor and ceiling give each receiver echoes of its own."""
    faults: Faults = Faults()

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("preset"):
            with suppress(ValueError):  # the key's own check reports it
                return _PRESETS[choose(given["preset"], _PRESETS)] | given
        return given

    @property
    def wander_in_1_ms_deg(self) -> float:
        if self.wander_deg is None:
            return _WANDER_DEG if self.phase_noise_deg else 0
        return self.wander_deg
