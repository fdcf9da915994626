"""THP with no known symbols: `thp-closed` and `thp-full`.

One ordinary pass chooses a lattice point v = s + d·(integer) for each cell. With those frozen,
cancellation is the linear system (I + C)x = v, and its cycles need no breaking.
"""

from functools import cached_property

import numpy as np

from hil.jit import kernel
from hil.numeric import Complex, Integers, mean_power, to_db, turn
from testbed.phy.waveform import modulate
from testbed.precoding.base import COSTLY_POWER_DB, Precoder, Problem, SolveReport
from testbed.precoding.cycles import feedback_set
from testbed.precoding.inverse import ChannelInverse, Trial, with_unit_taps
from testbed.precoding.schedule import FRAMES_AT_ONCE, Schedule
from testbed.precoding.thp import crosstalk_graph

_MIN_LOOP_MARGIN = 0.01  # |1 − loop gain| below which the general solver takes over
_TRIAL_CELLS = 4096  # for each user, in the frames on which solves are compared


class FullThp(Precoder):
    """Cancels every term, so the rate has no ceiling. L only guides the choice of lattice point."""

    modulo = True
    min_batch = 64
    cancels_echoes = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._graph = crosstalk_graph(self)
        self._schedule = Schedule(self._graph, feedback_set(self._graph.sources, thorough=False))
        self._coefficients = self._graph.coefficients(np.dtype(complex))

    @cached_property
    def _inverse(self) -> ChannelInverse:
        snr = self.problem.snr
        trial = None if snr is None else self._trial(snr)
        return ChannelInverse(with_unit_taps(self.coupling, self.taps), trial)

    def _trial(self, snr: float) -> Trial:
        """Real lattice points, which are neither white nor of unit power."""
        qam, frames = self.problem.qam, -(-_TRIAL_CELLS // self.problem.grid.cells)
        labels = qam.random_labels(np.random.default_rng(0), (frames, *self.data_cells.shape))
        targets = self._targets(qam.modulate(labels), np.zeros(frames, dtype=int))
        return Trial(targets, self.beams, 1 / (snr * np.abs(self.taps) ** 2), qam.spacing)

    @property
    def solve_report(self) -> SolveReport:
        return self._inverse.report

    def precode(self, symbols: Complex, starts: Integers) -> Complex:
        return self._inverse.solve(self._targets(symbols, starts), starts)

    def _targets(self, symbols: Complex, starts: Integers) -> Complex:
        """The lattice points that are to arrive, as chips."""
        cells = self._one_pass(symbols, starts)
        points, roots = self._arriving(cells, starts), self._schedule.roots
        points[:, roots] = cells[:, roots] + self._wraps(points[:, roots] - cells[:, roots])
        return modulate(points.reshape(symbols.shape), overwrite=True)

    def _one_pass(self, symbols: Complex, starts: Integers) -> Complex:
        """THP in which the roots carry their symbols as they are."""
        cells = symbols.reshape(len(symbols), self._graph.size)
        return self._schedule.run(cells, starts, self.problem.qam.modulo_width)

    def _arriving(self, cells: Complex, starts: Integers) -> Complex:
        """(I + C) · cells."""
        graph, arrived = self._graph, np.empty_like(cells)
        turns = graph.turns(starts).astype(cells.dtype)
        _arrivals(cells, graph.sources, self._coefficients.astype(cells.dtype), turns, arrived)
        return arrived

    def _wraps(self, crosstalk: Complex) -> Complex:
        """The multiple of d nearest to a root's crosstalk, which it need not cancel."""
        return crosstalk - self.problem.qam.fold(crosstalk)


class ClosedThp(FullThp):
    """Cancels the same L terms as `thp`."""

    min_batch = FRAMES_AT_ONCE
    cancels_echoes = False
    uses_snr = False

    @cached_property
    def _inverse(self) -> ChannelInverse:
        return ChannelInverse(self._graph.as_channel())

    @cached_property
    def _still_loops(self) -> tuple[Complex, Complex] | None:
        return self._loops(np.zeros(1, dtype=int))

    @cached_property
    def _root_of(self) -> Integers:
        """For each cell, the position in `roots` of the root upstream of it."""
        return _upstream_roots(self._graph.sources[:, 0], self._schedule.roots)

    @cached_property
    def solve_report(self) -> SolveReport:
        if self._still_loops is None:
            return self._inverse.report
        qam, starts = self.problem.qam, np.zeros(1, dtype=int)
        probe = turn(np.random.default_rng(0).random((1, self._graph.size)))
        cells = self._close(probe, starts, *self._still_loops)
        residual = mean_power(qam.fold(self._arriving(cells, starts) - probe))
        power_db = to_db(mean_power(cells))
        return SolveReport(to_db(max(residual, 1e-30)), power_db, False, power_db > COSTLY_POWER_DB)

    def precode(self, symbols: Complex, starts: Integers) -> Complex:
        loops = self._loops(starts) if starts.any() else self._still_loops
        if loops is not None:
            cells = self._close(symbols, starts, *loops)
            return modulate(cells.reshape(symbols.shape), overwrite=True)
        chips = super().precode(symbols, starts)
        self.solve_report = self._inverse.report
        return chips

    def _loops(self, starts: Integers) -> tuple[Complex, Complex] | None:
        """How a unit at each root spreads, and 1 − the gain round its cycle.

        This needs one term a user, so that each cycle has one root and no neighbours.
        """
        if self._graph.width > 1:
            return None
        spread = np.zeros((len(starts), self._graph.size), dtype=complex)
        spread[:, self._schedule.roots] = 1
        spread = self._schedule.run(spread, starts, None)
        spread[np.abs(spread) < 1e-18] = 0  # denormal numbers are slow
        margins = 1 + self._root_crosstalk(spread, starts)
        # Ratios above 1, which paths that share a bin can give, make the spread grow instead.
        tame = np.abs(spread).max() < 10 and (np.abs(margins) > _MIN_LOOP_MARGIN).all()
        return (spread, margins) if tame else None

    def _root_crosstalk(self, cells: Complex, starts: Integers) -> Complex:
        roots = self._schedule.roots
        turns = self._graph.turns(starts)[:, roots // self._graph.grid.cells, 0]
        sources: Complex = cells[:, self._graph.sources[roots, 0]]
        return np.asarray(sources * self._coefficients[roots, 0] * turns)

    def _close(
        self, symbols: Complex, starts: Integers, spread: Complex, margins: Complex
    ) -> Complex:
        cells = self._one_pass(symbols, starts)
        if len(self._schedule.roots):
            excess = self.problem.qam.fold(self._root_crosstalk(cells, starts)) / margins
            _subtract(cells, spread.astype(cells.dtype), excess.astype(cells.dtype), self._root_of)
        return cells


@kernel
def _arrivals(
    cells: Complex, sources: Integers, coefficients: Complex, turns: Complex, arrived: Complex
) -> None:
    frames, users, width = turns.shape
    size = len(sources) // users
    for frame in range(frames):
        x, y = cells[frame], arrived[frame]
        y[:] = x
        for user in range(users):
            for slot in range(width):
                if sources[user * size, slot] >= 0:
                    turned = turns[frame, user, slot]
                    for cell in range(user * size, (user + 1) * size):
                        y[cell] += turned * coefficients[cell, slot] * x[sources[cell, slot]]


@kernel
def _upstream_roots(sources: Integers, roots: Integers) -> Integers:
    root_of = np.full(len(sources), -1, dtype=np.int32)
    root_of[roots] = np.arange(len(roots))
    for start in range(len(sources)):
        cell = start
        while cell >= 0 and root_of[cell] < 0:
            cell = sources[cell]
        found = root_of[cell] if cell >= 0 else 0  # with no root upstream, any will do
        cell = start
        while cell >= 0 and root_of[cell] < 0:
            root_of[cell] = found
            cell = sources[cell]
    return root_of.astype(np.uint32)


@kernel
def _subtract(cells: Complex, spread: Complex, excess: Complex, root_of: Integers) -> None:
    for frame in range(len(cells)):
        x, unit, amount = cells[frame], spread[frame % len(spread)], excess[frame]
        for cell in range(len(x)):
            x[cell] -= unit[cell] * amount[root_of[cell]]
