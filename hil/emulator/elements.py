"""The true error of each transmit element: what calibration has to find. Only tests read it."""

from dataclasses import dataclass

import numpy as np

from hil.emulator.impairments import seeded
from hil.lab import Lab
from hil.numeric import Complex, Real, turn

_GAIN_SPREAD_DB = 1.5
_DELAY_SPREAD_SAMPLES = 0.5
_FLIP_CHANCE = 0.25
_PHASE_PER_GAIN_DEG = 0.1  # for each dB of attenuation


@dataclass(frozen=True, eq=False)
class ElementErrors:
    gains: Complex  # at the LO
    delay_samples: Real
    ripples: Complex  # the size and place of an echo 3 samples late

    def response(self, cycles_per_sample: Real) -> Complex:
        """(elements, frequencies), at frequencies counted from the LO."""
        return self.gains[:, None] * self.shape(cycles_per_sample, slice(None))

    def shape(self, cycles_per_sample: Real, elements: list[int] | slice) -> Complex:
        """The same for some elements, without their gains."""
        ripple = 1 + np.outer(self.ripples[elements], turn(-3 * cycles_per_sample))
        return turn(-np.outer(self.delay_samples[elements], cycles_per_sample)) * ripple


class Elements:
    def __init__(self, lab: Lab) -> None:
        settings, count = lab.emulation, lab.tx.elements
        rng, self._lab = seeded(lab, "elements"), lab
        self._places = [(radio.name, port) for radio in lab.tx.radios for port in radio.ports]
        random = settings.impairments and settings.element_errors
        # A pinned phase is the whole error: no delay, drift or retune adds to it.
        self._lively = random and settings.element_phase_deg is None
        spread = rng.uniform(-1, 1, (5, count))
        spread[1:3, 0] = 0  # element 0 sets the transmit level and the time

        def pinned(values: tuple[float, ...] | None, otherwise: Real) -> Real:
            return otherwise if values is None else np.array(values, dtype=float)

        self._phase_deg = pinned(settings.element_phase_deg, random * 180 * spread[0])
        self.gain_db = pinned(settings.element_gain_db, random * _GAIN_SPREAD_DB * spread[1])
        delays = self._lively * _DELAY_SPREAD_SAMPLES * spread[2]
        self._delays = pinned(settings.element_delay_samples, delays)
        self._drift_deg_per_s = self._lively * settings.drift_deg_per_min / 60 * spread[3]
        self._deg_per_db = self._lively * _PHASE_PER_GAIN_DEG * spread[4]
        self._ripples = (10 ** (settings.element_ripple_db / 20) - 1) * turn(rng.random(count))
        self._alive = ~np.isin(np.arange(count), settings.faults.dead_elements)
        self._retunes: dict[tuple[str, int], int] = {}

    def retune(self, radio: str, chip: int) -> None:
        """A chip gets a new phase, and now and then one of its channels flips."""
        self._retunes[radio, chip] = count = self._retunes.get((radio, chip), 0) + 1
        rng = seeded(self._lab, "retune", radio, chip, count)
        phase, flipped = rng.uniform(-180, 180), rng.random() < _FLIP_CHANCE
        for element, (name, port) in enumerate(self._places):
            if self._lively and (name, port // 2) == (radio, chip):
                self.jump(element, phase + 180 * (flipped and port % 2))

    def jump(self, element: int, phase_deg: float) -> None:
        self._phase_deg[element] += phase_deg

    def at(self, seconds: float, hardware_gain_db: Real) -> ElementErrors:
        drift_deg = self._drift_deg_per_s * seconds
        degrees = self._phase_deg + drift_deg + self._deg_per_db * hardware_gain_db
        gains = self._alive * 10 ** (self.gain_db / 20) * turn(degrees / 360)
        return ElementErrors(gains, self._delays, self._ripples)
