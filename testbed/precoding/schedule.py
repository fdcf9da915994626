"""A THP pass: compiled once for a channel, run over any number of frames."""

import math

import numpy as np

from hil.numeric import Complex, Flags, Integers
from testbed.precoding.crosstalk import CrosstalkGraph
from testbed.precoding.cycles import precoding_order

FRAMES_AT_ONCE = 4  # `thp_pass` is written out for this many


class Schedule:
    """x[cell] = mod(s[cell] − Σ coefficient · x[source]) for every cell but the roots.

    Folding after each term gives what folding the sum would. So the pass is a flat list of
    steps, each of which takes one term from one cell.
    """

    def __init__(self, graph: CrosstalkGraph, roots: Flags) -> None:
        self.graph = graph
        self.roots = np.flatnonzero(roots)
        self._order = precoding_order(graph.sources, roots)
        users = self._order // graph.grid.cells
        self._steps = [
            part.astype(np.uint32).ravel()
            for part in (
                self._order.repeat(graph.width),
                # An absent term has a zero coefficient, so any source will do.
                graph.sources.take(self._order, axis=0).clip(min=0),
                np.add.outer(users * graph.width, np.arange(graph.width, dtype=np.int32)),
            )
        ]
        self._coefficients: dict[np.dtype, Complex] = {}

    def run(
        self,
        symbols: Complex,
        starts: Integers,
        modulo_width: float | None,
        *,
        zero_roots: bool = False,
    ) -> Complex:
        """Precode (frames, cells). With no modulo this is a triangular solve."""
        from testbed.precoding.thp_pass import cancel  # late, since it loads Numba

        dtype, real = symbols.dtype, symbols.real.dtype.type
        if dtype not in self._coefficients:
            coefficients = self.graph.coefficients(dtype)
            self._coefficients[dtype] = coefficients.take(self._order, axis=0).ravel()
        cells, sources, terms = self._steps
        steps = cells, sources, terms, self._coefficients[dtype]
        zeroed = self.roots if zero_roots else self.roots[:0]
        turns = self.graph.turns(starts).astype(dtype)
        turns = turns.reshape(len(symbols), math.prod(turns.shape[1:]))
        modulo = real(modulo_width or 0), real(1 / modulo_width if modulo_width else 0)
        precoded = np.empty(symbols.shape, dtype)
        cancel(np.ascontiguousarray(symbols), zeroed, steps, turns, modulo, precoded)
        return precoded
