"""A channel of hundreds of rays, against the same clusters with one ray each."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.figures import Figure
from benchmarks.precoding import ANTENNAS, USERS, symbols_for
from benchmarks.timing import Timer
from hil.numeric import Complex
from testbed import Downlink, Grid
from testbed.channels.profiles import ProfileModel

# 300 ns, and 120 km/h at 2.4 GHz, in the bins of the default grid at 625 kHz.
_DELAY_SPREAD, _MAX_DOPPLER = 0.1875, 0.219


def _link(precoder: str, rays: int) -> Downlink:
    model = ProfileModel("cdl-c", _DELAY_SPREAD, _MAX_DOPPLER, rays=rays)
    paths = model.draw(np.random.default_rng(0), USERS, ANTENNAS)
    return Downlink(Grid(), ANTENNAS, paths, precoder, 1, "16qam", snr_db=20, sync="exact")


def _one_frame(link: Downlink, symbols: Complex) -> list[Complex]:
    chips = link.transmit(symbols)
    return [link.propagate(user, chips) for user in range(USERS)]


def against_clusters(timer: Timer) -> Iterator[Figure]:
    timer, symbols = Timer(timer.threads, timer.budget_s / 4), symbols_for(Grid(), 1)
    for precoder in ("rzf", "thp-mmse"):
        jobs = [partial(_one_frame, _link(precoder, rays), symbols) for rays in (20, 1)]
        timing, began = timer.compare(*jobs), time.process_time()
        _one_frame(_link(precoder, 20), symbols)
        yield Figure(
            f"CDL-C's 480 rays / its 24 clusters, a frame, `{precoder}`",
            timing.ratio,
            at_most=3,
            note=f"{1e3 * timing.seconds:.1f} ms; "
            f"{1e3 * (time.process_time() - began):.0f} ms with a new channel",
        )
