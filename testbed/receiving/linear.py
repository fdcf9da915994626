"""The detectors that solve for the chips: `lmmse`, and `ep`, which does so again and again."""

from collections.abc import Iterator
from functools import partial
from typing import ClassVar

import numpy as np

from hil.numeric import Complex, Real
from testbed.phy.qam import Qam
from testbed.receiving.base import Detection, Detector, Observation
from testbed.receiving.posterior import posterior
from testbed.receiving.waveforms import Spread

# λ against the channel's power. Beyond these, single precision would lose what is left.
_LEAST_LOADING, _MOST_LOADING = 1e-5, 100.0
_LEAST_GAIN = 1e-5  # a symbol that is heard more faintly than this is as good as erased
_MOST_FEEDBACK = 0.95
_BATCH_CELLS = 1 << 13
_SHARING_CHIPS = {"frame": (1, 2), "delay": (1,), "subcarrier": (2,), "chip": ()}


class Lmmse(Detector):
    """With C = (HᴴH + λI)⁻¹, λ = σ²/E, and U the waveform:

        symbols = Uᴴ C Hᴴy / μ,    variances = E(1 − μ)/μ,    μ = 1 − λ·diag(UᴴCU)

    Dividing by μ removes the bias.
    """

    behind_modulo = True

    def detect(self, seen: Observation) -> Detection:
        shape = len(seen.chips), seen.framing.grid.doppler_bins, seen.framing.columns
        symbols, variances = np.empty(shape, np.complex64), np.empty(shape, np.float32)
        for frames in _batches(seen):
            symbols[frames], variances[frames] = self._detect(_Equaliser(seen, frames))
        return Detection(symbols, variances)

    def _detect(self, equaliser: "_Equaliser") -> Detection:
        return equaliser(None, np.full((1, 1, 1), equaliser.seen.energy, np.float32))


class Ep(Lmmse):
    """Expectation propagation between chips and symbols. Its first iteration is `lmmse`.

    After Li, Yuan, Wei and Yuan, "Cross Domain Iterative Detection for Orthogonal Time Frequency
    Space Modulation". The constellation sharpens each symbol, and what that adds to the
    equaliser's own knowledge becomes its prior.
    """

    behind_modulo = False
    iterations: ClassVar[int] = 8
    damping: ClassVar[float] = 0.7  # the share of each new prior

    def _detect(self, equaliser: "_Equaliser") -> Detection:
        found, seen = super()._detect(equaliser), equaliser.seen
        extrinsic = partial(_extrinsic, qam=seen.qam, spread=seen.framing.waveform.spread)
        prior, variance = extrinsic(found)
        for left in reversed(range(self.iterations - 1)):
            found = equaliser(prior, variance)
            if not left or (variance <= equaliser.least_variance).all():
                break
            new_prior, new_variance = extrinsic(found)
            prior += self.damping * (new_prior - prior)
            variance += self.damping * (new_variance - variance)
        return found


class _Equaliser:
    """For a batch of frames: from a Gaussian prior on the symbols, what the chips add to it."""

    def __init__(self, seen: Observation, frames: slice) -> None:
        from testbed.receiving.banded import NormalEquations  # imports Numba

        chips, taps = seen.chips[frames], seen.taps
        self.seen = seen
        self._equations = NormalEquations(chips, taps.gains[frames], taps.first_lag, seen.framing)
        power = np.maximum(taps.powers[frames].sum(axis=1), 1e-6 * seen.noise_power)[:, None, None]
        self._noise = np.maximum(seen.noise_power, _LEAST_LOADING * seen.energy * power)
        self.least_variance = np.minimum(self._noise / (_MOST_LOADING * power), seen.energy)

    def __call__(self, prior: Complex | None, variance: Real) -> Detection:
        """No `prior` means a mean of zero."""
        waveform = self.seen.framing.waveform
        loading = (self._noise / np.maximum(variance, self.least_variance)).astype(np.float32)
        chips, diagonal = self._equations.solve(
            loading, None if prior is None else waveform.modulate(prior.copy())
        )
        symbols = waveform.demodulate(chips).astype(np.complex64, copy=False)
        scale = 1 / np.maximum(1 - loading * diagonal, _LEAST_GAIN)
        symbols = symbols * scale if prior is None else (symbols - prior) * scale + prior
        noise = self._noise
        return Detection(symbols, noise * np.maximum(diagonal, 1e-30) * scale)


def _batches(seen: Observation) -> Iterator[slice]:
    """Whole sets of lanes, and few enough frames to stay in the cache."""
    step = 8 * max(1, _BATCH_CELLS // (8 * seen.framing.grid.cells))
    return (slice(first, first + step) for first in range(0, len(seen.chips), step))


def _extrinsic(found: Detection, qam: Qam, spread: Spread) -> tuple[Complex, Real]:
    """The next prior and its variance: (m − αr)/(1 − α), whose error is uncorrelated with r's.

    m is the posterior mean, and α its slope in r, which is its variance over r's. Both α and the
    variance are averaged over symbols that share their chips, so that the prior is diagonal there.
    """
    means, doubts = posterior(found, qam)
    doubt = doubts.mean(axis=_SHARING_CHIPS[spread], keepdims=True)
    if spread == "subcarrier":  # their variances lie too far apart for one α, and little leaks
        return means, doubt
    slope = np.minimum(doubt / found.variances, _MOST_FEEDBACK)
    scale = 1 / (1 - slope)
    means -= slope * found.symbols
    means *= scale
    return means, doubt * scale
