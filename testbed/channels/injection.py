"""The signal that a user's antenna would pick up, for one radio to play down a cable."""

from dataclasses import replace

import numpy as np
import scipy.fft

from hil.dsp.pulse import LO_OFFSET, ROLL_OFF, root_raised_cosine_spectrum
from hil.numeric import Complex, complex_noise
from testbed.phy.channel import Multipath

_RATE = 2  # samples a chip
_FASTEST_DOPPLER = 1 / 16  # cycles a chip
_EDGE = (1 + ROLL_OFF) / 2 + _FASTEST_DOPPLER


def injected_signal(
    chips: Complex,
    paths: Multipath,
    noise_power: float,
    rng: np.random.Generator,
    oversampling: int,
) -> Complex:
    """From one period of chips (antennas, n) to samples (1, n·oversampling) above the LO.

    The pulse comes first and the paths after it, as in the air. The pulse is wider than the chip
    rate, so a channel applied to the chips would be right at only one instant in each chip, and a
    node samples where its strongest path arrives. `noise_power` is after the matched filter.
    """
    length = chips.shape[1]
    pulse = _RATE * root_raised_cosine_spectrum(scipy.fft.fftfreq(_RATE * length, 1 / _RATE))
    lines = np.tile(scipy.fft.fft(chips.astype(np.complex64)), _RATE)
    sent = scipy.fft.ifft(lines * pulse.astype(np.float32), overwrite_x=True)
    in_samples = replace(paths, delays=_RATE * paths.delays, cells=_RATE * paths.cells)
    heard = in_samples.propagate(sent[None])
    heard += complex_noise(rng, heard.shape, _RATE * noise_power)

    band = np.arange(-int(_EDGE * length), int(_EDGE * length) + 1)
    spectrum = np.zeros((1, oversampling * length), dtype=np.complex64)
    spectrum[:, round(LO_OFFSET * length) + band] = scipy.fft.fft(heard)[:, band]
    return np.asarray(scipy.fft.ifft(spectrum, overwrite_x=True) * (oversampling / _RATE))
