"""What the constellation adds to a noisy symbol."""

import numpy as np

from hil.numeric import Complex, Real
from testbed.phy.qam import Qam
from testbed.receiving.base import Detection


def posterior(found: Detection, qam: Qam) -> tuple[Complex, Real]:
    """Each symbol's mean and variance, given that it is a point of the constellation."""
    if qam.levels == 2:
        pulls = np.ascontiguousarray(found.symbols * (qam.spacing / found.variances), np.complex64)
        parts = np.tanh(pulls.view(np.float32)) * np.float32(qam.spacing / 2)
        squares = parts * parts
        return parts.view(np.complex64), np.maximum(1 - squares[..., ::2] - squares[..., 1::2], 0)
    levels, weights = _likelihoods(found, qam)
    powers = levels ** np.arange(3, dtype=np.float32)[:, None]
    total, first, second = np.tensordot(powers, weights, 1)
    first /= total
    return first[0] + 1j * first[1], np.maximum((second / total - first**2).sum(axis=0), 0)


def confidence(found: Detection, qam: Qam) -> Real:
    """The probability of each symbol's likeliest point."""
    return np.asarray(1 / _likelihoods(found, qam)[1].sum(axis=0).prod(axis=0))


def _likelihoods(found: Detection, qam: Qam) -> tuple[Real, Real]:
    """The levels of I or Q, and each one's likelihood over the best one's: (levels, 2, ...)."""
    levels = np.arange(1 - qam.levels, qam.levels, 2, dtype=np.float32) * (qam.spacing / 2)
    parts = np.stack([found.symbols.real, found.symbols.imag])
    exponents = np.multiply.outer(2 * levels, parts)
    exponents -= (levels**2).reshape(-1, *[1] * parts.ndim)
    exponents -= exponents.max(axis=0)
    exponents /= found.variances
    return levels, np.exp(np.maximum(exponents, -40, out=exponents), out=exponents)
