"""What a node makes of a tracked burst's chips: each antenna's channel, and its own symbols."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft
from numpy.polynomial import legendre

from hil.numeric import Complex, Integers, Real, mean_power, turn
from testbed.phy.waveform import demodulate
from testbed.receiving.taps import Taps
from testbed.tracking.burst import TrackedFormat, comb_spacing

_MOST_DEGREES = 6  # of the polynomials in time by which a node follows its channel
_CLEAR = 4.0  # times its noise: a smaller term of that channel is taken for none
_KNOTS = np.array([0, 0.5, 1])  # of a frame, where it is equalised exactly


@dataclass(frozen=True, eq=False)
class Measurement:
    """Of the channel, from one antenna pilot, in the receiver's own units and phase."""

    taps: Complex  # (lags, antennas)
    noise: float  # in a chip
    tap_noise: float  # in each of the taps
    rotation: float = 0.0  # cycles a chip, by which it all turned during the pilot

    @property
    def powers(self) -> Real:
        """At each lag, over all the antennas."""
        return np.asarray(np.vecdot(self.taps, self.taps).real)

    def scaled(self, factor: float) -> "Measurement":
        noises = self.noise * factor**2, self.tap_noise * factor**2
        return Measurement(self.taps * factor, *noises, self.rotation)

    @property
    def heard(self) -> bool:
        """Noise alone passes about once in 100,000 bursts."""
        antennas = self.taps.shape[1]
        return bool(self.powers.max() > (antennas + 5 * math.sqrt(antennas) + 12) * self.tap_noise)


def measure(chips: Complex, layout: TrackedFormat, number: int) -> Measurement:
    """Least squares, which is one division in frequency: the antennas then lie apart in delay."""
    block, known = chips[layout.antenna_pilot], layout.antenna_spectrum(number)
    size, places = len(block), _tap_places(layout)
    delays = scipy.fft.ifft(scipy.fft.fft(block, norm="ortho") * known.conj())
    kept = np.zeros_like(delays)
    kept[places] = taps = delays[places]
    fitted = scipy.fft.ifft(scipy.fft.fft(kept) * known, norm="ortho")
    left, free = block - fitted, 1 - places.size / size
    turning = fitted * (np.arange(size, dtype=np.float32) - (size - 1) / 2)
    radians = np.vdot(turning, left).imag / (free * np.vdot(turning, turning).real + 1e-30)
    noise = max(mean_power(left) / free, 1e-12 * mean_power(block), 1e-30)
    scale = math.sqrt(layout.antennas)
    return Measurement(taps * scale, noise, noise * scale**2 / size, float(radians) / (2 * math.pi))


@lru_cache(maxsize=8)
def _tap_places(layout: TrackedFormat) -> Integers:
    size = layout.antenna_pilot.stop - layout.antenna_pilot.start
    return np.asarray(np.add.outer(layout.lags, range(0, size, size // layout.antennas)) % size)


def equalise(
    chips: Complex, layout: TrackedFormat, served: int, place: int, noise: float
) -> tuple[Complex, Real]:
    """The symbols (frames, N, M) of the user in this `place`, and the noise in each frame's.

    The user pilots give its channel as a few taps, each a polynomial in time. Terms that noise
    could have made are dropped, so a channel that was precoded well costs one tap's noise, and
    one that was not is followed. Frames are equalised by MMSE at a few instants, and blended.
    """
    model = _user_model(layout, served, place)
    knots = _taps_at_knots(chips, model, noise)
    responses = (knots @ model.to_bins).reshape(layout.frames, len(_KNOTS), -1)
    gains = responses.real**2 + responses.imag**2
    weights = 1 / (gains + np.float32(noise))
    spectra = scipy.fft.fft(chips[model.frame_chips])[:, None] * responses.conj() * weights
    blended = (scipy.fft.ifft(spectra, overwrite_x=True) * model.blend).sum(axis=1)
    missed = noise * weights.mean(axis=2, dtype=float) @ model.blend.mean(axis=1)
    passed = np.maximum(1 - missed, 1e-6)
    return demodulate(blended / passed.astype(np.float32)[:, None], layout.grid), missed / passed


def own_taps(chips: Complex, layout: TrackedFormat, served: int, place: int, noise: float) -> Taps:
    """The channel that `equalise` takes its frames to have met."""
    model = _user_model(layout, served, place)
    knots = _taps_at_knots(chips, model, noise).reshape(layout.frames, len(_KNOTS), -1)
    return Taps(knots.swapaxes(1, 2) @ model.blend, -(knots.shape[2] // 2))


def _taps_at_knots(chips: Complex, model: "_UserModel", noise: float) -> Complex:
    terms = model.to_degrees @ chips[model.pilot_chips] @ model.to_taps
    powers = terms.real**2 + terms.imag**2
    doubt = min(_CLEAR * noise / model.pilot_chips.shape[1], float(powers.max()) / 2)
    terms *= np.maximum(1 - (doubt / (powers + 1e-30)) ** 2, 0)
    return np.asarray(model.at_knots @ terms)


@dataclass(frozen=True, eq=False)
class _UserModel:
    pilot_chips: Integers  # (pilots, user_pilot)
    frame_chips: Integers  # (frames, MN)
    to_taps: Complex  # (user_pilot, taps)
    to_degrees: Complex  # (degrees, pilots), orthonormal
    at_knots: Complex  # (frames · knots, degrees)
    to_bins: Complex  # (taps, MN)
    blend: Real  # (knots, MN)


@lru_cache(maxsize=64)
def _user_model(layout: TrackedFormat, served: int, place: int) -> _UserModel:
    size, cells = layout.user_pilot, layout.grid.cells
    count = size // comb_spacing(served)
    lags = np.arange(count) - count // 2
    pilot = scipy.fft.ifft(layout.user_spectra(served)[place], norm="ortho")
    to_taps = pilot[(np.arange(size)[:, None] - lags) % size].conj() / size

    times = layout.user_pilot_starts + size / 2
    knots = np.add.outer(layout.frame_starts, cells * _KNOTS).ravel()
    degree, middle = min(len(times), _MOST_DEGREES) - 1, times.mean()
    basis, triangle = np.linalg.qr(legendre.legvander(times / middle - 1, degree))
    at_knots = legendre.legvander(knots / middle - 1, degree) @ np.linalg.inv(triangle)
    blend = [np.interp(np.arange(cells) / cells, _KNOTS, own) for own in np.eye(len(_KNOTS))]
    return _UserModel(
        np.add.outer(layout.user_pilot_starts, np.arange(size)),
        np.add.outer(layout.frame_starts, np.arange(cells)),
        to_taps.astype(np.complex64),
        basis.T.astype(np.complex64),
        at_knots.astype(np.complex64),
        turn(-np.outer(lags, scipy.fft.fftfreq(cells))).astype(np.complex64),
        np.array(blend, dtype=np.float32),
    )
