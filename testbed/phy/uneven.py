"""Symbols whose errors have a variance each, as after a tap for each subcarrier or a detector.

A receiver knows how its cells compare better than how bad they are, as it cannot foresee all of the
interference. So it states variances, and one common factor on them is measured.
"""

import math

import numpy as np

from hil.jit import kernel
from hil.numeric import Complex, Real, mean_power
from testbed.phy.qam import Qam
from testbed.phy.soft_bits import unfolded_variance

_FACTORS = 2.0 ** np.arange(-2, 13)
_DOUBT_PER_OCTAVE = 1.0  # in nats: where the symbols show nothing, the stated variances stand
_ENOUGH_SYMBOLS = 2048


def effective_variance(variances: Real) -> float:
    """The σ² for which log2(1 + 1/σ²) is the mean of the cells' own rates.

    >>> round(effective_variance(np.array([1 / 15, 1e9])), 3)
    0.333
    """
    return 1 / math.expm1(max(float(np.log1p(1 / variances).mean(dtype=float)), 1e-30))


def measured_factor(error: Complex, variances: Real, modulo_width: float | None = None) -> float:
    """From the errors themselves, unfolded if they were folded to `modulo_width`.

    Each cell counts by how much its rate depends on the factor, so that hopeless cells, which
    carry nothing either way, cannot make the good ones look better.
    """
    ratios = (error.real**2 + error.imag**2) / variances
    factor = float(np.average(ratios, weights=1 / (1 + ratios.mean() * variances)))
    if modulo_width and factor:
        factor *= unfolded_variance(error, modulo_width) / mean_power(error)
    return max(factor, 1e-30)


def blind_factor(symbols: Complex, variances: Real, qam: Qam, *, modulo: bool) -> float:
    """The likeliest, with no knowledge of what was sent."""
    some = slice(None, None, symbols.size // _ENOUGH_SYMBOLS | 1)
    symbols, variances = symbols.ravel()[some], variances.ravel()[some]

    def likeliest(factors: Real) -> float:
        each = log_likelihoods(symbols, np.outer(factors, variances), qam, modulo=modulo)
        doubt = _DOUBT_PER_OCTAVE * np.abs(np.log2(factors))
        return float(factors[(each.sum(axis=1) - doubt).argmax()])

    # The stated variances are usually about right, and the large factors take longest to try.
    rough = 1.0 if likeliest(np.array([0.5, 1, 2])) == 1 else likeliest(_FACTORS)
    return likeliest(rough * 2 ** np.linspace(-0.6, 0.6, 7))


def log_likelihoods(symbols: Complex, variances: Real, qam: Qam, *, modulo: bool = False) -> Real:
    """log p(y), less a constant, where y is any of the points plus a circular Gaussian error."""
    symbols, variances = np.broadcast_arrays(symbols, variances)
    spreads = np.maximum(variances, 1e-12, dtype=float).ravel() / qam.spacing**2
    if modulo:  # beyond a few widths, more noise changes nothing
        spreads = np.minimum(spreads, float(qam.levels**2))
    places = symbols.astype(np.complex128).ravel().view(float) / qam.spacing + (qam.levels - 1) / 2
    return _sum_densities(places, spreads, qam.levels, modulo).reshape(symbols.shape)


@kernel
def _sum_densities(places: Real, spreads: Real, levels: int, modulo: bool) -> Real:
    """`places` are I and Q in turn, in spacings from the lowest level."""
    logs = -np.log(spreads)
    for n in range(len(places)):
        place, spread = places[n], spreads[n // 2]
        nearest = int(np.rint(place if modulo else min(max(place, 0), levels - 1)))
        reach = int(math.sqrt(8 * spread)) + 1
        first, last = nearest - reach, nearest + reach
        if not modulo:
            first, last = max(first, 0), min(last, levels - 1)
        least, total = (place - nearest) ** 2, 0.0
        for point in range(first, last + 1):
            total += math.exp((least - (place - point) ** 2) / spread)
        logs[n // 2] += math.log(total) - least / spread
    return logs
