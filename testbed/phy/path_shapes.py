"""What paths make of a block in which every antenna sends its own sequence.

    y[n] = Σ_p exp(j2π ν_p t_n) Σ_a gains[p, a] · s_a(n − τ_p)

Delays τ are in chips. Dopplers ν are in cycles a block, and t runs from −1/2 to 1/2 over it. The
sequences s are periodic and share unit power. Inner products are scaled so that a lone path's
correlation with the block is its gain.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.fft
from scipy.special import spherical_jn

from hil.dsp.pulse import root_raised_cosine_spectrum
from hil.numeric import Complex, Real

_CHIPS_SUMMED = 4  # before the search in Doppler; they still pass any that OTFS can use


@dataclass(frozen=True, eq=False)
class Shapes:
    """Each path's delay as a spectrum, its derivative by the delay, and its Doppler in time."""

    responses: Complex  # all (paths, length)
    slopes: Complex
    rotations: Complex


class BlockModel:
    def __init__(self, sequences: Complex) -> None:
        self.antennas, self.length = sequences.shape
        self._sequences = sequences.astype(np.complex64)
        self._spectra = scipy.fft.fft(self._sequences)
        self._times = ((np.arange(self.length) + 0.5) / self.length - 0.5).astype(np.float32)
        self._pulse, self._coarse_pulse = _Pulse(self.length, np.float32), _Pulse(256, np.float64)

    def shapes(self, delays: Real, dopplers: Real) -> Shapes:
        rotations = _turn(np.outer(dopplers.astype(np.float32), self._times))
        return Shapes(*self._pulse.delayed(delays), rotations)

    def arrivals(self, shapes: Shapes, gains: Complex) -> Complex:
        """What each path adds to the block: (paths, length)."""
        spectra = gains.astype(np.complex64) @ self._spectra * shapes.responses
        return np.asarray(scipy.fft.ifft(spectra, overwrite_x=True) * shapes.rotations)

    def correlate(self, shapes: Shapes, block: Complex) -> Complex:
        """With each path from each antenna, then with its derivative by the delay: (2, P, A)."""
        heard = scipy.fft.fft(block * shapes.rotations.conj(), overwrite_x=True).conj()
        matched = np.stack([shapes.responses * heard, shapes.slopes * heard]) @ self._spectra.T
        return np.asarray(matched.conj().astype(complex) * (self.antennas / self.length**2))

    def doppler_gradient(self, arrivals: Complex, block: Complex) -> Real:
        """The real part of the block's correlation with each arrival's derivative by Doppler."""
        products = arrivals @ (self._times * block.conj())
        return np.asarray(-2 * np.pi * products.imag * (self.antennas / self.length), dtype=float)

    def overlaps(self, delays: Real, dopplers: Real) -> Complex:
        """Inner products of the paths, their derivatives by delay, and by Doppler: (3P, 3P).

        These are means over all white sequences. That takes no pass over the block, and is near
        enough to steer a fit whose residual is exact.
        """
        responses, slopes = self._coarse_pulse.delayed(delays)
        spectra = np.concatenate([responses, slopes, responses])
        x = np.pi * (dopplers - dopplers[:, None])
        j0, j1, j2 = (spherical_jn(order, np.abs(x)) for order in range(3))
        slope, bend = -np.pi * j1 * np.sign(x), np.pi**2 * (j0 - 2 * j2) / 3
        in_time = np.block([[j0, j0, slope], [j0, j0, slope], [-slope, -slope, bend]])
        return np.asarray(spectra.conj() @ spectra.T / spectra.shape[1] * in_time)

    def gain_overlaps(self, delays: Real, dopplers: Real) -> Complex:
        """The part of `overlaps` that is between the paths themselves: (P, P)."""
        responses, _ = self._coarse_pulse.delayed(delays)
        in_time = np.sinc(dopplers - dopplers[:, None])
        return np.asarray(responses.conj() @ responses.T / responses.shape[1] * in_time)

    def power_map(self, block: Complex, max_delay: int) -> tuple[Real, Real, Real]:
        """(delays, Dopplers, the summed |gains|² of a lone path at each pair of them)."""
        delays, size = np.arange(-max_delay, max_delay + 1), 2 * self.length // _CHIPS_SUMMED
        conjugates = np.tile(self._sequences.conj(), 2)
        power = np.empty((len(delays), size))
        for row, start in enumerate(-delays % self.length):
            despread = block * conjugates[:, start : start + self.length]
            narrow = reduce(np.add, (despread[:, n::_CHIPS_SUMMED] for n in range(_CHIPS_SUMMED)))
            gains = scipy.fft.fft(narrow, size)
            power[row] = (gains.real**2 + gains.imag**2).sum(axis=0)
        dopplers = scipy.fft.fftfreq(size, _CHIPS_SUMMED / self.length)
        return delays.astype(float), dopplers, power * (self.antennas / self.length) ** 2


class _Pulse:
    """The radios' pulse, bin by bin. It is wider than the chip rate, so each bin has an alias."""

    def __init__(self, bins: int, precision: type[np.floating]) -> None:
        own = scipy.fft.fftfreq(bins)
        self._own, self._aliases = (
            own.astype(precision),
            (own - np.copysign(1, own)).astype(precision),
        )
        self._share = (root_raised_cosine_spectrum(own) ** 2).astype(precision)

    def delayed(self, delays: Real) -> tuple[Complex, Complex]:
        """The spectrum of each delay, and its derivative by the delay."""
        column = -delays.astype(self._own.dtype)[:, None]
        own = _turn(column * self._own)
        whole = _turn(column)
        alias = own * np.where(self._own < 0, whole, whole.conj()) * (1 - self._share)
        own *= self._share
        return own + alias, (own * self._own + alias * self._aliases) * (-2j * np.pi)


def _turn(cycles: Real) -> Complex:
    """exp(j2π·cycles) in the precision of `cycles`. Single is ten times as fast."""
    angles = 2 * np.pi * cycles
    turned = np.empty(angles.shape, np.result_type(angles, np.complex64))
    turned.real, turned.imag = np.cos(angles), np.sin(angles)
    return turned
