"""The channel from an embedded pilot: `wiener` and `threshold`."""

from functools import lru_cache

import numpy as np
import scipy.fft
from numpy.polynomial import chebyshev

from hil.numeric import Complex, Flags, Real, mean_power, turn
from testbed.receiving.base import Estimate, Estimator
from testbed.receiving.framing import Framing
from testbed.receiving.survey import Survey
from testbed.receiving.taps import Taps

_NODES = 7  # in a block: a polynomial through them follows half a cycle to within −60 dB
_DEVIATIONS = 3


class Wiener(Estimator):
    """Interpolates each lag's gain between the impulses, with the least mean square error.

        h(t) = ρ·r(t)ᴴ(ρR + I)⁻¹z

    ρ and R are those that `Survey` finds, and r(t) is R's column for the time t.
    """

    def estimate(self, chips: Complex, framing: Framing, user: int) -> Estimate:
        responses, (blocks, size) = framing.responses(chips, user), framing.grid.shape
        survey, guard = Survey.of(responses), responses.shape[1] // 2
        lags = np.flatnonzero(survey.occupied)
        gains = np.zeros((len(chips), lags[-1] - lags[0] + 1, blocks * size), np.complex64)
        powers, error = np.zeros(len(survey.ratios)), 0.0
        impulses, (nodes, polynomial) = np.arange(blocks), _interpolation(size)
        for lag in lags:
            centre, ratio = survey.centres[lag], survey.ratios[lag]
            offsets = (nodes - (size // 2 + lag - guard)) / size  # from the impulse, in blocks
            weights, left = _filter(blocks, survey.widths[lag], ratio, tuple(offsets))
            steady = responses[:, lag] * turn(-centre * impulses)
            turning = turn(centre * np.add.outer(impulses, offsets)).ravel()
            at_nodes = ((steady @ weights) * turning).astype(np.complex64).reshape(-1, len(nodes))
            gains[:, lag - lags[0]] = (at_nodes @ polynomial).reshape(len(chips), -1)
            powers[lag] = mean_power(at_nodes)
            error += left * survey.noises[lag]
        energy = symbol_energy(chips, framing, float(powers.sum()))
        noise, _ = survey.noise(energy * powers, _pilot_energy(framing))
        return Estimate(Taps(gains, int(lags[0]) - guard), noise + energy * error)


class Threshold(Estimator):
    """Each delay-Doppler cell around the pilot that exceeds 3σ is a path with a whole Doppler.

    After Raviteja, Phan and Hong, "Embedded Pilot-Aided Channel Estimation for OTFS in
    Delay-Doppler Channels". They are given σ and the channel's length, which here are measured.
    """

    def estimate(self, chips: Complex, framing: Framing, user: int) -> Estimate:
        responses, (blocks, size) = framing.responses(chips, user), framing.grid.shape
        survey, guard = Survey.of(responses), responses.shape[1] // 2
        cells = scipy.fft.fft(responses, norm="forward")
        powers = (np.abs(cells) ** 2).sum(axis=2).mean(axis=0) - survey.noises
        powers = powers.clip(0) * survey.occupied
        energy = symbol_energy(chips, framing, float(powers.sum()))
        noise, clean = survey.noise(energy * powers, _pilot_energy(framing))
        variances = (survey.noises / blocks)[:, None]
        kept: Flags = np.abs(cells) ** 2 > _DEVIATIONS**2 * variances
        kept &= (clean | survey.occupied)[:, None]
        used = np.flatnonzero(kept.any(axis=(0, 2)) | survey.occupied)
        lags, dopplers = np.arange(used[0], used[-1] + 1), np.fft.fftfreq(blocks)
        paths = (cells * kept)[:, lags] * turn(-np.outer(size // 2 + lags - guard, dopplers) / size)
        lines = np.zeros((len(chips), len(lags), blocks * size), np.complex64)
        lines[..., np.rint(dopplers * blocks).astype(int)] = paths
        taps = Taps(scipy.fft.ifft(lines, norm="forward"), int(lags[0]) - guard)
        return Estimate(taps, noise + energy * float((kept * variances).sum()) / len(chips))


def symbol_energy(chips: Complex, framing: Framing, channel_power: float) -> float:
    """What the frames' power shows of it, which is at least 1."""
    each_block = mean_power(chips) * framing.grid.delay_bins / max(channel_power, 1e-30)
    return max(1.0, (each_block - _pilot_energy(framing)) / framing.columns)


def _pilot_energy(framing: Framing) -> float:
    return framing.pilot.energy if framing.pilot else 0.0


@lru_cache(maxsize=64)
def _filter(
    blocks: int, width: float, ratio: float, offsets: tuple[float, ...]
) -> tuple[Real, float]:
    """From the impulses to these offsets from each: (N, N × offsets). And its mean error over W."""
    impulses = np.arange(blocks)
    wanted = np.sinc(width * np.subtract.outer(impulses, np.add.outer(impulses, offsets).ravel()))
    known = np.sinc(width * np.subtract.outer(impulses, impulses)) + np.eye(blocks) / ratio
    weights = np.linalg.solve(known, wanted)
    return weights, ratio * max(0.0, 1 - float((weights * wanted).sum(axis=0).mean()))


@lru_cache(maxsize=4)
def _interpolation(size: int) -> tuple[Real, Complex]:
    """Chebyshev's nodes among a block's chips, and the matrix from values there to every chip."""
    nodes, chips = chebyshev.chebpts1(_NODES), (2 * np.arange(size) + 1) / size - 1
    at_nodes, at_chips = (chebyshev.chebvander(places, _NODES - 1).T for places in (nodes, chips))
    return ((nodes + 1) * size - 1) / 2, np.linalg.solve(at_nodes, at_chips).astype(np.complex64)
