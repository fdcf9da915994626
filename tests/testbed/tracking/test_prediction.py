"""The predictor, on sums of rays whose future is known exactly."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import j0

from hil.numeric import complex_noise, from_db, to_db, turn
from testbed.tracking.prediction import MEMORY, Predictor
from testbed.tracking.reception import Measurement

HORIZON, ANTENNAS, RAYS = 6.5, 4, 30
WALKING = 0.033  # cycles a burst: 3 km/h at 2.4 GHz
TAP_NOISE = from_db(-35)


class Rays:
    """Each lag has rays of its own. From burst `change` on, their Dopplers are `then`."""

    def __init__(self, seed, width=WALKING, powers=(1.0,), change=np.inf, then=None):
        rng, shape = np.random.default_rng(seed), (len(powers), RAYS)
        self.gains = complex_noise(rng, (*shape, ANTENNAS)) * np.sqrt(powers)[:, None, None]
        self.before = width * np.cos(rng.uniform(0, 2 * np.pi, shape))
        self.after = (width if then is None else then) * np.cos(rng.uniform(0, 2 * np.pi, shape))
        self.change, self.seed = change, seed

    def at(self, time):
        cycles = self.before * min(time, self.change) + self.after * max(time - self.change, 0)
        return np.einsum("lr,lra->la", turn(cycles), self.gains) / np.sqrt(RAYS)


def forecasts(rays, bursts, phases=None, scale=1.0, unheard=()):
    predictor, rng, found = Predictor(HORIZON), np.random.default_rng(rays.seed), []
    for n in range(bursts):
        taps = rays.at(n) + complex_noise(rng, rays.at(n).shape, TAP_NOISE)
        taps *= scale * (1 if phases is None else turn(phases[n]))
        report = Measurement(taps, scale**2, scale**2 * TAP_NOISE)
        predictor.learn(None if n in unheard else report)
        found.append(predictor.forecast())
    return found


def error(guess, truth):
    """The power that is wrong, for an average antenna, at the best common phase."""
    apart = np.vdot(guess, guess) + np.vdot(truth, truth) - 2 * abs(np.vdot(guess, truth))
    return apart.real / ANTENNAS


def error_db(rays, found, first):
    each = [error(own.taps, rays.at(n + HORIZON)) for n, own in enumerate(found) if n >= first]
    return to_db(np.mean(each))


def wiener_db(width):
    """The textbook's error, for a filter that is told the spectrum and every report's phase."""
    ago = np.arange(MEMORY)
    covariance = j0(2 * np.pi * width * (ago - ago[:, None])) + TAP_NOISE * np.eye(MEMORY)
    wanted = j0(2 * np.pi * width * (ago + HORIZON))
    return to_db(1 - wanted @ np.linalg.solve(covariance, wanted))


@pytest.mark.parametrize("width", [WALKING / 3, WALKING])
def test_it_comes_near_the_filter_that_is_told_everything_and_knows_its_error(width):
    true, expected = [], []
    for seed in range(3):
        found = forecasts(rays := Rays(seed, width), 160)
        true.append(from_db(error_db(rays, found, 70)))
        expected.append(np.mean([own.error for own in found[70:]]))
    assert -2 < to_db(np.mean(true)) - wiener_db(width) < 3
    assert to_db(np.mean(expected)) == pytest.approx(to_db(np.mean(true)), abs=2)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(0, 1), st.floats(-0.5, 0.5), st.floats(-60, 60))
def test_a_receivers_phase_carrier_offset_and_gain_change_nothing(seed, phase, offset, gain_db):
    rays = Rays(seed)
    plain = forecasts(rays, 60)[-1]
    other = forecasts(rays, 60, phase + offset * np.arange(60), 10 ** (gain_db / 20))[-1]
    assert error(other.taps, plain.taps) < 0.1 * plain.error
    assert other.error == pytest.approx(plain.error, rel=0.2)


@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_even_a_new_phase_in_every_burst_costs_little(seed):
    rays, phases = Rays(seed), np.random.default_rng(seed).random(140)
    steady_db = error_db(rays, forecasts(rays, 140), 70)
    assert error_db(rays, forecasts(rays, 140, phases), 70) < min(steady_db + 5, -9)


def test_every_lag_of_a_selective_channel_is_foreseen():
    rays = Rays(0, powers=(0.05, 0.6, 0, 0.35))
    found = forecasts(rays, 130)
    assert error_db(rays, found, 70) < wiener_db(WALKING) + 4
    assert not found[-1].taps[2].any()


@pytest.mark.parametrize(("then", "after_db"), [(WALKING, -10), (0, -22)], ids=["turn", "stop"])
def test_it_recovers_within_a_fifth_of_a_second(then, after_db):
    rays = Rays(1, change=80, then=then)
    found = forecasts(rays, 150)
    assert error_db(rays, found[:84], 78) > -8
    assert error_db(rays, found, 120) < after_db


def test_a_channel_that_cannot_be_foreseen_is_not_claimed_to_be():
    last = forecasts(Rays(0, width=0.33), 100)[-1]
    assert last.error > 0.6 * last.power


def test_a_short_gap_is_bridged_and_a_long_one_starts_it_afresh():
    rays = Rays(2)
    assert error_db(rays, forecasts(rays, 100, unheard=(70, 71)), 80) < -10
    found = forecasts(rays, 75, unheard=range(60, 70))
    assert [own is None for own in found[66:]] == [True] * 7 + [False] * 2
