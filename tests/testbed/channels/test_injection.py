"""What goes down the cable, against the sum of delayed pulses that an antenna would pick up."""

import numpy as np
import pytest

from hil.dsp.pulse import LO_OFFSET, root_raised_cosine
from hil.numeric import complex_noise, mean_power, to_db, turn
from testbed.channels.injection import injected_signal
from testbed.phy.channel import Multipath


@pytest.mark.parametrize("count", [3, 30])
def test_paths_delay_and_turn_the_shaped_signal(count):
    rng = np.random.default_rng(count)
    chips = np.pad(complex_noise(rng, (2, 128)), ((0, 0), (64, 64)))
    gains = complex_noise(rng, (count, 2)).astype(complex)
    paths = Multipath(gains, rng.uniform(0, 5, count), rng.uniform(-8, 8, count), 512)
    times, expected = np.arange(4 * 256) / 4, 0
    for own, delay, doppler in zip(gains, paths.delays, paths.dopplers, strict=True):
        pulses = root_raised_cosine(times[:, None] - delay - np.arange(256))
        expected += pulses @ (own @ chips) * turn(doppler * (times - delay) / 512)
    [signal] = injected_signal(chips, paths, 0, rng, oversampling=4)
    error = signal - expected * turn(LO_OFFSET * times)
    assert to_db(mean_power(error) / mean_power(expected)) < -50


@pytest.mark.parametrize("doppler", [0, 1 / 16])
def test_the_noise_has_its_power_behind_a_matched_filter_at_any_doppler(doppler):
    paths = Multipath(np.ones((1, 1)), np.zeros(1), np.zeros(1), 512)
    [noise] = injected_signal(np.zeros((1, 16384)), paths, 0.3, np.random.default_rng(0), 4)
    centred = noise * turn(-(LO_OFFSET + doppler) * np.arange(len(noise)) / 4)
    filtered = np.convolve(centred, root_raised_cosine(np.arange(-64, 65) / 4) / 4, "valid")
    assert mean_power(filtered) == pytest.approx(0.3, rel=0.03)
