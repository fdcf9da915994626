"""`code` in campaigns: the counts, the rates that adapt, and what survives a resumption."""

import math

import numpy as np
import pytest
from scipy.stats import norm
from support import cli, read_csv, sets

from hil.errors import InputError
from testbed.campaign.draw.medium import Unsent
from testbed.campaign.draw.scoring import score
from testbed.campaign.ledger import Watcher
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.replay.run import replay
from testbed.campaign.runner import run_plan
from testbed.campaign.store.blocks import BlockErrors
from testbed.campaign.store.records import UserResult
from testbed.phy.score import BlockCounts, Tally
from testbed.precoding import PRECODERS

WHITE_NOISE = "antennas=1", "channel.users=[[{}]]", "precoder=none"
SMALL = "antennas=2", "users=2", "channel.max_correlation=1", "frames=2"


@pytest.fixture
def plan(write):
    return lambda *settings, lab=None: load_plan(write("c.yaml", "name: c"), lab, settings)


def counts(rows):
    return [[row[name] for name in ("blocks", "block_errors", "bits", "goodput")] for row in rows]


def test_a_code_corrects_what_qpsk_gets_wrong_in_white_noise(plan, tmp_path):
    settings = *WHITE_NOISE, "code.rate=1/2", "draws=20", "sweep.snr_db=[-1, 3]"
    below, above = run_plan(plan(*settings), tmp_path / "out").rows
    assert counts([below, above]) == [[20, 20, 20 * 4096, 0], [20, 0, 20 * 4096, 1]]
    assert above["raw_ber"] == pytest.approx(norm.sf(10 ** (3 / 20)), rel=0.03)
    assert above["ber"] == 0
    assert above["ber_high"] > 0.01  # twenty blocks do not prove a BER of 3/bits
    assert above["bler_high"] == pytest.approx(1 - 0.05 ** (1 / 20))
    assert below["bler_low"] == pytest.approx(0.05 ** (1 / 20))


@pytest.mark.parametrize("precoder", PRECODERS)
def test_auto_keeps_blocks_right_and_delivers_most_of_what_is_achievable(plan, tmp_path, precoder):
    # Two ungrouped users on two antennas: many channels are hopeless, and hard to predict.
    settings = *SMALL, "code=auto", "draws=25", "snr_db=20", f"precoder={precoder}"
    [row] = run_plan(plan(*settings), tmp_path / "out", workers=1).rows
    assert row["bler"] <= 0.1
    assert 0.75 * row["achievable_rate"] - 0.5 < row["goodput"] < row["achievable_rate"]


def test_a_user_whom_no_scheme_serves_gets_no_block_and_is_counted(plan, tmp_path):
    users = "channel.users=[[{angle_deg: -30}], [{angle_deg: 30, gain_db: -60}]]"
    settings = *SMALL[:2], users, "precoder=mrt", "code=auto", "draws=3"
    summary = run_plan(plan(*settings), tmp_path / "out")
    strong, weak = summary.user_rows
    assert (strong["unserved_bursts"], weak["unserved_bursts"]) == (0, 3)
    assert (weak["blocks"], weak["goodput"]) == (0, 0)
    assert summary.rows[0]["evm_db"] > 20  # the weak user still counts
    assert any("3 bursts held no block" in warning for warning in summary.warnings)


def test_auto_is_the_same_for_any_workers_and_across_a_resumption(plan, tmp_path):
    class Interrupter(Watcher):
        def draw(self, point, output):
            if output.draw == 2:
                raise KeyboardInterrupt

    adaptive = plan(*SMALL, "code=auto", "draws=6", "precoder=thp", "record=all")
    with pytest.raises(KeyboardInterrupt):
        run_plan(adaptive, tmp_path / "resumed", workers=1, watchers=[Interrupter()])
    run_plan(adaptive, tmp_path / "resumed", workers=1)
    run_plan(adaptive, tmp_path / "pooled", workers=2)
    replay(tmp_path / "pooled", tmp_path / "replayed")
    names = "resumed", "pooled", "replayed"
    assert len({(tmp_path / name / "results-by-user.csv").read_text() for name in names}) == 1


def test_lost_blocks_are_errors_on_radios_and_in_replay(tmp_path):
    settings = "sweep=", "code=auto", "draws=8", "record=all", "lab.emulation.faults.blank_every=7"
    adaptive = load_plan("demo", None, [*settings, "calibration=off", "precoder=none"])
    [row] = (summary := run_plan(adaptive, tmp_path / "out")).rows
    assert row["lost_bursts"] > 0
    assert row["lost_bursts"] <= row["block_errors"] < row["blocks"] / 2
    assert row["ber_with_losses"] > row["ber"]
    again = replay(tmp_path / "out", tmp_path / "again")
    assert counts(again.user_rows) == counts(summary.user_rows)


@pytest.mark.parametrize("rate", ["auto", "3/4"])
def test_a_lost_sounding_costs_the_blocks_that_were_due(plan, rate):
    errors = BlockErrors(only_noise_varies=False)
    errors.add(score(Unsent(plan(f"code={rate}").points[0], 0)).result.users[:1])
    assert errors.columns()["bler"] == 1


@pytest.mark.parametrize("outage", [0.01, 0.1, 0.5, 0.95])
@pytest.mark.parametrize("draws", [20, 100])
def test_the_interval_holds_when_a_draws_blocks_fail_together(outage, draws):
    rng, held = np.random.default_rng(0), 0
    for _ in range(150):
        errors = BlockErrors(only_noise_varies=False)
        for blocks, failed in zip(
            rng.integers(1, 6, draws), rng.random(draws) < outage, strict=True
        ):
            code = BlockCounts(int(blocks), int(blocks * failed), 2, 0)
            tally = Tally(1, 0, 0, 1, 1, code=code)
            errors.add([UserResult("received", tally, blocks=code.blocks)])
        low, high = errors.interval()
        held += low <= outage <= high
    assert held >= 0.9 * 150


def test_the_stop_rule_expectations_and_the_report_know_blocks(write, tmp_path):
    campaign = write("c.yaml", "code: {rate: 0.5}\nexpect: [{metric: bler, below: 0.1}]")
    settings = *WHITE_NOISE, "stop={block_errors: 5, min_draws: 2}", "draws=9", "frames=2"
    out = tmp_path / "out"
    result = cli("run", campaign, "--out", out, *sets(*settings, "sweep.snr_db=[-1, 4]"))
    assert result.exit_code == 1, result.output
    assert "BLER" in result.stdout
    assert [row["draws_done"] for row in read_csv(out / "results.csv")] == ["5", "9"]
    assert (out / "figures/bler.png").exists()


@pytest.mark.parametrize("written", ["0.5", "1/2", "' 1 / 2'", "50%", "{rate: 512/1024}"])
def test_a_rate_can_be_written_in_many_ways(plan, written):
    assert plan(f"code={written}").campaign.code.rate == 0.5


def test_a_sweep_can_leave_the_code_out(plan, tmp_path):
    settings = *WHITE_NOISE, "draws=2", "sweep={code.rate: [none, 1/2]}"
    uncoded, coded = run_plan(plan(*settings), tmp_path / "out").rows
    assert math.isnan(uncoded["bler"])
    assert (uncoded["goodput"], coded["goodput"]) == (2, 1)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        *((f"code.rate={bad}", "code.rate: expected a rate") for bad in ("1", "1/0", "-1", "best")),
        ("stop.block_errors=5", "no blocks without"),
    ],
)
def test_an_impossible_code_is_refused(plan, setting, cause):
    with pytest.raises(InputError, match=cause):
        plan(setting)
