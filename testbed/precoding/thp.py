"""THP that breaks the cycles of crosstalk with known symbols: `thp` and `thp-lean`."""

from hil.numeric import Complex, Flags, Integers
from testbed.phy.waveform import modulate
from testbed.precoding.base import Precoder, Problem
from testbed.precoding.crosstalk import CrosstalkGraph, crosstalk_terms
from testbed.precoding.cycles import feedback_set, walk_cycles
from testbed.precoding.schedule import FRAMES_AT_ONCE, Schedule


def crosstalk_graph(precoder: Precoder) -> CrosstalkGraph:
    problem = precoder.problem
    return CrosstalkGraph(crosstalk_terms(precoder), problem.users, problem.grid, problem.terms)


class Thp(Precoder):
    """The paper's Algorithm 1, with its shifts and coefficients corrected."""

    modulo = True
    uses_snr = False
    min_batch = FRAMES_AT_ONCE

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        graph = crosstalk_graph(self)
        zeroed = self._cells_to_zero(graph)
        self._schedule = Schedule(graph, zeroed)
        self.data_cells = ~zeroed.reshape(self.data_cells.shape)

    def _cells_to_zero(self, graph: CrosstalkGraph) -> Flags:
        users, rows = self.problem.users, graph.grid.doppler_bins
        return walk_cycles(graph.sources, graph.successors(), users, rows)

    def precode(self, symbols: Complex, starts: Integers) -> Complex:
        cells = symbols.reshape(len(symbols), self.data_cells.size)
        precoded = self._schedule.run(cells, starts, self.problem.qam.modulo_width, zero_roots=True)
        return modulate(precoded.reshape(symbols.shape), overwrite=True)


class LeanThp(Thp):
    """The same cancellation, with as few known symbols as can be found."""

    uses_snr = False

    def _cells_to_zero(self, graph: CrosstalkGraph) -> Flags:
        return feedback_set(graph.sources)
