"""Hundreds of paths as a few Doppler shifts, since each shift costs a pass over the signal."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from hil.emulator.moment import Path
from hil.jit import kernel
from hil.numeric import Complex, Integers, Real, turn

_NEGLIGIBLE = 1e-6
_DOPPLER_ERROR = 3e-5  # −90 dB, at the worst instant


class Scattering:
    """The paths from some elements, at frequencies that count from the carrier."""

    def __init__(self, paths: Sequence[Path], elements: list[int], hertz: Real) -> None:
        self._dopplers = np.array([path.doppler_hz for path in paths])
        self._distinct = np.unique(self._dopplers)
        self._interpolations: dict[int, tuple[Real, Real]] = {}
        delays_s = np.array([path.delay_s for path in paths])
        leads_s = np.array([path.leads_s for path in paths])[:, elements]
        gains = np.array([path.gains for path in paths])[:, elements]
        # The Doppler factor goes by the time of departure.
        terms = [gains * turn((leads_s - delays_s[:, None]) * self._dopplers[:, None])]
        # An element's lead is tiny, so its phase is a short series, whose terms all paths share.
        fastest = max(float(np.abs(hertz).max()), 1)
        radians = 2j * np.pi * fastest * leads_s
        size = largest = np.abs(radians).max()
        while size > _NEGLIGIBLE:
            terms.append(terms[-1] * radians / len(terms))
            size *= largest / len(terms)
        self._gains = np.ascontiguousarray(np.stack(terms, axis=1), dtype=np.complex64)
        distinct_s, self._clusters = np.unique(delays_s, return_inverse=True)
        delayed = turn(-np.outer(distinct_s, hertz)).astype(np.complex64)
        powers = np.vander(hertz / fastest, len(terms), increasing=True).T.astype(np.float32)
        self._shapes = (delayed[:, None] * powers).reshape(-1, len(hertz))

    def by_doppler(self, first_s: float, last_s: float) -> tuple[Real, Complex]:
        """Shifts, and responses (shifts, elements, frequencies), that are the paths for a time."""
        (shifts, weights), elements = self._fewer_dopplers(last_s - first_s), self._gains.shape[2]
        by_shape = np.zeros((len(shifts), elements, len(self._shapes)), dtype=np.complex64)
        paths, middle_s = (self._gains, self._dopplers, self._clusters), (first_s + last_s) / 2
        _gather(*paths, shifts, weights, middle_s, by_shape)
        responses = by_shape.reshape(-1, len(self._shapes)) @ self._shapes
        return shifts, responses.reshape(len(shifts), elements, -1)

    def _fewer_dopplers(self, span_s: float) -> tuple[Real, Real]:
        """Shifts f, and weights (paths, shifts) with exp(j2π·doppler·t) = Σ weight·exp(j2π·f·t).

        Time counts from the middle of the span. Within it that factor is smooth in the Doppler,
        so Chebyshev's nodes interpolate it. If it turns by θ either way, n of them leave an error
        of at most 2·(θ/2)ⁿ/n!.
        """
        dopplers, distinct = self._dopplers, self._distinct
        half = (distinct[-1] - distinct[0]) / 2
        radians = float(np.pi * half * span_s)
        count, error = 1, radians
        while error > _DOPPLER_ERROR and count < len(distinct):
            count += 1
            error *= radians / 2 / count
        if count == len(distinct):
            return distinct, np.equal.outer(dopplers, distinct) + 0.0
        if count not in self._interpolations:
            middle, nodes = distinct[0] + half, chebyshev.chebpts1(count)
            series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
            weights = chebyshev.chebvander((dopplers - middle) / half, count - 1) @ series
            self._interpolations[count] = middle + half * nodes, weights
        return self._interpolations[count]


@kernel
def _gather(
    gains: Complex,
    dopplers: Real,
    clusters: Integers,
    shifts: Real,
    weights: Real,
    middle_s: float,
    by_shape: Complex,
) -> None:
    """Add each path to the shapes of its delay, for each shift, with its phase at `middle_s`."""
    _paths, terms, elements = gains.shape
    undone = np.exp(-2j * np.pi * (shifts * middle_s % 1))
    for path in range(len(gains)):
        phasor = np.exp(2j * np.pi * (dopplers[path] * middle_s % 1))
        for shift in range(len(shifts)):
            if weights[path, shift]:
                weight = np.complex64(weights[path, shift] * phasor * undone[shift])
                for term in range(terms):
                    shape = clusters[path] * terms + term
                    for element in range(elements):
                        by_shape[shift, element, shape] += weight * gains[path, term, element]
