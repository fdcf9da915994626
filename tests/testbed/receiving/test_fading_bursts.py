"""Finding a burst whose channel fades while its preamble goes by."""

import numpy as np
import pytest

import testbed
from hil.dsp.pulse import LO_OFFSET
from hil.dsp.shaping import shape
from hil.numeric import complex_noise, from_db, turn
from testbed.nodes.decode import to_baseband
from testbed.nodes.messages import Air
from testbed.phy.burst import BurstFormat
from testbed.phy.channel import Multipath
from testbed.phy.faint import find_due_burst

CHIP_RATE, CARRIER = 400e3, 2.4e9
LAYOUT = BurstFormat(testbed.Grid(64, 16), users=2, frames=1, prefix=16, lean=True)


def heard(seed, profile, snr_db=15, number=77, **keys):
    """Two periods of a burst. Only slot 0 is sent, at the power of the data."""
    rng, span = np.random.default_rng(seed), testbed.Grid(LAYOUT.length, 3)
    frames = complex_noise(rng, (1, 1, LAYOUT.grid.cells))
    burst = LAYOUT.fill(LAYOUT.known(number)[:1] / LAYOUT.pilot_boost, frames)
    [paths] = testbed.channel_profile(profile, span, CHIP_RATE, CARRIER, **keys).draw(rng, 1, 1)
    chips = Multipath.of(paths, 1, span.cells, 0.5).propagate(np.tile(burst, 3)[None])
    samples = shape(chips, 4)[0, rng.integers(3 * LAYOUT.length) :][: int(8.6 * LAYOUT.length)]
    samples = samples * turn(rng.uniform(-0.03, 0.03) * np.arange(len(samples)))
    samples += complex_noise(rng, samples.shape, 4 * from_db(-snr_db))
    air = Air(CARRIER, CHIP_RATE, 50e-6 * CARRIER)
    lo_hz = CARRIER - LO_OFFSET * CHIP_RATE
    return to_baseband(samples.astype(np.complex64), 4 * CHIP_RATE, lo_hz, air)


def found(baseband, number=77, slot=0):
    lock = find_due_burst(baseband, LAYOUT.preamble, [slot], LAYOUT.length, number)
    return lock is not None and lock.number == number


@pytest.mark.parametrize(
    ("profile", "speed", "seed"),
    [("eva", 500, 177), ("eva", 500, 216), ("epa", 300, 5), ("etu", 500, 229)],
)
def test_a_head_in_a_fade_is_found_and_is_nobody_elses(profile, speed, seed):
    """In each, the sync word or a word of the number is far weaker than the rest."""
    baseband = heard(seed, profile, speed=speed)
    assert found(baseband)
    assert not found(baseband, number=78)
    assert not found(baseband, slot=1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("profile", "keys"),
    [
        ("epa", {"speed": 3}),
        ("epa", {"speed": 300}),
        ("eva", {"speed": 500}),
        ("eva", {"speed": 1000}),
        ("etu", {"speed": 500}),
        ("tdl-c", {"speed": 800, "delay_spread": "3 us"}),
    ],
)
def test_under_one_burst_in_a_hundred_is_lost_at_15_db(profile, keys):
    lost = sum(not found(heard(seed, profile, **keys)) for seed in range(1000, 1500))
    print(f"{profile} {keys}: {lost} of 500 lost")
    assert lost < 5
