"""No failure may make a result look better, and a poor result says why."""

import json
import shutil
import sqlite3
from contextlib import closing, nullcontext

import numpy as np
import pytest
from scipy.stats import norm
from support import ROOT, cli, journalled, read_csv, sets

import testbed
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.radio import ports
from testbed.campaign.store.records import DrawResult, UserResult
from testbed.campaign.store.results import Totals
from testbed.phy.score import Tally

CONTROLS = "lab.snr_control: [channel, added-noise, transmit-gain]"
FAST = (
    "channel.users=["
    "[{doppler: -7, angle_deg: 30}, {gain_db: -2, delay: 2, doppler: 6, angle_deg: -30}], "
    "[{delay: 1, doppler: 7, angle_deg: -30}, {gain_db: -3, delay: 5, doppler: -5, angle_deg: 30}]]"
)


def column(summary, name):
    return np.array([row[name] for row in summary.rows])


def warned(summary, *words):
    return any(all(word in warning for word in words) for warning in summary.warnings)


def test_every_snr_control_shows_a_spoilt_beam(run_campaign):
    # Two elements 140° apart lose cos²(70°), which is 9.3 dB.
    pins = "lab.emulation.element_phase_deg=[0, 140]", "lab.emulation.element_gain_db=[0, 0]"
    one_user = "channel.users=[[{angle_deg: 10}]]", "precoder=none", "snr_db=10", "draws=8"
    sweep = f"sweep={{calibration: [auto, off], {CONTROLS}}}"
    summary = run_campaign("demo", sweep, *one_user, *pins)
    snr_db = np.repeat([10, 10 + 20 * np.log10(np.cos(np.radians(70)))], 3)
    assert column(summary, "measured_snr_db") == pytest.approx(snr_db, abs=0.4)
    assert column(summary, "evm_db") == pytest.approx(-3 - snr_db, abs=0.4)
    assert column(summary, "ber")[3:] == pytest.approx(norm.sf(np.sqrt(2.34)), rel=0.2)
    assert column(summary, "expected_evm_db") == pytest.approx(-13, abs=0.3)
    assert warned(summary, "well short", "3 points", "calibration is off")
    assert "known CSI; SNR from noise in the channel or noise added" in summary.heading


def test_a_lost_burst_is_half_wrong_and_carries_nothing():
    heard = UserResult("received", Tally(1000, 10, 500, 1.0, 0.1, 900.0), 1.0, symbol_bits=2)
    lost, unsent = UserResult("missed", None, 0.8, symbol_bits=4), UserResult("missed")
    totals = Totals([0, 1])
    totals.add(DrawResult([heard, lost], 500, air_chips=2000, format_version=2))
    totals.add(DrawResult([unsent, unsent], 500, air_chips=2000, format_version=2))
    row = totals.columns()
    assert (row["ber"], row["ber_with_losses"]) == (0.01, (10 + 800 + 1000) / (1000 + 1600 + 2000))
    assert (row["sum_rate"], row["achievable_rate"]) == (0.5, 0.9)
    assert (row["goodput"], row["net_goodput"]) == (0.5, 0.125)


def test_pilots_follow_a_precoder_that_spends_much_power(run_campaign):
    # Two users all but in line: zero forcing spends 25 dB, and pilots must not drown for it.
    close = "channel.users=[[{angle_deg: 0}], [{angle_deg: 2}]]"
    settings = "sweep={lab: [ideal, emulated-loopback]}", "precoder=zf", "snr_db=10", "draws=3"
    summary = run_campaign("demo", close, *settings)
    ideal, radios = summary.rows
    assert (radios["lost_bursts"], radios["costly_draws"]) == (0, 3)
    assert radios["ber_with_losses"] == pytest.approx(ideal["ber"], rel=0.05)
    assert ideal["ber"] > 0.2


def test_rates_are_capped_by_the_constellation_and_charged_for_the_air(run_campaign):
    [row] = run_campaign("compare-precoders", "sweep=", "precoder=zf", "snr_db=90", "draws=2").rows
    assert row["sum_rate"] > 50
    assert [row["achievable_rate"], row["goodput"]] == pytest.approx([8, 8])
    [point] = load_plan("compare-precoders", None, ["sweep="]).points
    assert row["net_goodput"] == pytest.approx(8 * 4 * 512 / point.layout.length)
    assert row["expected_evm_db"] == row["evm_db"]


@pytest.mark.parametrize("lab", ["emulated-pluto", "emulated-loopback"])
def test_sounding_predicts_fast_paths_however_slow_the_host(run_campaign, monkeypatch, lab):
    monkeypatch.setattr(ports, "_LEAD_MARGIN", 4)
    sweep = "sweep={'csi, csi_age': [[known, 0], [sounded, 1 s]]}"
    summary = run_campaign("demo", sweep, FAST, "snr_db=30", "draws=2", lab=lab)
    known, sounded = summary.rows
    assert sounded["evm_db"] < known["evm_db"] + 1.5
    assert sounded["csi_age_s"] == 1
    assert np.isnan(known["csi_age_s"])


def test_csi_that_goes_stale_is_named_with_its_age(run_campaign):
    # Slow echoes in the direct path's own bin, as people who walk past give.
    echoes = (
        f"{{gain_db: -9, doppler: {hertz} Hz, angle_deg: {angle}}}"
        for hertz, angle in zip((2.1, -3.3, 4.7, -1.2, 6.4, -5.5), range(-60, 90, 25), strict=True)
    )
    room = f"channel.users=[[{{angle_deg: 30}}, {', '.join(echoes)}], [{{angle_deg: -30}}]]"
    settings = "sweep=", "csi=sounded", "precoder=zf", "snr_db=25", "draws=1"
    summary = run_campaign("demo", room, *settings, lab="emulated-loopback")
    assert warned(summary, "stale", "300 ms old")


def test_a_real_rooms_csi_has_its_age_measured(run_campaign, emulate, write):
    lab = write("lab.yaml", emulate("emulated-pluto").lab_file())
    [row] = run_campaign("still-room", "sweep=", "draws=1", "csi_age=1 h", lab=lab).rows
    assert 0 < row["csi_age_s"] < 60


def test_exact_sync_locks_to_a_fractional_path(run_campaign):
    path = "channel.users=[[{delay: 1.4, doppler: 2.4}]]"
    summary = run_campaign("demo", "sweep={sync: [bins, exact]}", path, "snr_db=30", lab="ideal")
    assert summary.rows[0]["evm_db"] > -5
    assert summary.rows[1]["evm_db"] == pytest.approx(-33, abs=0.2)


def as_unfinished_format_1(folder):
    """What the first release would have left of this run, had it stopped one draw short."""
    manifest = json.loads((folder / "run.json").read_text())
    released = "values", "users", "snr_db", "radios", "channel", "snr_control"
    manifest["points"] = [{key: point[key] for key in released} for point in manifest["points"]]
    manifest |= {"format_version": 1, "status": "unfinished"}
    (folder / "run.json").write_text(json.dumps(manifest))
    with closing(sqlite3.connect(folder / "journal.sqlite")) as database, database:
        database.execute("DELETE FROM draws WHERE draw = 2")
        database.execute("DELETE FROM orders WHERE draw = 2")
        database.execute("UPDATE draws SET result = json_remove(result, '$.format_version')")


@pytest.mark.parametrize(
    ("setting", "fault"),
    [
        ({"sweep": {"code": ["auto"]}}, "one short training"),
        ({"precoder": "ofdm-rzf"}, "one tap for all its subcarriers"),
        ({"channel": {"profile": "tdl-a", "delay_spread": 1e-7}}, "fading was not followed"),
        ({"channel": {"profile": "epa"}, "csi": "sounded"}, "predicted from one block"),
        ({"code": "1/2"}, None),
    ],
)
def test_the_second_releases_corrected_methods_are_named_and_do_not_grow(tmp_path, setting, fault):
    campaign = {"antennas": 1, "users": 1, "precoder": "rzf", "frames": 1, "draws": 1} | setting
    testbed.run(campaign, out=tmp_path, progress=False)
    manifest = json.loads((tmp_path / "run.json").read_text()) | {"format_version": 2}
    del manifest["points"][0]["fades"], manifest["points"][0]["chooses_rates"]
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as database, database:
        database.execute("UPDATE draws SET result = json_set(result, '$.format_version', 2)")
    warned = [text for text in testbed.load(tmp_path).warnings if "earlier release" in text]
    assert [fault in text for text in warned] == ([True] if fault else [])
    with pytest.raises(testbed.InputError, match=fault) if fault else nullcontext():
        assert testbed.run(campaign | {"draws": 2}, out=tmp_path, progress=False).complete


def test_a_resumed_run_mixes_no_draws_of_a_corrected_method(tmp_path):
    settings = sets("sweep={precoder: [thp, thp-full]}", "lab=ideal", "draws=3", "record=all")
    command = "run", "demo", "--no-report", "--out", tmp_path, *settings
    assert cli(*command).exit_code == 0
    fresh = read_csv(tmp_path / "results.csv")
    as_unfinished_format_1(tmp_path)
    output = cli(*command).output
    unchanged, corrected = read_csv(tmp_path / "results.csv")
    assert "precoder=thp-full has draws from when thp-full took the exact inverse" in output
    assert corrected == fresh[1]
    assert (unchanged["bits"], unchanged["achievable_rate"]) == (fresh[0]["bits"], "")
    assert "an earlier release measured 1 point" in output
    assert len(journalled(tmp_path)) == 6
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as database:
        kept = database.execute("SELECT point, draw FROM superseded_draws").fetchall()
    assert kept == [(1, 0), (1, 1)]
    assert (tmp_path / "recordings/superseded/point0001-draw000001-user0.sigmf-meta").exists()
    assert json.loads((tmp_path / "run.json").read_text())["format_version"] == 3


def test_a_report_of_a_released_run_says_what_has_been_corrected_since(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/format-1", tmp_path / "run")
    assert "an earlier release measured 1 point, and stored less" in repr(testbed.load(folder))
    with closing(sqlite3.connect(folder / "journal.sqlite")) as database, database:
        database.execute("UPDATE draws SET result = json_remove(result, '$.users[0].tally')")
    assert "1 point, when pilots did not follow" in repr(testbed.load(folder))


def test_radios_refuse_a_receiver_that_only_the_ideal_lab_has():
    with pytest.raises(testbed.InputError, match="sync: nodes always take out the Doppler"):
        load_plan("demo", None, ["sweep=", "precoder=ofdm-zf", "sync=delay"])
