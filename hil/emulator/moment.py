"""A frozen moment: all that one capture depends on."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hil.emulator.dma import Playback
from hil.emulator.elements import ElementErrors
from hil.emulator.impairments import Filter, Flaws
from hil.numeric import Complex, Real


@dataclass(frozen=True, eq=False)
class Path:
    gains: Complex  # from each element, at the carrier
    leads_s: Real  # how much sooner each element is heard
    delay_s: float
    doppler_hz: float


@dataclass(frozen=True, eq=False)
class FrontEnd:
    flaws: Flaws
    lo_hz: float  # as set; the crystal's error comes on top
    sample_rate_hz: float
    filter: Filter | None
    dac_bits: int = 16

    @property
    def true_rate_hz(self) -> float:
        return self.sample_rate_hz * self.flaws.clock

    def response(self, hertz: Real) -> Complex:
        return self.filter(hertz) if self.filter else (np.abs(hertz) < self.sample_rate_hz / 2) + 0j


@dataclass(frozen=True, eq=False)
class Emitter:
    """The ports of one board that share an LO frequency."""

    front: FrontEnd
    ports: list[int]
    elements: list[int]
    gains: Real  # of the attenuators
    playback: Playback | None
    origin: float
    tones: dict[float, Complex]  # LO leakage and DDS: hertz -> amplitude on each port


@dataclass(frozen=True, eq=False)
class Moment:
    emitters: list[Emitter]
    errors: ElementErrors
    paths: list[Path]
    carrier_hz: float
    noise_density: float
    doppler_origin: float
    doppler_period: float  # infinite unless Doppler phase restarts with a cyclic buffer
    receiver: FrontEnd
    cache: dict[Any, Any] = field(default_factory=dict)  # shared until a setting or a path changes
