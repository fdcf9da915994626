"""Runs that take more draws, another stop rule or more points."""

import json
import multiprocessing
import os
import random
import shutil
import signal
import sys

import pytest
from support import ROOT, cli, journalled, read_csv, sets

import testbed
from testbed.campaign import runner
from testbed.campaign.ledger import Watcher
from testbed.campaign.plan.loading import load_plan

SMALL = {
    "name": "small",
    "frame": {"delay_bins": 16, "doppler_bins": 8},
    "channel": {"max_doppler": 3},
    "users": 2,
    "frames": 1,
    "draws": 4,
    "sweep": {"precoder": ["none", "thp"], "snr_db": [0, 20]},
}
WIDER = {"sweep.snr_db": [-5, 0, 10, 20], "sweep.precoder": ["mrt", "thp", "none"]}


class Measured(Watcher):
    def __init__(self):
        self.draws = []

    def draw(self, point, output):
        self.draws.append((point.index, output.draw))


def run(out, settings=(), campaign=SMALL, lab=None):
    """The draws that this took."""
    measured = Measured()
    runner.run_plan(load_plan(campaign, lab, settings), out, workers=1, watchers=[measured])
    return measured.draws


def tables(folder):
    return [(folder / name).read_bytes() for name in ("results.csv", "results-by-user.csv")]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def stop(errors):
    return {"draws": 12, "stop": {"bit_errors": errors, "min_draws": 2}}


@pytest.mark.parametrize(
    "steps",
    [
        [{}, {"draws": 7}],
        [{}, WIDER, WIDER | {"draws": 6, "sweep.snr_db": [30, 20, 10, 0, -5]}],
        [{}, {"sweep.terms": [2, 1]}],
        [{}, {"sweep.antennas": [4, 8]}],  # it was left to the lab
        [stop(40), stop(400), stop(100), {"draws": 12}],
        [{"draws": 12}, stop(40)],
        [{"sweep.stop.bit_errors": [10, 50]}, {"sweep.stop.bit_errors": [10, 30, 50]}],
        [
            {"sweep": {"terms, draws": [[1, 2], [2, 3]]}},
            {"sweep": {"terms, draws": [[2, 5], [1, 2]]}},
        ],
        [
            {"code": "auto", "draws": 2, "sweep": None},
            {"code": "auto", "sweep": {"snr_db": [9, 20]}},
        ],
    ],
    ids=lambda steps: ", ".join(steps[-1]),
)
def test_a_grown_run_equals_a_fresh_one_and_measures_no_draw_twice(steps, tmp_path):
    measured = []
    for number, settings in enumerate(steps):
        measured += run(tmp_path / "grown", settings)
        run(tmp_path / str(number), settings)
        assert tables(tmp_path / "grown") == tables(tmp_path / str(number))
        assert sorted(measured) == journalled(tmp_path / "grown")


def test_limits_pictures_draws_and_recordings_follow_their_points(tmp_path):
    limit = {"expect": [{"below": 0.2, "at": {"snr_db": 20, "precoder": "thp"}}], "record": "all"}
    run(tmp_path / "grown", limit)
    for name in ("grown", "grown", "fresh"):  # the second time is a plain resumption
        run(tmp_path / name, limit | WIDER)
    assert (
        cli("replay", tmp_path / "grown", "--out", tmp_path / "again", "--no-report").exit_code == 0
    )
    grown, fresh = testbed.load(tmp_path / "grown"), testbed.load(tmp_path / "fresh")
    for name in ("grown", "again"):
        assert tables(tmp_path / name) == tables(fresh.path)
        assert (tmp_path / name / "junit.xml").read_text() == (fresh.path / "junit.xml").read_text()
    assert list(grown.figures) == list(fresh.figures)
    assert grown.dataframe("draw").equals(fresh.dataframe("draw"))
    for ours, theirs in zip(grown.recordings[::11], fresh.recordings[::11], strict=True):
        assert (ours.point, ours.draw, ours.name) == (theirs.point, theirs.draw, theirs.name)
        assert (ours.samples == theirs.samples).all()


@pytest.mark.parametrize(
    ("settings", "causes"),
    [
        ({"draws": 3}, ["draws was 4 and is now only 3"]),
        ({"seed": 2, "frame.prefix": 9, "draws": 9}, ["seed was 1 and is now 2", "frame.prefix"]),
        ({"sweep.snr_db": [0, 10]}, ["sweep.snr_db has lost 20"]),
        ({"sweep.snr_db": None}, ["snr_db is no longer swept"]),
        ({"sweep.terms": [2, 3]}, ["terms was 1 and is now 2"]),
        ({"lab.carrier_hz": "1 GHz"}, ["lab.carrier_hz was 2400000000 and is now 1000000000"]),
        ({"precoder_options.power": "equal"}, ["precoder_options.power was unset"]),
    ],
    ids=str,
)
def test_any_other_change_is_refused_untouched_with_the_keys_that_differ(
    tmp_path, settings, causes
):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(testbed.InputError) as refusal:
        run(tmp_path, settings)
    named = str(refusal.value).partition("'): ")[2].partition(". A run can")[0].split("; ")
    assert all(cause in said for cause, said in zip(causes, named, strict=True))
    assert contents(tmp_path) == before


def test_the_command_points_to_a_smaller_run_in_a_default_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = "run", "demo", "--lab", "ideal", "--no-report", *sets("snr_db=9")
    assert "reuse" not in cli(*command, *sets("draws=1")).output
    [smaller] = (tmp_path / "runs").iterdir()
    assert f"add --out runs/{smaller.name}" in cli(*command, *sets("draws=2")).output
    assert "grown with 2 of 4 draws" in cli(*command, *sets("draws=2"), "--out", smaller).output


def test_a_released_ideal_run_grows_into_what_a_fresh_one_counts(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/format-1-ideal", tmp_path / "run")
    before = journalled(folder)
    assert not set(run(folder, WIDER | {"draws": 6})) & set(before)
    run(tmp_path / "fresh", WIDER | {"draws": 6})
    rows = (read_csv(path / "results.csv") for path in (folder, tmp_path / "fresh"))
    for grown, fresh in zip(*rows, strict=True):
        assert all(grown[key] == fresh[key] for key in ("snr_db", "bits", "bit_errors", "goodput"))
    assert any("earlier release measured 4 points" in w for w in testbed.load(folder).warnings)


@pytest.mark.parametrize("method", ["channel", "added-noise"])
def test_a_released_run_on_radios_grows_only_where_its_method_is_unchanged(tmp_path, method):
    folder = shutil.copytree(ROOT / "tests/data/format-1", tmp_path / "run")
    manifest = json.loads((folder / "run.json").read_text())
    manifest["points"][0]["snr_control"] = method
    (folder / "run.json").write_text(json.dumps(manifest))
    campaign = manifest["campaign"] | {"antennas": 2, "users": None, "draws": 2}
    campaign["sweep"] = {"precoder": ["thp"], "snr_db": [9]}
    if method == "channel":
        assert run(folder, (), campaign, manifest["lab"]) == [(0, 1)]
    else:
        with pytest.raises(testbed.InputError, match=r"earlier release.*beamforming loss"):
            run(folder, (), campaign, manifest["lab"])


def run_until_killed(out, settings, log, calls=None, seconds=None):
    """In a child: die at the nth call that the store makes, or after a time, wherever that is."""
    measure = runner.ideal_draws

    def logged(points, draw, *rest):
        with log.open("a") as file:
            file.writelines(f"{point.index} {draw}\n" for point in points)
        return measure(points, draw, *rest)

    def count(frame, event, _):
        nonlocal calls
        if event == "c_call" and frame.f_code.co_filename.endswith(("atomic.py", "journal.py")):
            calls -= 1
            if not calls:
                os.kill(os.getpid(), signal.SIGKILL)

    runner.ideal_draws = logged
    if calls:
        sys.setprofile(count)
    else:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)  # as abrupt as SIGKILL
        signal.setitimer(signal.ITIMER_REAL, seconds)
    run(out, settings)


@pytest.mark.parametrize("kills", [12, pytest.param(200, marks=pytest.mark.long)])
def test_a_run_that_is_killed_at_random_as_it_grows_loses_and_doubles_no_draw(tmp_path, kills):
    rng, log, context = random.Random(kills), tmp_path / "log", multiprocessing.get_context("fork")
    steps = [{}, stop(300), WIDER | stop(100), WIDER | {"draws": 12}]
    for number, settings in enumerate(steps):
        run(tmp_path / f"fresh{number}", settings)
    while kills > 0:
        out = tmp_path / f"killed{kills}"
        for number, settings in enumerate(steps):
            for _ in range(3):
                when = rng.choice(
                    [{"calls": rng.randint(1, 150)}, {"seconds": rng.uniform(0, 0.2)}]
                )
                before = set(journalled(out))
                log.write_text("")
                child = context.Process(
                    None, run_until_killed, args=(out, settings, log), kwargs=when
                )
                child.start()
                child.join()
                assert child.exitcode in (0, -signal.SIGKILL, -signal.SIGALRM)
                kills -= child.exitcode != 0
                measured = {tuple(map(int, line.split())) for line in log.read_text().splitlines()}
                assert not (out / "run.json").exists() or testbed.load(out).rows
                assert before <= set(journalled(out))
                assert not before & measured
            run(out, settings)
            assert tables(out) == tables(tmp_path / f"fresh{number}")
