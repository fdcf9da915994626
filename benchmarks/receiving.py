"""The detectors: against an FFT, one another and another MP; as grids grow; and in a stream."""

import cmath
import math
from collections.abc import Iterator
from functools import partial
from time import process_time
from unittest import mock

import numpy as np
import scipy.fft
from whatshow_phy_mod_otfs import OTFSDetector, OTFSResGrid

from benchmarks.figures import Figure
from benchmarks.precoding import QPSK, peak_bytes, processor_seconds, size_of
from benchmarks.timing import Timer
from hil.numeric import Complex, amplitude, complex_noise, from_db
from testbed import ChannelPath, Grid
from testbed.campaign.plan.loading import load_plan
from testbed.phy.channel import Multipath
from testbed.phy.waveform import demodulate, modulate
from testbed.receiving.base import Observation
from testbed.receiving.framing import Framing
from testbed.receiving.linear import Ep, Lmmse
from testbed.receiving.message_passing import MessagePassing
from testbed.receiving.taps import Taps
from testbed.streaming.report import StreamReport
from testbed.streaming.run import stream_point

# Four paths of like strength, at delays 0 to 3.
GAINS = [
    cmath.rect(amplitude(gain_db), math.radians(phase_deg))
    for gain_db, phase_deg in ((-4.393, 0), (-5.977, 90), (-5.977, 143.13), (-8.817, -33.69))
]
DOPPLERS, WHOLE_DOPPLERS = (0.3, -1.7, 2.4, -0.8), (0, 1, 2, 3)

_GRID, _SMALL, _LARGE = Grid(32, 16), Grid(128, 32), Grid(512, 128)
_FRAMES = 16
_STREAM_S = 4
_AT_ITS_RATE = "sweep=", "users=1", "detector=ep", "frames=8", "frame.subcarrier_spacing=6.25kHz"
_STREAMS = {
    "QPSK": ("frame.modulation=qpsk", "snr_db=12"),
    "16-QAM at rate 3/4": ("code=3/4", "snr_db=18"),
}


def _observed(
    grid: Grid, frames: int, snr_db: float = 10, dopplers: tuple[float, ...] = DOPPLERS
) -> Observation:
    rng, noise_power = np.random.default_rng(0), from_db(-snr_db)
    paths = [ChannelPath(*path) for path in zip(GAINS, range(4), dopplers, strict=True)]
    taps = Taps.of(Multipath.of(paths, 1, grid.cells, 0.5), np.zeros(frames, dtype=int))
    heard = taps(modulate(QPSK.modulate(QPSK.random_labels(rng, (frames, *grid.shape)))))
    heard += complex_noise(rng, heard.shape, noise_power)
    return Observation(heard, taps, noise_power, Framing(grid), QPSK)


def detectors(timer: Timer) -> Iterator[Figure]:
    """Each frame is solved afresh, as it must be when the channel moves."""
    seen = _observed(_GRID, _FRAMES)
    lmmse, ep = partial(Lmmse().detect, seen), partial(Ep().detect, seen)
    for name, job, against, limit in (
        ("`lmmse` / one FFT of its frames", lmmse, partial(scipy.fft.fft, seen.chips), 25),
        ("`ep` / `lmmse`", ep, lmmse, 10),
    ):
        timing = timer.compare(job, against)
        note = f"{timing.seconds / _FRAMES * 1e6:.0f} µs for a frame of {size_of(_GRID)}"
        yield Figure(name, timing.ratio, at_most=limit, note=note)


def growth() -> Iterator[Figure]:
    small, large = _observed(_SMALL, 8), _observed(_LARGE, 8)
    for name, detector in (("lmmse", Lmmse()), ("ep", Ep())):
        jobs = [partial(detector.detect, seen) for seen in (large, small)]
        seconds = np.min([[processor_seconds(job) for job in jobs] for _ in range(4)], axis=0)
        for what, (more, less) in (("Time", seconds), ("Memory", map(peak_bytes, jobs))):
            case = f"{what} a symbol, `{name}`, {size_of(_LARGE)} / {size_of(_SMALL)}"
            yield Figure(case, float(more / less) * _SMALL.cells / _LARGE.cells, at_most=1.5)


def node_stream() -> Iterator[Figure]:
    """The first second is left out, since the node loads its kernels in it."""
    for name, settings in _STREAMS.items():
        [point] = load_plan("waveforms", "emulated-pluto", [*_AT_ITS_RATE, *settings]).points
        reports: list[StreamReport] = []
        last = stream_point(point, _STREAM_S, lambda *_: None, reports.append)
        [before] = next(own for own in reports if own.air_s >= 1).nodes.values()
        [after] = last.nodes.values()
        yield Figure(
            f"Air time / processor time, a node with `ep`, {name}",
            (after.air_s - before.air_s) / (after.busy_s - before.busy_s),
            at_least=1,
            note=f"{after.bursts} of {last.bursts} bursts",
        )


def their_decisions(seen: Observation, frame: int) -> Complex:
    """Their package uses names that NumPy 2 and their own toolbox have since dropped."""
    with mock.patch.multiple(np, create=True, complex_=np.complex128, float_=np.float64):
        cells = OTFSResGrid(demodulate(seen.chips[frame].astype(complex), seen.framing.grid))
        cells.setPulse2Recta()
        detector = OTFSDetector(QPSK.points)
        detector.sum = lambda values: np.add.reduce(np.atleast_1d(values), axis=-1)
        detector.max = lambda values: np.maximum.reduce(np.atleast_1d(values), axis=-1)
        detector.useMPBase()
        found = detector.detect(cells, GAINS, range(4), WHOLE_DOPPLERS, seen.noise_power)
    return np.asarray(found).reshape(seen.framing.grid.shape)


def against_whatshow() -> Iterator[Figure]:
    """Its MP takes whole Dopplers only. Both detect the same frames, and stop by the same rule."""
    seen = _observed(_GRID, 3, snr_db=15, dopplers=WHOLE_DOPPLERS)
    began = process_time()
    theirs = np.stack([their_decisions(seen, frame) for frame in range(len(seen.chips))])
    their_seconds, ours = process_time() - began, partial(MessagePassing().detect, seen)
    differing = np.count_nonzero(QPSK.decide(theirs) != QPSK.decide(ours().symbols))
    yield Figure(
        "whatshow / ours, `mp`",
        their_seconds / min(processor_seconds(ours) for _ in range(3)),
        at_least=300,
        note=f"{differing} of {theirs.size} decisions differ",
    )
