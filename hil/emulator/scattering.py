"""Hundreds of paths as a few Doppler shifts, since each shift costs a pass over the signal."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from hil.emulator.moment import Path
from hil.numeric import Complex, Real, turn

_NEGLIGIBLE = 1e-6


def responses_by_doppler(
    paths: Sequence[Path], elements: list[int], hertz: Real, span_s: tuple[float, float]
) -> dict[float, Complex]:
    """Doppler shifts, each with a response (elements, frequencies), that together are the paths.

    That holds for the times in `span_s`, to within −90 dB. `hertz` counts from the carrier.
    """
    dopplers = np.array([path.doppler_hz for path in paths])
    delays_s = np.array([path.delay_s for path in paths])
    leads_s = np.array([path.leads_s[elements] for path in paths])
    gains = np.array([path.gains[elements] for path in paths])
    # The Doppler factor goes by the time of departure.
    gains = gains * turn((leads_s - delays_s[:, None]) * dopplers[:, None])
    shifts, weights = _fewer_dopplers(dopplers, *span_s)
    distinct_s, which = np.unique(delays_s, return_inverse=True)
    delayed = turn(-np.outer(distinct_s, hertz))
    # An element's lead is tiny, so its phase is a short series, whose terms all paths share.
    fastest = max(float(np.abs(hertz).max()), 1)
    radians = 2j * np.pi * fastest * leads_s
    responses = np.zeros((len(shifts), len(elements), len(hertz)), dtype=complex)
    order, size = 0, 1.0
    while size > _NEGLIGIBLE:
        by_delay = np.zeros((len(distinct_s), len(shifts), len(elements)), dtype=complex)
        np.add.at(by_delay, which, weights[:, :, None] * gains[:, None, :])
        responses += np.tensordot(by_delay, delayed, (0, 0))
        order += 1
        gains, delayed = gains * radians / order, delayed * (hertz / fastest)
        size *= np.abs(radians).max() / order
    return dict(zip(shifts.tolist(), responses, strict=True))


def _fewer_dopplers(dopplers: Real, first_s: float, last_s: float) -> tuple[Real, Complex]:
    """Shifts f, and weights (dopplers, shifts) with exp(j2π·doppler·t) = Σ weight·exp(j2π·f·t).

    Over a limited time that factor is smooth in the Doppler, so Chebyshev's nodes interpolate it.
    """
    distinct, half = np.unique(dopplers), np.ptp(dopplers) / 2
    radians = np.pi * half * (last_s - first_s)
    count = math.ceil(radians + 5.5 * radians ** (1 / 3)) + 2
    if len(distinct) <= count:
        return distinct, np.equal.outer(dopplers, distinct) + 0j
    middle, nodes = distinct[0] + half, chebyshev.chebpts1(count)
    series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    weights = chebyshev.chebvander((dopplers - middle) / half, count - 1) @ series
    shifts = middle + half * nodes
    return shifts, weights * turn(np.subtract.outer(dopplers, shifts) * (first_s + last_s) / 2)
