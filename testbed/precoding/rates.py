"""Achievable rates, in bits a cell."""

import math

import numpy as np

from testbed.phy.channel import Channel

_SMALLEST_VARIANCE = 1e-30


def measured_rate(error_variance: float, modulo_width: float | None) -> float:
    """One user's rate on a data cell, from the variance σ² of its soft symbols' error.

    max(0, log2(d² / (πeσ²))) behind a modulo of width d, and log2(1 + 1/σ²) without one.
    """
    variance = max(error_variance, _SMALLEST_VARIANCE)
    if modulo_width is None:
        return math.log2(1 + 1 / variance)
    return max(0.0, math.log2(modulo_width**2 / (math.pi * math.e * variance)))


def rate_bounds(channel: Channel, snr: float) -> tuple[float, float]:
    """The paper's two sum rates, where γ = (A/K)·|h_1|²·SNR for each user.

    The optimum with no interference, Σ log2(1 + γ) (Lemma 2), and THP's limit at high SNR,
    Σ log2(6γ / (πe)), with no user counted below zero.
    """
    strongest = np.array([np.linalg.norm(paths.gains[0]) ** 2 for paths in channel])
    gamma = strongest * snr / len(channel)
    shaped = np.maximum(6 * gamma / (math.pi * math.e), 1)
    return float(np.log2(1 + gamma).sum()), float(np.log2(shaped).sum())
