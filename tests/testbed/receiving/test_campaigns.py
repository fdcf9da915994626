"""Receivers that equalise, as a user meets them: in campaigns, replays, nodes and plug-ins."""

import socket
import time

import numpy as np
import pytest
from links import EVA, FOUR_PATHS
from support import ROOT, cli, read_csv, sets, started

import testbed
from testbed.campaign.plan.loading import load_plan
from testbed.receiving.linear import Lmmse

EXAMPLES = ROOT / "configs/examples"
TWO_USERS = {"antennas": 4, "users": 2, "channel": {"max_doppler": 3}, "frame": {"delay_bins": 64}}


def test_the_manuals_first_plot(write, tmp_path):
    text = (ROOT / "docs/receivers.md").read_text().split("```")[1].removeprefix("yaml")
    campaign, settings = write("first.yaml", text), {"snr_db": 15, "draws": 3}
    rows = testbed.run(campaign, None, tmp_path / "run", settings, workers=1).rows
    lmmse, ep, ofdm = (row["ber"] for row in rows)
    assert ep < lmmse < ofdm < 0.05


def test_four_paths_have_the_published_error_rates(run):
    sweep = {"detector": ["one-tap", "lmmse", "ep"]}
    rows = run(FOUR_PATHS, estimator="known", snr_db=10, sweep=sweep, draws=8, frames=32).rows
    assert [row["ber"] for row in rows] == pytest.approx([0.29, 2.05e-2, 1.24e-3], rel=0.2)


def test_the_pilots_cells_and_power_are_charged(run):
    sweep = {"frame.pilot_boost_db": [0, 10]}
    plain, boosted = run(FOUR_PATHS, snr_db=20, sweep=sweep, draws=2).rows
    assert plain["overhead"] == boosted["overhead"] == 9 / 32
    assert plain["bits"] == 2 * 8 * 16 * 23 * 2
    lost_db = 10 * np.log10((23 + 90) / 32)
    assert plain["rx_snr_db"] - boosted["rx_snr_db"] == pytest.approx(lost_db, abs=0.1)


def test_every_waveform_decodes_behind_a_precoder(run):
    sweep = {
        "waveform": ["otfs", "ofdm", "afdm", "otsm", "single-carrier"],
        "precoder, detector": [["none", "ep"], ["rzf", "one-tap"], ["thp-mmse", "lmmse"]],
    }
    for row in run(TWO_USERS, code="1/2", snr_db=25, sweep=sweep, draws=1, frames=2).rows:
        assert (row["blocks"], row["block_errors"]) == (2, 0), row


def test_poor_csi_costs_one_beam_little_if_its_receiver_equalises(run):
    """So the scheduler serves one user, and the rate is not backed off as it is for one tap."""
    own = {"precoder": "none", "detector": "lmmse", "scheduler": "greedy", "code": "auto"}
    [row] = run(TWO_USERS, csi_error_db=0, draws=6, frames=2, **own).rows
    assert row["users_served"] == 1
    assert row["bler"] < 0.2
    assert row["goodput"] > 0.5 * row["sum_rate"]


def test_a_timed_run_charges_each_side_with_its_own_work(run, monkeypatch):
    """On a clock that only these two plug-ins move."""
    clock = [0.0]
    monkeypatch.setattr(time, "thread_time", lambda: clock[0])

    class Costly(testbed.Precoder):
        on_chips = True

        def precode(self, symbols, starts):
            clock[0] += 3
            return super().precode(symbols, starts)

    class Slow(Lmmse):
        def detect(self, seen):
            clock[0] += 5
            return super().detect(seen)

    own = {"precoder": Costly, "detector": Slow, "draws": 2, "frames": 1}
    timed, plain = run(TWO_USERS, sweep={"timed": [True, False]}, **own).rows
    assert (timed["transmitter_s"], timed["receiver_s"]) == (3, 5)
    assert np.isnan([plain["transmitter_s"], plain["receiver_s"]]).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("precoder=thp", r"detector: the precoder thp .* one of none, .*thp-mmse, rzf"),
        ("precoder=thp-mmse", r"detector: ep .* modulo .* use lmmse"),
        ("detector=mp waveform=afdm", r"mp is for otfs; for afdm, use lmmse or ep"),
        ("precoder=rzf estimator=known", r"estimator: .* use wiener"),
        ("estimator=known lab=emulated-pluto", r"estimator: a node .* use wiener"),
        ("frame.pilot_guard=16", r"pilot_guard: .* take 33 delay bins, and there are 32"),
        ("frame.zero_padding=32", r"zero_padding: leaves none"),
        ("waveform=otsm frame.doppler_bins=12", r"waveform: OTSM needs a power of two"),
        ("channel.users.0.0.doppler=7", r"8.7 bins apart, .* fewer frame.delay_bins"),
        ("csi=tracked", r"tracked"),
        ("lab=emulated-pluto frame.subcarrier_spacing=15kHz", r"sample_rate_hz to 1.92 MS/s"),
    ],
)
def test_what_makes_no_sense_is_refused_with_what_would_work(settings, message):
    with pytest.raises(testbed.InputError, match=message):
        load_plan(FOUR_PATHS, None, settings.split())


@pytest.mark.parametrize("lab", ["emulated-pluto", "emulated-loopback"])
def test_radios_match_the_ideal_lab_and_replay_with_another_detector(run, lab, tmp_path):
    campaign = FOUR_PATHS | {"detector": "lmmse", "snr_db": 12, "draws": 3, "record": "all"}
    sweep = {"detector": ["lmmse", "ep"]}
    ideal, radios = run(campaign, sweep=sweep), run(campaign, lab, timed=True)
    result = cli("replay", radios.path, "--out", tmp_path, "--no-report", *sets("detector=ep"))
    assert result.exit_code == 0, result.output
    assert "the detector is now ep" in result.output
    rows = radios.rows + testbed.load(tmp_path).rows
    assert [row["lost_bursts"] for row in rows] == [0, 0]
    for row, expected in zip(rows, ideal.rows, strict=True):
        assert row["evm_db"] == pytest.approx(expected["evm_db"], abs=0.7)
    assert rows[0]["estimate_error_db"] < -15
    assert 0 < rows[0]["receiver_s"] != rows[1]["receiver_s"]


def test_a_replay_gives_the_counts_of_a_run_with_that_receiver(run, tmp_path):
    campaign = EVA | {"snr_db": 12, "draws": 2, "frames": 2}
    kept, other = run(campaign, record="all"), run(campaign, estimator="threshold", detector="mrc")
    replay = "replay", kept.path, "--no-report", "--out"
    assert cli(*replay, tmp_path / "a", *sets("estimator=threshold", "detector=mrc")).exit_code == 0
    [row] = testbed.load(tmp_path / "a").rows
    assert row["bit_errors"] == other.rows[0]["bit_errors"] > kept.rows[0]["bit_errors"]
    for setting, cause in [
        ("waveform=ofdm", "was fixed when the bursts were sent"),
        ("estimator=known", "do not hold the true channel"),
        ("snr_db=3", "`detector` and `estimator` only"),
    ]:
        refused = cli(*replay, tmp_path / "b", *sets(setting))
        assert (refused.exit_code, cause in refused.output) == (2, True), refused.output
    assert not (tmp_path / "b").exists()


def test_the_examples_that_init_writes_run_and_replay_only_when_named(tmp_path):
    assert cli("init", tmp_path).exit_code == 0
    campaign, out = tmp_path / "examples/own-receiver.yaml", tmp_path / "run"
    options = "--no-report", "--workers", 1, *sets("snr_db=20", "draws=2", "record=all")
    result = cli("run", campaign, "--out", out, *options)
    assert result.exit_code == 0, result.output
    counts = [row["bit_errors"] for row in testbed.load(out).rows]
    assert all(row["ber"] < 0.03 for row in testbed.load(out).rows)
    replay = "replay", out, "--no-report", "--out", tmp_path / "again"
    assert "--set waveform=FILE.py:Ocdm" in cli(*replay).output
    file = tmp_path / "examples/own_receiver.py"
    named = sets(f"waveform={file}:Ocdm", f"estimator={file}:Hold", f"detector={file}:Lsqr")
    assert cli(*replay, *named).exit_code == 0
    assert [row["bit_errors"] for row in testbed.load(tmp_path / "again").rows] == counts


def test_classes_from_a_cell_reach_the_nodes_that_a_run_starts(run):
    class Backwards(testbed.Waveform):
        def modulate(self, symbols):
            return symbols[..., ::-1]

        demodulate = modulate

    class Contrary(testbed.Detector):
        def detect(self, seen):
            symbols, variances = Lmmse().detect(seen)
            return testbed.Detection(-symbols, variances)

    own = {"waveform": Backwards, "detector": Contrary, "snr_db": 25, "draws": 1, "frames": 2}
    assert run(FOUR_PATHS, "emulated-loopback", **own).rows[0]["ber"] > 0.99


def test_a_node_on_another_host_runs_only_what_its_operator_named(emulate, write, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        remote = f"lab.receivers.0.node=tcp://127.0.0.1:{probe.getsockname()[1]}"
    lab, code = write("lab.yaml", emulate("emulated-loopback").lab_file()), "own_receiver.py"
    edited = write(code, (EXAMPLES / code).read_text().replace("iter_lim=10", "iter_lim=1"))
    node = "receiver", "--lab", lab, "--name", "pluto", "--plugin", f"{EXAMPLES / code}:Lsqr"

    def run_with(file, out):
        own = sets(remote, "sweep=", f"detector={file}:Lsqr", "draws=1")
        options = "--lab", lab, "--no-report", "--out", tmp_path / out
        return cli("run", EXAMPLES / "own-receiver.yaml", *options, *own)

    with started(*node, *sets(remote)) as process:
        process.stdout.readline()
        refused, served = run_with(edited, "refused"), run_with(EXAMPLES / code, "served")
    assert refused.exit_code == 3, refused.output
    assert "--plugin FILE.py:Lsqr" in refused.output
    assert served.exit_code == 0, served.output
    assert float(read_csv(tmp_path / "served/results.csv")[0]["ber"]) < 0.03


def test_a_3gpp_profile_and_a_receiver_need_no_campaign():
    grid, rng = testbed.Grid(64, 16), np.random.default_rng(0)
    paths = testbed.channel_profile("EVA", grid, 960e3, 4e9, speed="500 km/h").draw(rng, 1, 1)
    assert max(abs(path.doppler) for path in paths[0]) == pytest.approx(1852 / 937.5, rel=0.02)
    chain = testbed.Chain("afdm", "ep", "wiener", pilot=testbed.Pilot(guard=6))
    link = testbed.Downlink(grid, 1, paths, "none", chain=chain)
    symbols = link.qam.modulate(link.qam.random_labels(rng, (2, 1, *grid.shape)))
    soft = link.receive(0, link.propagate(0, link.transmit(symbols)))
    assert np.mean(np.abs(soft - symbols[:, 0])[:, link.data_cells[0]] ** 2) < 0.01
    with pytest.raises(testbed.InputError, match=r"profile: .*eva"):
        testbed.channel_profile("evaa", grid, 960e3, 4e9)
