"""The shortest line of taps that has a given frequency response.

    H[antenna, k] ≈ Σ_i gains[i, antenna]·exp(−j2π·slots[k]·delays[i])

Delays are in units of 1/step, for frequencies that lie `slots` steps above the first. The taps
are half a resolution cell apart, so that a path between them needs no long tails, and one of them
lies on the strongest arrival. Least squares over a run of taps has a Toeplitz matrix, so one
Cholesky factor gives the error of every length of run at once.
"""

import numpy as np
import scipy.fft
from scipy.linalg import cholesky, solve_triangular, toeplitz
from scipy.ndimage import uniform_filter1d

from hil.numeric import Complex, Integers, Real, turn

_MOST_TAPS = 1024
WIDEST_SLOTS = _MOST_TAPS // 2  # over more than these, the taps cannot reach every delay
_LEAST_RIDGE = 3e-6  # keeps the gains, and so the response beyond the band, from growing
_ENOUGH = 1e-4  # of the power: the most that is given up for a shorter run
_NOISE_MARGIN = 3  # a tap must explain this many times what it would of noise
_NOISE_SHARE = 0.25  # of the dimensions, in which the noise is measured


class TapFit:
    def __init__(self, slots: Integers, noise: float = 0) -> None:
        """`noise` is the share of the power that is expected to be noise."""
        self._ridge = max(noise / 4, _LEAST_RIDGE)
        self._slots, self._period = slots, 2 * (int(slots[-1]) + 1)
        self._length = min(self._period, _MOST_TAPS)
        column = self._profile(np.ones(len(slots), dtype=complex))[: self._length]
        identity = np.eye(self._length)
        factor = cholesky(toeplitz(column) + self._ridge * identity, lower=True)
        self._whiten = solve_triangular(factor, identity, lower=True)
        # The share of white noise that each length of run explains.
        kept = 1 - self._ridge * np.sum(np.abs(self._whiten) ** 2, axis=1)
        self._shares = np.cumsum(kept) / len(slots)

    def __call__(
        self, responses: Complex, keep_noise: bool
    ) -> tuple[Integers, Complex, Real, Real]:
        """From (links, antennas, frequencies): each tap's link, gains and delay.

        Last comes the share of each link's power that its taps leave out.
        """
        scales = np.sqrt(np.mean(np.abs(responses) ** 2, axis=(1, 2)))[:, None, None]
        responses = responses / (scales * np.sqrt(responses.shape[1]))
        peaks = self._peaks(responses)
        profile = self._profile(responses * turn(peaks[:, None, None] * self._slots))
        steps = np.arange(self._length)

        # Forwards from where it is quietest to find the last tap, and back from there to the first.
        starts = self._quietest(profile)
        _, errors = self._whitened(profile, starts[:, None] + steps, self._whiten)
        widest = max(int(np.searchsorted(self._shares, 1 - _NOISE_SHARE)) - 1, 0)
        noise = errors[:, [widest]] / (1 - self._shares[widest]) * (not keep_noise)
        price = _NOISE_MARGIN * noise * self._shares + _ENOUGH * steps / self._length
        taps = (starts + np.argmin(errors + price, axis=1))[:, None] - steps
        parts, errors = self._whitened(profile, taps, self._whiten.conj())
        lengths = np.argmin(errors + price, axis=1, keepdims=True)
        gains = _times(parts * (steps <= lengths)[:, None], self._whiten)

        left = np.take_along_axis(errors, lengths, axis=1)[:, 0]
        left -= self._ridge * np.sum(np.abs(gains) ** 2, axis=(1, 2))
        gains *= scales * np.sqrt(responses.shape[1])
        links, kept = np.nonzero(steps <= lengths)
        delays = peaks[links] + taps[links, kept] / self._period
        return links, gains[links, :, kept], delays, np.maximum(left, 1e-12)

    def _profile(self, responses: Complex) -> Complex:
        """The match of the last axis with each tap of one period."""
        placed = np.zeros((*responses.shape[:-1], self._period), dtype=complex)
        placed[..., self._slots] = responses / len(self._slots)
        return np.asarray(scipy.fft.ifft(placed, norm="forward", overwrite_x=True))

    def _peaks(self, responses: Complex) -> Real:
        """The delay of each link's strongest arrival, from −1/4 to 3/4, by Newton's method."""
        powers = np.sum(np.abs(self._profile(responses)) ** 2, axis=1)
        peaks = (powers.argmax(axis=1) / self._period + 0.25) % 1 - 0.25
        rates = 2j * np.pi * (self._slots - self._slots.mean())
        orders, reach = rates[:, None] ** np.arange(3), 0.5 / self._period
        for _ in range(3):
            sums = _times(responses * np.exp(peaks[:, None, None] * rates), orders)
            value, slope, bend = np.moveaxis(sums, 2, 0)
            rise = np.sum((value.conj() * slope).real, axis=1)
            fall = -np.sum(np.abs(slope) ** 2 + (value.conj() * bend).real, axis=1)
            peaks += np.clip(rise / np.where(fall > 0, fall, np.inf), -reach, reach)
        return np.asarray(peaks)

    def _quietest(self, profile: Complex) -> Integers:
        """The tap before the peak from which a run should start, as a number up to 0."""
        powers = np.sum(np.abs(profile) ** 2, axis=1)
        levels = np.log(powers + _ENOUGH / self._length)
        for _ in range(2):  # a triangle, whose lowest point is in the middle of the widest gap
            levels = uniform_filter1d(levels, self._period // 3, mode="wrap")
        lead = -levels.argmin(axis=1) % self._period
        return -np.asarray(lead if self._length == self._period else lead.clip(0, _MOST_TAPS // 4))

    def _whitened(self, profile: Complex, taps: Integers, whiten: Complex) -> tuple[Complex, Real]:
        """What each of `taps` adds to those before it, and the error that is then left."""
        parts = _times(np.take_along_axis(profile, taps[:, None] % self._period, axis=2), whiten.T)
        return parts, 1 - np.cumsum(np.sum(np.abs(parts) ** 2, axis=1), axis=1)


def _times(rows: Complex, matrix: Complex) -> Complex:
    """`rows @ matrix` as one product, and not one for each link."""
    return np.asarray(np.tensordot(rows, matrix, axes=1))
