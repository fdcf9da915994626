"""The embedded pilot, against the channel that was set."""

from dataclasses import replace

import numpy as np
import pytest
from links import QPSK, bit_error_rate, eva, four_paths, observe

from hil.numeric import complex_noise, mean_power, to_db, turn
from testbed import Grid
from testbed.receiving.base import Detection, Detector, Estimate, Estimator
from testbed.receiving.chain import WAVEFORM, Chain, UnofferedError
from testbed.receiving.estimators import Threshold, Wiener
from testbed.receiving.framing import Framing, Pilot
from testbed.receiving.linear import Ep, Lmmse
from testbed.receiving.receiver import Receiver
from testbed.receiving.survey import Survey
from testbed.receiving.taps import Taps

GRID = Grid(64, 16)
FRAMING = Framing(GRID, pilot=Pilot(5))


def error_of(estimate, seen):
    probe = complex_noise(np.random.default_rng(9), seen.chips.shape)
    return mean_power(estimate.taps(probe) - seen.taps(probe))


@pytest.mark.parametrize(("centre", "width"), [(0, 0.25), (0.3, 0.1), (-0.2, 0.5)])
def test_the_survey_finds_the_lags_their_dopplers_and_the_noise(centre, width):
    rng = np.random.default_rng(0)
    rays = turn(np.outer(centre + width * np.linspace(-0.5, 0.5, 30), np.arange(16)))
    responses = complex_noise(rng, (12, 7, 16), 0.01)
    responses[:, [2, 5]] += complex_noise(rng, (12, 2, 30), 1 / 30) @ rays
    survey = Survey.of(responses)
    assert np.flatnonzero(survey.occupied).tolist() == [2, 5]
    assert survey.centres[[2, 5]] == pytest.approx(centre, abs=0.03)
    assert survey.widths[[2, 5]] == pytest.approx(width, rel=0.3)
    assert survey.noises == pytest.approx(0.01, rel=0.3)


@pytest.mark.parametrize("speed_kmh", [0, 120, 500, 1000])
@pytest.mark.parametrize("snr_db", [5, 20])
def test_wiener_errs_less_than_the_noise_and_knows_by_how_much(speed_kmh, snr_db):
    rng = np.random.default_rng(speed_kmh)
    paths = eva(GRID, rng, speed_kmh).aligned(1, 1.7)  # as a node's lock might leave it
    seen, _ = observe(FRAMING, paths, snr_db, 8, rng)
    estimate = Wiener().estimate(seen.chips, FRAMING, 0)
    error = error_of(estimate, seen)
    assert error < (0.8 if speed_kmh > 120 else 0.35) * seen.noise_power
    assert estimate.noise_power == pytest.approx(seen.noise_power + error, rel=0.3)


def test_threshold_is_right_on_whole_dopplers_and_has_a_floor_between_them():
    errors_db = []
    for dopplers in ((0, 1, -2, 3), (0.3, -1.7, 2.4, -0.8)):
        seen, _ = observe(FRAMING, four_paths(GRID, dopplers), 30, 4, np.random.default_rng(0))
        estimates = (kind().estimate(seen.chips, FRAMING, 0) for kind in (Threshold, Wiener))
        errors_db.append([to_db(error_of(estimate, seen)) for estimate in estimates])
    [[whole, _], [fractional, wiener]] = errors_db
    assert max(whole, wiener) < -40 < -20 < fractional


@pytest.mark.parametrize("waveform", WAVEFORM.built_in.values())
@pytest.mark.parametrize("grid", [GRID, Grid(27, 4), Grid(24, 128)])
def test_one_pilot_serves_every_waveform(waveform, grid):
    framing = replace(FRAMING, grid=grid, waveform=waveform())
    dopplers = np.array([0.02, -0.1, 0.15, -0.05]) * grid.doppler_bins
    seen, labels = observe(framing, four_paths(grid, dopplers), 45, 4, np.random.default_rng(0))
    received = Receiver(framing, Ep(), Wiener()).receive(seen.chips * 300, QPSK)
    assert bit_error_rate(received.symbols, labels) < 2e-3


def test_another_users_pilot_is_counted_as_noise_and_not_as_channel():
    rng = np.random.default_rng(0)
    seen, _ = observe(FRAMING, four_paths(GRID), 30, 8, rng)
    other, _ = observe(FRAMING, four_paths(GRID), 300, 8, rng, user=1)
    estimate = Wiener().estimate(seen.chips + 0.3 * other.chips, FRAMING, 0)
    assert error_of(estimate, seen) < 0.09 / 4
    assert estimate.noise_power == pytest.approx(0.09, rel=0.5)


@pytest.mark.parametrize("estimator", [Wiener, Threshold])
@pytest.mark.parametrize("power", [0, 1])
def test_a_burst_with_no_signal_is_received_as_guesses(estimator, power):
    chips = complex_noise(np.random.default_rng(0), (2, GRID.cells)) * power
    received = Receiver(FRAMING, Ep(), estimator()).receive(chips, QPSK)
    assert np.isfinite(received.symbols).all()
    assert not power or received.variances.min() >= 1


def test_a_plug_ins_wrong_answer_is_named():
    class Short(Estimator):
        def estimate(self, chips, framing, user):
            return Estimate(Taps(np.ones((1, 1, 5))), 1)

    class Lost(Detector):
        def detect(self, seen):
            return Detection(Lmmse().detect(seen).symbols * np.nan, 1)

    seen, _ = observe(FRAMING, four_paths(GRID), 20, 2, np.random.default_rng(0))
    with pytest.raises(ValueError, match=r"Short.estimate .* \(1, 1, 5\), not \(2, lags, 1024\)"):
        Receiver(FRAMING, Lmmse(), Short()).receive(seen.chips, QPSK)
    with pytest.raises(ValueError, match=r"Lost.detect returned values that are not finite"):
        Receiver(FRAMING, Lost(), Wiener()).receive(seen.chips, QPSK)


def test_a_name_in_a_message_is_never_loaded(tmp_path):
    (file := tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with pytest.raises(UnofferedError):
        Chain(detector=f"{file}:Own").receiver(GRID)
    assert not (tmp_path / "ran").exists()
