"""Predicting an array precoder's SINRs from samples of the channel, without designing it.

At each of some times and frequencies, user i has a row h_i. With k users served, λ = k / SNR and
G = HHᴴ + λI, a user's mean square error is λ·(G⁻¹)_ii if it is served linearly, and λ over its
Cholesky pivot if those after it are cancelled. Its SINR is 1 / error − 1.
"""

import numpy as np

from hil.jit import kernel
from hil.numeric import Complex, Integers, Real, turn
from testbed.phy.channel import Channel

SAMPLES = 144
_STRIDE = 89  # Fibonacci's lattice spreads the samples evenly over time and frequency


def sample_channel(channel: Channel, chips: int) -> Complex:
    """(samples, users, antennas), over the band and over the first `chips` of its time."""
    index = np.arange(SAMPLES)
    times, frequencies = (2 * index + 1) * chips // (2 * SAMPLES), index * _STRIDE / SAMPLES
    rows = []
    for paths in channel:
        # A node samples at its strongest path's delay.
        lags, gains = paths.aligned(paths.delays[0], 0).tap_gains(times)
        rows.append(np.einsum("las,ls->sa", gains, turn(-np.outer(lags, frequencies))))
    return np.stack(rows, axis=1)


def doppler_leakage(channel: Channel, chips: int) -> Real:
    """What each user gets of a unit transmit power as interference between OFDM's subcarriers.

    Over a symbol of this many `chips`, a path that is ν off the strongest leaks 1 − sinc²(ν·chips).
    """
    leaks = []
    for paths in channel:
        offsets = (paths.dopplers - paths.dopplers[0]) * chips / paths.cells
        leaks.append(np.mean(np.abs(paths.gains) ** 2, axis=1) @ (1 - np.sinc(offsets) ** 2))
    return np.array(leaks)


class Narrowband:
    def __init__(self, samples: Complex, snr: float) -> None:
        gram = (samples @ samples.conj().mT).transpose(1, 2, 0)
        self._gram = np.ascontiguousarray([gram.real, gram.imag])
        strongest = float(np.einsum("kks->ks", gram.real).max())
        self._snr = min(snr, 1e11 / strongest)  # beyond this the pivots are rounding errors

    def errors(self, groups: Integers) -> tuple[Real, Real]:
        """Each member's, served linearly and in succession: both (groups, size, samples)."""
        errors = np.zeros((2, *groups.shape, self._gram.shape[-1]))
        _errors(self._gram, np.ascontiguousarray(groups), groups.shape[1] / self._snr, errors)
        return errors[0], errors[1]


@kernel
def _errors(gram: Real, groups: Integers, loading: float, errors: Real) -> None:
    """Grows G⁻¹ = WᴴW a row of the triangular W at a time. The samples run innermost."""
    size, count = groups.shape[1], gram.shape[-1]
    w, column = np.zeros((2, size, size, count)), np.zeros((2, size, count))
    scale = np.empty(count)
    for group in range(len(groups)):
        members = groups[group]
        for i in range(size):
            for s in range(count):
                scale[s] = gram[0, members[i], members[i], s] + loading
            for j in range(i):  # column = W · G[:i, i]
                column[:, j] = 0
                for m in range(j + 1):
                    real, imag = gram[0, members[m], members[i]], gram[1, members[m], members[i]]
                    for s in range(count):
                        column[0, j, s] += w[0, j, m, s] * real[s] - w[1, j, m, s] * imag[s]
                        column[1, j, s] += w[0, j, m, s] * imag[s] + w[1, j, m, s] * real[s]
                for s in range(count):
                    scale[s] -= column[0, j, s] ** 2 + column[1, j, s] ** 2
            for s in range(count):
                scale[s] = 1 / np.sqrt(max(scale[s], loading))
                errors[1, group, i, s] = loading * scale[s] ** 2
            for m in range(i + 1):  # row i = (−columnᴴ · W, 1) / √pivot
                w[0, i, m], w[1, i, m] = m == i, 0
                for j in range(m, i):
                    real, imag = column[0, j], column[1, j]
                    for s in range(count):
                        w[0, i, m, s] -= real[s] * w[0, j, m, s] + imag[s] * w[1, j, m, s]
                        w[1, i, m, s] -= real[s] * w[1, j, m, s] - imag[s] * w[0, j, m, s]
                for s in range(count):
                    w[0, i, m, s] *= scale[s]
                    w[1, i, m, s] *= scale[s]
                    errors[0, group, m, s] += loading * (w[0, i, m, s] ** 2 + w[1, i, m, s] ** 2)
