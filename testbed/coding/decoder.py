"""Layered belief propagation in 16-bit integers, vectorised along the lifting.

A check follows Jones, Vallés, Smith and Villasenor, "Approximate-Min* Constraint Node Updating
for LDPC Code Decoding". Its least reliable bit gets the sum ⊞ of all the others, and every other
bit gets the sum of them all. On magnitudes,

    a ⊞ b = min(a, b) − g(|a − b|) + g(a + b),    g(x) = log(1 + e⁻ˣ) ≈ max(0, 2.6 − x) / 4.

Unlike min-sum, this has no offset that would have to suit the rate and the modulation.
"""

import numpy as np
from numpy.typing import NDArray

from hil.jit import kernel
from hil.numeric import Flags, Integers, Real
from testbed.coding.graph import CORE_ROWS, Graph

Bits = NDArray[np.uint8]  # 0 and 1
Fixed = NDArray[np.int16]

_UNIT = 16  # an LLR of 1
_KNEE = round(2.6 * _UNIT)
_SUREST_INPUT = 30 * _UNIT  # below a message's limit, so that checks can overrule any input
_SUREST_MESSAGE = 1000  # a column has at most 30 edges, so its sum cannot overflow


def propagate_beliefs(graph: Graph, llrs: Real, iterations: int) -> tuple[Bits, Flags]:
    """From LLRs (blocks, width · Z): the information columns' bits, and which blocks are sound.

    A sound block meets every check and has no undecided bit. Silence meets every check too.
    """
    limit = _SUREST_INPUT / _UNIT
    fixed = np.rint(llrs.clip(-limit, limit) * _UNIT).astype(np.int16)
    beliefs = fixed.reshape(len(llrs), graph.width, graph.lifting)
    # A row whose own parity was never sent has nothing to say.
    useful = beliefs[:, graph.info_columns :].any(axis=2)
    useful[:, :CORE_ROWS] = True
    solved = np.zeros(len(llrs), dtype=np.bool_)
    _iterate(beliefs, useful, graph.row_starts, graph.columns, graph.shifts, iterations, solved)
    information = fixed[:, : graph.info_columns * graph.lifting]
    return (information < 0).view(np.uint8), solved


@kernel
def _iterate(
    beliefs: Fixed,
    useful: Flags,
    row_starts: Integers,
    columns: Integers,
    shifts: Integers,
    iterations: int,
    solved: Flags,
) -> None:
    """Update `beliefs` (blocks, width, Z) in place, and stop each block once its checks hold.

    Numba widens every integer result, so each is narrowed again: that is what lets LLVM fill
    its vectors with 16-bit lanes.
    """
    i16 = np.int16
    blocks, width, size = beliefs.shape

    def box_plus(a: np.int16, b: np.int16) -> np.int16:
        low, high = min(a, b), max(a, b)
        near = max(i16(_KNEE - i16(high - low)), i16(0))
        return i16(low - i16(min(near, i16(low + low)) >> 2))

    def offset(shift: int, turned: int) -> np.uint64:
        return np.uint64(shift - turned + size * (shift < turned))

    # Each column is held twice over, turned as its last row left it, so a rotation is an offset.
    held, turned = np.empty((width, 2 * size), i16), np.empty(width, np.int64)
    messages = np.empty((len(columns), size), i16)
    least, others = np.empty(size, i16), np.empty(size, i16)
    everyone, signs = np.empty(size, i16), np.empty(size, i16)
    for block in range(blocks):
        for column in range(width):
            turned[column] = 0
            for z in range(size):
                held[column, z] = held[column, size + z] = beliefs[block, column, z]
        messages[:] = 0
        rows = np.flatnonzero(useful[block])
        for _ in range(iterations):
            for row in rows:
                for z in range(size):
                    least[z], others[z], signs[z] = _SUREST_MESSAGE, _SUREST_MESSAGE, 0
                for edge in range(row_starts[row], row_starts[row + 1]):
                    column = columns[edge]
                    start = offset(shifts[edge], turned[column])
                    for z in range(size):
                        inward = i16(held[column, start + np.uint64(z)] - messages[edge, z])
                        messages[edge, z] = inward
                        signs[z] ^= inward
                        strength = max(inward, i16(-inward))
                        others[z] = box_plus(others[z], max(least[z], strength))
                        least[z] = min(least[z], strength)
                for z in range(size):
                    everyone[z] = box_plus(others[z], least[z])
                for edge in range(row_starts[row], row_starts[row + 1]):
                    column = columns[edge]
                    turned[column] = shifts[edge]
                    for z in range(size):
                        inward, to_least, to_rest = messages[edge, z], others[z], everyone[z]
                        outward = to_least if max(inward, i16(-inward)) == least[z] else to_rest
                        outward = i16(-outward) if i16(signs[z] ^ inward) < 0 else outward
                        messages[edge, z] = outward
                        held[column, z] = held[column, np.uint64(size + z)] = i16(inward + outward)

            solved[block] = True
            for row in rows:
                signs[:] = 0
                for edge in range(row_starts[row], row_starts[row + 1]):
                    belief = held[columns[edge], (shifts[edge] - turned[columns[edge]]) % size :]
                    for z in range(size):
                        signs[z] ^= belief[z]
                failed = i16(0)
                for z in range(size):
                    failed = min(failed, signs[z])
                if failed:
                    solved[block] = False
                    break
            if solved[block]:
                undecided = 0
                for column in range(width - useful.shape[1]):
                    for z in range(size):
                        undecided += held[column, z] == 0
                solved[block] = undecided == 0
            if solved[block]:
                break
        for column in range(width):
            belief = held[column, size - turned[column] :]
            for z in range(size):
                beliefs[block, column, z] = belief[z]
