"""`csi: tracked` as a campaign. The long tests give the figures of docs/walking.md."""

import psutil
import pytest
from support import cli, journalled, read_csv, sets

import testbed
from hil.errors import InputError
from hil.radios.driver import Radio
from hil.stream import Stream
from testbed.campaign.ideal.tracked import IdealStream
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.radio.tracked import TrackedStream, _Node
from testbed.campaign.runner import run_plan
from testbed.campaign.store.folder import reading

IDEAL = "lab=ideal", "lab.bandwidth_hz=400kHz"
SMALL = "users=2", "antennas=2", "draws=1", "bursts=30"


@pytest.fixture
def run(tmp_path):
    def run(*settings, out="run"):
        return run_plan(load_plan("walking", None, settings), tmp_path / out, workers=1)

    return run


def series_of(folder):
    with reading(folder) as opened:
        return [result.series for _, result in opened.journal.results(0)]


def test_it_serves_both_users_at_a_stroll_and_one_at_speed(run):
    slow, fast = run(*IDEAL, *SMALL, "sweep={channel.speed: [1, 30]}").rows
    assert slow["users_served"] > 1.5 > fast["users_served"] == 1
    assert slow["goodput"] > 2 * fast["goodput"] > 4
    assert slow["csi_measured_error"] < 0.03 < 0.3 < fast["csi_measured_error"]
    for row in slow, fast:
        assert row["net_goodput"] == pytest.approx(row["goodput"] * 3 * 512 / 2000)
        assert row["evm_db"] == pytest.approx(row["expected_evm_db"], abs=3)
        assert (row["csi_age_s"], row["late_bursts"], row["unheard_pilots"]) == (0.03, 0, 0)


def test_no_burst_is_made_from_a_pilot_that_is_younger_than_the_age(run, monkeypatch):
    carry, receive, sent, gaps = IdealStream.carry, IdealStream.receive, [], set()

    def received(medium, last=False):
        for answer in receive(medium, last):
            if not last:  # in chips, from that burst's end to the start of the next to be made
                gaps.add(2000 * (len(sent) - answer.burst.index - 1))
            yield answer

    monkeypatch.setattr(IdealStream, "carry", lambda *both: sent.append(0) or carry(*both))
    monkeypatch.setattr(IdealStream, "receive", received)
    run(*IDEAL, *SMALL, "users=1", "bursts=1", "csi_age=20 ms", "code=none")
    assert gaps == {0.02 * 400e3}


def test_a_run_grows_and_its_recordings_replay_to_the_same_counts(run, tmp_path):
    settings = *IDEAL, *SMALL, "bursts=8", "record=all"
    run(*settings)
    run(*settings, "draws=2")
    assert journalled(tmp_path / "run") == [(0, 0), (0, 1)]
    result = cli("replay", tmp_path / "run", "--out", tmp_path / "again", "--no-report")
    assert result.exit_code == 0, result.output
    assert read_csv(tmp_path / "again/results.csv") == read_csv(tmp_path / "run/results.csv")
    assert series_of(tmp_path / "again") == series_of(tmp_path / "run")
    other = cli("replay", tmp_path / "run", "--out", tmp_path / "ep", *sets("detector=ep"))
    assert "a receiver of its own" in other.output


def test_nodes_that_hear_nothing_deliver_nothing_and_the_run_says_so(run):
    summary = run(*IDEAL, *SMALL, "snr_db=-30")
    assert (summary.rows[0]["goodput"], summary.rows[0]["unheard_pilots"]) == (0, 60)
    assert any("did not hear" in warning for warning in summary.warnings)


def test_on_radios_a_late_burst_is_lost_and_the_rest_are_as_in_the_ideal_lab(
    run, monkeypatch, tmp_path
):
    settings = *SMALL, "bursts=120"  # in which a node clips, and changes its gain
    [ideal], carry = run(*IDEAL, *settings, out="ideal").rows, TrackedStream.carry

    def slow(medium, burst):
        with monkeypatch.context() as patch:
            if burst.index == 80:
                patch.setattr(Stream, "send_at", lambda *_: False)
            return carry(medium, burst)

    monkeypatch.setattr(TrackedStream, "carry", slow)
    summary = run("lab=emulated-pluto", *settings)
    [row], [series] = summary.rows, series_of(tmp_path / "run")
    assert series.late == [place := 80 - series.warm_up]
    assert series.goodput[place] == 0
    assert row["lost_bursts"] == series.users_served[place] > 0
    assert row["block_errors"] >= row["lost_bursts"]
    assert any("1 bursts were late" in warning for warning in summary.warnings)
    assert row["goodput"] == pytest.approx(ideal["goodput"], rel=0.15)
    assert row["csi_expected_error"] < 3 * ideal["csi_expected_error"]


def test_a_burst_whose_reports_came_too_late_to_plan_it_is_lost_too(run, monkeypatch, tmp_path):
    answers = _Node.answers
    monkeypatch.setattr(
        _Node, "answers", lambda node, wanted, wait: answers(node, wanted - (wanted == 73), wait)
    )
    [row] = run("lab=emulated-pluto", *SMALL, "record=all").rows
    [series] = series_of(tmp_path / "run")
    assert series.late == [place := 80 - series.warm_up]
    assert series.goodput[place] == 0
    assert row["block_errors"] >= row["lost_bursts"] == series.users_served[place - 1] > 0
    cli("replay", tmp_path / "run", "--out", tmp_path / "again", "--no-report")
    assert int(read_csv(tmp_path / "again/results.csv")[0]["block_errors"]) == row["block_errors"]
    data = testbed.load(tmp_path / "run").dataset()
    assert set(data["status"][data["burst"] == place]) == {"late"}


@pytest.mark.long
def test_the_radios_are_aligned_again_after_an_underflow(run, monkeypatch, tmp_path):
    carry = TrackedStream.carry

    def slipping(medium, burst):
        """One board runs dry, and so falls behind the other."""
        if burst.index == 100:
            monkeypatch.undo()
            medium.controller.array.stream.offsets[1] -= 1001
            monkeypatch.setattr(Radio, "underflowed", lambda _: monkeypatch.undo() or True)
        return carry(medium, burst)

    monkeypatch.setattr(TrackedStream, "carry", slipping)
    summary = run("users=2", "draws=1", "bursts=90")
    [series] = series_of(tmp_path / "run")
    with reading(tmp_path / "run") as opened:
        assert any("aligning the radios again" in event.text for event in opened.journal.events())
    before, spoilt, after = series.goodput[:25], series.goodput[30:55], series.goodput[-25:]
    assert sum(spoilt) < 0.7 * sum(before) < sum(after)
    assert summary.rows[0]["lost_bursts"] > 0


@pytest.mark.long
def test_one_radio_that_loses_its_place_is_found_again_with_no_restart(run, monkeypatch, tmp_path):
    carry = TrackedStream.carry

    def slipping(medium, burst):
        if burst.index == 80:
            medium.controller.array.stream.offsets[0] += 1001
        return carry(medium, burst)

    monkeypatch.setattr(TrackedStream, "carry", slipping)
    [row] = run("lab=emulated-pluto", *SMALL, "bursts=120").rows
    [series] = series_of(tmp_path / "run")
    assert sum(series.goodput[10:20]) == 0
    assert sum(series.goodput[-20:]) > 20 * 4
    assert min(row["lost_bursts"], row["unheard_pilots"]) > 0


@pytest.mark.long
def test_a_room_with_added_noise_is_tracked_and_a_killed_node_costs_no_draw(tmp_path, monkeypatch):
    carry = TrackedStream.carry

    def killing(medium, burst):
        if burst.index == 80:
            monkeypatch.undo()
            children = psutil.Process().children(recursive=True)
            next(child for child in children if child.name() == "rx0").kill()
        return carry(medium, burst)

    monkeypatch.setattr(TrackedStream, "carry", killing)
    settings = *SMALL, "sweep=", "csi=tracked", "precoder=thp-mmse", "code=auto", "snr_db=20"
    result = cli(
        "run", "still-room", "--lab", "emulated-pluto", "--out", tmp_path, *sets(*settings)
    )
    assert result.exit_code == 0, result.output
    assert "reconnecting" in result.output
    assert "noise added at the nodes" in result.output
    [row] = read_csv(tmp_path / "results.csv")
    assert (row["draws_done"], row["lost_bursts"], row["unheard_pilots"]) == ("1", "0", "0")
    assert float(row["measured_snr_db"]) == pytest.approx(20, abs=1)
    assert float(row["evm_db"]) == pytest.approx(float(row["expected_evm_db"]), abs=2)
    assert float(row["goodput"]) > 6


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (["lab=emulated-adrv9009"], "needs a gapless stream"),
        (["lab=emulated-loopback", "users=1", "antennas=1"], "has a cable"),
        (["precoder=zf"], "thp-mmse and rzf can do"),
        (["detector=lmmse"], "a receiver of its own"),
        (["csi_error_db=-20"], "is for `csi: known`"),
        (["csi_age=1 ms"], "a burst with one frame"),
        (["lab.stream.block_samples=16384"], "lower lab.stream.block_samples"),
        (["lab.snr_control=transmit-gain"], "keeps one level"),
        (["channel.speed=500"], "follows users up to"),
        (["channel.delay_spread=5 us"], "frame.prefix"),
        (["csi=known", "channel.turn_every=1 s"], "needs `csi: tracked`"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_reason(settings, cause):
    with pytest.raises(InputError, match=cause):
        load_plan("walking", None, settings)


@pytest.mark.long
@pytest.mark.parametrize(
    ("lab", "least"), [(IDEAL, (18, 13, 3.5)), ((), (16, 10, 3))], ids=["ideal", "emulated"]
)
def test_what_walkers_get(run, lab, least):
    rows = run(*lab, "sweep={channel.speed: [1, 3, 30]}").rows
    for row, goodput in zip(rows, least, strict=True):
        print({key: row[key] for key in ("goodput", "bler", "evm_db", "expected_evm_db")})
        assert row["goodput"] >= goodput
        assert row["bler"] < 0.1
        assert row["net_goodput"] >= 0.65 * row["goodput"]
        assert row["evm_db"] == pytest.approx(row["expected_evm_db"], abs=3)
