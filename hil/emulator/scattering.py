"""Hundreds of paths as a few Doppler shifts, since each shift costs a pass over the signal."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from hil.emulator.moment import Path
from hil.numeric import Complex, Real, turn

_NEGLIGIBLE = 1e-6
_DOPPLER_ERROR = 3e-5  # −90 dB, at the worst instant


class Scattering:
    """The paths from some elements, at frequencies that count from the carrier."""

    def __init__(self, paths: Sequence[Path], elements: list[int], hertz: Real) -> None:
        paths = sorted(paths, key=lambda path: path.delay_s)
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
        self._gains = np.stack(terms, axis=1).astype(np.complex64)  # (paths, terms, elements)
        distinct_s, self._first_paths = np.unique(delays_s, return_index=True)
        delayed = turn(-np.outer(distinct_s, hertz)).astype(np.complex64)
        powers = np.vander(hertz / fastest, len(terms), increasing=True).T.astype(np.float32)
        self._shapes = (delayed[:, None] * powers).reshape(-1, len(hertz))

    def by_doppler(self, first_s: float, last_s: float) -> tuple[Real, Complex]:
        """Shifts, and responses (shifts, elements, frequencies), that are the paths for a time."""
        shifts, weights = self._fewer_dopplers(first_s, last_s)
        weighted = self._gains[:, :, None] * weights.astype(np.complex64)[:, None, :, None]
        by_shape = np.add.reduceat(weighted, self._first_paths).reshape(len(self._shapes), -1)
        return shifts, (by_shape.T @ self._shapes).reshape(len(shifts), self._gains.shape[2], -1)

    def _fewer_dopplers(self, first_s: float, last_s: float) -> tuple[Real, Complex]:
        """Shifts f, and weights (paths, shifts) with exp(j2π·doppler·t) = Σ weight·exp(j2π·f·t).

        Over a limited time that factor is smooth in the Doppler, so Chebyshev's nodes interpolate
        it. If it turns by θ either way, n of them leave an error of at most 2·(θ/2)ⁿ/n!.
        """
        dopplers, distinct = self._dopplers, self._distinct
        half = (distinct[-1] - distinct[0]) / 2
        radians = float(np.pi * half * (last_s - first_s))
        count, error = 1, radians
        while error > _DOPPLER_ERROR and count < len(distinct):
            count += 1
            error *= radians / 2 / count
        if count == len(distinct):
            return distinct, np.equal.outer(dopplers, distinct) + 0j
        if count not in self._interpolations:
            middle, nodes = distinct[0] + half, chebyshev.chebpts1(count)
            series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
            weights = chebyshev.chebvander((dopplers - middle) / half, count - 1) @ series
            self._interpolations[count] = middle + half * nodes, weights
        (shifts, weights), middle_s = self._interpolations[count], (first_s + last_s) / 2
        return shifts, weights * np.outer(turn(dopplers * middle_s), turn(-shifts * middle_s))
