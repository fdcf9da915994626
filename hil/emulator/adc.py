"""What a receiver makes of its input: gain, the demodulator's flaws, and words."""

import numpy as np

from hil.dsp.converters import Words
from hil.emulator.impairments import Flaws
from hil.jit import kernel
from hil.numeric import Complex


def digitise(voltage: Complex, gain: float, flaws: Flaws, port: int, bits: int) -> Words:
    """(samples, 2), with the value in the bottom `bits` of each word."""
    words, top = np.empty((len(voltage), 2), dtype=np.int16), 1 << bits - 1
    image, dc = complex(flaws.image(1)[port]), flaws.dc[1, port] * top
    # x + image·conj(x), as a matrix for I and Q.
    mix = gain * top * np.array([1 + image.real, image.imag, 1 - image.real])
    levels = np.array([*mix, dc.real, dc.imag, top], dtype=np.float32)
    _digitise(voltage.view(np.float32), levels, words.reshape(-1))
    return words


@kernel
def _digitise(parts: np.ndarray, levels: np.ndarray, words: Words) -> None:
    i_gain, cross, q_gain, i_dc, q_dc, top = levels
    highest = top - np.float32(1)
    for n in range(len(parts) // 2):
        i, q = parts[2 * n], parts[2 * n + 1]
        i, q = np.rint(i_gain * i + cross * q + i_dc), np.rint(cross * i + q_gain * q + q_dc)
        i, q = i if i > -top else -top, q if q > -top else -top
        words[2 * n] = np.int32(i if i < highest else highest)
        words[2 * n + 1] = np.int32(q if q < highest else highest)
