"""Calibration among echoes, against the emulator's true errors."""

import re

import numpy as np
import pytest
from support import cli, emulated_rig, sets

from calibration.measure import survey
from calibration.record import load_calibrations
from calibration.staleness import drift_deg
from calibration.verify import verdict_on, verify
from testbed.campaign.plan.library import load_lab
from testbed.campaign.radio.array_tasks import calibrate_lab, moved_probe

LAB = "emulated-pluto-array"
ECHO = "emulation.reflections=[{gain_db: -20, delay_s: 20 ns, angle_deg: -35}]"
ALONE = "calibration.second_probe=", "calibration.probes=[]"
SEEDS = [2, pytest.param(50, marks=pytest.mark.long)]


def one_echo(rng):
    echo = f"delay_s: {rng.uniform(5, 50):.2f} ns, angle_deg: {rng.uniform(-90, 90):.2f}"
    return f"emulation.reflections=[{{gain_db: -20, {echo}}}]"


def walls(rng):
    sizes = {"left": (2.5, 5), "right": (2.5, 5), "behind": (0.5, 3), "ahead": (3.5, 7)}
    sizes |= {"floor": (0.8, 1.5), "ceiling": (1.2, 2.2)}
    box = ", ".join(f"{side}_m: {rng.uniform(*limits):.3f}" for side, limits in sizes.items())
    return f"emulation.walls={{echoes_db: -12, {box}}}"


def against_truth(elements, lab, emulator):
    """(error, interval), each (elements − 1, 3): degrees, dB and samples."""
    truth = emulator.world.element_errors()
    at_carrier = truth.response(np.array([0.75 / lab.oversampling]))[:, 0]
    ratio = at_carrier[1:] / at_carrier[0]
    true = [np.degrees(np.angle(ratio)), 20 * np.log10(np.abs(ratio)), truth.delay_samples[1:]]
    error = [[e.phase_deg, e.gain_db, e.delay_samples] for e in elements[1:]] - np.transpose(true)
    error[:, 0] = (error[:, 0] + 180) % 360 - 180
    return error, [[e.phase_ci_deg, e.gain_ci_db, e.delay_ci_samples] for e in elements[1:]]


def over_rooms(room, seeds):
    """The RMS phase error of the joint fit and of the first probe alone, and the coverage."""
    joint, single = [], []
    for seed in range(seeds):
        settings = f"emulation.seed={seed}", room(np.random.default_rng(seed))
        with emulated_rig(LAB, *settings) as (rig, emulator):
            found = survey(rig).trusted()
            joint.append(against_truth(found.calibration.elements, rig.lab, emulator))
            single.append(against_truth(found.views[0].fit.elements, rig.lab, emulator))
        assert len(found.used) == 4
    (error, interval), (alone, _) = np.concatenate(joint, axis=1), np.concatenate(single, axis=1)
    rms, rms_alone = (np.sqrt(np.mean(values**2, axis=0)) for values in (error, alone))
    held = (np.abs(error) <= interval).mean(axis=0)
    print(f"{room.__name__}: RMS {rms}, alone {rms_alone}, held {held}, ± {interval.mean(axis=0)}")
    if seeds > 2:  # two rooms are too few to judge each quantity, or the intervals' width
        assert interval[:, 0].mean() < 4 * rms[0]
    return rms[0], rms_alone[0], held.min() if seeds > 2 else held.mean()


@pytest.mark.parametrize("seeds", SEEDS)
def test_one_echo_is_fitted_and_taken_out(seeds):
    rms, alone, held = over_rooms(one_echo, seeds)
    assert rms < 0.2 < 1.5 < alone
    assert held >= 0.85


@pytest.mark.parametrize("seeds", SEEDS)
def test_a_walled_room_is_averaged_down(seeds):
    rms, alone, held = over_rooms(walls, seeds)
    assert rms <= 0.6 * alone
    assert held >= 0.85


def test_one_probe_is_never_verified_and_says_what_it_cannot_know():
    with emulated_rig(LAB, ECHO, *ALONE) as (rig, _):
        found = survey(rig)
        verification = verify(rig, found).verification
    assert "the room's part is unknown" in found.remarks[0]
    assert verification.null_depth_db > 30  # perfect at the one place that was fitted
    assert verdict_on(rig.lab, verification).startswith("Not verified")


def test_a_strong_echo_is_not_blamed_on_the_cables_and_is_not_drift():
    with emulated_rig(LAB, ECHO.replace("-20", "-10")) as (rig, emulator):
        found = survey(rig).trusted()
        error, _ = against_truth(found.calibration.elements, rig.lab, emulator)
        assert drift_deg(found.calibration, found.views[:1], rig.lab) < 0.1
    assert re.search(r"echoes of about -(9|10|11) dB", found.remarks[0])
    assert np.abs(error[:, 0]).max() < 0.5


def test_a_wrongly_stated_position_is_found_and_left_out():
    with emulated_rig(LAB, ECHO) as (rig, emulator):
        stated = list(rig.lab.receivers)
        stated[2] = stated[2].model_copy(update={"angle_deg": 41})
        rig.array.lab = rig.lab.model_copy(update={"receivers": tuple(stated)})
        found = survey(rig).trusted()
        error, _ = against_truth(found.calibration.elements, rig.lab, emulator)
    assert "rx2 is at about 4" in found.warnings[0]
    assert "not 41°; correct its angle_deg" in found.warnings[0]
    assert [position.used for position in found.calibration.positions] == [True, True, False, True]
    assert np.abs(error[:, 0]).max() < 1.5


def test_one_probe_that_is_moved_does_the_work_of_four():
    pinned = [0, 35, -120, 170, 80, -45, 10, -179]
    pins = f"emulation.element_phase_deg={pinned}", f"emulation.element_delay_samples={[0] * 8}"
    lab, visited = load_lab(LAB, [ECHO, *ALONE, *pins]), []
    moves = [moved_probe(lab, place) for place in ("-20", "35@2m", "-55°")]
    [result] = calibrate_lab([lab], moves, lambda probe: visited.append(probe.angle_deg))
    assert visited == [-20, 35, -55, 10]
    # Boards start whole samples apart, which turns the phase at the carrier.
    per_sample = 360 * (lab.carrier_hz - lab.lo_hz) / lab.tx.sample_rate_hz
    at_lo = [e.phase_deg + per_sample * round(e.delay_samples) for e in result.calibration.elements]
    assert (np.subtract(at_lo, pinned) + 180) % 360 - 180 == pytest.approx(0, abs=0.5)
    assert verdict_on(lab, result.sweep.verification).startswith("Verified at rx0")


@pytest.mark.parametrize(
    ("place", "message"),
    [("100", "from -90 to 90"), ("-11", "stands there already"), ("5@far", "expected a number")],
)
def test_a_bad_position_is_refused_before_any_radio_is_touched(tmp_path, place, message):
    result = cli("calibrate", "--lab", LAB, "--out", tmp_path / "cal.yaml", "--move-to", place)
    assert (result.exit_code, message in result.output) == (2, True)


@pytest.mark.long
def test_the_command_does_not_verify_a_walled_room(tmp_path):
    room = sets("lab.emulation.walls={echoes_db: -12}")
    result = cli("calibrate", "--lab", LAB, "--out", tmp_path / "cal.yaml", *room)
    assert "Not verified at rx0, which the fit had not seen" in result.output
    assert "known only to ±" in load_calibrations(tmp_path / "cal.yaml")[0].notes[0]


def test_a_wide_probe_keeps_the_ripple_that_narrow_ones_bear_out():
    settings = "emulation.element_ripple_db=0.3", "calibration.order=16"
    with emulated_rig("emulated-adrv9009", *settings) as (rig, emulator):
        calibration, lab = survey(rig).calibration, rig.lab
        hertz, rate = np.linspace(-0.5, 0.5, 9) * lab.chip_rate_hz, lab.tx.sample_rate_hz
        truth = emulator.world.element_errors().response(
            (hertz + lab.carrier_hz - lab.lo_hz) / rate
        )
    assert np.abs(calibration.response(hertz, rate) * truth[0] / truth - 1).max() < 0.02
