"""The flaws of one board, drawn from the lab's seed. docs/emulator.md gives their sources."""

import zlib
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np
import scipy.fft

from hil.lab import Lab, RadioSpec
from hil.numeric import Complex, Real, amplitude, turn

NOMINAL_REFERENCE_HZ = 40e6
PHASE_STEP_S = 2e-6  # phase noise is a table with this step, which repeats after half a second

_PHASE_POINTS = 1 << 18
_LOOP_BANDWIDTH_HZ = 100e3
_REFERENCE_CARRIER_HZ = 2.4e9
_UNCALIBRATED = 10  # times the image or the LO leakage, on a chip retuned and not calibrated
_UNTRACKED = 3  # times the image, with quadrature tracking off


def seeded(lab: Lab, *names: str | int) -> np.random.Generator:
    return np.random.default_rng(
        [lab.emulation.seed, *(zlib.crc32(str(n).encode()) for n in names)]
    )


def stored_xo_correction_hz(lab: Lab, spec: RadioSpec) -> float:
    """What a board takes its reference to be as it boots, whichever reference it is given."""
    if not (lab.emulation.impairments and spec.model.startswith("pluto")):
        return NOMINAL_REFERENCE_HZ
    spread = seeded(lab, "xo_correction", spec.name).uniform(-1, 1)
    return NOMINAL_REFERENCE_HZ + round(lab.emulation.xo_correction_spread_hz * spread)


@dataclass(frozen=True)
class Filter:
    """A FIR flat to 0.45 of the sample rate, after a third-order Butterworth filter."""

    sample_rate_hz: float
    corner_hz: float
    has_fir: bool = True  # without it the half-band filters' droop is left in

    def __call__(self, hertz: Real) -> Complex:
        edge = np.clip((np.abs(hertz) / self.sample_rate_hz - 0.45) / 0.1, 0, 1)
        droop = 1 if self.has_fir else np.sinc(hertz / self.sample_rate_hz) ** 3
        s = 1j * hertz / self.corner_hz
        return np.asarray(droop * np.cos(np.pi / 2 * edge) ** 2 / ((1 + s) * (1 + s + s * s)))


class Flaws:
    def __init__(self, lab: Lab, spec: RadioSpec) -> None:
        settings, rng = lab.emulation, seeded(lab, "flaws", spec.name)
        self.enabled = on = settings.impairments
        shares = lab.transmits(spec) and lab.tx.shared_clock and not settings.faults.unshared_clock
        self._lab, self._name = lab, spec.name
        self.crystal = lab.tx.radios[0].name if shares else spec.name
        crystal = seeded(lab, "crystal", self.crystal)
        ppm = on * settings.crystal_ppm * crystal.uniform(-1, 1)
        self._clock = 1 + 1e-6 * settings.clock_ppm.get(self.crystal, ppm)
        # `_clock` is the error with the correction that the crystal's own board has stored.
        self.rated_hz = self.xo_correction_hz = NOMINAL_REFERENCE_HZ
        self.sample_phase = on * crystal.random()  # where in a period its samples fall
        # For each (direction, channel); transmit first.
        shape = 2, spec.board.channels
        gain_error = settings.iq_gain_error * rng.choice([-1, 1], shape)
        phase_error = np.radians(settings.iq_phase_error_deg) * rng.choice([-1, 1], shape)
        self._image: Complex = on * (gain_error + 1j * phase_error) / 2
        self.dc: Complex = on * amplitude(settings.dc_dbfs) * turn(rng.random(shape))
        self.uncalibrated_chips: set[int] = set()
        self.leaky_chips: set[int] = set()
        self._phasors: dict[int, tuple[float, Complex]] = {}  # by direction, for its latest LO
        self.untracked = np.zeros(shape, dtype=bool)
        compression = settings.compression_dbfs if on else None
        self.one_db_point = None if compression is None else amplitude(compression)

    @property
    def clock(self) -> float:
        """Every frequency on the board, over what it is set to."""
        return self._clock * self.rated_hz / self.xo_correction_hz

    def lo_leakage(self, port: int) -> complex:
        return complex(self.dc[0, port]) * (_UNCALIBRATED if port // 2 in self.leaky_chips else 1)

    def image(self, direction: int) -> Complex:
        """For each channel, x becomes x + image·conj(x)."""
        worse = [
            _UNCALIBRATED if port // 2 in self.uncalibrated_chips else _UNTRACKED if off else 1
            for port, off in enumerate(self.untracked[direction].tolist())
        ]
        return np.asarray(self._image[direction] * worse)

    def phase_noise(self, direction: int, lo_hz: float, first: int, count: int) -> Real:
        """The LO's phase in radians, at steps `first` onwards: its synthesiser's and crystal's."""
        settings = self._lab.emulation
        if not self.enabled or not (settings.phase_noise_deg or settings.wander_in_1_ms_deg):
            return np.zeros(count, dtype=np.float32)
        loop, wander = _phase_tables(settings.seed)
        own = _cycle(loop, first + zlib.crc32(f"{self._name}{direction}".encode()), count)
        shared = _cycle(wander, first + zlib.crc32(self.crystal.encode()), count)
        degrees = settings.phase_noise_deg * own + settings.wander_in_1_ms_deg * shared
        return degrees * np.float32(np.radians(lo_hz / _REFERENCE_CARRIER_HZ))

    def phasors(self, direction: int, lo_hz: float) -> Complex:
        """What that phase multiplies a signal by, over all of its period."""
        if direction not in self._phasors or self._phasors[direction][0] != lo_hz:
            phase = self.phase_noise(direction, lo_hz, 0, _PHASE_POINTS) * (-1 if direction else 1)
            phasors = np.empty(_PHASE_POINTS, dtype=np.complex64)
            phasors.real, phasors.imag = np.cos(phase), np.sin(phase)
            self._phasors[direction] = lo_hz, phasors
        return self._phasors[direction][1]


class Wobble(NamedTuple):
    """Phase noise, as a factor for sample n: phasors[int(start + n·stride) mod their number]."""

    phasors: Complex  # a power of two of them
    start: float
    stride: float

    @classmethod
    def of(cls, flaws: Flaws, direction: int, lo_hz: float, begin: float, rate_hz: float) -> Self:
        start = begin / PHASE_STEP_S % _PHASE_POINTS
        return cls(flaws.phasors(direction, lo_hz), start, 1 / rate_hz / PHASE_STEP_S)


STEADY = Wobble(np.ones(1, dtype=np.complex64), 0.0, 0.0)


def _cycle(table: Real, first: int, count: int) -> Real:
    part = table[first % len(table) :][:count]
    return (
        part if len(part) == count else np.concatenate([part, np.resize(table, count - len(part))])
    )


@cache
def _phase_tables(seed: int) -> tuple[Real, Real]:
    """Low-pass noise of unit RMS, and a random walk that moves by 1 RMS in a millisecond."""
    white = np.random.default_rng(seed).standard_normal((2, _PHASE_POINTS))
    hertz = scipy.fft.rfftfreq(_PHASE_POINTS, PHASE_STEP_S)
    loop = scipy.fft.irfft(scipy.fft.rfft(white[0]) / (1 + 1j * hertz / _LOOP_BANDWIDTH_HZ))
    walk = np.cumsum(white[1] - white[1].mean()) * np.sqrt(PHASE_STEP_S / 1e-3)
    return (loop / loop.std()).astype(np.float32), walk.astype(np.float32)
