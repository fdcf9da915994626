"""Finding a burst that is due, even where it is too faint for its number to be read.

Knowing which numbers can come makes the head a known word, up to three times as long as the lean
sync word, and so a slower search finds the burst in some 4 dB more noise. It also finds one
whose sync word or number fell in a fade.
"""

import math
from collections.abc import Collection, Iterator

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from hil.numeric import Complex, Flags, Integers, Real, mean_power
from testbed.phy.acquisition import Baseband, Lock, find_bursts, vertex
from testbed.phy.burst import NUMBER_WORDS, NUMBERS, WORD, Preamble, number_bytes, number_words

_HOPS = 4  # in a tone's length
_MIN_MATCH = 22  # of the head, over the mean power; noise passes once in some 10,000 searches
_CLEAR_LEAD = 5  # in that match, over any other number that is due: odds of 150 to 1
_FREE_GAINS = 8  # what noise adds to the match when each word may have a gain of its own
_OTHER_WORD = 16  # one word's match; noise passes once in some 10,000 heads
_PIECE, _WRONG_SLOT = 32, 1e-5  # chips of a sync word, and how often another's may pass for it
_BLOCKS_AT_ONCE = 256


def find_due_burst(
    baseband: Baseband, preamble: Preamble, slots: Collection[int], length: int, number: int
) -> Lock | None:
    """The strongest slot of the burst with this number, or else a lock on another burst."""
    ours, other = [], None
    for slot in slots:
        for lock in find_bursts(baseband, preamble, slot, length):
            if lock.number == number % NUMBERS:
                ours.append(lock)
                break
            other = lock
    if not ours and not other:
        faint = (find_faint_burst(baseband, preamble, slot, length, [number]) for slot in slots)
        ours = list(filter(None, faint))
    return max(ours, key=lambda lock: lock.strength, default=other)


def find_faint_burst(
    baseband: Baseband,
    preamble: Preamble,
    slot: int,
    length: int,
    due: Collection[int],
    tries: int = 64,
    searches: int = 1,
) -> Lock | None:
    """The best lock on `slot` of a burst whose number is `due`, if it lies wholly in the capture.

    Noise passes no more often for there being many numbers, or this many `searches`.
    """
    due = {number % NUMBERS for number in due}
    # A due number must also be likelier than its neighbours, which share most of its words.
    numbers = [first + n for first in {number & ~255 for number in due} for n in range(256)]
    octets = np.frombuffer(b"".join(map(number_bytes, numbers)), np.uint8).reshape(-1, NUMBER_WORDS)
    is_due = np.isin(numbers, list(due))
    shared = np.cumprod(np.ptp(octets[is_due], axis=0) == 0).sum()
    sync, whole = preamble.sync, preamble.sync + NUMBER_WORDS * WORD
    known = preamble.head(slot, min(due))[: sync + shared * WORD]
    spaced = np.zeros(scipy.fft.next_fast_len(4 * len(known)), dtype=np.complex64)
    spaced[: 2 * len(known) : 2] = known
    matched, locks = scipy.fft.fft(spaced).conj(), []
    least_match = _MIN_MATCH + math.log(len(due) * searches)
    for tone in _tones(baseband, preamble, slot, length, tries):
        at, frequency = _match(baseband, matched, len(known), preamble.tone, *tone)
        step = baseband.step(frequency)
        start = at - preamble.head_start(slot) * step
        [heard] = baseband.chips(at, step, whole, frequency)
        head = _Head(heard, known[:sync], octets)
        if head.reads_as_another(is_due):
            continue
        for odds in (head.steady_odds(), head.fading_odds()):
            best = int(odds.argmax())
            rivals = np.count_nonzero(odds[is_due] > odds[best] - _CLEAR_LEAD) - 1
            clear = is_due[best] and odds[best] > least_match and not rivals
            if clear and 0 <= start <= len(baseband.samples) - length * step:
                locks.append(Lock(start, step, frequency, numbers[best], head.strength(best)))
                break
    return max(locks, key=lambda lock: lock.strength, default=None)


class _Head:
    """What was heard of a sync word and a number, against the numbers with these `octets`.

    Odds are a match over the mean power, and 0 in another user's slot, which has the number too.
    """

    def __init__(self, heard: Complex, sync: Complex, octets: Integers) -> None:
        self._heard, self._sync, self._places = heard, sync, (np.arange(NUMBER_WORDS), octets)
        words = heard[len(sync) :].reshape(-1, WORD)
        self._by_value = words @ number_words().conj().T
        self._alone = np.abs(self._by_value) ** 2 / (np.vecdot(words, words).real[:, None] + 1e-30)
        self._of_sync = np.vdot(sync, heard[: len(sync)])
        self._matches = np.abs(self._of_sync + self._by_value[self._places].sum(axis=1))

    def strength(self, number: int) -> float:
        return float(self._matches[number]) / len(self._heard)

    def reads_as_another(self, is_due: Flags) -> bool:
        """Whether a word is clearly a byte that no due number has there."""
        others = self._alone.copy()
        others[self._places[0], self._places[1][is_due]] = 0
        return bool((others.max(axis=1) >= self._alone.max(axis=1).clip(_OTHER_WORD)).any())

    def steady_odds(self) -> Real:
        """With one gain throughout."""
        is_own = abs(self._of_sync) / len(self._sync) > self._matches.max() / len(self._heard) / 2
        energy = len(self._heard) * mean_power(self._heard) + 1e-30
        return np.asarray(is_own * self._matches**2 / energy)

    def fading_odds(self) -> Real:
        """With a gain for each word, and for each piece of the sync word."""
        pieces = self._heard[: len(self._sync)].reshape(-1, _PIECE)
        matches = np.abs(np.vecdot(self._sync.reshape(pieces.shape), pieces)) ** 2
        of_sync = (matches / (np.vecdot(pieces, pieces).real + 1e-30)).sum()
        is_own = of_sync > scipy.special.gammainccinv(len(pieces), _WRONG_SLOT)
        return np.asarray(is_own * (self._alone[self._places].sum(axis=1) - _FREE_GAINS))


def _tones(
    baseband: Baseband, preamble: Preamble, slot: int, length: int, tries: int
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
    for block, line in peaks[np.argsort(-heights[tuple(peaks.T)])[:tries]]:
        yield first + int(block) * hop, float(bins[line]) / padded


def _match(
    baseband: Baseband, matched: Complex, chips: int, tone: int, position: int, frequency: float
) -> tuple[float, float]:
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
    shift = shifts[row] + vertex(matches[row - 1 : row + 2, lag])
    at = origin + (lag + vertex(matches[row, lag - 1 : lag + 2])) * half_step
    return float(at), float(frequency + shift / size / half_step)
