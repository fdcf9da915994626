"""Each element's phase, gain and delay, from its response at its own tones.

The direct path is a low-order polynomial in frequency, fitted together with any echoes that
lie beyond what such a polynomial can bend to. Dividing by element 0 then removes all that the
elements share: the probe's filters, its phase noise, and the time the capture began.
"""

from dataclasses import dataclass

import numpy as np
import scipy.special
from numpy.polynomial.legendre import legvander

from calibration.comb import Comb
from calibration.demodulate import (
    Responses,
    delay_profile,
    profile_delays,
    strongest_delays,
    undelayed,
)
from calibration.record import Element, Ripple
from hil.numeric import Complex, Real, amplitude, mean_power, turn

_ECHO_ORDER = 2
_MAX_ECHOES = 6
_WEAKEST_ECHO_DB = -35
_ECHO_OVER_NOISE = 4.5  # in amplitude
_POINTS = 65
_FLAT = 0.005  # RMS, in radians and nepers: ripple below this is not worth storing
_DB_PER_NEPER = 20 / np.log(10)


@dataclass(frozen=True, eq=False)
class ArrayFit:
    elements: tuple[Element, ...]
    echo_delays_s: tuple[float, ...]
    snr_db: float


def fit_array(responses: Responses, order: int, carrier_offset_hz: float) -> ArrayFit:
    """Phases are given at `carrier_offset_hz` above the LO."""
    comb = responses.comb
    delays, sizes = strongest_delays(responses)
    values = undelayed(responses, delays)
    coefficients, residual, echoes = _fit_with_echoes(comb, values, sizes, order)

    # The middles of equal strips, so that every part of the band weighs the same.
    grid = (2 * np.arange(_POINTS) + 1) / _POINTS - 1
    direct = coefficients @ legvander(grid, order).T  # (periods, elements, points)
    overall = direct.mean(axis=0) / direct[:, 0].mean(axis=0)
    logs = np.log(np.abs(overall)) + 1j * np.unwrap(np.angle(overall))
    each = np.log(direct / direct[:, :1] / overall)  # how each period differs from that
    hertz = grid * comb.hertz[-1]
    lags = (delays - delays[0] + 0.5) % 1 - 0.5

    def parameters(log_ratio: Complex) -> Real:
        """(phase at the carrier, gain, delay) in degrees, dB and samples."""
        slope = log_ratio.imag @ hertz / (hertz @ hertz)
        phase = log_ratio.imag.mean(axis=-1) + slope * carrier_offset_hz
        gain = log_ratio.real.mean(axis=-1) * _DB_PER_NEPER
        return np.stack([np.degrees(phase), gain, -slope * comb.tx_rate_hz / (2 * np.pi)], axis=-1)

    best = parameters(logs - 2j * np.pi * np.outer(lags, hertz / comb.spacing_hz))
    scatter, periods = parameters(each), len(values)
    # Errors that repeat with the signal do not show as scatter, but they do in the residual.
    excess = max(1.0, mean_power(residual) * periods / responses.noise)
    quantile = scipy.special.stdtrit(periods - 1, 0.975)
    intervals = quantile * scatter.std(axis=0, ddof=1) * np.sqrt(excess / periods)
    ripples, ripple_noise = _bends(logs, grid), _bends(each, grid).std(axis=0) / np.sqrt(periods)
    elements = []
    for row, interval, bend, noise in zip(best, intervals, ripples, ripple_noise, strict=True):
        is_real = mean_power(bend) > max(_FLAT**2, 9 * float(np.mean(noise**2)))
        ripple = _ripple(bend, hertz - carrier_offset_hz) if is_real else None
        elements.append(_element(row, interval, ripple))
    echo_delays_s = tuple(sorted(echo / comb.spacing_hz for echo in echoes))
    return ArrayFit(tuple(elements), echo_delays_s, responses.snr_db)


def _fit_with_echoes(
    comb: Comb, values: Complex, sizes: Real, order: int
) -> tuple[Complex, Complex, list[float]]:
    """`_least_squares`, with one echo added after another until none is left."""
    echoes: list[float] = []
    while True:
        coefficients, residual = _least_squares(comb, values, order, echoes)
        echo = _next_echo(comb, residual, sizes, order)
        if echo is None or len(echoes) == _MAX_ECHOES:
            return coefficients, residual, echoes
        echoes.append(echo)


def _element(parameters: Real, interval: Real, ripple: Ripple | None) -> Element:
    phase_deg, gain_db, delay_samples = parameters
    return Element(
        phase_deg=round((phase_deg + 180) % 360 - 180, 4),
        gain_db=round(gain_db, 5) + 0.0,  # and no −0.0
        delay_samples=round(delay_samples, 6) + 0.0,
        phase_ci_deg=round(interval[0], 4),
        gain_ci_db=round(interval[1], 5),
        delay_ci_samples=round(interval[2], 6),
        ripple=ripple,
    )


def _least_squares(
    comb: Comb, values: Complex, order: int, echoes: list[float]
) -> tuple[Complex, Complex]:
    """The direct path's coefficients (periods, elements, order + 1), and the mean residual."""
    position = comb.bins / comb.bins[-1]
    columns = [
        legvander(position, _ECHO_ORDER) * turn(-comb.bins * echo)[:, None] for echo in echoes
    ]
    basis = np.hstack([legvander(position, order), *columns])
    coefficients = np.empty((len(values), comb.streams, order + 1), dtype=complex)
    residual = values.mean(axis=0)
    for element in range(comb.streams):
        own = comb.owners == element
        solution = np.linalg.lstsq(basis[own], values[:, own].T, rcond=1e-4)[0]
        coefficients[:, element] = solution[: order + 1].T
        residual[own] -= basis[own] @ solution.mean(axis=1)
    return coefficients, residual


def _next_echo(comb: Comb, residual: Complex, sizes: Real, order: int) -> float | None:
    """The delay, in periods, of the strongest echo left."""
    profiles = [delay_profile(comb, residual, element) / size for element, size in enumerate(sizes)]
    pooled, delays = np.sqrt(np.mean(np.square(profiles), axis=0)), profile_delays(comb)
    floor = max(amplitude(_WEAKEST_ECHO_DB), _ECHO_OVER_NOISE * float(np.median(pooled)))
    pooled[np.abs(delays) * comb.size < max(3, 0.8 * order)] = 0
    return float(delays[pooled.argmax()]) if pooled.max() > floor else None


def _bends(logs: Complex, grid: Real) -> Complex:
    """What is left once a gain, a phase and a delay are taken out."""
    slope = logs.imag @ grid / (grid @ grid)
    return np.asarray(logs - logs.mean(axis=-1, keepdims=True) - 1j * slope[..., None] * grid)


def _ripple(bends: Complex, hertz: Real) -> Ripple:
    return Ripple(
        from_hz=round(hertz[0]),
        to_hz=round(hertz[-1]),
        gain_db=tuple(np.round(bends.real * _DB_PER_NEPER, 3).tolist()),
        phase_deg=tuple(np.round(np.degrees(bends.imag), 2).tolist()),
    )
