"""The sounder against channels whose truth is known."""

import numpy as np
import pytest

from hil.dsp.pulse import LO_OFFSET
from hil.numeric import complex_noise, from_db, mean_power, to_db
from testbed.channels.imperfect import sound_ideally
from testbed.channels.injection import injected_signal
from testbed.channels.profiles import ProfileModel
from testbed.phy import path_fit
from testbed.phy.acquisition import Baseband
from testbed.phy.channel import ChannelPath, Multipath
from testbed.phy.path_shapes import BlockModel
from testbed.phy.random_channel import ChannelModel
from testbed.phy.sounding import SoundingFormat, estimate_channel, estimate_from_blocks, heard_power

LAYOUT = SoundingFormat.suited(4, 16, 512, 625e3, repeated=True)
TWENTY = ChannelModel(20, min_separation_deg=1, fractional_delay=True, fractional_doppler=True)


def cdl_c(kilometres_an_hour):
    return ProfileModel("cdl-c", 0.19, kilometres_an_hour / 549)


def sounded(model, seed=1):
    rng = np.random.default_rng(seed)
    truth = Multipath.of(model.draw(rng, 1, 4)[0], 4, 512, 0.5)
    return truth, sound_ideally(truth, LAYOUT, from_db(20), rng)


def error_db(truth, found, milliseconds):
    """Of the prediction for this long after the sounding, but for one common factor."""
    chips, start = (
        complex_noise(np.random.default_rng(0), (4, 4, 512)),
        LAYOUT.length + 625 * milliseconds,
    )
    actual = truth.aligned(found.delay, 512 * found.doppler).later(start).propagate(chips)
    predicted = found.as_multipath(512).later(start).propagate(chips)
    match = abs(np.mean(actual * predicted.conj())) ** 2
    return to_db(1 - match / mean_power(actual) / mean_power(predicted))


@pytest.mark.parametrize("seed", range(3))
def test_twenty_moving_paths_are_predicted(seed):
    truth, found = sounded(TWENTY, seed)
    assert error_db(truth, found, 1) < -30
    assert error_db(truth, found, 300) < -25
    assert found.unexplained + found.drift < 2e-3


def test_hundreds_of_still_rays_stay_still():
    truth, found = sounded(cdl_c(0))
    assert len(found.paths) < 10
    assert error_db(truth, found, 1000) < -33


def test_a_fade_is_predicted_for_a_while_and_owned_up_to():
    truth, found = sounded(cdl_c(3))
    soon, late = (found.expected_error(LAYOUT, LAYOUT.length + 625 * ms) for ms in (1, 300))
    assert error_db(truth, found, 1) < -22
    assert soon < 0.01 < 0.1 < late
    assert found.drift > 0.05 > 1e-3 > found.unexplained


@pytest.mark.parametrize(("profile", "most_db"), [("cdl-c", -12), ("cdl-d", -15)])
def test_a_walker_is_foreseen_for_20_ms_with_about_the_error_that_is_expected(profile, most_db):
    soundings = [sounded(ProfileModel(profile, 0.06, 3 / 549), seed) for seed in range(5)]
    true_db = to_db(np.mean([from_db(error_db(*pair, 20)) for pair in soundings]))
    expected = [found.expected_error(LAYOUT, LAYOUT.length + 625 * 20) for _, found in soundings]
    assert true_db < most_db
    assert to_db(np.mean(expected)) == pytest.approx(true_db, abs=4)  # few, and erratic


def test_what_the_paths_leave_out_is_reported(monkeypatch):
    monkeypatch.setattr(path_fit, "MAX_PATHS", 5)
    truth, found = sounded(TWENTY)
    powers = np.abs(truth.gains[:, 0]) ** 2
    assert found.unexplained == pytest.approx(powers[5:].sum() / powers.sum(), rel=0.15)


def test_a_sounding_is_found_among_many_faint_paths_and_not_taken_for_the_next():
    """The number of a third of these cannot be read."""
    layout, found, mistaken = SoundingFormat.suited(8, 16, 512, 625e3, repeated=False), 0, 0
    for number in range(20):
        rng = np.random.default_rng(number)
        paths = Multipath.of(TWENTY.draw(rng, 1, 8)[0], 8, 512, 0.5)
        [signal] = injected_signal(layout.chips(number), paths, 1, rng, oversampling=4)
        samples = np.pad(signal, 2000)
        baseband = Baseband(samples, 2.5e6, 2.4e9 - LO_OFFSET * 625e3, 2.4e9, 625e3, 120e3)
        found += estimate_channel(baseband, layout, number) is not None
        mistaken += estimate_channel(baseband, layout, number + 1) is not None
    assert found >= 18
    assert mistaken == 0


def test_noise_alone_holds_no_paths():
    noise = complex_noise(np.random.default_rng(0), (3, LAYOUT.block))
    assert estimate_from_blocks(noise, LAYOUT, 1) is None
    assert estimate_from_blocks(0 * noise, LAYOUT, 0) is None


def test_phase_noise_is_not_taken_for_paths():
    rng, shape = np.random.default_rng(2), (3, LAYOUT.block)
    paths = Multipath.of([ChannelPath(1, 0.3, 0, 20), ChannelPath(0.5, 3, 0, -40)], 4, 512, 0.5)
    wander = np.exp(1j * np.cumsum(rng.normal(0, 2e-3, shape), axis=1))
    blocks = paths.propagate(LAYOUT.sequences[None]) * wander + complex_noise(rng, shape, 1e-4)
    assert len(estimate_from_blocks(blocks, LAYOUT, 1e-4).paths) == 2


def test_the_mean_overlaps_are_near_the_exact_ones():
    model, gains = BlockModel(LAYOUT.sequences), np.eye(4)[[0, 0]]
    shifts, step = np.array([[0.2, 0.9], [3.0, 3.4]]), 1e-2

    def arrivals(change):
        return model.arrivals(model.shapes(*(shifts + np.array(change)[:, None])), gains)

    slopes = [(arrivals(step * way) - arrivals(-step * way)) / (2 * step) for way in np.eye(2)]
    shapes = np.concatenate([arrivals([0, 0]), *slopes])
    exact = shapes.conj() @ shapes.T * 4 / LAYOUT.block
    np.testing.assert_allclose(model.overlaps(*shifts), exact, atol=0.15)


def test_close_paths_add_as_amplitudes_until_they_turn_apart():
    paths = Multipath(np.array([[1], [-0.5]]), np.array([0, 1e-4]), np.array([0, 1e-4]), 512)
    assert heard_power(paths, 512) == pytest.approx(0.25, rel=1e-3)
    assert heard_power(paths, 512 * 10**4) == pytest.approx(1.25, rel=1e-3)
