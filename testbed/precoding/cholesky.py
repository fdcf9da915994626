"""Solving (HHᴴ + λI)y = x for a channel of a few lags, in time linear in the frame's length."""

from collections.abc import Sequence

import numpy as np

from hil.jit import kernel
from hil.numeric import Complex, Integers, Real
from testbed.phy.gram import Gram

_LEAST_BLOCK = 8  # unknowns: a smaller product costs more to call than to do
_NEGLIGIBLE = 1e-10  # against λ, and so against the answer
_SINGLE_PRECISION_CONDITION = 2e5  # up to this, rounding stays 30 dB below what λ itself leaves


class RingCholesky:
    """The factors of G + λI, where G is a Gram matrix that is banded round a ring of chips.

    Chips are taken in blocks as long as the band is wide, so each block meets only its two
    neighbours. Blocks are eliminated one after another, and all the work is dense products. Closing
    the ring ties each block to the last one too, but that border dies away and is then dropped.
    """

    def __init__(self, gram: Gram, loading: float) -> None:
        streams, length, centres = gram.line.outputs, gram.line.length, gram.centres
        edges = _block_edges(length, gram.reach, streams)
        block = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        count, size = len(edges) - 1, int(np.diff(edges).max()) * streams
        # Where each (stream, chip) goes. A block that is a chip short has idle unknowns.
        place = block * size + (np.arange(length) - edges[block]) * streams
        self._places = np.array([np.roll(place + s, centres[s]) for s in range(streams)])

        rows = np.zeros((count, 2 * size, size), dtype=complex)
        _gather(gram.line.routes, gram.line.gains, gram.lags, centres, edges, rows)
        idle = np.bincount(self._places.ravel(), minlength=count * size).reshape(count, size) == 0
        diagonal = np.einsum("bii->bi", rows[:, :size])
        self.well_conditioned = diagonal.real.max() < _SINGLE_PRECISION_CONDITION * loading
        diagonal += np.where(idle, 1, loading)
        try:
            border, self.log_det = _eliminate(rows, _NEGLIGIBLE * loading)
        except np.linalg.LinAlgError:
            raise ValueError(
                "the channel is singular, and too weakly regularised to be factored"
            ) from None
        self._factors: dict[np.dtype, tuple[Complex, Complex]] = {rows.dtype: (rows, border)}

    def solve(self, targets: Complex) -> Complex:
        """(frames, streams, length) to the same, in the precision of `targets`."""
        answer, streams = np.zeros(targets.shape, dtype=targets.dtype), range(len(self._places))
        self.add_solution(targets, streams, np.ones(len(streams)), answer, streams)
        return answer

    def add_solution(
        self,
        targets: Complex,
        streams: Sequence[int],
        gains: Real,
        total: Complex,
        rows: Sequence[int],
    ) -> None:
        """Add to these `rows` of `total` the answer for `gains` · `targets` on some `streams`.

        It is `total[:, rows] += solve(…)` without the copies, which would cost half as much again.
        """
        if targets.dtype not in self._factors:
            main, border = self._factors[np.dtype(complex)]
            self._factors[targets.dtype] = main.astype(targets.dtype), border.astype(targets.dtype)
        if len(targets):
            main, border = self._factors[targets.dtype]
            targets, gains = np.ascontiguousarray(targets), gains.astype(targets.real.dtype)
            given = self._places[list(streams)]
            _substitute(main, border, targets, given, gains, total, self._places, np.array(rows))


def _block_edges(length: int, reach: int, streams: int) -> Integers:
    """Blocks of equal length but for a chip, as short as they can be and still hold `reach`."""
    chips = max(reach, -(-_LEAST_BLOCK // streams))
    while (count := -(-length // chips)) > 1 and length // count < reach:
        chips += 1
    return np.arange(count + 1) * length // count


@kernel
def _eliminate(rows: Complex, negligible: float) -> tuple[Complex, float]:
    """Turn `rows` into factors, and give the border's factors and the log determinant.

    Block j comes as [D; C]: its diagonal block, and the one below that, round the ring. With D now
    the Schur complement and F the tie to the last block, it leaves as [D⁻¹; C·D⁻¹] and F·D⁻¹.
    """
    count, size = len(rows), rows.shape[2]
    last, tie = rows[-1, :size], np.conj(rows[-1, size:]).T.copy()
    border, ties, log_det = np.empty((count, size, size), dtype=rows.dtype), 0, 0.0

    def subtract(total: Complex, part: Complex) -> None:
        for row in range(size):
            for column in range(size):
                total[row, column] -= part[row, column]

    if count == 1:
        subtract(last, -(tie + rows[0, size:]))
    for index in range(count):
        pivot, coupling = rows[index, :size], rows[index, size:]
        lower, inverse = np.linalg.cholesky(pivot), np.zeros((size, size), dtype=rows.dtype)
        for row in range(size):
            scale, found = 1 / lower[row, row].real, inverse[row]
            found[row], log_det = scale, log_det - 2 * np.log(scale)
            for above in range(row):
                factor, known = scale * lower[row, above], inverse[above]
                for column in range(above + 1):
                    found[column] -= factor * known[column]
        adjoint = np.conj(inverse).T
        np.dot(adjoint, inverse, pivot)
        if index == count - 1:
            break
        tied = ties == index and np.abs(tie).max() > negligible
        if tied and index == count - 2:
            subtract(coupling, -tie)  # the next block is the last
        below = np.dot(coupling, adjoint)
        above_it = np.conj(below).T
        np.dot(below, inverse, coupling)
        subtract(rows[index + 1, :size], np.dot(below, above_it))
        if tied and index < count - 2:
            far = np.dot(tie, adjoint)
            np.dot(far, inverse, border[ties])
            subtract(last, np.dot(far, np.conj(far).T))
            tie, ties = -np.dot(far, above_it), ties + 1
    return border[:ties].copy(), log_det


@kernel
def _gather(
    routes: Integers, gains: Complex, lags: Integers, centres: Integers, edges: Integers,
    rows: Complex,
) -> None:  # fmt: skip
    count, size, length = len(rows), rows.shape[2], gains.shape[1]
    streams = len(centres)
    for block in range(count):
        first, end = edges[block], edges[block + 1]
        before = block - 1 if block else count - 1
        for tap in range(len(routes)):
            to, source = routes[tap, 0], routes[tap, 1]
            chip = (first + centres[to]) % length
            for n in range(first, end):
                row, origin = (n - first) * streams + to, n - lags[tap]
                if origin < first:
                    column = (origin % length - edges[before]) * streams + source
                    rows[before, size + row, column] += gains[tap, chip]
                elif origin < end:
                    rows[block, row, (origin - first) * streams + source] += gains[tap, chip]
                chip = chip + 1 if chip + 1 < length else 0


@kernel
def _substitute(
    rows: Complex, border: Complex, targets: Complex, given: Integers, gains: Real,
    total: Complex, places: Integers, sums: Integers,
) -> None:  # fmt: skip
    """Forwards and then back, on all the frames at once. Going back works on conjugates."""
    count, size, frames, length = len(rows), rows.shape[2], len(targets), places.shape[1]
    x = np.zeros((count * size, frames), dtype=targets.dtype)
    for start in range(0, length, 32):
        for stream, gain in enumerate(gains):
            for frame in range(frames):
                for n in range(np.uint64(start), np.uint64(min(start + 32, length))):
                    value = targets[frame, stream, n]
                    x[np.uint64(given[stream, n]), frame] = complex(
                        gain * value.real, gain * value.imag
                    )

    blocks, flat = x.reshape(count, size, frames), x.reshape(count, size * frames)
    product = np.empty((2 * size, frames), dtype=targets.dtype)
    upper, halves = product[:size], product.reshape(2, size * frames)
    for block in range(count):
        if block < len(border):
            np.dot(border[block], blocks[block], upper)
            for n in range(size * frames):
                flat[count - 1, n] -= halves[0, n]
        np.dot(rows[block], blocks[block], product)
        for n in range(size * frames):
            flat[block, n] = halves[0, n].conjugate()
        if block + 1 < count:
            for n in range(size * frames):
                flat[block + 1, n] -= halves[1, n]
    for block in range(count - 2, -1, -1):
        np.dot(rows[block, size:].T, blocks[block + 1], upper)
        for n in range(size * frames):
            flat[block, n] -= halves[0, n]
        if block < len(border):
            np.dot(border[block].T, blocks[count - 1], upper)
            for n in range(size * frames):
                flat[block, n] -= halves[0, n]

    for start in range(0, length, 32):
        for stream, row in enumerate(sums):
            for frame in range(frames):
                y = total[frame, row]
                for n in range(np.uint64(start), np.uint64(min(start + 32, length))):
                    y[n] += x[np.uint64(places[stream, n]), frame].conjugate()
