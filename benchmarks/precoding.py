"""The transmitter, at 4 users, 8 antennas, 3 paths and one term."""

import statistics
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
import scipy.fft
import scipy.linalg

from benchmarks.figures import Figure
from benchmarks.timing import Job, Timer
from hil.numeric import Complex
from testbed import ChannelModel, ChannelPath, Downlink, Grid
from testbed.phy.qam import Qam
from testbed.phy.waveform import demodulate, modulate

USERS, ANTENNAS = 4, 8
QPSK = Qam.named("qpsk")

_SOLVERS = {"thp-full": 20.0, "rzf": 20.0, "thp-mmse": 40.0}
_LIMITS = {"thp": 1.5, "thp-lean": 1.5, "thp-closed": 3.0} | _SOLVERS
_SNR_DB = 20
_DRAWS = 10
_SCALING_DRAWS = 5
_SMALL, _LARGE = Grid(128, 32), Grid(512, 128)

warnings.filterwarnings("ignore", "the channel is all but singular")


@cache
def paths_for(draw: int) -> list[list[ChannelPath]]:
    return ChannelModel().draw(np.random.default_rng(draw), USERS, ANTENNAS)


def link_for(grid: Grid, precoder: str, draw: int) -> Downlink:
    """`thp-mmse` gets 16-QAM, with which it gives most users a modulo: its slower way."""
    modulation = "16qam" if precoder == "thp-mmse" else "qpsk"
    return Downlink(grid, ANTENNAS, paths_for(draw), precoder, 1, modulation, snr_db=_SNR_DB)


def size_of(grid: Grid) -> str:
    return f"{grid.delay_bins} × {grid.doppler_bins}"


def symbols_for(grid: Grid, frames: int, users: int = USERS) -> Complex:
    return QPSK.modulate(QPSK.random_labels(np.random.default_rng(0), (frames, users, *grid.shape)))


def _floor(symbols: Complex, beams: Complex) -> Complex:
    chips: Complex = scipy.fft.ifft(symbols, axis=-2, norm="ortho")
    return beams @ chips.reshape(len(symbols), USERS, -1)


def transmit(timer: Timer) -> Iterator[Figure]:
    timer = Timer(timer.threads, timer.budget_s / 12)
    for grid, frames in ((Grid(32, 16), 64), (Grid(512, 32), 4)):
        symbols = symbols_for(grid, frames)
        floor = partial(_floor, symbols, np.ones((ANTENNAS, USERS), dtype=np.complex64))
        for precoder, limit in _LIMITS.items():
            links = (link_for(grid, precoder, draw) for draw in range(_DRAWS))
            timings = [timer.compare(partial(link.transmit, symbols), floor) for link in links]
            ratios = sorted(timing.ratio for timing in timings)
            # The solvers' work depends on the channel: its spread of delays, and how poor it is.
            solves = precoder in _SOLVERS
            seconds = statistics.median(timing.seconds for timing in timings)
            yield Figure(
                f"`transmit` / floor, `{precoder}`, {size_of(grid)}, "
                + ("9 draws in 10" if solves else "worst draw"),
                ratios[-2] if solves else ratios[-1],
                at_most=limit,
                note=f"median {statistics.median(ratios):.2f}"
                + f", worst {ratios[-1]:.2f}" * solves,
                chain=f"`transmit`, `{precoder}`, {size_of(grid)}",
                msps=frames * grid.cells / seconds / 1e6,
            )


def _from_scratch(grid: Grid, precoder: str, draw: int, symbols: Complex) -> Complex:
    return link_for(grid, precoder, draw).transmit(symbols)


def _large_and_small(precoder: str, draw: int) -> list[Job]:
    grids = _LARGE, _SMALL
    return [partial(_from_scratch, grid, precoder, draw, symbols_for(grid, 4)) for grid in grids]


def _growth(what: str, precoder: str, ratio: float, at_most: float) -> Figure:
    name = f"{what} a symbol, {size_of(_LARGE)} / {size_of(_SMALL)}, `{precoder}`"
    return Figure(name, ratio * _SMALL.cells / _LARGE.cells, at_most)


def scaling() -> Iterator[Figure]:
    for precoder in _LIMITS:
        ratios = []
        for draw in range(_SCALING_DRAWS):
            large, small = _large_and_small(precoder, draw)
            # The better of two: a virtual machine is slow to give out memory for the first time.
            turns = np.array(
                [(processor_seconds(large), processor_seconds(small)) for _ in range(2)]
            ).min(axis=0)
            ratios.append(float(turns[0] / turns[1]))
        worst = max(ratios) * _SMALL.cells / _LARGE.cells
        figure = _growth("Time", precoder, statistics.median(ratios), 1.5)
        yield replace(figure, note=f"worst {worst:.2f}")


def processor_seconds(job: Job) -> float:
    began = time.process_time()
    job()
    return time.process_time() - began


def memory_growth() -> Iterator[Figure]:
    for precoder in _LIMITS:
        large, small = _large_and_small(precoder, 0)
        small()  # or the compiler's memory would count
        yield _growth("Memory", precoder, peak_bytes(large) / peak_bytes(small), 1.1)


def peak_bytes(job: Job) -> int:
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _dense_thp(channel: Complex, symbols: Complex) -> Complex:
    """The textbook's THP: H = LQᴴ, then one symbol after another."""
    unitary, upper = scipy.linalg.qr(channel.conj().T, check_finite=False)
    lower = upper.conj().T / upper.diagonal().conj()[:, None]
    precoded = symbols.copy()
    for n in range(1, len(precoded)):
        precoded[n : n + 1] = QPSK.fold(precoded[n : n + 1] - lower[n, :n] @ precoded[:n])
    return np.asarray(unitary @ precoded)


def against_dense(timer: Timer) -> Iterator[Figure]:
    grid = Grid(32, 16)
    symbols, link = symbols_for(grid, 1), link_for(grid, "none", 0)
    # The dense side is given its matrix for free.
    units = modulate(np.eye(USERS * grid.cells, dtype=np.complex64).reshape(-1, USERS, *grid.shape))
    heard = [demodulate(link.propagate_beams(user, units), grid) for user in range(USERS)]
    channel = np.stack(heard, axis=1).reshape(len(units), -1).T
    dense = partial(_dense_thp, channel, symbols.ravel())
    timing = timer.compare(dense, partial(_from_scratch, grid, "thp", 0, symbols))
    yield Figure("Dense QR / `thp`, a new channel and one frame", timing.ratio, at_least=100)
