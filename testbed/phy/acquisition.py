"""Finding a burst in a capture: its time, its carrier offset and its number."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from hil.dsp.resample import matched_filter, resample
from hil.numeric import Complex, Integers, Real, mean_power
from testbed.phy.burst import (
    NUMBER_WORDS,
    QUIET,
    TONE,
    WORD,
    Preamble,
    number_bytes,
    number_words,
)

SEARCH_MARGIN = 2 * TONE  # chips, beyond two periods, that a capture of a cyclic buffer needs

_REGION = 4  # tones' lengths searched for the sync word, from one before the tone is seen
_LINES = 3  # each path shows the tone at its own Doppler
_MIN_MATCH = 20  # of the sync word, over the mean power; noise alone reaches about half of this
_CLEAR_LINE = 4.5  # over the mean line; noise alone reaches about 3.5
_ECHO_REACH = 4  # chips
_CLEAR_WORD = 1.3  # over the next likeliest
_DOPPLER_MARGIN = 1 / 16  # cycles a chip


@dataclass(frozen=True, eq=False)
class Baseband:
    """A capture, and what the receiver expects of the signal in it."""

    samples: Complex
    sample_rate_hz: float
    lo_hz: float
    carrier_hz: float
    chip_rate_hz: float
    max_offset_hz: float

    @property
    def samples_per_chip(self) -> float:
        return self.sample_rate_hz / self.chip_rate_hz

    @property
    def frequency(self) -> float:
        """Where the carrier should be, in cycles a sample."""
        return (self.carrier_hz - self.lo_hz) / self.sample_rate_hz

    def offset_hz(self, frequency: float) -> float:
        return (frequency - self.frequency) * self.sample_rate_hz

    def step(self, frequency: float) -> float:
        """Samples a chip, given that one crystal sets a radio's carrier and its clock."""
        return self.samples_per_chip / (1 + self.offset_hz(frequency) / self.carrier_hz)

    def bins_in_reach(self, size: int) -> Integers:
        """Those of an FFT of this size where a carrier offset and a Doppler can put the carrier."""
        reach = self.max_offset_hz / self.sample_rate_hz + _DOPPLER_MARGIN / self.samples_per_chip
        low, high = (round((self.frequency + side) * size) for side in (-reach, reach))
        return np.arange(low, high + 1)

    def chips(
        self,
        starts: ArrayLike,
        step: float,
        count: int,
        frequency: ArrayLike,
        phase: ArrayLike = 0.0,
    ) -> Complex:
        """The matched filter's output, as `resample` gives it."""
        table = matched_filter(self.samples_per_chip)
        return resample(self.samples, table, starts, step, count, frequency, phase)


@dataclass(frozen=True)
class Lock:
    """Chip n of the burst is at sample start + n·step."""

    start: float
    step: float
    frequency: float  # cycles a sample
    number: int
    strength: float  # the amplitude of the sync word

    def noise_power(self, baseband: Baseband, preamble: Preamble) -> float:
        quiet = self.start + preamble.quiet_start * self.step
        return mean_power(baseband.chips(quiet, self.step, QUIET, self.frequency))


def find_bursts(
    baseband: Baseband, preamble: Preamble, slot: int, length: int, *, bursts: int = 1
) -> Iterator[Lock]:
    """Locks on `slot` of the bursts of `length` chips that lie wholly in the capture.

    The strongest tones are tried first, enough of them for this many `bursts`. So a burst may
    come up more than once.
    """
    tries = bursts * (4 * preamble.slots + 4)
    for position, frequency in _tones(baseband, preamble, slot, length, tries):
        lock = _lock(baseband, preamble, slot, position, frequency)
        if lock and 0 <= lock.start <= len(baseband.samples) - length * lock.step:
            yield lock


def _tones(
    baseband: Baseband, preamble: Preamble, slot: int, length: int, tries: int
) -> Iterator[tuple[int, float]]:
    """Blocks, by their strongest line. Each is half a tone, so one lies within every tone."""
    rate, tone = baseband.samples_per_chip, preamble.tone
    size = scipy.fft.prev_fast_len(int(tone / 2 * rate), real=True)
    first = int((preamble.head_start(slot) - tone) * rate)
    blocks = int(len(baseband.samples) - (length - tone) * rate) // size
    blocks = min(blocks, (len(baseband.samples) - first) // size)
    if blocks < 1:
        return
    spectra = scipy.fft.fft(baseband.samples[first : first + blocks * size].reshape(blocks, size))
    bins = baseband.bins_in_reach(size)
    strength = np.abs(spectra.take(bins, axis=1, mode="wrap"))
    peaks = strength.max(axis=1)
    # Other blocks can be far louder than the user's own tone, so those that are a clear line come
    # first, by their strength, and the rest by how nearly they are one.
    heights = peaks / (strength.mean(axis=1) + 1e-30)
    for block in np.lexsort((-peaks, -np.minimum(heights, _CLEAR_LINE)))[:tries]:
        yield first + int(block) * size, float(bins[strength[block].argmax()]) / size


@cache
def _sync_spectrum(preamble: Preamble, slot: int) -> Complex:
    spaced = np.zeros(2 * _REGION * preamble.tone, dtype=np.complex64)
    spaced[: 2 * preamble.sync : 2] = preamble.head(slot, 0)[: preamble.sync]
    return np.conj(scipy.fft.fft(spaced))


def _lock(
    baseband: Baseband, preamble: Preamble, slot: int, position: int, frequency: float
) -> Lock | None:
    """Search delay and Doppler for the sync word, at two samples a chip."""
    tone, sync, half_step = preamble.tone, preamble.sync, baseband.step(frequency) / 2
    origin = position - 2 * tone * half_step
    region = baseband.chips(origin, half_step, 2 * _REGION * tone, frequency)[0]
    size = len(region)
    lines = np.abs(scipy.fft.fft(region[tone : 4 * tone], size))
    ring = np.concatenate([lines[-1:], lines, lines[:1]])
    peaks = np.flatnonzero((lines >= ring[:-2]) & (lines > ring[2:]))
    shifts = peaks[np.argsort(-lines[peaks])[:_LINES]]
    if not len(shifts):
        return None
    spectrum = np.tile(scipy.fft.fft(region), 2)
    shifted = np.stack([spectrum[shift : shift + size] for shift in shifts])
    matches = np.abs(scipy.fft.ifft(shifted * _sync_spectrum(preamble, slot)))[:, : size - 2 * sync]
    line, lag = np.unravel_index(matches[:, 1:-1].argmax(), (len(shifts), matches.shape[1] - 2))
    around = matches[line, lag : lag + 3]
    if around[1] ** 2 / sync / (mean_power(region[lag : lag + 2 * sync]) + 1e-30) < _MIN_MATCH:
        return None

    frequency += ((shifts[line] + size // 2) % size - size // 2) / size / half_step
    head, step = origin + (lag + 1 + vertex(around)) * half_step, baseband.step(frequency)
    if (number := _read_number(baseband, head + sync * step, step, frequency)) is None:
        return None
    start = head - preamble.head_start(slot) * step
    return Lock(float(start), float(step), float(frequency), number, float(around[1] / sync))


def _read_number(baseband: Baseband, start: float, step: float, frequency: float) -> int | None:
    """On the sync word's path, or else on all those near it: that one may have faded since."""
    for reach in (0, _ECHO_REACH):
        starts = start + step * np.arange(-reach, reach + 1)
        words = baseband.chips(starts, step, NUMBER_WORDS * WORD, frequency).reshape(-1, WORD)
        powers = np.abs(words.conj() @ number_words().T) ** 2
        likeness = powers.reshape(len(starts), NUMBER_WORDS, -1).sum(axis=0)
        octets = bytes(likeness.argmax(axis=1).tolist())
        # A check byte passes one guess in 256, so a second reading must also be a clear one.
        second, best = np.partition(likeness, -2)[:, -2:].T
        is_clear = not reach or (best > _CLEAR_WORD * second).sum() >= NUMBER_WORDS - 1
        if is_clear and octets == number_bytes(number := int.from_bytes(octets[:-1])):
            return number
    return None


def vertex(three: Real) -> float:
    """Where the parabola through a peak and its neighbours is highest, from the middle one."""
    before, middle, after = map(float, three)
    bend = before - 2 * middle + after
    return min(max((before - after) / (2 * bend), -1), 1) if bend < 0 else 0.0
