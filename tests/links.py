"""Single links for the receivers' tests: as campaigns, and with no lab round them."""

from dataclasses import replace

import numpy as np

from hil.numeric import complex_noise, from_db, to_db
from testbed import ChannelPath
from testbed.channels.profiles import ProfileModel
from testbed.phy.channel import Multipath
from testbed.phy.qam import Qam
from testbed.receiving.base import Observation
from testbed.receiving.taps import Taps

QPSK = Qam.named("qpsk")
GAINS = np.array([0.6, 0.5j, -0.4 + 0.3j, 0.3 - 0.2j]) / np.sqrt(0.99)
DOPPLERS = 0.3, -1.7, 2.4, -0.8

_ALONE = {"antennas": 1, "users": 1, "precoder": "none", "detector": "ep"}
_PATHS = [
    {"gain_db": to_db(abs(g) ** 2), "phase_deg": np.angle(g, deg=True), "delay": d, "doppler": k}
    for d, (g, k) in enumerate(zip(GAINS, DOPPLERS, strict=True))
]
FOUR_PATHS = _ALONE | {"channel": {"users": [_PATHS]}}
EVA = _ALONE | {
    "frame": {"delay_bins": 64, "subcarrier_spacing": "15 kHz"},
    "channel": {"profile": "eva", "speed": 500 * 4 / 2.4},  # the Doppler of 500 km/h at 4 GHz
}


def four_paths(grid, dopplers=DOPPLERS):
    paths = [ChannelPath(*path) for path in zip(GAINS, range(4), dopplers, strict=True)]
    return Multipath.of(paths, 1, grid.cells, 0.5)


def eva(grid, rng, speed_kmh=500, rays=20, whole_delays=False):
    """At 4 GHz and 960 kHz."""
    doppler = speed_kmh / 3.6 / 3e8 * 4e9 * grid.cells / 960e3
    [paths] = ProfileModel("eva", 357e-9 * 960e3, doppler, rays=rays).draw(rng, 1, 1)
    if whole_delays:
        paths = [replace(path, delay=round(path.delay)) for path in paths]
    return Multipath.of(paths, 1, grid.cells, 0.5)


def observe(framing, paths, snr_db, frames, rng, qam=QPSK, user=0):
    """What is heard, with the true channel; and the labels of the data cells."""
    labels = qam.random_labels(rng, (frames, user + 1, *framing.grid.shape))
    sent = framing.modulate(framing.with_pilots(qam.modulate(labels))[:, user])
    heard = paths.propagate(sent[:, None]) + complex_noise(rng, sent.shape, from_db(-snr_db))
    taps = Taps.of(paths, np.zeros(frames, dtype=int))
    seen = Observation(heard, taps, from_db(-snr_db), framing, qam)
    return seen, labels[:, user, :, : framing.columns]


def bit_error_rate(symbols, labels, qam=QPSK):
    decided = qam.decide(symbols[..., : labels.shape[-1]])
    return np.bitwise_count(decided ^ labels).mean() / qam.bits
