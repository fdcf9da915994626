"""The part of a lab file that only the emulator reads."""

from typing import Annotated

from pydantic import Field

from hil.files.document import Settings
from hil.files.units import Bearing, Decibels, Degrees, Index, Number, Seconds
from hil.lab.walls import Walls

Level = Annotated[Number, Field(ge=0)]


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
    phase_jump: PhaseJump | None = None
    blank_every: Index = 0
    """Every nth capture hears nothing."""
    stale_every: Index = 0
    """Every nth capture hears the previous transmit buffer."""
    underflow_every: Index = 0
    """Every nth block of a transmit stream arrives too late."""


class Emulation(Settings):
    seed: Index = 1
    impairments: bool = True
    """False leaves only noise, the converters and the skew between boards."""
    crystal_ppm: Level = 25
    """Each clock is off by up to this much."""
    clock_ppm: dict[str, Number] = Field(default_factory=dict)
    """Pins the clock error of radios, by name."""
    phase_noise_deg: Level = 0.37
    """RMS for each radio at 2.4 GHz; it grows with the carrier."""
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
