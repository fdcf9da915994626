"""A slower search for a burst that is too faint for its number to be read.

A node knows which number it waits for. That makes the whole head a known word, three times as long
as the lean sync word, and so the burst can be found in some 4 dB more noise.
"""

from collections.abc import Iterator

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from hil.numeric import Complex, mean_power
from testbed.phy.acquisition import Baseband, Lock, vertex
from testbed.phy.burst import NUMBER_WORDS, WORD, Preamble

_TRIES = 64
_HOPS = 4  # in a tone's length
_MIN_MATCH = 22  # of the head, over the mean power; noise passes once in some 10,000 searches
_LEAST_LIKENESS = 0.6
_BLOCKS_AT_ONCE = 256


def find_faint_burst(
    baseband: Baseband, preamble: Preamble, slot: int, length: int, number: int
) -> Lock | None:
    """The best lock on `slot` of the burst with this number, if it lies wholly in the capture."""
    head = preamble.head(slot, number)[: preamble.sync + NUMBER_WORDS * WORD]
    spaced = np.zeros(scipy.fft.next_fast_len(4 * len(head)), dtype=np.complex64)
    spaced[: 2 * len(head) : 2] = head
    matched, locks = scipy.fft.fft(spaced).conj(), []
    for position, frequency in _tones(baseband, preamble, slot, length):
        if found := _match(baseband, matched, len(head), preamble.tone, position, frequency):
            at, frequency = found
            step = baseband.step(frequency)
            start = at - preamble.head_start(slot) * step
            strength = _strength(baseband.chips(at, step, len(head), frequency)[0], head)
            if strength and 0 <= start <= len(baseband.samples) - length * step:
                locks.append(Lock(start, step, frequency, number, strength))
    return max(locks, key=lambda lock: lock.strength, default=None)


def _tones(
    baseband: Baseband, preamble: Preamble, slot: int, length: int
) -> Iterator[tuple[int, float]]:
    """Where a tone may start, and its frequency: the peaks of a spectrogram of whole tones."""
    rate = baseband.samples_per_chip
    size = int(preamble.tone * rate)
    hop, padded = size // _HOPS, scipy.fft.next_fast_len(2 * size)
    first = int((preamble.head_start(slot) - preamble.tone) * rate) - hop
    room = len(baseband.samples) - int(length * rate)
    if room < 0:
        return
    blocks = sliding_window_view(baseband.samples[first:], size)[: room + 2 * hop : hop]
    bins = baseband.bins_in_reach(padded)
    parts = np.split(blocks, range(_BLOCKS_AT_ONCE, len(blocks), _BLOCKS_AT_ONCE))
    lines = [np.abs(scipy.fft.fft(part, padded).take(bins, axis=1, mode="wrap")) for part in parts]
    heights = np.concatenate(lines)
    heights /= heights.mean(axis=1, keepdims=True) + 1e-30
    peaks = np.argwhere(heights == scipy.ndimage.maximum_filter(heights, 3))
    for block, line in peaks[np.argsort(-heights[tuple(peaks.T)])[:_TRIES]]:
        yield first + int(block) * hop, float(bins[line]) / padded


def _match(
    baseband: Baseband, matched: Complex, chips: int, tone: int, position: int, frequency: float
) -> tuple[float, float] | None:
    """The sample at which the head begins and its frequency, if it follows the tone seen here.

    `matched` is the filter for a head of this many `chips`, as a spectrum at two samples a chip.
    """
    half_step, lags = baseband.step(frequency) / 2, 2 * tone
    origin, size = position + tone * half_step, len(matched)
    region = baseband.chips(origin, half_step, 2 * chips + lags, frequency)[0]
    reach = size // (3 * tone)  # two thirds of the tone's own resolution
    shifts = np.arange(-reach, reach + 1)
    shifted = scipy.fft.fft(region, size).take(shifts[:, None] + np.arange(size), mode="wrap")
    matches = np.abs(scipy.fft.ifft(shifted * matched)[:, :lags])
    row, lag = np.add(np.unravel_index(matches[1:-1, 1:-1].argmax(), (2 * reach - 1, lags - 2)), 1)
    if matches[row, lag] ** 2 <= _MIN_MATCH * chips * mean_power(region):
        return None
    shift = shifts[row] + vertex(matches[row - 1 : row + 2, lag])
    at = origin + (lag + vertex(matches[row, lag - 1 : lag + 2])) * half_step
    return float(at), float(frequency + shift / size / half_step)


def _strength(heard: Complex, head: Complex) -> float:
    """The head's amplitude, or 0 if it ends otherwise, as those of the bursts before it do."""
    split = len(head) - 2 * WORD
    shared = np.vdot(head[:split], heard[:split]) / split
    own = np.vdot(head[split:], heard[split:]) / (2 * WORD)
    return float(abs(shared)) if (own / shared).real > _LEAST_LIKENESS else 0.0
