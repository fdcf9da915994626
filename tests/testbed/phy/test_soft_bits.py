"""Soft bits against a sum over the whole plane, and their rate against numerical integration."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from testbed.phy.qam import Qam
from testbed.phy.score import score
from testbed.phy.soft_bits import MAX_LLR, soft_bits, unfolded_variance

NAMES = ["qpsk", "16qam", "64qam", "256qam"]


def noise(rng, count, variance):
    return rng.normal(0, np.sqrt(variance / 2), 2 * count).view(complex)


@given(st.sampled_from(NAMES), st.booleans(), st.floats(-10, 40), st.integers(0, 99))
def test_soft_bits_are_the_sum_over_every_point_and_its_copies(name, modulo, snr_db, seed):
    qam, variance = Qam.named(name), 10 ** (-snr_db / 10)
    heard = noise(np.random.default_rng(seed), 4, 2).astype(np.complex64)
    wraps = np.arange(-6, 7) * qam.modulo_width if modulo else np.zeros(1)
    points = qam.points[:, None] + np.add.outer(wraps, 1j * wraps).ravel()
    logs = logsumexp(-(np.abs(heard[:, None, None] - points) ** 2) / variance, axis=2)
    bits = np.unpackbits(np.arange(len(qam.points), dtype=np.uint8)[None], axis=0)[-qam.bits :]
    wanted = [logsumexp(logs[:, b == 0], axis=1) - logsumexp(logs[:, b == 1], axis=1) for b in bits]
    found = soft_bits(heard, qam, variance, modulo=modulo)
    np.testing.assert_allclose(found, np.clip(wanted, -MAX_LLR, MAX_LLR).T, atol=0.02)


def integrated_rate(bits, variance, modulo):
    """Σ I(bit; y) over both axes of Gray-coded QAM, from the densities."""
    levels = 2 ** (bits // 2)
    spacing = np.sqrt(6 / (levels**2 - 1))
    width, gray = levels * spacing, np.arange(levels) ^ np.arange(levels) >> 1
    edge = width / 2 + (0 if modulo else 8 * np.sqrt(variance))
    y = np.linspace(-edge, edge, 4001)
    centres = (np.arange(levels) - (levels - 1) / 2) * spacing
    density = sum(
        np.exp(-((y - centres[:, None] - wrap * width) ** 2) / variance) / np.sqrt(np.pi * variance)
        for wrap in (range(-6, 7) if modulo else [0])
    )

    def entropy(chosen):
        mixture = density[chosen].mean(axis=0) + 1e-300
        return -np.trapezoid(mixture * np.log2(mixture), y)

    halves = [gray >> bit & 1 == value for bit in range(bits // 2) for value in (0, 1)]
    return sum(entropy(gray >= 0) - entropy(half) for half in halves)


@pytest.mark.parametrize("modulo", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_the_rate_matches_numerical_integration(name, modulo):
    qam, rng, count = Qam.named(name), np.random.default_rng(0), 100_000
    for snr_db in (-8, 0, 5, 10, 15, 20, 26, 60):
        variance, sent = 10 ** (-snr_db / 10), qam.random_labels(rng, (1, 1, count))
        heard = qam.modulate(sent) + noise(rng, count, variance).astype(np.complex64)
        if modulo:
            heard += qam.modulo_width * rng.integers(-2, 3, count)
        tally = score(heard, sent, np.ones((1, count), bool), qam, modulo=modulo, noise_power=0)
        wanted = integrated_rate(qam.bits, variance, modulo) if snr_db < 60 else qam.bits
        assert tally.information / count == pytest.approx(wanted, abs=0.02), snr_db


@pytest.mark.parametrize("variance", [1e-9, 0.01, 1.5])
def test_the_variance_is_found_through_the_modulo(variance):
    qam = Qam.named("qpsk")
    folded = qam.fold(noise(np.random.default_rng(0), 100_000, variance))
    assert unfolded_variance(folded, qam.modulo_width) == pytest.approx(variance, rel=0.03)
