"""Soft bits for square QAM, with or without the THP modulo, and the rate that they can carry."""

import math
from functools import cache

import numpy as np

from hil.jit import kernel
from hil.numeric import Complex, Integers, Real, mean_power
from testbed.phy.qam import Labels, Qam

MAX_LLR = 30.0  # soft bits saturate, so that one outlier cannot outweigh a whole frame

_SMALLEST_VARIANCE = 1e-12
_STEPS = 64  # of the histogram, between two neighbouring points


def soft_bits(symbols: Complex, qam: Qam, variance: float | Real, *, modulo: bool) -> Real:
    """log P(0)/P(1) for each bit of each label, highest bit first: (..., qam.bits).

    The error is taken as circular Gaussian with this `variance`, or one for each symbol, before any
    folding. Behind a modulo each point stands for all its copies, so `symbols` need no folding.

    >>> soft_bits(np.array([0.5 - 1j]), Qam.named("qpsk"), 1.0, modulo=False).round(2)
    array([[-1.41,  2.83]], dtype=float32)
    """
    parts = np.ascontiguousarray(symbols, dtype=np.complex64).view(np.float32)
    if np.ndim(variance):
        variance = np.broadcast_to(variance, symbols.shape).repeat(2)
    llrs = _axis_llrs(parts.ravel(), qam, variance, modulo)
    return llrs.reshape(*symbols.shape, qam.bits)


def unfolded_variance(error: Complex, modulo_width: float) -> float:
    """The variance that a Gaussian error had before the modulo folded it.

    Folding leaves E[cos(2πe/d)] = exp(−π²σ²/d²) as it was, on each of I and Q.
    """
    parts = np.ascontiguousarray(error).view(error.real.dtype)
    loss = 2 * mean_power(np.sin(parts * (math.pi / modulo_width)))  # 1 − E[cos], kept precise
    return -math.log1p(-min(loss, 1 - 1e-3)) * (modulo_width / math.pi) ** 2


def information(
    symbols: Complex, sent: Labels, qam: Qam, variance: float | Real, *, modulo: bool
) -> float:
    """The bits a symbol that `soft_bits` carry of `sent`: bit-wise generalised mutual information.

        qam.bits − mean over the symbols of Σ_i log2(1 + exp(∓LLR_i)), with − where bit i is 0

    It is the rate that a good binary code can reach with this receiver. With one variance the sum
    runs over a fine histogram of I and Q, so a long burst costs hardly more than a short one.
    """
    if not symbols.size:
        return 0.0
    if isinstance(variance, np.ndarray):
        doubts = _doubts(soft_bits(symbols, qam, variance, modulo=modulo), sent)
        return max(0.0, qam.bits - float(doubts.sum(dtype=float)) / symbols.size)
    half, deviation = qam.bits // 2, math.sqrt(variance / 2)
    parts = np.ascontiguousarray(qam.fold(symbols) if modulo else symbols).view(symbols.real.dtype)
    step = max(qam.spacing, 0 if modulo else 4 * deviation) / _STEPS
    reach = math.ceil((qam.modulo_width / 2 + 8 * deviation * (not modulo)) / step)
    bins = (parts.reshape(-1, 2) / step + reach).clip(0, 2 * reach - 1).astype(np.int32) << half
    bins[:, 0] |= sent.ravel() >> half
    bins[:, 1] |= sent.ravel() & (qam.levels - 1)
    counts = np.bincount(bins.ravel())
    seen = np.flatnonzero(counts)
    centres = (((seen >> half) - reach + 0.5) * step).astype(np.float32)
    doubts = _doubts(_axis_llrs(centres, qam, variance, modulo), seen & (qam.levels - 1))
    return max(0.0, qam.bits - float((counts[seen] @ doubts).sum()) / symbols.size)


def _doubts(llrs: Real, sent: Integers) -> Real:
    """log2(1 + exp(∓LLR)) for each bit of what was `sent`. `MAX_LLR` keeps it finite."""
    return np.asarray(np.log2(1 + np.exp(llrs * _signs(llrs.shape[-1]).take(sent, axis=0))))


@cache
def _signs(bits: int) -> Real:
    return 2 * (np.arange(1 << bits)[:, None] >> np.arange(bits)[::-1] & 1).astype(np.float32) - 1


def _axis_llrs(values: Real, qam: Qam, variance: float | Real, modulo: bool) -> Real:
    """For values of I or of Q: (values, qam.bits / 2)."""
    levels = np.arange(qam.levels)
    odds = np.empty((len(values), qam.bits // 2), dtype=np.float32)
    # In units of the spacing. Beyond a few modulo widths, more noise changes nothing.
    spreads = np.maximum(np.ravel(variance), _SMALLEST_VARIANCE, dtype=float) / qam.spacing**2
    spreads = np.minimum(spreads, 4.0 * qam.levels**2 if modulo else 1e12)
    _sum_points(values, qam.spacing, levels ^ levels >> 1, spreads, modulo, odds)
    return np.log(odds, out=odds).clip(-MAX_LLR, MAX_LLR, out=odds)


@kernel
def _sum_points(
    values: Real, spacing: float, gray: Integers, spreads: Real, modulo: bool, odds: Real
) -> None:
    """Adds up exp(−distance²/spread) over the points that are near enough to count.

    Going outwards from the nearest, the ratio of one term to the last shrinks by a fixed factor.
    """
    levels, bits = len(gray), odds.shape[1]
    sums, spread, shrink, reach = np.empty((bits, 2)), 1.0, 0.0, 0
    for n in range(len(values)):
        if n < len(spreads) and (n == 0 or spreads[n] != spread):
            spread = spreads[n]
            shrink, reach = math.exp(-2 / spread), int(math.sqrt((MAX_LLR + 8) * spread)) + 1
        place = values[n] / spacing + (levels - 1) / 2
        nearest = int(np.rint(place if modulo else min(max(place, 0), levels - 1)))
        for bit in range(bits):
            own = gray[nearest & (levels - 1)] >> (bits - 1 - bit) & 1
            sums[bit, own], sums[bit, 1 - own] = 1, 1e-30
        for side in range(-1, 2, 2):
            room = reach if modulo else min(reach, nearest if side < 0 else levels - 1 - nearest)
            weight, ratio = 1.0, math.exp(min(2 * side * (place - nearest) - 1, 0) / spread)
            for step in range(1, room + 1):
                weight, ratio = weight * ratio, ratio * shrink
                label = gray[(nearest + side * step) & (levels - 1)]
                for bit in range(bits):
                    sums[bit, label >> (bits - 1 - bit) & 1] += weight
        for bit in range(bits):
            odds[n, bit] = sums[bit, 0] / sums[bit, 1]
