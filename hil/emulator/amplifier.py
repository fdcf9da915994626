"""An amplifier that compresses, by Rapp's model of a solid-state stage."""

import numpy as np

from hil.numeric import Complex, amplitude

# With a smoothness of 2, the gain has fallen by 1 dB where (input / saturation)⁴ is this.
_AT_ONE_DB = amplitude(1) ** 4 - 1


def compress(samples: Complex, one_db_point: float) -> None:
    """In place: x / (1 + |x / s|⁴)^¼, where s puts the output's 1 dB point at this amplitude."""
    power = samples.real**2 + samples.imag**2
    power *= np.float32(np.sqrt(_AT_ONE_DB) / (one_db_point * amplitude(1)) ** 2)
    samples /= np.sqrt(np.sqrt(1 + power * power))
