"""Runs that are killed, starved and shared, with real processes."""

import json
import random
import resource
import shutil
import time
import xml.etree.ElementTree as ElementTree
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from distributed import LocalCluster
from support import ROOT, alive, cli, journalled, read_csv, sets, started, wait_until

IDEAL = (
    "run",
    "compare-precoders",
    "--no-report",
    *sets("sweep={precoder: [thp, zf], snr_db: [0, 25]}", "frames=1"),
)
STOPPING = *IDEAL, *sets("draws=160", "stop={bit_errors: 9000, min_draws: 3}")


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    out = tmp_path_factory.mktemp("undisturbed")
    assert cli(*STOPPING, "--out", out, "--workers", 1).exit_code == 0
    return out


def same_results(first, second):
    return all(
        (first / name).read_bytes() == (second / name).read_bytes()
        for name in ("results.csv", "results-by-user.csv")
    )


def kill_repeatedly(command, out, times, longest_s):
    """Mostly while it is measuring, and now and then while it starts."""
    rng = random.Random(1)
    for _ in range(times):
        before = len(journalled(out))
        with started(*command, "--out", out) as process:
            if rng.random() < 0.8:
                wait_until(lambda: len(journalled(out)) > before)  # noqa: B023
                time.sleep(rng.uniform(0, longest_s))
            else:
                time.sleep(rng.uniform(0, 2))
            children = psutil.Process(process.pid).children(recursive=True)
            assert process.poll() is None, "the run ended before it could be killed"
            kept = journalled(out)
        wait_until(lambda: not alive(children), 20)  # noqa: B023
        assert set(kept) <= set(journalled(out))


def test_the_stop_rule_ends_each_point_by_itself(undisturbed):
    rows = read_csv(undisturbed / "results.csv")
    assert [int(row["draws_done"]) < 20 for row in rows] == [True, False, True, False]
    assert all(int(row["bit_errors"]) >= 9000 or row["draws_done"] == "160" for row in rows)


@pytest.mark.parametrize("times", [3, pytest.param(20, marks=pytest.mark.long)])
def test_an_ideal_run_that_is_killed_ends_as_an_undisturbed_one(undisturbed, tmp_path, times):
    kill_repeatedly([*STOPPING, "--workers", 1], tmp_path, times - 1, 0.03)
    kill_repeatedly([*STOPPING, "--workers", 2], tmp_path, 1, 0.03)
    assert cli("report", tmp_path).exit_code == 0
    assert "unfinished" in (tmp_path / "report.html").read_text()
    assert cli(*STOPPING, "--out", tmp_path, "--workers", 2).exit_code == 0
    assert same_results(tmp_path, undisturbed)


@pytest.mark.parametrize("times", [2, pytest.param(20, marks=pytest.mark.long)])
def test_an_emulated_run_that_is_killed_has_every_draw_exactly_once(tmp_path, times):
    command = "run", "demo", "--no-report", *sets("snr_db=25", f"draws={3 * times}")
    kill_repeatedly(command, tmp_path, times, 0.15)
    assert cli(*command, "--out", tmp_path).exit_code == 0
    assert journalled(tmp_path) == [
        (point, draw) for point in range(2) for draw in range(3 * times)
    ]
    assert int(read_csv(tmp_path / "results.csv")[0]["bits"]) == 3 * times * 8 * 2 * 1024


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(undisturbed, tmp_path):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, ThreadPoolExecutor() as background:
        run = background.submit(
            cli, *STOPPING, "--out", tmp_path, "--dask", cluster.scheduler_address
        )
        wait_until(lambda: len(journalled(tmp_path)) > 40 or run.done())
        assert not run.done(), run.result().output
        psutil.Process(cluster.workers[0].pid).kill()
        assert run.result().exit_code == 0
    assert same_results(tmp_path, undisturbed)


def test_a_full_disk_stops_the_run_and_loses_nothing(undisturbed, tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (600_000, 600_000))

    with started(*STOPPING, "--out", tmp_path, "--workers", 1, preexec_fn=small_disk) as process:
        output = process.communicate()[0]
    assert process.returncode == 3, output
    assert "disk" in output
    assert journalled(tmp_path)
    assert cli(*STOPPING, "--out", tmp_path, "--workers", 1).exit_code == 0
    assert same_results(tmp_path, undisturbed)


def contents(folder):
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns)
        for path in folder.rglob("*")
        if path.is_file()
    }


def test_a_folder_that_holds_something_else_is_refused_untouched(undisturbed, write):
    for folder, message in (
        (undisturbed, "different campaign"),
        (write("mine/notes.txt", "x").parent, "not a run folder"),
    ):
        before = contents(folder)
        result = cli(*STOPPING, *sets("seed=2"), "--out", folder)
        assert result.exit_code == 2
        assert message in result.output
        assert contents(folder) == before


def test_two_runs_share_neither_a_folder_nor_a_radio(emulate, write, tmp_path):
    lab = write("lab.yaml", emulate("emulated-loopback").lab_file())
    command = "run", "demo", "--lab", lab, *sets("draws=9999"), "--out"
    with started(*command, tmp_path / "first") as first:
        wait_until(lambda: journalled(tmp_path / "first"))
        folder, radio = cli(*command, tmp_path / "first"), cli(*command, tmp_path / "second")
        assert first.poll() is None
    assert folder.exit_code == 2
    assert "another run is using this folder" in folder.output
    assert radio.exit_code == 3
    assert "another run is using this radio" in radio.output


def test_expectations_set_the_exit_status_and_junit(tmp_path):
    command = "run", "ci-gate", "--lab", "ideal", "--no-report", "--out", tmp_path
    assert cli(*command).exit_code == 0
    assert cli(*command, *sets("expect.2.below=0.01")).exit_code == 1
    suite = ElementTree.parse(tmp_path / "junit.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures")) == ("6", "1")
    assert suite.find("testcase[failure]").get("name") == "overhead below 0.01 at precoder=thp"


def test_a_fault_in_a_plugged_in_precoder_is_named_with_its_line(write, tmp_path):
    lines = "from testbed import Precoder", "class Bad(Precoder):", " def precode(*_):", "  1 / 0"
    write("bad.py", "\n".join(lines))
    campaign = write("c.yaml", "precoder: bad.py:Bad\ndraws: 1\n")
    result = cli("run", campaign, "--out", tmp_path / "out")
    assert result.exit_code == 2
    assert "bad.py:4: draw 0" in result.output


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_folder_of_each_format_opens_whole(tmp_path, version):
    original = ROOT / f"tests/data/format-{version}"
    folder = shutil.copytree(original, tmp_path / "run")
    assert cli("report", folder).exit_code == 0
    assert cli("replay", folder, "--out", tmp_path / "again", "--no-report").exit_code == 0
    for old, rebuilt, replayed in zip(
        *(read_csv(f / "results.csv") for f in (original, folder, tmp_path / "again")), strict=True
    ):
        assert old.items() <= rebuilt.items()
        assert old["bit_errors"] == replayed["bit_errors"] != "0"

    manifest = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(manifest | {"format_version": 99}))
    assert "later release" in cli("report", folder).output
