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

DB_PER_NEPER = 20 / np.log(10)

_ECHO_ORDER = 2
_MAX_ECHOES = 6
_WEAKEST_ECHO_DB = -35
_ECHO_OVER_NOISE = 4.5  # in amplitude
_GRID = (2 * np.arange(65) + 1) / 65 - 1  # the middles of equal strips, so all of the band counts
_FLAT = 0.005  # RMS, in radians and nepers: ripple below this is not worth storing


@dataclass(frozen=True, eq=False)
class ArrayFit:
    elements: tuple[Element, ...]
    echo_delays_s: tuple[float, ...]
    snr_db: float


@dataclass(frozen=True, eq=False)
class Curves:
    """Each element's response across the band at one probe, as a logarithm against element 0."""

    comb: Comb
    logs: Complex  # (elements, points)
    deviations: Complex  # (periods, elements, points): how each period differs from that
    excess: float  # the variance of all errors, over that of those which show as deviations
    echo_delays_s: tuple[float, ...]
    snr_db: float

    @property
    def hertz(self) -> Real:
        """Of the points, from the LO."""
        return np.asarray(_GRID * self.comb.hertz[-1])

    def variance(self, deviations: Real) -> Real:
        """Of a value, given how it deviates in each period."""
        return np.asarray(deviations.var(axis=0, ddof=1) * self.excess / len(deviations))


def fit_array(responses: Responses, order: int, carrier_offset_hz: float) -> ArrayFit:
    """Phases are given at `carrier_offset_hz` above the LO."""
    return summarise(fit_curves(responses, order), carrier_offset_hz)


def fit_curves(responses: Responses, order: int) -> Curves:
    comb = responses.comb
    delays, sizes = strongest_delays(responses)
    values = undelayed(responses, delays)
    coefficients, residual, echoes = _fit_with_echoes(comb, values, sizes, order)
    direct = coefficients @ legvander(_GRID, order).T  # (periods, elements, points)
    overall = direct.mean(axis=0) / direct[:, 0].mean(axis=0)
    logs = np.log(np.abs(overall)) + 1j * np.unwrap(np.angle(overall))
    lags = (delays - delays[0] + 0.5) % 1 - 0.5
    return Curves(
        comb,
        logs=logs - 2j * np.pi * np.outer(lags, _GRID * comb.bins[-1]),
        deviations=np.log(direct / direct[:, :1] / overall),
        # Errors that repeat with the signal do not show as scatter, but they do in the residual.
        excess=max(1.0, mean_power(residual) * len(values) / responses.noise),
        echo_delays_s=tuple(sorted(echo / comb.spacing_hz for echo in echoes)),
        snr_db=responses.snr_db,
    )


def summarise(curves: Curves, carrier_offset_hz: float) -> ArrayFit:
    """The elements, as if this probe heard no close echo. The intervals hold noise only."""
    hertz, periods = curves.hertz, len(curves.deviations)

    def parameters(logs: Complex) -> Real:
        slopes = logs @ hertz / (hertz @ hertz)
        return in_units(logs.mean(axis=-1), slopes, carrier_offset_hz, curves.comb.tx_rate_hz)

    quantile = scipy.special.stdtrit(periods - 1, 0.975)
    intervals = quantile * np.sqrt(curves.variance(parameters(curves.deviations)))
    noise = _bends(curves.deviations).var(axis=0).mean(axis=-1) / periods
    ripples = ripples_of(_bends(curves.logs), noise, hertz - carrier_offset_hz)
    elements = map(element_of, parameters(curves.logs), intervals, ripples)
    return ArrayFit(tuple(elements), curves.echo_delays_s, curves.snr_db)


def in_units(levels: Complex, slopes: Complex, carrier_offset_hz: float, rate_hz: float) -> Real:
    """(phase at the carrier, gain, delay) in degrees, dB and samples, on a new last axis.

    `levels` are logarithms at the LO, and `slopes` how they change in a hertz.
    """
    phase = np.degrees(levels.imag + slopes.imag * carrier_offset_hz)
    return np.stack([phase, levels.real * DB_PER_NEPER, -slopes.imag * rate_hz / (2 * np.pi)], -1)


def ripples_of(bends: Complex, variances: Real, hertz: Real) -> list[Ripple | None]:
    """Each element's bend, if it stands out from its own variance. `hertz` is from the carrier."""
    return [
        _ripple(bend, hertz) if mean_power(bend) > max(_FLAT**2, 9 * variance) else None
        for bend, variance in zip(bends, variances, strict=True)
    ]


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


def element_of(parameters: Real, interval: Real, ripple: Ripple | None) -> Element:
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


def _bends(logs: Complex) -> Complex:
    """What is left once a gain, a phase and a delay are taken out."""
    slope = logs.imag @ _GRID / (_GRID @ _GRID)
    return np.asarray(logs - logs.mean(axis=-1, keepdims=True) - 1j * slope[..., None] * _GRID)


def _ripple(bends: Complex, hertz: Real) -> Ripple:
    return Ripple(
        from_hz=round(hertz[0]),
        to_hz=round(hertz[-1]),
        gain_db=tuple(np.round(bends.real * DB_PER_NEPER, 3).tolist()),
        phase_deg=tuple(np.round(np.degrees(bends.imag), 2).tolist()),
    )
