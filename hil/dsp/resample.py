"""Mixing and filtering at arbitrary instants: one polyphase kernel for every change of rate."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from hil.dsp.pulse import HALF_LENGTH, root_raised_cosine
from hil.jit import kernel
from hil.numeric import Complex, Real


def _polyphase(response: Callable[[Real], Real], taps: int, phases: int) -> Real:
    """Row p holds the taps for an instant p/phases of a sample after the middle tap."""
    offsets = np.arange(phases + 1)[:, None] / phases + taps // 2 - 1 - np.arange(taps)
    return response(offsets).astype(np.float32)


@cache
def matched_filter(samples_per_chip: float) -> Real:
    """The receiver's half of the pulse, with unit gain for a chip."""
    taps = 8 * round(HALF_LENGTH * samples_per_chip / 4)
    return _polyphase(
        lambda t: root_raised_cosine(t / samples_per_chip) / samples_per_chip, taps, 256
    )


@cache
def low_pass(taps: int, cutoff: float = 0.5) -> Real:
    """A Kaiser-windowed sinc, 6 dB down at `cutoff` cycles a sample and 70 dB down beyond.

    Its transition is about 4.4 / taps wide.
    """

    def response(offsets: Real) -> Real:
        window = np.i0(6.8 * np.sqrt(np.clip(1 - (2 * offsets / taps) ** 2, 0, 1))) / np.i0(6.8)
        return np.asarray(2 * cutoff * np.sinc(2 * cutoff * offsets) * window)

    return _polyphase(response, taps, 4096)


def resample(
    samples: Complex,
    table: Real,
    starts: ArrayLike,
    step: float,
    count: int,
    frequency: ArrayLike = 0.0,
    phase: ArrayLike = 0.0,
) -> Complex:
    """Filter `samples` and read them at starts[s] + step·n, as (segments, count).

    First, sample i is turned back by frequency·(i − starts[s]) + phase cycles; each of those
    is one number, or one for each segment. Samples beyond either end count as zero.
    """
    segments = np.empty((np.size(starts), 3))
    segments[:, 0], segments[:, 1], segments[:, 2] = starts, frequency, phase
    output = np.empty((len(segments), count), dtype=np.complex64)
    _resample(np.ascontiguousarray(samples, dtype=np.complex64), table, segments, step, output)
    return output


@kernel
def _resample(samples: Complex, table: Real, segments: Real, step: float, output: Complex) -> None:
    phases, taps = len(table) - 1, table.shape[1]
    run = 64
    batch = min(output.shape[1], 1024)  # outputs at a time, so that their inputs stay in cache
    size = int(batch * step) + taps + 2
    re, im = np.empty(size, dtype=np.float32), np.empty(size, dtype=np.float32)
    ramp = np.empty(run, dtype=np.complex64)
    for segment in range(len(segments)):
        start, frequency, phase = segments[segment]
        ramp[0], advance, value = 1, np.exp(-2j * np.pi * frequency), 1 + 0j
        for n in range(1, run):
            value *= advance
            ramp[n] = value
        advance *= value
        for done in range(0, output.shape[1], batch):
            first = int(np.floor(start + done * step)) - taps // 2 + 1
            low, high = max(0, -first), min(size, len(samples) - first)
            if low > 0 or high < size:
                re[:], im[:] = 0, 0
            value = np.exp(-2j * np.pi * (frequency * (first + low - start) + phase))
            for at in range(low, high, run):
                x, to_re, to_im = samples[first + at :], re[at:], im[at:]
                turned = np.complex64(value)
                for n in range(min(run, high - at)):
                    mixed = x[n] * (ramp[n] * turned)
                    to_re[n], to_im[n] = mixed.real, mixed.imag
                value *= advance
            for n in range(done, min(done + batch, output.shape[1])):
                position = max(0.0, start + n * step - (first + taps // 2 - 1))
                whole = np.uint64(position)
                row = np.uint64((position - whole) * phases + 0.5)
                sum_re = sum_im = np.float32(0)
                for tap in range(np.uint64(taps)):
                    sum_re += table[row, tap] * re[whole + tap]
                    sum_im += table[row, tap] * im[whole + tap]
                output[segment, n] = complex(sum_re, sum_im)
