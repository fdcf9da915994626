"""(HᴴH + λI)⁻¹ on a frame's data chips, in time that is linear in their number.

Where the empty rows outlast the channel, each block is a banded system of its own. Otherwise the
frame is a ring, and taking its chips from both ends in turn makes that a band of twice the width.
Either way there are many systems of one shape, called strips here, and LANES are solved at once.
"""

import math

import numpy as np
import scipy.fft

from hil.jit import kernel
from hil.numeric import Complex, Integers, Real
from testbed.receiving.framing import Framing
from testbed.receiving.lanes import LANES, conj, load, nearly_zero, real_part, reciprocal, store


class NormalEquations:
    """For a few frames: `gains` and `first_lag` as in `Taps`, and the chips that were heard."""

    def __init__(self, chips: Complex, gains: Complex, first_lag: int, framing: Framing) -> None:
        (blocks, block), columns = framing.grid.shape, framing.columns
        gains = np.ascontiguousarray(_wrapped(gains), np.complex64)
        self._shape, self._spread = (len(chips), blocks, columns), framing.waveform.spread
        self._is_ring = gains.shape[1] - 1 > framing.empty_rows
        self._order = _from_both_ends(blocks * columns) if self._is_ring else np.arange(columns)
        size, strips = len(self._order), len(chips) * (1 if self._is_ring else blocks)
        band = min((gains.shape[1] - 1) * (1 + self._is_ring), size - 1)
        # One allocation, which the allocator then keeps: fresh pages cost more than solving.
        memory = _lanes(-(-strips // LANES) + 1, size, band + 2)
        self._gram, self._factors = memory[1:], memory[0]
        places = self._order // columns * block + self._order % columns
        _correlate(gains, first_lag, places, strips // len(chips), self._gram)
        matched = np.zeros((len(chips), blocks * block), np.complex64)
        _match(np.ascontiguousarray(chips, np.complex64), gains, first_lag, matched)
        self._matched = matched.reshape(-1, blocks, block)[..., :columns]

    def solve(self, loading: Real, prior: Complex | None = None) -> tuple[Complex, Real]:
        """C(Hᴴy + λ·prior) as chips, and the diagonal of C among the waveform's symbols.

        C = (HᴴH + λ)⁻¹, where λ is diagonal and broadcasts to the chips, (frames, N, columns).
        """
        size, (_, blocks, columns) = len(self._order), self._shape
        chips, variances = self._matched.copy(), np.empty(self._shape, np.float32)
        variances[:] = loading
        if prior is not None:
            chips += prior * variances
        # A subcarrier's variance takes in every pair of chips in its block.
        pairs = self._spread == "subcarrier"
        sums = np.zeros((chips.size // size, size * pairs), np.complex64)
        reach = min((columns - 1) * (1 + self._is_ring), size - 1) * pairs
        work = self._gram, self._factors, self._order, columns, reach
        _solve(*work, chips.reshape(-1, size), variances.reshape(-1, size), sums)
        if pairs:
            lines = scipy.fft.ifft(sums.reshape(self._shape)).real
            return chips, 2 * lines + variances.mean(axis=2, keepdims=True)
        if self._spread == "chip":
            return chips, variances
        by_delay = np.add.reduce(variances, axis=1, keepdims=True) / blocks
        return chips, by_delay if self._spread == "delay" else by_delay.mean(axis=2, keepdims=True)


def _wrapped(gains: Complex) -> Complex:
    """Lags that are a whole frame apart are one and the same."""
    frames, lags, cells = gains.shape
    if lags <= cells:
        return gains
    padded = np.pad(gains, ((0, 0), (0, -lags % cells), (0, 0)))
    return np.asarray(padded.reshape(frames, -1, cells, cells).sum(axis=1))


def _from_both_ends(size: int) -> Integers:
    """
    >>> _from_both_ends(5)
    array([0, 4, 1, 3, 2])
    """
    order = np.arange(size) // 2
    order[1::2] = size - 1 - order[1::2]
    return order


def _lanes(*shape: int) -> Real:
    """Uninitialised, with each value in one line of the cache."""
    count = math.prod(shape) * 2 * LANES
    memory = np.empty(count + 16, np.float32)
    skipped = -memory.ctypes.data % 64 // 4
    return memory[skipped : skipped + count].reshape(*shape, 2, LANES)


@kernel
def _match(chips: Complex, gains: Complex, first_lag: int, matched: Complex) -> None:
    """Adds Hᴴy to `matched`."""
    frames, lags, cells = gains.shape
    for frame in range(frames):
        for tap in range(lags):
            lag = (first_lag + tap) % cells
            for to, start, size in ((0, lag, cells - lag), (cells - lag, 0, lag)):
                z, h, y = matched[frame, to:], gains[frame, tap, start:], chips[frame, start:]
                for n in range(size):
                    z[n] += h[n].conjugate() * y[n]


@kernel
def _correlate(gains: Complex, first_lag: int, places: Integers, each: int, gram: Real) -> None:
    """gram[group, i, k] = (HᴴH)[i, i − k], for chips at `places` in `each` strips a frame."""
    frames, lags, cells = gains.shape
    band, piece = gram.shape[2] - 2, 32
    kept = 1  # a power of two, so that H's columns can take turns in `h`
    while kept < band + piece:
        kept *= 2
    h = np.zeros((kept, lags, 2, LANES), np.float32)
    for group in range(len(gram)):
        rows = gram[group]
        for first in range(0, len(places), piece):
            last = min(first + piece, len(places))
            for lane in range(min(LANES, frames * each - group * LANES)):
                frame, strip = divmod(group * LANES + lane, each)
                for lag in range(lags):
                    shift = (strip * (cells // each) + first_lag + lag) % cells
                    for i in range(first, last):
                        n, own = places[np.uint64(i)] + shift, np.uint64(i & kept - 1)
                        gain = gains[frame, lag, np.uint64(n - cells if n >= cells else n)]
                        h[own, lag, 0, lane], h[own, lag, 1, lane] = gain.real, gain.imag
            for i in range(first, last):
                for k in range(min(band, i) + 1):
                    mine, other, total = i & kept - 1, (i - k) & kept - 1, nearly_zero()
                    ahead = places[i] - places[i - k]
                    ahead += cells * (ahead < 0)
                    for lag in range(lags - ahead):
                        total += conj(load(h, mine, lag)) * load(h, other, lag + ahead)
                    for lag in range(cells - ahead, lags):  # the other way round the ring
                        total += conj(load(h, mine, lag)) * load(h, other, lag + ahead - cells)
                    store(rows, i, k, total)


@kernel
def _solve(
    gram: Real,
    factors: Real,
    order: Integers,
    columns: int,
    reach: int,
    strips: Complex,
    diagonal: Real,
    sums: Complex,
) -> None:
    """Solves `strips` in place by LDLᴴ, and replaces λ in `diagonal` with that of C = (LDLᴴ)⁻¹.

    That is Takahashi's recursion, C = D⁻¹L⁻¹ + (I − Lᴴ)C, from the last row up. If `reach` is not
    0, sums[strip, block·columns + d] is the sum of C[a, a + d] within that block.
    """
    size, band = len(order), gram.shape[2] - 2
    side, width, kept = band + 1, max(band, reach), 1  # factors[i] = 1/D, L[i, i − k], the solution
    while kept <= band:
        kept *= 2
    inverse = np.zeros((kept, width + 1, 2, LANES), np.float32)  # C[j, j + k], rows reused in turn
    scratch = np.zeros((1, band + 1, 2, LANES), np.float32)
    totals = np.zeros((1, sums.shape[1], 2, LANES), np.float32)
    blocks = order // columns if reach else order
    for group in range(len(gram)):
        rows, first = gram[group], group * LANES
        count = min(LANES, len(strips) - first)
        for i in range(size):
            for lane in range(LANES):
                strip, cell = np.uint64(first + min(lane, count - 1)), np.uint64(order[i])
                factors[i, 0, 0, lane], factors[i, 0, 1, lane] = diagonal[strip, cell], 0
                value = strips[strip, cell]
                factors[i, side, 0, lane], factors[i, side, 1, lane] = value.real, value.imag
        for i in range(size):
            near, loading = min(band, i), load(factors, i, 0)
            pivot, z = load(rows, i, 0) + loading, load(factors, i, side)
            for k in range(near, 0, -1):
                u = load(rows, i, k)
                for m in range(near, k, -1):
                    u -= load(scratch, 0, m) * conj(load(factors, i - k, m - k))
                lower = u * load(factors, i - k, 0)
                store(scratch, 0, k, u)
                store(factors, i, k, lower)
                pivot -= u * conj(lower)
                z -= lower * load(factors, i - k, side)
            store(factors, i, 0, reciprocal(pivot, loading))
            store(factors, i, side, z)
        totals[:] = 0
        for j in range(size - 1, -1, -1):
            near, own = min(band, size - 1 - j), j & kept - 1
            variance = load(factors, j, 0)
            x = load(factors, j, side) * variance
            for m in range(near, 0, -1):
                upper = conj(load(factors, j + m, m))
                store(scratch, 0, m, upper)
                x -= upper * load(factors, j + m, side)
            store(factors, j, side, x)
            for k in range(min(width, size - 1 - j), 0, -1):
                c = nearly_zero()
                for m in range(near, k, -1):
                    c -= load(scratch, 0, m) * conj(load(inverse, (j + k) & kept - 1, m - k))
                for m in range(min(k, near), 0, -1):
                    c -= load(scratch, 0, m) * load(inverse, (j + m) & kept - 1, k - m)
                store(inverse, own, k, c)
                if k <= near:
                    variance -= load(scratch, 0, k) * conj(c)
                if reach and blocks[j] == blocks[j + k]:
                    apart = order[j + k] - order[j]
                    place = blocks[j] * columns + abs(apart)
                    store(totals, 0, place, load(totals, 0, place) + (c if apart > 0 else conj(c)))
            variance = real_part(variance)  # rounding errors in the other part would grow
            store(inverse, own, 0, variance)
            store(factors, j, 0, variance)
        for i in range(size):
            for lane in range(count):
                strip, cell = np.uint64(first + lane), np.uint64(order[i])
                strips[strip, cell] = complex(factors[i, side, 0, lane], factors[i, side, 1, lane])
                diagonal[strip, cell] = factors[i, 0, 0, lane]
        for lane in range(count):
            for n in range(sums.shape[1]):
                sums[first + lane, n] = complex(totals[0, n, 0, lane], totals[0, n, 1, lane])
