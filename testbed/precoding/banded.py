"""Solving sparse systems whose entries lie near the diagonal of a ring, in linear time."""

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from hil.jit import kernel
from hil.numeric import Complex, Integers


class RingSolver:
    """LU factors of a matrix with unknowns numbered (stream, chip), banded in the chip index.

    The band wraps round the frame. Interleaving the chips from both ends (0, MN−1, 1, …) turns
    the ring into a plain band of twice the width, which LAPACK factors with pivoting.
    """

    def __init__(self, matrix: scipy.sparse.csr_array, streams: int) -> None:
        size = matrix.shape[0]
        length = size // streams
        entries = matrix.tocoo()
        stream, chip = np.divmod(np.arange(size), length)
        # Users' delays lie to either side of their strongest paths. Centring each user's
        # equations on its own delays halves the band.
        lags = (entries.row - entries.col + length // 2) % length - length // 2
        own = [lags[entries.row // length == index] for index in range(streams)]
        centres = np.array([(lag.min() + lag.max()) // 2 if lag.size else 0 for lag in own])
        self._rows = _interleave((chip - centres[stream]) % length, length) * streams + stream
        self._columns = _interleave(chip, length) * streams + stream

        row, column = self._rows[entries.row], self._columns[entries.col]
        below = int((row - column).max(initial=0))
        above = int((column - row).max(initial=0))
        band = np.zeros((2 * below + above + 1, size), dtype=complex, order="F")
        band[below + above + row - column, column] = entries.data
        factors, self._pivots, info = lapack.zgbtrf(band, below, above, overwrite_ab=True)
        self.singular = bool(info)
        self._diagonal = below + above
        self._factors: dict[np.dtype, Complex] = {np.dtype(complex): factors.T}
        self._reach = _trim(factors.T, self._diagonal)

    def solve(self, targets: Complex) -> Complex:
        """(frames, unknowns) to the same, in the precision of `targets`."""
        if targets.dtype not in self._factors:
            self._factors[targets.dtype] = self._factors[np.dtype(complex)].astype(targets.dtype)
        answer = np.empty_like(targets)
        factors = self._factors[targets.dtype]
        orders = self._pivots, self._rows, self._columns
        _substitute(factors, self._diagonal, self._reach, *orders, targets, answer)
        return answer


def _interleave(chip: Integers, length: int) -> Integers:
    return np.where(2 * chip < length, 2 * chip, 2 * (length - chip) - 1)


@kernel
def _trim(factors: Complex, diagonal: int) -> Integers:
    """Invert the pivots, zero what has decayed to nothing, and find each column's extent."""
    reach = np.zeros((len(factors), 2), dtype=np.int32)
    for column in range(len(factors)):
        for slot in range(factors.shape[1]):
            value = factors[column, slot]
            if abs(value.real) + abs(value.imag) < 1e-18:
                factors[column, slot] = 0
            elif slot == diagonal:
                factors[column, slot] = 1 / value
            elif 0 <= column + slot - diagonal < len(factors):
                side = int(slot > diagonal)
                reach[column, side] = max(reach[column, side], abs(slot - diagonal))
    return reach


@kernel
def _substitute(
    factors: Complex, diagonal: int, reach: Integers, pivots: Integers,
    rows: Integers, columns: Integers, targets: Complex, answer: Complex,
) -> None:  # fmt: skip
    """LAPACK's gbtrs with frames innermost, so that the factors are read once for them all."""
    frames, size = targets.shape
    x = np.empty((size, frames), dtype=targets.dtype)
    for n in range(size):
        for f in range(frames):
            x[rows[n], f] = targets[f, n]
    parts = x.view(targets.real.dtype)
    now = np.empty(frames, dtype=targets.dtype)
    turned = np.empty(frames, dtype=targets.dtype)  # times j
    now_parts, turned_parts = now.view(parts.dtype), turned.view(parts.dtype)
    for step in range(2 * size):
        if step < size:
            n, first, last = step, 1, reach[step, 1]
            for f in range(frames):
                now[f] = x[pivots[n], f]
                x[pivots[n], f] = x[n, f]
        else:
            n = 2 * size - 1 - step
            first, last = -reach[n, 0], -1
            for f in range(frames):
                now[f] = x[n, f] * factors[n, diagonal]
        for f in range(frames):
            x[n, f], turned[f] = now[f], complex(-now[f].imag, now[f].real)
        for k in range(first, last + 1):
            c, row = factors[n, diagonal + k], np.uint64(n + k)
            if c != 0:
                for part in range(2 * frames):
                    parts[row, part] -= c.real * now_parts[part] + c.imag * turned_parts[part]
    for n in range(size):
        for f in range(frames):
            answer[f, n] = x[columns[n], f]
