"""Whole campaigns through the drivers, the emulator and node processes, impairments on."""

import json

import numpy as np
import pytest
from support import FOUR_USERS, cli, read_csv, sets, snr_for_ber

from hil.link.client import Client
from testbed.campaign.draw.transmission import Transmission
from testbed.nodes.messages import Heard

CHANNELS = {
    "emulated-pluto": [],
    "emulated-loopback": [],
    "emulated-pluto-array": ["antennas=8", FOUR_USERS],
    "emulated-adrv9009": ["antennas=8", FOUR_USERS],
}
CASES = [
    (precoder, modulation) for precoder in ("thp", "thp-full") for modulation in ("qpsk", "16qam")
]
IN_THE_AIR = "lab.snr_control=channel"  # so that a sounding meets the noise too
LINKED = "precoder, frame.modulation, snr_db"


def still(settings):
    """The same channel with nothing moving."""
    users = range(4 if settings else 2)
    return [
        *settings,
        *(f"channel.users.{u}.{p}.doppler=0" for u in users for p in range(3 if settings else 2)),
    ]


@pytest.fixture
def ideal_snr(run_campaign):
    """At which the ideal lab has a BER of 1e-3."""

    def ideal_snr(precoder, modulation, *settings):
        own = f"precoder={precoder}", f"frame.modulation={modulation}", "draws=12"
        return snr_for_ber(
            run_campaign(
                "demo", "sweep={snr_db: {from: 6, to: 28, step: 1}}", *own, *settings, lab="ideal"
            ).rows
        )

    return ideal_snr


def test_the_demo(tmp_path):
    result = cli("run", "demo", "--out", tmp_path, "--no-report", *sets("snr_db=25"))
    assert result.exit_code == 0, result.output
    none, thp = read_csv(tmp_path / "results.csv")
    assert float(none["ber"]) > 0.05
    assert float(thp["ber_high"]) < 1e-4
    assert float(thp["overhead"]) < 0.04
    assert float(thp["measured_snr_db"]) == pytest.approx(25, abs=0.5)
    assert (tmp_path / f"calibrations/{thp['calibration_id']}.yaml").exists()
    manifest = json.loads((tmp_path / "run.json").read_text())
    assert manifest["format_version"] == 3
    assert manifest["transport"] == "iio"
    assert manifest["emulated"] is True
    assert [radio["name"] for radio in manifest["radios"]] == ["tx", "rx0", "rx1"]


@pytest.mark.parametrize("lab", CHANNELS)
def test_one_more_db_than_the_ideal_lab_is_enough(run_campaign, ideal_snr, lab):
    cases = CASES[::3] if CHANNELS[lab] else CASES  # the long test below has them all
    rows = [[*case, round(ideal_snr(*case, *CHANNELS[lab]) + 1, 2)] for case in cases]
    summary = run_campaign(
        "demo", f"sweep={{'{LINKED}': {rows}}}", "draws=3", *CHANNELS[lab], lab=lab
    )
    outcomes = [(row["ber"] < 1e-3, row["lost_bursts"]) for row in summary.rows]
    assert outcomes == [(True, 0)] * len(cases)
    assert ("injected channel" in summary.provenance) == (lab == "emulated-loopback")


def loss_db(run_campaign, lab, case, reference_db, draws, *settings):
    own = f"precoder={case[0]}", f"frame.modulation={case[1]}", f"draws={draws}", IN_THE_AIR
    snrs = [round(reference_db + step, 2) for step in (-0.7, 0.3, 1.3)]
    rows = run_campaign("demo", f"sweep={{snr_db: {snrs}}}", *own, *settings, lab=lab).rows
    assert sum(row["lost_bursts"] for row in rows) == 0
    return snr_for_ber(rows) - reference_db


@pytest.mark.long
@pytest.mark.parametrize("lab", CHANNELS)
def test_the_loss_against_the_ideal_lab(run_campaign, ideal_snr, lab):
    for case in CASES:
        reference = ideal_snr(*case, *CHANNELS[lab], "draws=60")
        loss = loss_db(
            run_campaign, lab, case, reference, 6 if CHANNELS[lab] else 12, *CHANNELS[lab]
        )
        print(f"{lab} {case}: {loss:.2f} dB over {reference:.2f}")
        assert loss < 1


@pytest.mark.long
@pytest.mark.parametrize(
    ("lab", "moving"),
    [
        (lab, moving)
        for lab in CHANNELS
        for moving in (False, True)
        if (lab, moving) != ("emulated-adrv9009", True)
    ],
)
def test_the_loss_with_sounded_csi(run_campaign, ideal_snr, lab, moving):
    channel = CHANNELS[lab] if moving else still(CHANNELS[lab])
    for case in (CASES[0], CASES[3]):
        reference = ideal_snr(*case, *channel, "draws=60")
        loss = loss_db(
            run_campaign, lab, case, reference, 4 if CHANNELS[lab] else 8, "csi=sounded", *channel
        )
        print(f"{lab} moving {moving} {case}: {loss:.2f} dB over {reference:.2f}")
        assert loss < 1 + moving


@pytest.mark.long
@pytest.mark.parametrize("lab", CHANNELS)
def test_no_burst_is_lost_in_1000(run_campaign, lab):
    [row] = run_campaign(
        "demo", "sweep=", "snr_db=20", "draws=1000", "frames=2", *CHANNELS[lab], lab=lab
    ).rows
    assert (row["draws_done"], row["lost_bursts"]) == (1000, 0)


@pytest.mark.parametrize(
    ("lab", "channel", "allowed_db"),
    [
        ("emulated-pluto", [], 2),
        ("emulated-loopback", [], 2),
        (
            "emulated-pluto",
            [*still([]), *(f"channel.users.{u}.{p}.delay=0" for u in (0, 1) for p in (0, 1))],
            1,
        ),
    ],
    ids=["moving", "moving and injected", "all in one bin"],
)
def test_sounded_csi_costs_little(run_campaign, ideal_snr, lab, channel, allowed_db):
    rows = [
        [*case, round(ideal_snr(*case, *channel) + allowed_db, 2)] for case in (CASES[0], CASES[3])
    ]
    summary = run_campaign(
        "demo",
        f"sweep={{'{LINKED}': {rows}}}",
        "csi=sounded",
        "draws=2",
        IN_THE_AIR,
        *channel,
        lab=lab,
    )
    assert [(row["ber"] < 1e-3, row["lost_bursts"]) for row in summary.rows] == [(True, 0)] * 2


def test_every_precoder_gives_on_radios_what_it_gives_in_the_ideal_lab(run_campaign):
    settings = "snr_db=20", "draws=1", "frames=4", "lab.array.spacing=55 mm"
    ideal, emulated = (
        run_campaign("compare-precoders", *settings, lab=lab).rows
        for lab in ("ideal", "emulated-pluto-array")
    )
    np.testing.assert_allclose(
        [row["evm_db"] for row in emulated], [row["evm_db"] for row in ideal], atol=0.6
    )


def test_radios_aligned_by_streaming_form_an_array(run_campaign):
    settings = (
        "sweep=",
        "draws=2",
        "lab.transmitter.alignment=streaming",
        *CHANNELS["emulated-pluto-array"],
    )
    [row] = run_campaign("demo", *settings, "precoder=thp-full", lab="emulated-pluto-array").rows
    assert (row["lost_bursts"], row["bit_errors"]) == (0, 0)


def test_missed_and_stale_bursts_are_counted_and_never_scored(run_campaign):
    faults = "lab.emulation.faults={blank_every: 7, stale_every: 5}"
    summary = run_campaign(
        "demo", "sweep=", "draws=12", "frames=2", faults, lab="emulated-loopback"
    )
    [row] = summary.rows
    assert row["lost_bursts"] > row["stale_bursts"] > 0
    assert row["bits"] == pytest.approx((24 - row["lost_bursts"]) * 2 * 1008, rel=0.01)
    assert row["bit_errors"] == 0
    assert any("bursts were lost" in warning for warning in summary.warnings)


@pytest.mark.parametrize("lab", ["emulated-pluto", "emulated-loopback"])
def test_each_burst_is_made_once_and_while_the_last_is_on_the_air(run_campaign, monkeypatch, lab):
    steps, make, receive = [], Transmission.of, Client.receive

    def making(point, draw, *rest):
        steps.append(draw)
        return make(point, draw, *rest)

    def receiving(client, expected, *rest):
        if expected is Heard and steps[-1] != "heard":
            steps.append("heard")
        return receive(client, expected, *rest)

    monkeypatch.setattr(Transmission, "of", making)
    monkeypatch.setattr(Client, "receive", receiving)
    [row] = run_campaign("demo", "sweep=", "draws=3", lab=lab).rows
    assert steps == [0, 1, "heard", 2, "heard"]
    assert (row["bit_errors"], row["lost_bursts"]) == (0, 0)


def test_without_calibration_the_link_fails_and_says_why(run_campaign):
    settings = "sweep=", "draws=2", "calibration=off", *CHANNELS["emulated-pluto-array"]
    summary = run_campaign("demo", *settings, lab="emulated-pluto-array")
    assert not summary.rows[0]["ber"] < 0.05
    assert "calibration is off, and the elements are up to" in summary.warnings[0]


@pytest.mark.parametrize(  # the captures that take each lab to the middle of its first draws
    ("lab", "captures"),
    [("emulated-pluto-array", 26), pytest.param("emulated-adrv9009", 14, marks=pytest.mark.long)],
)
def test_a_retune_and_a_phase_jump_leave_no_trace_in_the_results(
    run_campaign, ideal_snr, lab, captures
):
    snr_db = ideal_snr("thp-full", "16qam", *CHANNELS[lab]) + 1
    summary = run_campaign(
        "demo",
        "sweep={lab.carrier_hz: [2.4 GHz, 3.5 GHz]}",
        "precoder=thp-full",
        "frame.modulation=16qam",
        f"snr_db={snr_db}",
        "draws=4",
        f"lab.emulation.faults.phase_jump={{element: 3, after_captures: {captures}}}",
        *CHANNELS[lab],
        lab=lab,
    )
    assert [(row["ber"] < 1e-3, row["draws_done"]) for row in summary.rows] == [(True, 4)] * 2
    assert any("measured again" in warning for warning in summary.warnings)
    assert len({row["calibration_id"] for row in summary.rows}) == 2


def test_a_calibration_file_is_used_while_it_holds_and_replaced_when_not(run_campaign, write):
    def run(phase_deg, more=""):
        path = write(
            "cal.yaml", f"format_version: 1\n{more}elements: [{{}}, {{phase_deg: {phase_deg}}}]\n"
        )
        pins = "lab.emulation.element_phase_deg=[10, 70]", "lab.emulation.element_gain_db=[0, 0]"
        return run_campaign("demo", "sweep=", "draws=1", f"calibration={path}", *pins)

    good, stale = run(60), run(80)
    assert (good.warnings, good.calibrations[0].created) == ([], None)
    assert "was stale by" in stale.warnings[0]
    assert good.rows[0]["bit_errors"] == stale.rows[0]["bit_errors"] == 0
    with pytest.raises(ValueError, match="was made for serial 1044"):
        run(60, "radios: [{name: tx, model: pluto-2ch, serial: 1044, channels: [0, 1]}]\n")


def test_a_real_lab_gets_its_snr_by_added_noise_or_transmit_gain(run_campaign, emulate, write):
    lab = write("lab.yaml", emulate("emulated-pluto").lab_file())
    cases = [["added-noise", 12], ["transmit-gain", 12], ["transmit-gain", 50]]
    sweep = f"sweep={{'lab.snr_control, snr_db': {cases}}}"
    summary = run_campaign(
        "still-room",
        sweep,
        "precoder=zf",
        "draws=3",
        "lab.transmitter.max_stream_rate_hz=1e6",
        lab=lab,
    )
    added, lowered, capped = summary.rows
    assert [added["measured_snr_db"], lowered["measured_snr_db"]] == pytest.approx(
        [12, 12], abs=0.6
    )
    assert added["evm_db"] == pytest.approx(lowered["evm_db"], abs=0.7)
    assert capped["measured_snr_db"] < 40
    assert any("measured SNR" in warning for warning in summary.warnings)
    assert summary.provenance == "emulated radios, measured channel"
    assert summary.manifest.emulated is True


def test_extra_noise_and_clipping_show_in_the_results(run_campaign):
    cases = [["known", -60, 60], ["sounded", -60, 60], ["known", -20, 70]]
    sweep = f"sweep={{'csi, lab.transmitter.gain_db, lab.receivers.0.gain_db': {cases}}}"
    summary = run_campaign("still-room", sweep, "draws=2", "snr_db=40", lab="emulated-loopback")
    known, sounded, loud = summary.rows
    # Far below the 40 dB asked for. They need not be equal: the cable's noise is fixed against
    # each user's received signal, and sounding chooses other beams.
    assert 0 < known["measured_snr_db"] < 15
    assert 0 < sounded["measured_snr_db"] < 15
    assert (known["clipped_bursts"], loud["clipped_bursts"]) == (0, 4)
    assert any("clipped a receiver" in warning for warning in summary.warnings)
