"""Imperfect CSI in campaigns, and channels that go from one lab to another."""

import numpy as np
import pytest
from support import ROOT

from hil.errors import InputError
from hil.numeric import to_db
from testbed.campaign.draw.csi import known_csi
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.runner import run_plan

BASE = "precoder: rzf\nsnr_db: 20\nusers: 2\nantennas: 4\ndraws: 2\nframes: 4\n"
TWENTY = "channel={paths: 20, min_separation_deg: 1}"


@pytest.fixture
def plan(tmp_path):
    (tmp_path / "c.yaml").write_text(BASE)
    return lambda *settings, lab=None: load_plan(tmp_path / "c.yaml", lab, settings)


@pytest.fixture
def run(plan, tmp_path):
    def run(*settings, lab=None, out="run"):
        return run_plan(plan(*settings, lab=lab), tmp_path / out, workers=1)

    return run


def test_twenty_sounded_paths_are_as_good_as_known(run):
    known, sounded = run(TWENTY, "csi_age=1 ms", "sweep={csi: [known, sounded]}").rows
    assert 0 < sounded["evm_db"] - known["evm_db"] + 0.2 < 1
    assert sounded["csi_age_s"] == pytest.approx(1e-3)


def test_csi_goes_stale_and_the_result_says_why(run):
    summary = run("channel={profile: cdl-c}", "csi=sounded", "sweep={csi_age: [0, 100 ms]}")
    fresh, stale = summary.rows
    assert fresh["evm_db"] < -12 < -5 < stale["evm_db"]
    assert any("the CSI was stale" in warning for warning in summary.warnings)


def test_a_sounding_that_is_lost_in_noise_counts_as_lost(run):
    [row] = run("csi=sounded", "snr_db=-40").rows
    assert (row["lost_bursts"], row["ber_with_losses"]) == (4, 0.5)


def test_the_stated_error_is_the_error_made(plan):
    [point] = plan("channel={profile: eva}", "csi_error_db=-13").points
    known, true = known_csi(point, 0).channel[0], point.channel(0)[0]
    known_gains, gains = (own.gains[np.argsort(own.dopplers)] for own in (known, true))
    assert to_db(np.sum(abs(known_gains - gains) ** 2) / np.sum(abs(gains) ** 2)) == pytest.approx(
        -13, abs=0.7
    )


@pytest.mark.parametrize("sync", ["bins", "exact"])
def test_an_error_in_the_csi_leaks_as_theory_says(run, sync):
    """Two orthogonal users: each hears the other's half of the power times the error."""
    users = "[[{delay: 1.3, doppler: 0.4}], [{angle_deg: 30, doppler: -2}]]"
    settings = f"channel.users={users}", "snr_db=80", "csi_error_db=-20", "draws=60", "frames=1"
    [row] = run(*settings, f"sync={sync}").rows
    assert row["evm_db"] == pytest.approx(-20 - to_db(4), abs=1.5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["csi=sounded", "csi_error_db=-20"], "csi_error_db: is for `csi: known`"),
        (["csi=sounded", "channel.propagation=favorable"], "favorable needs CSI that is known"),
    ],
)
def test_keys_that_contradict_are_refused(plan, settings, message):
    with pytest.raises(InputError, match=message):
        plan(*settings)


def test_kept_soundings_replay_as_the_same_channels(run, tmp_path):
    [sounded] = run("channel={profile: eva, speed: 0}", "csi=sounded").rows
    [replayed] = run(f"channel.file={tmp_path / 'run'}", "sync=exact", out="again").rows
    assert replayed["evm_db"] == pytest.approx(sounded["evm_db"], abs=0.4)


def test_a_replay_over_another_bandwidth_is_pointed_out(run, plan, tmp_path):
    run("csi=sounded", "draws=1", "channel={paths: 1}", "lab.bandwidth_hz=400 kHz")
    replay = f"channel={{file: {tmp_path / 'run'}}}"
    [note] = plan(replay).notes
    assert "sounded over 400 kHz and is used over 625 kHz, where its paths are only a guess" in note
    assert plan(replay, "lab.bandwidth_hz=400 kHz").notes == []


def test_beams_and_taps_are_for_the_fade_that_the_data_meets(run):
    settings = "channel={profile: cdl-c, delay_spread: 300 ns}", "csi_age=0", "antennas=8"
    summary = run(*settings, "csi=sounded", "draws=1", "sweep={precoder: [thp, mrt]}")
    thp, mrt = summary.rows
    assert thp["ber"] < 0.01
    assert mrt["evm_db"] < -5
    assert mrt["csi_expected_error"] < 0.01 < mrt["csi_drift"]
    assert not any("CSI" in warning for warning in summary.warnings)


def test_a_stated_error_is_named_as_the_cause(run):
    assert any("csi_error_db asks for" in text for text in run("csi_error_db=-5").warnings)


def test_the_soundings_of_a_stored_run_give_its_room(plan):
    """Its users stand at ±20°, each with an echo 8 dB down; sounded at 6 dB."""
    settings = f"channel={{file: {ROOT / 'tests/data/format-2'}}}", "antennas=2"
    [point] = plan(*settings, "lab.bandwidth_hz=400 kHz").points
    [room] = load_plan("still-room", "ideal", ["sweep=", "antennas=2"]).points
    for kept, true in zip(point.channel(0), room.channel(0), strict=True):
        heard, sent = kept.gains.sum(axis=0), true.gains.sum(axis=0)
        assert abs(np.vdot(heard, sent)) == pytest.approx(np.vdot(sent, sent).real, rel=0.02)
