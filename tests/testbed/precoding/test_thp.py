import itertools

import numpy as np
import pytest
import reference
import scipy.sparse
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from testbed import ChannelModel, ChannelPath, Downlink, Grid
from testbed.precoding.cycles import feedback_set

seeds = st.integers(0, 2**32)


@st.composite
def crosstalk_only(draw):
    """Orthogonal beams, and echoes that lie exactly along other users' beams."""
    users, echoes = draw(st.integers(1, 6)), draw(st.integers(0, 3))
    grid = Grid(draw(st.integers(1, 9)), draw(st.integers(1, 8)))
    rng = np.random.default_rng(draw(seeds))
    angles = np.degrees(np.arcsin((2 * rng.permutation(8)[:users] - 7) / 8))

    def path(size, beam):
        gain = size * np.exp(2j * np.pi * rng.random())
        return ChannelPath(gain, int(rng.integers(12)), int(rng.integers(-9, 10)), angles[beam])

    paths = [
        [
            path(rng.uniform(0.1, 0.9), (user + rng.integers(1, users)) % users)
            for _ in range(echoes * (users > 1))
        ]
        + [path(1, user)]
        for user in range(users)
    ]
    return grid, paths, echoes + draw(st.integers(0, 20)), rng


@pytest.mark.parametrize("precoder", ["thp", "thp-lean", "thp-closed", "thp-full", "zf"])
@given(crosstalk_only(), st.sampled_from([("qpsk", 2), ("16qam", 4), ("256qam", 16)]))
def test_recovery_is_exact_when_the_terms_are_all_there_is(precoder, case, modulation):
    grid, paths, terms, rng = case
    link = Downlink(grid, 8, paths, precoder, terms, modulation[0])
    assume(not (link.solve_report and link.solve_report.regularised))
    symbols = reference.random_qam(rng, modulation[1], (2, len(paths), *grid.shape))
    before = symbols.copy()
    assert reference.worst_error(link, paths, symbols) < 1e-9
    np.testing.assert_array_equal(symbols, before)
    assert link.data_cells.all() or precoder in ("thp", "thp-lean")


@pytest.mark.parametrize("precoder", ["thp", "thp-lean", "thp-closed", "thp-full", "zf"])
@given(crosstalk_only())
def test_later_frames_meet_the_channel_as_it_has_turned(precoder, case):
    grid, paths, terms, rng = case
    link, starts = Downlink(grid, 8, paths, precoder, terms), rng.integers(0, 10**6, 3)
    assume(not (link.solve_report and link.solve_report.regularised))
    symbols = reference.random_qam(rng, 2, (3, len(paths), *grid.shape))
    z = link.transmit(symbols, starts)
    for (frame, start), (user, own) in itertools.product(enumerate(starts), enumerate(paths)):
        heard = reference.over_the_air(own, z[frame : frame + 1], start)
        heard *= np.exp(-2j * np.pi * own[-1].doppler * start / grid.cells)  # a node tracks this
        assert (
            np.abs(link.receive(user, heard)[0] - symbols[frame, user])[link.data_cells[user]].max(
                initial=0
            )
            < 1e-6
        )


def algorithm_1(grid, paths, antennas, terms, symbols):
    """The paper's listing line by line, with its signs corrected."""
    (n, m), users, width = grid.shape, range(len(paths)), 2 * np.sqrt(2)

    def g(i, j, p, row=0, column=0):
        path, beam = paths[i][p], reference.array_response(paths[j][0].angle_deg, antennas).conj()
        value = path.gain * reference.array_response(path.angle_deg, antennas) @ beam
        value *= np.exp(2j * np.pi * path.doppler * (column - path.delay) / (m * n))
        return value * (
            np.exp(-2j * np.pi * (row - path.doppler) / n) if column < path.delay else 1
        )

    every = [(i, j, p) for i in users for j in users for p in range(1, len(paths[i])) if i != j]
    every.sort(key=lambda term: -abs(g(*term)))
    x, done, known = np.zeros_like(symbols), set(), np.zeros(symbols.shape, bool)
    for column, row, i in itertools.product(range(m), range(n), users):
        while (i, row, column) not in done:
            lands = (row + int(paths[i][0].doppler)) % n, (column + int(paths[i][0].delay)) % m
            value = symbols[i, row, column]
            for _, j, p in [term for term in every if term[0] == i][:terms]:
                source = (
                    j,
                    (lands[0] - int(paths[i][p].doppler)) % n,
                    (lands[1] - int(paths[i][p].delay)) % m,
                )
                known[source] |= source not in done
                done.add(source)
                value -= g(i, j, p, *lands) / g(i, i, 0, *lands) * x[source]
            x[i, row, column] = value - width * np.round(value / width)
            done.add((i, row, column))
            i, _, p = next(term for term in every if term[1] == i)
            row = (row + int(paths[i][p].doppler - paths[i][0].doppler)) % n
            column = (column + int(paths[i][p].delay - paths[i][0].delay)) % m
    return x, known


@pytest.mark.parametrize(("users", "terms", "seed"), [(2, 1, 0), (3, 1, 1), (3, 2, 2), (4, 3, 3)])
def test_thp_is_the_papers_algorithm(users, terms, seed):
    rng, grid = np.random.default_rng(seed), Grid(12, 16)
    paths = ChannelModel().draw(rng, users, 16)
    symbols = reference.random_qam(rng, 2, (1, users, 16, 12))
    x, known = algorithm_1(grid, paths, 16, terms, symbols[0])
    link = Downlink(grid, 16, paths, "thp", terms)
    np.testing.assert_array_equal(link.data_cells, ~known)
    np.testing.assert_allclose(
        link.transmit(symbols), Downlink(grid, 16, paths, "none").transmit(x[None]), atol=1e-10
    )


def cycles(sources, without):
    """The number of strongly connected parts that hold a cycle."""
    cell, slot = np.nonzero((sources >= 0) & ~without[:, None] & ~without[sources])
    graph = scipy.sparse.coo_array(
        (np.ones(len(cell)), (cell, sources[cell, slot])), shape=(len(sources),) * 2
    )
    return int((np.bincount(connected_components(graph, connection="strong")[1]) > 1).sum())


@given(st.integers(2, 60), st.integers(1, 4), seeds)
def test_the_lean_set_breaks_every_cycle_and_has_nothing_to_spare(size, width, seed):
    rng = np.random.default_rng(seed)
    sources = ((np.arange(size)[:, None] + rng.integers(1, size, (size, width))) % size).astype(
        np.int32
    )
    sources[rng.random(sources.shape) < 0.1] = -1
    picked = feedback_set(sources)
    assert cycles(sources, picked) == 0
    assert all(
        cycles(sources, picked & (np.arange(size) != cell)) for cell in np.flatnonzero(picked)
    )
    if width == 1:  # the cycles are disjoint, so no smaller set exists
        assert picked.sum() == cycles(sources, np.zeros(size, bool))


@pytest.mark.parametrize("precoder", ["thp", "thp-lean", "thp-closed", "thp-full"])
def test_a_large_grid_works_in_single_precision(precoder):
    symbols = reference.random_qam(np.random.default_rng(0), 2, (3, 2, 32, 512)).astype(
        np.complex64
    )
    link = Downlink(Grid(512, 32), 2, reference.DEMO_PATHS, precoder)
    assert link.transmit(symbols).dtype == np.complex64
    assert reference.worst_error(link, reference.DEMO_PATHS, symbols) < 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Downlink(Grid(), 1, reference.DEMO_PATHS), "1 to 1 users, not 2"),
        (lambda: Downlink(Grid(), 2, [[]]), "user 0 has no path"),
        (lambda: Downlink(Grid(), 2, [[ChannelPath(1), ChannelPath(-1)]]), "cancel each other"),
        (lambda: Downlink(Grid(), 2, reference.DEMO_PATHS, "tph"), "unknown precoder"),
        (
            lambda: Downlink(Grid(), 2, reference.DEMO_PATHS).transmit(np.ones((1, 2, 32, 16))),
            r"\(frames, 2, 16, 32\)",
        ),
        (
            lambda: Downlink(Grid(), 2, reference.DEMO_PATHS).transmit(
                np.ones((3, 2, 16, 32)), [0]
            ),
            r"starts must have shape \(3,\)",
        ),
        (lambda: ChannelPath(delay=float("nan")), "finite"),
        (lambda: Grid(0, 4), "positive"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
