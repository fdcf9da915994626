"""Measured errors against the emulator's true ones."""

import numpy as np
import pytest
from support import emulated_rig

from calibration.comb import SIZE
from calibration.measure import calibrate, fit_probe
from calibration.rig import PERIODS
from calibration.verify import sweep_beam

LABS = ["emulated-pluto-array", "emulated-adrv9009"]
PINNED = [0, 35, -120, 170, 80, -45, 10, -179]


def errors(rig, emulator):
    """(error, stated interval), each (elements − 1, 3): degrees, dB and samples."""
    elements = calibrate(rig, check_wiring=False).elements[1:]
    truth = emulator.world.element_errors()
    at_carrier = truth.response(np.array([0.75 / rig.lab.oversampling]))[:, 0]
    ratio = at_carrier[1:] / at_carrier[0]
    true = [np.degrees(np.angle(ratio)), 20 * np.log10(np.abs(ratio)), truth.delay_samples[1:]]
    error = np.array([[e.phase_deg, e.gain_db, e.delay_samples] for e in elements]) - np.transpose(
        true
    )
    error[:, 0] = (error[:, 0] + 180) % 360 - 180
    return error, np.array([[e.phase_ci_deg, e.gain_ci_db, e.delay_ci_samples] for e in elements])


def over_seeds(lab, seeds, *settings):
    results = []
    for seed in range(seeds):
        with emulated_rig(
            lab, f"emulation.seed={seed}", "emulation.room_snr_db=20", *settings
        ) as bench:
            results.append(errors(*bench))
    return np.concatenate(results, axis=1)


def rms(values):
    return np.sqrt(np.mean(values**2, axis=0))


@pytest.mark.parametrize(
    ("seeds", "coverage"), [(4, 0.85), pytest.param(50, 0.92, marks=pytest.mark.long)]
)
@pytest.mark.parametrize("lab", LABS)
def test_accuracy_at_20_db(lab, seeds, coverage):
    error, interval = over_seeds(lab, seeds)
    held = np.abs(error) <= interval
    print(
        f"{lab}: RMS {rms(error)}, worst {np.abs(error).max(axis=0)}, covered {held.mean(axis=0)}"
    )
    assert (rms(error) < [0.5, 0.1, 0.02]).all()
    assert np.abs(error[:, 0]).max() < 1.5
    assert held.mean() > coverage
    # And not by being wide. Among a few seeds, one whose probes disagree by chance sways the mean.
    typical = np.mean(interval, axis=0) if seeds > 10 else np.median(interval, axis=0)
    assert (typical < 3.5 * rms(error)).all()


@pytest.mark.parametrize(  # a seed's errors share element 0's, so 6 seeds scatter by a fifth
    ("seeds", "allowed"), [(6, 1.9), pytest.param(50, 1.3, marks=pytest.mark.long)]
)
@pytest.mark.parametrize(("lab", "carrier"), [(LABS[0], 0.75 / 4), (LABS[1], 0.75 / 40)])
def test_noise_alone_leaves_it_near_the_cramer_rao_bound(lab, carrier, seeds, allowed):
    error, _ = over_seeds(
        lab, seeds, "emulation.impairments=false", f"emulation.element_phase_deg={PINNED}"
    )
    # Two elements, each with an eighth of the power, on a flat band of ±0.36.
    variance, spread = 2 / (2 * PERIODS * SIZE * 100 / 8), 0.72**2 / 12
    bound = np.sqrt(variance) * np.array(
        [
            np.degrees(np.sqrt(1 + carrier**2 / spread)),
            20 / np.log(10),
            1 / (2 * np.pi * np.sqrt(spread)),
        ]
    )
    bound /= np.sqrt([4, 4, 4 if lab == LABS[0] else 1])  # probes; narrow ones show little delay
    print(f"{lab}: {rms(error) / bound} times the bound")
    assert (rms(error) < allowed * bound).all()


@pytest.mark.parametrize("lab", LABS)
def test_beams_are_right_after_and_wrong_before(lab):
    with emulated_rig(lab, "emulation.room_snr_db=20") as (rig, _):
        sweep = sweep_beam(rig, calibrate(rig))
    found, lobe = sweep.verification, sweep.theory_db > -5
    print(f"{lab}: {found}")
    assert found.array_gain_db == pytest.approx(found.ideal_gain_db, abs=0.1)
    assert found.null_depth_db > 30
    assert sweep.angles_deg[sweep.after_db.argmax()] == pytest.approx(10, abs=1)
    assert (
        np.abs(sweep.after_db - sweep.theory_db)[lobe].max()
        < 0.5
        < np.abs(sweep.before_db - sweep.theory_db).max()
    )


def test_the_null_exposes_a_wrong_delay():
    with emulated_rig("emulated-adrv9009") as (rig, _):
        good = calibrate(rig)
        wrong = good.elements[3].model_copy(
            update={"delay_samples": good.elements[3].delay_samples + 0.5}
        )
        bad = good.model_copy(update={"elements": (*good.elements[:3], wrong, *good.elements[4:])})
        assert sweep_beam(rig, bad).verification.null_depth_db < 25


@pytest.mark.parametrize(
    "settings",
    [
        ["receivers.0.distance_m=0.8", "receivers.0.angle_deg=-40"],
        ["array.spacing=41 mm", "receivers.0.angle_deg=50"],
        ["calibration.method=cabled", "calibration.second_probe="],
        ["emulation.clock_ppm={tx: 25, rx0: -25}", "carrier_hz=3.8 GHz"],
        ["calibration.probe=rx2"],  # a Pluto, hearing an ADRV9009
        [
            "emulation.reflections=[{gain_db: -6, delay_s: 60 ns, angle_deg: -50}, "
            "{delay_s: 210 ns, angle_deg: 70}]"
        ],
    ],
    ids=["near field", "spacing", "cabled", "50 ppm", "narrow probe", "echoes"],
)
def test_awkward_set_ups(settings):
    with emulated_rig("emulated-adrv9009", *settings) as bench:
        assert (np.abs(errors(*bench)[0]).max(axis=0) < [0.5, 0.05, 0.02]).all()


def test_echoes_are_found_at_their_delays():
    with emulated_rig(
        "emulated-adrv9009", "emulation.reflections=[{delay_s: 100 ns, angle_deg: 30}]"
    ) as (rig, _):
        assert fit_probe(rig, rig.lab.probe).echo_delays_s == pytest.approx([100e-9], abs=2e-9)


def test_ripple_is_corrected_across_the_band():
    cabled = "calibration.method=cabled", "calibration.second_probe="
    with emulated_rig("emulated-pluto", "emulation.element_ripple_db=1", *cabled) as (
        rig,
        emulator,
    ):
        calibration, hertz = calibrate(rig), np.linspace(-2e5, 2e5, 21)
        truth = emulator.world.element_errors().response((hertz + 300_000) / 1.6e6)
    assert calibration.elements[1].ripple is not None
    assert np.abs(calibration.response(hertz, 1.6e6)[1] * truth[0] / truth[1] - 1).max() < 0.01


def test_a_touchstone_fixture_is_removed(write):
    # The cable's 2 ns and −1 dB are pinned into element 1, on top of an error of 30°.
    hertz = np.linspace(2.3e9, 2.5e9, 41)
    rows = "".join(
        f"{f / 1e6} -40 0 -1 {(-360 * f * 2e-9 + 180) % 360 - 180} -9 0 -40 0\n" for f in hertz
    )
    cable = write("cable.s2p", ("! câble\n# MHz S DB R 50\n" + rows).encode("utf-16"))
    settings = [
        f"emulation.element_phase_deg=[0, {30 - 360 * (2.4e9 - 300_000) * 2e-9}]",
        "emulation.element_gain_db=[0, -1]",
        "emulation.element_delay_samples=[0, 0.0032]",
        f"calibration={{method: cabled, fixtures: [{{file: '{cable}', element: 1}}]}}",
    ]
    with emulated_rig("emulated-pluto", *settings) as (rig, _):
        element = calibrate(rig).elements[1]
    assert element.phase_deg == pytest.approx(30, abs=0.2)
    assert element.gain_db == pytest.approx(0, abs=0.03)
    assert element.delay_samples == pytest.approx(0, abs=0.002)


def test_a_retune_gives_new_phases_and_the_same_tuning_does_not():
    with emulated_rig("emulated-pluto-array") as (rig, emulator):
        before, lab = emulator.world.element_errors().gains, rig.lab
        rig.array.tune(lab)
        assert np.abs(emulator.world.element_errors().gains - before).max() < 0.01
        rig.array.tune(lab.model_copy(update={"carrier_hz": 2.41e9}))
        assert np.abs(emulator.world.element_errors().gains - before).max() > 0.5
