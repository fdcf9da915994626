"""`scheduler` in campaigns."""

import numpy as np
import pytest
from support import cli, read_csv, sets

import testbed
from testbed.campaign.ledger import Watcher
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.replay.run import replay
from testbed.campaign.runner import run_plan

CROWD = {"antennas": 2, "users": 5, "precoder": "rzf", "frames": 1, "draws": 10, "snr_db": 15}
NEAR_AND_FAR = {"users": [[{}], [{"gain_db": -10}], [{"gain_db": -20}]]}


@pytest.fixture
def run(tmp_path):
    def run(campaign, lab=None, name="out", **options):
        return run_plan(load_plan(campaign, lab), tmp_path / name, **{"workers": 1} | options)

    return run


@pytest.mark.parametrize(
    ("scheduler", "shares"),
    [("greedy", [1, 0, 0]), ("fair", [1 / 3] * 3), ("round-robin", [1 / 3] * 3)],
)
def test_who_is_served_by_one_antenna(run, tmp_path, scheduler, shares):
    campaign = {"antennas": 1, "channel": NEAR_AND_FAR, "scheduler": scheduler, "snr_db": 30}
    summary = run(campaign | {"precoder": "rzf", "frames": 1, "draws": 12})
    [row], users = summary.rows, summary.user_rows
    assert [own["users_served"] for own in users] == pytest.approx(shares)
    alone = np.log2(1 + np.array([1000, 100, 10]))
    assert [own["rate"] for own in users] == pytest.approx(shares * alone, abs=0.1)
    assert [own["bits"] for own in users] == [round(12 * 1024 * share) for share in shares]
    assert (row["users_served"], row["lost_bursts"]) == (1, 0)
    assert row["ber_with_losses"] == row["ber"]
    served = [own["served"] for own in testbed.load(tmp_path / "out").draws]
    assert [served.count(str(user)) / 12 for user in range(3)] == pytest.approx(shares)


def test_chosen_users_bring_rzf_near_dirty_paper_coding_on_a_full_array(run):
    campaign = {"antennas": 8, "users": 8, "channel": {"max_correlation": 1}, "precoder": "rzf"}
    sweep = {"scheduler": ["all", "greedy"]}
    everyone, chosen = run(campaign | {"snr_db": 30, "draws": 6, "frames": 1, "sweep": sweep}).rows
    assert everyone["sum_rate"] < 0.72 * everyone["sum_rate_dpc"]
    assert chosen["sum_rate"] > 0.79 * chosen["sum_rate_dpc"]
    assert 5 < chosen["users_served"] < 7.5


@pytest.mark.parametrize("users", [2, 64])
def test_dirty_paper_coding_stays_above_where_serving_fewer_pays(run, users):
    sweep = {"precoder": ["rzf", "thp-mmse", "ofdm-rzf"], "snr_db": [-5, 20]}
    campaign = {"users": users, "channel": {"max_correlation": 1}, "scheduler": "greedy"}
    rows = run(CROWD | campaign | {"draws": 2, "sweep": sweep}).rows
    assert all(row["sum_rate"] < row["sum_rate_dpc"] for row in rows)
    assert len({row["sum_rate_dpc"] for row in rows}) == 2


def test_fair_is_the_same_for_any_workers_after_a_resumption_and_in_replay(run, tmp_path):
    class Interrupter(Watcher):
        def draw(self, point, output):
            if output.draw == 2:
                raise KeyboardInterrupt

    campaign = CROWD | {"scheduler": "fair", "code": "auto", "record": "all", "draws": 11}
    with pytest.raises(KeyboardInterrupt):
        run(campaign, name="resumed", watchers=[Interrupter()])
    assert all(own["users_served"] for own in run(campaign, name="resumed").user_rows)
    run(campaign, name="pooled", workers=2)
    replay(tmp_path / "pooled", tmp_path / "replayed")
    names = "resumed", "pooled", "replayed"
    assert len({(tmp_path / name / "results-by-user.csv").read_text() for name in names}) == 1


@pytest.mark.parametrize("lab", ["emulated-pluto-array", "emulated-loopback"])
def test_radios_serve_the_users_that_the_ideal_lab_does(run, tmp_path, lab):
    campaign = CROWD | {"users": 4, "scheduler": "fair", "draws": 3, "frames": 2, "record": "all"}
    ideal, radios = run(campaign, name="ideal"), run(campaign, lab)
    for column, tolerance in ("users_served", 0), ("rate", 0.15), ("lost_bursts", 0):
        ours, theirs = ([own[column] for own in side.user_rows] for side in (radios, ideal))
        assert ours == pytest.approx(theirs, abs=tolerance)
    again = replay(tmp_path / "out", tmp_path / "again")
    assert again.rows[0]["bit_errors"] == radios.rows[0]["bit_errors"]
    # Another tool's capture of a user whose slot is not its number.
    last = max((tmp_path / "out/recordings").glob("*user*.sigmf-meta"), key=lambda p: p.stem[-1])
    for part in last.parent.glob(f"{last.stem}.*"):
        (tmp_path / f"capture{part.suffix}").write_bytes(part.read_bytes())
    found = replay(tmp_path / "out", tmp_path / "found", [tmp_path / "capture.sigmf-meta"])
    [source] = (own for own in read_csv(found.path / "sources.csv") if own["origin"] == "capture")
    assert source["user"] == last.stem[-1] == "3"


def test_a_scheduler_of_ones_own_plugs_in_and_is_blamed_for_a_bad_choice(tmp_path):
    class Weakest(testbed.Scheduler):
        def choose(self, candidates):
            return [min(candidates.users, key=lambda user: candidates.rates([user]).sum())]

    class Twice(testbed.Scheduler):
        def choose(self, candidates):
            return [0, 0]

    campaign = {"antennas": 2, "channel": NEAR_AND_FAR, "draws": 1, "frames": 1}
    weakest = testbed.run(campaign | {"scheduler": Weakest}, out=tmp_path / "a", progress=False)
    assert weakest.draws[0]["served"] == "2"
    with pytest.raises(testbed.InputError, match=r"Twice.choose returned \[0, 0\]; it must be"):
        testbed.run(campaign | {"scheduler": Twice}, out=tmp_path / "b", progress=False)


def test_too_many_users_are_refused_with_the_cure():
    with pytest.raises(testbed.InputError, match="or a `scheduler`"):
        load_plan(CROWD)


def test_greedy_comes_to_the_weak_users_file_once_the_others_have_arrived(write, tmp_path):
    files = [write(name, name * 500) for name in "abc"]
    settings = "sweep=", "lab=ideal", "antennas=1", "scheduler=greedy", "precoder=rzf", "snr_db=30"
    users = f"channel.users={NEAR_AND_FAR['users']}"
    result = cli("send", "demo", *files, "--out", tmp_path / "out", *sets(*settings, users))
    assert result.exit_code == 0, result.output
    assert (tmp_path / "out/user2/c").read_text() == "c" * 500
