"""A node's tap for each OFDM subcarrier, found from the symbols that it hears.

A burst's pilots give one tap for the whole band. The precoder has already undone each subcarrier's
phase as far as it knew it, and a subcarrier keeps its gain through the burst. So what is left is
measured on the data, with no cells spent: first by its power, then by the constellation's pattern.
"""

import math

import numpy as np
from scipy.special import logsumexp, softmax

from hil.numeric import Complex, Real
from testbed.phy.qam import Qam
from testbed.phy.uneven import blind_factor, log_likelihoods
from testbed.phy.waveform import PrefixedOfdm

_SIZES, _REACH = 21, 3.5  # tried, within this many standard errors of what the power shows
_RISES = 1, 2, 5, 15, 50, 200, 1000  # tried, of the noise by interference
_NO_TURN = math.radians(1)
_PHASES = np.linspace(-math.pi / 4, math.pi / 4, 31)
_ENOUGH_SYMBOLS = 128
_RELIABLE = 0.2  # decisions are trusted below this variance, in (half the spacing)²
_WEAKEST = 0.05  # of the noise's power: a subcarrier that seems weaker is taken as this


def equalise_subcarriers(
    symbols: Complex, waveform: object, qam: Qam, noise_power: float
) -> tuple[Complex, Real | None]:
    """Symbols (frames, N, M) after their own taps, and the variances, if the waveform has any."""
    if not (isinstance(waveform, PrefixedOfdm) and waveform.subcarrier_taps):
        return symbols, None
    heard = symbols[:, : waveform.symbols]
    if not np.isfinite(heard.sum()):
        raise ValueError("the received symbols are not finite")
    taps, variances = find_taps(heard.reshape(-1, heard.shape[-1]), qam, noise_power)
    equalised = symbols.copy()
    equalised[:, : waveform.symbols] /= taps.reshape(heard.shape)
    return equalised, variances


def find_taps(heard: Complex, qam: Qam, noise_power: float) -> tuple[Complex, Real]:
    """From (symbols, subcarriers): each one's tap, and each subcarrier's variance after it.

    `noise_power` is the least that there can be, as interference is not in it.
    """
    some, power = heard[:: -(-len(heard) // _ENOUGH_SYMBOLS)], np.mean(np.abs(heard) ** 2, axis=0)
    least = max(noise_power, 1e-5 * float(power.mean()), 1e-30)
    noises = [least * rise for rise in _RISES if rise == 1 or least * rise < power.mean()]

    def sizes(phases: Real) -> tuple[float, Real, float]:
        best = -math.inf, power, least
        for noise in noises:
            evidence, found = _sizes(some, power, len(heard), phases, qam, noise)
            if evidence < best[0]:
                break
            best = evidence, found, noise
        return best

    _, size, noise = sizes(np.zeros(len(power)))
    turns = np.broadcast_to(_PHASES[:, None], (len(_PHASES), len(power)))
    fits = _fits(some, size * np.exp(1j * turns), qam, noise)
    _, phases = _posterior(turns, fits, [0 * size])
    if np.abs(phases).max() > _NO_TURN:
        _, size, noise = sizes(phases)
    taps = size * np.exp(1j * phases)
    variances = noise / size**2
    variances *= blind_factor(
        some / taps, np.broadcast_to(variances, some.shape), qam, modulo=False
    )
    # Each symbol's tap is fitted to the others, since a fit to itself would flatter it.
    decided = qam.nearest(np.asarray(heard / taps, dtype=heard.dtype), unbounded=False)
    products, energies = heard * decided.conj(), np.abs(decided) ** 2
    fitted = (products.sum(axis=0) - products + 1e-9 * taps) / (
        energies.sum(axis=0) - energies + 1e-9
    )
    return np.where(variances < _RELIABLE * (qam.spacing / 2) ** 2, fitted, taps), variances


def _sizes(
    heard: Complex, power: Real, count: int, phases: Real, qam: Qam, noise: float
) -> tuple[float, Real]:
    """The evidence for this noise, and the taps' sizes. `power` is of `count` symbols."""
    signal = np.maximum(power - noise, _WEAKEST * noise, dtype=float)
    scatter = float(np.var(np.abs(qam.points) ** 2))  # of a symbol's energy
    errors = np.sqrt((scatter * signal + 2 * noise + noise**2 / signal) / (4 * count))
    lowest = np.maximum(np.sqrt(signal) - _REACH * errors, math.sqrt(_WEAKEST * noise))
    trials = np.linspace(lowest, lowest + 2 * _REACH * errors, _SIZES)
    fits = _fits(heard, trials * np.exp(1j * phases), qam, noise)
    return _posterior(trials, fits, _guesses(signal))


def _fits(heard: Complex, taps: Complex, qam: Qam, noise: float) -> Real:
    """The log-likelihood of each of the taps (trials, subcarriers)."""
    blur = np.abs(taps[-1] - taps[-2]) ** 2 / 12  # the truth lies between two trials
    powers = np.abs(taps[:, None]) ** 2
    each = log_likelihoods(heard / taps[:, None], (noise + blur) / powers, qam) - np.log(powers)
    return np.asarray(each.sum(axis=1))


def _guesses(signal: Real) -> list[Real]:
    """Of each subcarrier's size from the others' powers: all of them, or its neighbours."""
    near = (np.roll(signal, 1) + np.roll(signal, -1)) / 2
    next_near = (np.roll(signal, 2) + np.roll(signal, -2)) / 2
    curved = np.maximum((4 * near - next_near) / 3, 0)
    return [np.sqrt(own) for own in (signal.mean() + 0 * signal, (near + next_near) / 2, curved)]


def _posterior(trials: Real, fits: Real, guesses: list[Real]) -> tuple[float, Real]:
    """The log-evidence, and the mean of the trials, (trials, subcarriers).

    The prior is Gaussian about one of the guesses, as narrow as the data favour. So a flat channel
    pays next to nothing for its taps.
    """
    step = trials[1] - trials[0]
    spreads = np.hypot(np.geomspace(step.mean() / 8, np.ptp(trials), 12)[:, None], step / 2.5)
    spreads = spreads[:, None, None]
    priors = np.log(step / spreads) - ((trials - np.array(guesses)[:, None]) / spreads) ** 2 / 2
    joint = (priors + fits).reshape(-1, *fits.shape)
    evidence = logsumexp(joint, axis=1).sum(axis=1)
    return float(evidence.max()), (softmax(joint[evidence.argmax()], axis=0) * trials).sum(axis=0)
