"""From a capture of the comb to the response at each tone, with the probe's clock taken out."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from calibration.comb import Comb
from hil.dsp.resample import low_pass, resample
from hil.numeric import Complex, Real, mean_power, to_db, turn
from hil.radios.protocol import Capture

_TAPS = 32
_FOUND = 30  # a peak over the mean; noise alone reaches about 17
_PADDING = 8  # delays are first found to 1/8 of a sample


@dataclass(frozen=True, eq=False)
class Responses:
    comb: Comb
    values: Complex  # (periods, tones); the periods share one phase
    offset_hz: float  # of the transmitter's carrier from the probe's

    @property
    def mean(self) -> Complex:
        return np.asarray(self.values.mean(axis=0))

    @property
    def noise(self) -> float:
        """In one tone of one period."""
        return float(self.values.var(axis=0, ddof=1).mean())

    @property
    def snr_db(self) -> float:
        """All the streams' power, over the noise in the slower radio's band."""
        return to_db(mean_power(self.mean) / self.noise * len(self.comb.bins) / self.comb.size)


def capture_length(comb: Comb, periods: int) -> int:
    return math.ceil((periods + 0.05) * comb.rx_rate_hz / comb.spacing_hz)


def demodulate(
    comb: Comb, capture: Capture, periods: int, offset_hz: float, *, refine: bool = True
) -> Responses:
    """`offset_hz` must be right to a third of the tone spacing, or exactly if not `refine`."""
    values = _periods(comb, capture, periods, offset_hz)[:, comb.bins]
    for _ in range(2 * refine):
        offset_hz += np.angle(np.vdot(values[:-1], values[1:])) / (2 * np.pi) * comb.spacing_hz
        values = _periods(comb, capture, periods, offset_hz)[:, comb.bins]
    values = values / comb.tones / comb.size
    values *= np.exp(-1j * np.angle(np.vecdot(values[len(values) // 2], values)))[:, None]
    return Responses(comb, values, offset_hz)


def find_offset(comb: Comb, capture: Capture, stream: int, max_offset_hz: float) -> float | None:
    """One stream's carrier offset, by a search over frequency and delay, if it is there."""
    size, own = comb.size, comb.owners == stream
    period = _resampled(comb, capture, 1, 0.0)[0]
    spectrum = scipy.fft.fft(period, 2 * size)  # at half the tone spacing
    reach = min(size // 2, math.ceil(2 * max_offset_hz / comb.spacing_hz) + 2)
    ring = np.concatenate([spectrum[-reach:], spectrum, spectrum[:reach]])
    template = np.zeros(size, dtype=np.complex64)
    template[comb.bins[own]] = comb.tones[own].conj()
    shifted = sliding_window_view(ring, 2 * size)[:, ::2]
    match = np.abs(scipy.fft.ifft(shifted * template, overwrite_x=True))
    best = match.max(axis=1)
    if best.max() ** 2 <= _FOUND * mean_power(match.astype(np.complex64)[:: max(1, reach // 8)]):
        return None
    return float(best.argmax() - reach) * comb.spacing_hz / 2


def exact_offset(comb: Comb, capture: Capture, stream: int, max_offset_hz: float) -> float | None:
    """`find_offset`, refined by how that stream alone turns from period to period."""
    coarse_hz = find_offset(comb, capture, stream, max_offset_hz)
    if coarse_hz is None:
        return None
    periods = int(len(capture.words) * comb.spacing_hz / _rate_hz(comb, capture))
    values = _periods(comb, capture, periods, coarse_hz)[:, comb.bins] / comb.tones
    own = comb.owners == stream
    delay = profile_delays(comb)[delay_profile(comb, values[0], stream).argmax()]
    phases = np.unwrap(np.angle(values[:, own] @ turn(comb.bins[own] * delay)))
    cycles_a_period = float(np.polyfit(np.arange(periods), phases, 1)[0]) / (2 * np.pi)
    return coarse_hz + cycles_a_period * comb.spacing_hz


def delay_profile(comb: Comb, values: Complex, stream: int) -> Real:
    """The size of one stream's impulse response, at each delay of `profile_delays`."""
    own = comb.owners == stream
    spectrum = np.zeros(_PADDING * comb.size, dtype=np.complex64)
    spectrum[comb.bins[own]] = values[own] / own.sum()
    return np.asarray(np.abs(scipy.fft.ifft(spectrum, norm="forward")))


def profile_delays(comb: Comb) -> Real:
    """In periods, from −1/2 to 1/2."""
    return scipy.fft.fftfreq(_PADDING * comb.size)


def strongest_delays(responses: Responses) -> tuple[Real, Real]:
    """Each stream's strongest arrival: its delay in periods, and its amplitude."""
    comb, mean = responses.comb, responses.mean
    profiles = [delay_profile(comb, mean, stream) for stream in range(comb.streams)]
    peaks = [int(profile.argmax()) for profile in profiles]
    return profile_delays(comb)[peaks], np.array([profile.max() for profile in profiles])


def undelayed(responses: Responses, delays: Real) -> Complex:
    """The values with each stream's delay, in periods, taken out."""
    return responses.values * turn(responses.comb.bins * delays[responses.comb.owners])


def _rate_hz(comb: Comb, capture: Capture) -> float:
    """A probe may run at a multiple of the comb's rate. Its read-back is a few hertz off."""
    return comb.rx_rate_hz * round(capture.sample_rate_hz / comb.rx_rate_hz)


def _periods(comb: Comb, capture: Capture, periods: int, offset_hz: float) -> Complex:
    spectra: Complex = scipy.fft.fft(_resampled(comb, capture, periods, offset_hz))
    return spectra


def _resampled(comb: Comb, capture: Capture, periods: int, offset_hz: float) -> Complex:
    """(periods, size), on the transmitter's clock: one crystal sets a radio's LO and its rate."""
    rate_hz = _rate_hz(comb, capture)
    nominal = rate_hz / (comb.size * comb.spacing_hz)
    step, stretch = nominal / (1 + offset_hz / capture.lo_hz), max(1.0, nominal)
    taps = 8 * math.ceil(_TAPS * stretch / 8)
    samples = capture.samples - capture.samples.mean()
    table = low_pass(taps, 0.5 / stretch)
    output = resample(samples, table, taps, step, periods * comb.size, offset_hz / rate_hz)
    return output.reshape(periods, comb.size)
