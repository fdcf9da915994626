"""Predicting paths that fade, by Wiener's method, from a sounding's last two blocks.

One Doppler cannot show a fade. So each fitted path is spread over Jakes's spectrum, about the mean
Doppler of its cluster, and the width of that spectrum is the one that makes the blocks likeliest.
A few rays stand for the spectrum exactly, for as long as anything can be predicted. The last block
gives each gain and its slope. The one before gives its bend, but has a phase of its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from hil.numeric import Complex, Flags, Real, turn
from testbed.phy.path_fit import PathFit, neighbours
from testbed.phy.path_groups import FLAWS
from testbed.phy.path_shapes import BlockModel

_WIDTHS = 0.007 * 2.0 ** (np.arange(13) / 2)  # the largest Doppler, in cycles a block
_RAYS = np.cos(np.pi * (np.arange(5) + 0.5) / 5)  # Gauss's nodes for Jakes's spectrum
_DIRECT_SHARES = 0, 0.9  # of a path's power that is in its middle ray, as a line of sight is
_REMEMBERED = 0.35  # cycles, after which an earlier block says nothing
_REFITS = 2  # of the paths' powers

Look = tuple[Complex, Complex]  # the rays' overlaps in a block, and their correlations with it


@dataclass(frozen=True, eq=False)
class Fade:
    gains: Complex  # (rays, antennas), as of the middle of the last block
    delays: Real
    dopplers: Real  # cycles a block
    errors: Real  # the power that is expected to be wrong at each horizon


@dataclass(frozen=True, eq=False)
class _Guess:
    """What the blocks say of the rays, if their spectrum has one width and shape."""

    gains: Complex
    dopplers: Real
    covariance: Complex  # of the errors in one antenna's gains
    evidence: float  # the log of the blocks' likelihood, but for a constant

    def course(self, horizons: Real) -> Complex:
        """(horizons, paths, antennas)."""
        rays = turn(np.outer(horizons, self.dopplers))[..., None] * self.gains
        return np.asarray(rays.reshape(len(horizons), -1, len(_RAYS), rays.shape[2]).sum(axis=2))

    def errors(self, other: "_Guess", overlaps: Complex, horizons: Real) -> Real:
        """In the `other`'s course, if this guess is right. `overlaps` are the paths', in delay."""
        doubt = self.covariance.T * np.kron(overlaps, np.ones((len(_RAYS), len(_RAYS))))
        turns = turn(np.outer(horizons, self.dopplers))
        apart = self.course(horizons) - other.course(horizons)
        bias = (apart.conj() * (overlaps @ apart)).real.sum(axis=1).mean(axis=1)
        return np.asarray(np.vecdot(turns, turns @ doubt.T).real + bias)


def fit_fade(
    model: BlockModel, fits: list[PathFit], fading: Flags, apart: float, horizons: Real
) -> Fade:
    """Two fits of the same paths, `apart` blocks from one another. Horizons are in blocks too.

    Two blocks leave the width in doubt, so the errors are the mean under all that are likely.
    """
    last = fits[-1]
    delays, cycles = last.delays[fading], last.dopplers[fading] * model.length
    gains, clusters = last.gains[fading], neighbours(delays, cycles)
    signals = (model.gain_overlaps(delays, cycles) * (gains.conj() @ gains.T)).real * clusters
    own, count = signals.sum(axis=1), len(delays)
    centres = clusters @ (own * cycles) / (clusters @ own)
    powers = last.powers[fading] / model.antennas
    # The radios' flaws make two blocks differ by more than their noise does.
    trust = last.gain_noise / (last.gain_noise + FLAWS * own.sum() / model.antennas / count)

    guesses, lags = [], delays.repeat(len(_RAYS))
    for width in _WIDTHS:
        rays = np.add.outer(centres, width * _RAYS).ravel()
        both = model.gain_overlaps(np.append(lags, delays), np.append(rays, cycles))
        overlaps, cross, shapes = (
            both[:-count, :-count],
            both[:-count, -count:],
            model.shapes(lags, rays),
        )
        earlier, latest = (
            cross @ fit.gains[fading] + model.correlate(shapes, fit.residual)[0] for fit in fits
        )
        back = turn(rays * apart)[:, None]
        looks = (
            (trust * overlaps * back * back.T.conj(), trust * earlier * back),
            (overlaps, latest),
        )
        for direct in _DIRECT_SHARES:
            shares = (1 - direct) / len(_RAYS) + direct * (np.abs(_RAYS) < 1e-9)
            related = width * apart < _REMEMBERED
            guesses.append(_wiener(rays, looks, powers, shares, last.gain_noise, related=related))

    chances = softmax([guess.evidence for guess in guesses])
    best, overlaps = guesses[chances.argmax()], model.gain_overlaps(delays, 0 * cycles)
    errors = chances @ [guess.errors(best, overlaps, horizons) for guess in guesses]
    return Fade(best.gains, lags, best.dopplers, np.maximum.accumulate(errors))


def _wiener(
    dopplers: Real,
    looks: tuple[Look, Look],
    powers: Real,
    shares: Real,
    noise: float,
    *,
    related: bool,
) -> _Guess:
    """`powers` are a first guess at the paths', of which each ray has its share."""
    (earlier_overlaps, earlier), (overlaps, latest) = looks
    antennas = latest.shape[1]

    def evidence(system: Complex, heard: Complex, priors: Real) -> float:
        fitted = np.vdot(heard, np.linalg.solve(system, heard)).real / noise
        cost = np.linalg.slogdet(system).logabsdet + np.log(priors / noise).sum()
        return float(fitted - antennas * cost)

    for _ in range(_REFITS + 1):
        priors = np.outer(powers, shares).ravel()
        ridge = np.diag(noise / priors)
        system = overlaps + ridge + related * earlier_overlaps
        inverse = np.linalg.inv(system)
        phase = np.angle(np.vdot(earlier, inverse @ latest))
        heard = latest + related * earlier * np.exp(1j * phase)
        gains = inverse @ heard
        # MacKay's update: what the blocks showed, over the share of the prior that they could show.
        shown = (1 - noise * inverse.diagonal().real / priors).reshape(len(powers), -1)
        found = np.vecdot(gains, gains).real.reshape(shown.shape) / shares / antennas
        powers = np.maximum(found.sum(axis=1) / shown.sum(axis=1), 1e-3 * noise)
    total = evidence(system, heard, priors)
    if not related:
        total += evidence(earlier_overlaps + ridge, earlier, priors)
    return _Guess(gains, dopplers, np.asarray(noise * inverse, dtype=complex), total)
