"""The L crosstalk terms that THP cancels, as a graph over the cells of all users."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hil.numeric import Complex, Integers, Real, turn
from testbed.phy.channel import Channel, Multipath
from testbed.phy.grid import Grid
from testbed.precoding.base import Precoder

_NEGLIGIBLE = 1e-9  # cancelling a term this weak would only waste cells
_SEPARATED = 0.1  # the paper's limit on the correlation of grouped users' beams


@dataclass(frozen=True)
class Term:
    """`beam` reaches `user` shifted by (delay, doppler) bins, `ratio` times its own signal."""

    user: int
    beam: int
    delay: int
    doppler: int
    ratio: complex
    exact_doppler: float  # how fast the ratio turns from frame to frame


def crosstalk_terms(precoder: Precoder) -> list[Term]:
    """Every term, strongest first. Paths that share a bin are one term, as they are on air."""
    terms = []
    for user, paths in enumerate(precoder.coupling):
        ratios = paths.gains * paths.main_lobes[:, None] / precoder.taps[user]
        for delay, doppler in dict.fromkeys(map(tuple, paths.bins.tolist())):
            members = np.flatnonzero((paths.bins == (delay, doppler)).all(axis=1))
            floor = _NEGLIGIBLE
            if members.tolist() == [0]:
                # Leakage over the strongest path is left to grouping. Sounding, though, sees
                # all that shares that bin as one path, crosstalk included.
                floor = _SEPARATED if precoder.problem.measured else np.inf
            terms += [
                Term(user, beam, delay, doppler, complex(ratio), paths.dopplers[members[0]])
                for beam, ratio in enumerate(ratios[members].sum(axis=0))
                if beam != user and abs(ratio) > floor
            ]
    return sorted(terms, key=lambda term: -abs(term.ratio * precoder.taps[term.user]))


class CrosstalkGraph:
    """Each cell's edges to the cells whose interference it cancels.

    Cells are numbered in the order (user, Doppler, delay). With delay and Doppler counted
    from the user's strongest path, a term adds to the symbol in cell (k, l)

        ratio · exp(j2π(ν·l/MN + q·(k − ν)/N)) · X_beam[(k − ν) mod N, (l − τ) mod M]

    where τ and ν are its shifts and q = floor((l − τ)/M) counts wraps in delay.
    """

    def __init__(self, terms: list[Term], users: int, grid: Grid, limit: int) -> None:
        self.grid, self._terms = grid, terms
        self.chosen = [[t for t in terms if t.user == user][:limit] for user in range(users)]
        self.width = max(1, *map(len, self.chosen))
        self.size = users * grid.cells

    def _shifted(self, user: int, delay: int, doppler: int) -> Integers:
        rows, columns = self.grid.shape
        row, column = (np.arange(rows) + doppler) % rows, (np.arange(columns) + delay) % columns
        return np.add.outer((user * rows + row) * columns, column).ravel()

    @cached_property
    def sources(self) -> Integers:
        """(cells, width); −1 where a user has fewer terms."""
        sources = np.full((len(self.chosen), self.grid.cells, self.width), -1, dtype=np.int32)
        for user, terms in enumerate(self.chosen):
            for slot, term in enumerate(terms):
                sources[user, :, slot] = self._shifted(term.beam, -term.delay, -term.doppler)
        return sources.reshape(self.size, self.width)

    def coefficients(self, dtype: np.dtype) -> Complex:
        """(cells, width), to go with `sources`."""
        rows, columns = self.grid.shape
        row, column = np.arange(rows), np.arange(columns)
        values = np.zeros((len(self.chosen), rows, columns, self.width), dtype=dtype)
        for user, terms in enumerate(self.chosen):
            for slot, term in enumerate(terms):
                wraps = (column - term.delay) // columns
                along_delay = turn(term.doppler * column / self.grid.cells)
                wrapped = turn(np.outer(wraps[wraps != 0], row - term.doppler) / rows)
                values[user, :, :, slot] = term.ratio * along_delay
                values[user, :, wraps != 0, slot] *= wrapped
        return values.reshape(self.size, self.width)

    def turns(self, starts: Integers) -> Complex:
        """The further turn of each term in each frame, as (frames, users, width)."""
        dopplers: Real = np.zeros((len(self.chosen), self.width))
        for user, terms in enumerate(self.chosen):
            dopplers[user, : len(terms)] = [term.exact_doppler for term in terms]
        return turn(np.multiply.outer(starts / self.grid.cells, dopplers))

    def successors(self) -> Integers:
        """For each cell, the one that it disturbs most: the paper's B̂ and P̂."""
        following = np.arange(self.size, dtype=np.int32).reshape(len(self.chosen), -1)
        for term in reversed(self._terms):
            following[term.beam] = self._shifted(term.user, term.delay, term.doppler)
        return following.ravel()

    def as_channel(self) -> Channel:
        """The channel that has these terms and unit taps, and nothing else."""
        identity = np.eye(len(self.chosen))
        channel = []
        for user, terms in enumerate(self.chosen):
            delays = np.array([0.0, *(term.delay for term in terms)])
            dopplers = np.array([0.0, *(term.doppler for term in terms)])
            gains = np.array([identity[user], *(t.ratio * identity[t.beam] for t in terms)])
            gains = gains * turn(dopplers * delays / self.grid.cells)[:, None]
            channel.append(Multipath(gains, delays, dopplers, self.grid.cells))
        return channel
