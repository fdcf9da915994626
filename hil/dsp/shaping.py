"""From chips to a radio's samples."""

from collections.abc import Callable

import numpy as np
import scipy.fft

from hil.dsp.pulse import LO_OFFSET, ROLL_OFF, root_raised_cosine_spectrum
from hil.numeric import Complex, Real

LENGTH_STEP = 16  # chips; keeps the LO offset on a bin, and buffers a multiple of 16 bytes

# Frequencies in chip rates from the carrier -> a factor for each (element, frequency).
Weighting = Callable[[Real], Complex]


def buffer_chips(chips: int) -> int:
    """The next length that `shape` takes and transforms quickly."""
    return LENGTH_STEP * scipy.fft.next_fast_len(-(-chips // LENGTH_STEP), real=True)


class Shaper:
    """Pulse-shapes one period of `length` chips, and moves it above the LO. Power is kept."""

    def __init__(self, length: int, oversampling: int, weighting: Weighting | None = None) -> None:
        if length % LENGTH_STEP:
            raise ValueError(f"{length} chips is not a multiple of {LENGTH_STEP}")
        self._samples = length * oversampling
        self._edge = int(length * (1 + ROLL_OFF) / 2)  # bins each side of the carrier
        self._carrier = round(LO_OFFSET * length)
        frequencies = np.arange(-self._edge, self._edge + 1) / length
        weights = oversampling * root_raised_cosine_spectrum(frequencies)
        factors = weighting(frequencies) if weighting else 1
        self._weights: Complex = (weights * factors).astype(np.complex64)

    def __call__(self, chips: Complex) -> Complex:
        """(elements, chips) to (elements, samples)."""
        edge, lines = self._edge, scipy.fft.fft(chips.astype(np.complex64, copy=False))
        spectrum = np.zeros((len(chips), self._samples), dtype=np.complex64)
        band = spectrum[:, self._carrier - edge : self._carrier + edge + 1]
        np.multiply(lines[:, -edge:], self._weights[..., :edge], out=band[:, :edge])
        np.multiply(lines[:, : edge + 1], self._weights[..., edge:], out=band[:, edge:])
        samples: Complex = scipy.fft.ifft(spectrum, overwrite_x=True)
        return samples


def shape(chips: Complex, oversampling: int) -> Complex:
    """A `Shaper` for one use."""
    return Shaper(chips.shape[1], oversampling)(chips)
