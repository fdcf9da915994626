"""Between complex samples and the 16-bit words that converters take."""

import numpy as np
from numpy.typing import NDArray

from hil.jit import kernel
from hil.numeric import Complex

Words = NDArray[np.int16]  # (samples, channels, 2) or (samples, 2): I then Q


def peak(values: Complex | Words) -> float:
    """The largest size of any I or Q."""
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    return max(float(parts.max(initial=0)), -float(parts.min(initial=0)))


def pack(samples: Complex, scale: float, bits: int) -> tuple[Words, int]:
    """Scale, round, saturate and interleave (channels, samples) in one pass.

    Full scale is 1, and the top `bits` of each word hold the value. Also counts clipped values.
    """
    words = np.empty((samples.shape[1], len(samples), 2), dtype=np.int16)
    parts = np.ascontiguousarray(samples, dtype=np.complex64).view(np.float32)
    top = np.float32(1 << bits - 1)
    pairs = words.view(np.int32)[..., 0]
    return words, _pack(parts, np.float32(scale * top), top, 16 - bits, pairs)


def unpack(words: Words, bits: int) -> Complex:
    """Words (samples, 2) that hold `bits` bits at the bottom, to samples with full scale 1."""
    return np.multiply(words, 0.5 ** (bits - 1), dtype=np.float32).view(np.complex64)[:, 0]


def sign_extend(words: Words, bits: int) -> None:
    """In place. A whole-buffer read does not do what libiio's conversion would."""
    if bits < 16:
        words <<= 16 - bits
        words >>= 16 - bits


@kernel
def _pack(
    parts: np.ndarray, scale: np.float32, top: np.float32, shift: int, pairs: np.ndarray
) -> int:
    clipped, block = 0, 2048
    highest = top - np.float32(1)
    scratch = np.empty(2 * block, dtype=np.int16)
    scratch_pairs = scratch.view(np.int32)
    for start in range(0, len(pairs), block):
        size = min(block, len(pairs) - start)
        for channel in range(len(parts)):
            source, target = parts[channel, 2 * start :], pairs[start:]
            for n in range(2 * size):
                value = np.rint(source[n] * scale)
                held = value if value > -top else -top
                held = held if held < highest else highest
                clipped += held != value
                scratch[n] = np.int32(held) << shift
            for n in range(size):
                target[n, channel] = scratch_pairs[n]
    return clipped
