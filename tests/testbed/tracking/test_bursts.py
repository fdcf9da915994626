"""A tracked burst from symbols to symbols, over channels that are applied by plain convolution."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from hil.numeric import amplitude, complex_noise, from_db, mean_power, to_db
from testbed.channels.profiles import ProfileModel
from testbed.coding.schemes import modulo_cost
from testbed.nodes.stream_gain import StreamGain
from testbed.phy.channel import Multipath
from testbed.phy.grid import Grid
from testbed.phy.qam import Qam
from testbed.tracking.air import MovingAir
from testbed.tracking.burst import TrackedFormat
from testbed.tracking.planning import Ladder, Margins, Outlook
from testbed.tracking.precoding import precode
from testbed.tracking.prediction import Forecast
from testbed.tracking.reception import equalise, measure

GRID = Grid(32, 16)
LAYOUT = TrackedFormat.suited(GRID, 4, 4, 16, 400e3, age=12_000)


def channel(rng, snr_db):
    """(users, lags, antennas), over the noise's amplitude."""
    powers = np.zeros(len(LAYOUT.lags))
    powers[7:10] = 0.02, 0.93, 0.05
    return complex_noise(rng, (4, len(powers), 4)) * np.sqrt(from_db(snr_db) * powers)[:, None]


def heard(burst, taps, rng):
    each = zip(LAYOUT.lags, taps, strict=True)
    clean = sum(gains @ np.roll(burst, lag, axis=1) for lag, gains in each)
    return clean + complex_noise(rng, clean.shape)


def outlook(taps, error=0.0, modulo=True):
    forecasts = [Forecast(own, error, np.eye(4)) for own in taps]
    return Outlook(forecasts, LAYOUT, Ladder.of(LAYOUT.cells), Margins(), modulo=modulo)


@settings(max_examples=40)
@given(st.integers(1, 8), st.floats(250e3, 1e6), st.floats(0.01, 0.1), st.integers(4, 24))
def test_the_age_is_exact_and_no_blocks_overlap(antennas, rate_hz, age_s, guard):
    age = round(age_s * rate_hz)
    try:
        layout = TrackedFormat.suited(GRID, antennas, min(antennas, 4), guard, rate_hz, age)
    except ValueError:
        assume(False)
    assert layout.lead(age) * layout.length - layout.antenna_pilot.stop - guard // 2 == age
    blocks = [(start, start + GRID.cells) for start in layout.frame_starts]
    blocks += [(start, start + layout.user_pilot) for start in layout.user_pilot_starts]
    edges = np.ravel(sorted([*blocks, (layout.antenna_pilot.start, layout.antenna_pilot.stop)]))
    assert np.diff(edges)[1::2].min() >= guard


def test_a_pilot_gives_every_tap_with_the_noise_that_it_states():
    rng = np.random.default_rng(0)
    [taps, *_] = channel(rng, 25)
    chips = heard(LAYOUT.beacon(5), taps, rng)
    found = measure(chips, LAYOUT, 5)
    assert found.heard
    assert to_db(found.noise) == pytest.approx(0, abs=1)
    assert to_db(mean_power(found.taps - taps) / found.tap_noise) == pytest.approx(0, abs=1.5)
    assert not measure(complex_noise(rng, chips.shape), LAYOUT, 5).heard


@pytest.mark.parametrize("modulo", [True, False], ids=["thp", "rzf"])
@pytest.mark.parametrize("seed", range(3))
def test_each_user_gets_the_error_that_the_plan_expects(seed, modulo):
    rng = np.random.default_rng(seed)
    taps = channel(rng, 25)
    plan = outlook(taps, modulo=modulo).plan(range(4))
    assert (plan.linear < 4) == modulo
    qams = [Qam.named("16qam")] * 4
    symbols = qams[0].modulate(qams[0].random_labels(rng, (4, LAYOUT.frames, *GRID.shape)))
    burst = precode(symbols, qams, plan.taps, plan.linear, LAYOUT, 0)
    assert 4 * mean_power(burst[:, LAYOUT.frame_starts[0] :][:, :512]) == pytest.approx(1, abs=0.1)
    for place, user in enumerate(plan.users):
        soft, _ = equalise(heard(burst, taps[user], rng), LAYOUT, 4, place, 1.0)
        wrong, expected = soft - symbols[place], plan.expected[place]
        if place >= plan.linear:
            wrong, expected = qams[0].fold(wrong), expected * modulo_cost(qams[0])
        assert to_db(mean_power(wrong) / expected) == pytest.approx(0, abs=1.5)


def test_a_full_array_pays_only_while_the_forecast_is_good():
    taps = channel(np.random.default_rng(0), 25)

    def rate(users, error_db):
        return outlook(taps, from_db(25 + error_db)).rates(np.array([users])).sum()

    assert rate([0, 1, 2, 3], -30) > 2 * rate([0], -30)
    assert rate([0], -3) > max(rate([0, 1, 2, 3], -3), 1)


def test_the_air_is_the_channel_model_run_on_from_burst_to_burst():
    rng = np.random.default_rng(0)
    paths = Multipath.of(ProfileModel("tdl-a", 0.2, 0.2).draw(rng, 1, 4)[0], 4, 512, 0.5)
    air, chips = MovingAir([paths], 512), complex_noise(rng, (4, 512))
    for start in (0, 512, 1024):
        [truth] = paths.later(start).propagate(chips[None])
        assert mean_power((air.carry(chips)[0] - truth)[16:-16]) < 1e-4 * mean_power(truth)


@settings(max_examples=40)
@example(queued=LAYOUT.antenna_pilot.start + 2, peak=1.0, seed=36)
@example(queued=LAYOUT.antenna_pilot.stop - 2, peak=0.01, seed=40)
@given(st.integers(0, 6 * LAYOUT.length), st.sampled_from([1.0, 0.01]), st.integers(0, 99))
def test_a_change_of_gain_does_not_show_in_the_pilots_wherever_it_falls(queued, peak, seed):
    """Once the gain is set, `queued` chips still come at the old one, labelled with the new."""
    rng, gains_db, change_at, powers = np.random.default_rng(seed), [30.0], np.inf, []
    gain = StreamGain(SimpleNamespace(set_receive_gain=gains_db.append), automatic=True)
    taps, earliest = channel(rng, snr_db=25)[0], 0
    for number in range(30):
        is_new = number * LAYOUT.length + np.arange(LAYOUT.length) >= change_at
        chips = heard(LAYOUT.beacon(number), taps, rng) * 10 ** (np.take(gains_db, is_new) / 20)
        gain.note(SimpleNamespace(peak=0.2 if is_new[0] else peak, gain_db=gains_db[-1]))
        if gain.follow(found := measure(chips, LAYOUT, number), sent_since=number >= earliest):
            powers.append(found.scaled(amplitude(-gain.burst_db)).powers.sum())
        if gain.steer(may_raise=True):
            change_at, earliest = (number + 1) * LAYOUT.length + queued, number + 8
    assert len(gains_db) == 2
    assert len(powers) >= 29
    assert powers == pytest.approx([np.sum(abs(taps) ** 2)] * len(powers), rel=0.1)
