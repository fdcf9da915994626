"""The parity-check matrices of TS 38.212, section 5.3.2.

A base graph is a sparse matrix of shifts. Lifting it by Z makes each entry a Z × Z identity,
rotated by that shift. The columns are the information, four core parities, and then one parity
for each row after the fourth.
"""

from dataclasses import dataclass
from functools import cache
from importlib import resources

import numpy as np

from hil.numeric import Integers

CORE_ROWS = 4
PUNCTURED_COLUMNS = 2  # the first two are never sent
MAX_INFO_BITS = {1: 8448, 2: 3840}

_INFO_COLUMNS = {1: 22, 2: 10}
_VERSION_STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}  # in columns
_SET_OF_LIFTING = {
    odd << power: index
    for index, odd in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for power in range(8)
    if odd << power <= 384
}
LIFTINGS = sorted(_SET_OF_LIFTING)


def choose_base_graph(bits: int, rate: float) -> int:
    """Section 7.2.2: graph 2 is for short blocks and low rates."""
    return 2 if bits <= 292 or (bits <= 3824 and rate <= 0.67) or rate <= 0.25 else 1


def choose_lifting(base_graph: int, bits: int) -> int:
    """Section 5.2.2: the smallest that holds the bits.

    >>> choose_lifting(1, 8448), choose_lifting(2, 56)
    (384, 10)
    """
    short = 10 if bits > 640 else 9 if bits > 560 else 8 if bits > 192 else 6
    columns = 22 if base_graph == 1 else short
    return next(lifting for lifting in LIFTINGS if columns * lifting >= bits)


@dataclass(frozen=True, eq=False)
class Graph:
    """Row r has the edges from `row_starts[r]` to `row_starts[r + 1]`."""

    lifting: int
    info_columns: int
    version_starts: tuple[int, ...]  # where each redundancy version begins, among the sent columns
    row_starts: Integers
    columns: Integers  # of each edge
    shifts: Integers

    @property
    def width(self) -> int:
        """In columns."""
        return self.info_columns + len(self.row_starts) - 1

    def encoding_steps(self) -> Integers:
        """Rows of (first edge, end edge, column, shift): those edges sum to that column, shifted.

        In the sum of the core rows every parity cancels but the first. After that, each row has
        just one parity that is still unknown.
        """
        starts, first = self.row_starts, self.info_columns
        core = slice(starts[CORE_ROWS])
        shift = np.bitwise_xor.reduce(self.shifts[core][self.columns[core] == first])
        steps = [(0, core.stop, first, shift)]
        steps += [(starts[row], starts[row + 1], first + row + 1, 0) for row in range(3)]
        rest = range(CORE_ROWS, len(starts) - 1)
        return np.array(steps + [(starts[row], starts[row + 1], first + row, 0) for row in rest])


@cache
def lifted(base_graph: int, lifting: int) -> Graph:
    edges = _table()[_table()[:, 0] == base_graph]
    rows, columns, shifts = edges[:, 1], edges[:, 2], edges[:, 3 + _SET_OF_LIFTING[lifting]]
    return Graph(
        lifting,
        _INFO_COLUMNS[base_graph],
        _VERSION_STARTS[base_graph],
        np.searchsorted(rows, np.arange(rows[-1] + 2)),
        columns.copy(),
        shifts % lifting,
    )


@cache
def _table() -> Integers:
    text = resources.files(__package__).joinpath("base_graphs.csv").read_text()
    return np.loadtxt(text.splitlines(), delimiter=",", dtype=np.int64)
