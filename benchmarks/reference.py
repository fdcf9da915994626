"""One user's whole link, against the whatshow-phy-mod-otfs package."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from whatshow_phy_mod_otfs import OTFS

from benchmarks.figures import Figure
from benchmarks.precoding import size_of, symbols_for
from benchmarks.timing import Timer
from hil.numeric import Complex, complex_noise
from testbed import ChannelPath, Grid
from testbed.phy.channel import Multipath
from testbed.phy.waveform import demodulate, modulate

GAINS, DELAYS, DOPPLERS = [0.8, 0.5j, -0.3], [0, 2, 5], [1, -3, 6]

_NOISE = 0.01
_AGREEMENT = 1e-5  # single precision


def theirs(symbols: Complex, noise_power: float) -> Complex:
    """One frame (N, M)."""
    link = OTFS()
    link.modulate(symbols)
    link.setChannel(GAINS, DELAYS, DOPPLERS)
    link.passChannel(noise_power)
    return np.asarray(link.demodulate()).reshape(symbols.shape)


def ours(symbols: Complex, noise_power: float) -> Complex:
    """Frames (frames, 1, N, M) over a channel that is set up afresh."""
    grid = Grid(*symbols.shape[:1:-1])
    paths = [ChannelPath(*path) for path in zip(GAINS, DELAYS, DOPPLERS, strict=True)]
    heard = Multipath.of(paths, 1, grid.cells, 0.5).propagate(modulate(symbols))
    heard += complex_noise(np.random.default_rng(0), heard.shape, noise_power)
    return demodulate(heard, grid)


def against_whatshow(timer: Timer) -> Iterator[Figure]:
    for grid, frames in ((Grid(32, 16), 64), (Grid(512, 32), 4)):
        symbols = symbols_for(grid, frames, users=1)
        difference = float(np.abs(ours(symbols, 0)[0] - theirs(symbols[0, 0], 0)).max())
        if not difference < _AGREEMENT:
            raise SystemExit(f"the two links differ by {difference} with no noise")
        whole_batch = partial(ours, symbols, _NOISE)
        timing = timer.compare(partial(theirs, symbols[0, 0], _NOISE), whole_batch)
        yield Figure(
            f"whatshow / ours, a frame, {size_of(grid)}",
            timing.ratio * frames,
            at_least=5,
            note=f"outputs agree to 1e{math.ceil(math.log10(difference))}",
        )
