"""What earlier releases left behind works with the commands that made it.

Each release made its folder under tests/data: `testbed run demo --out demo`, stopped by Ctrl-C
after 66 of 72 draws, and `testbed calibrate --lab emulated-pluto --out cal.yaml`. The first also
made `paper-overhead`, with the flags below.
"""

import json
import shlex
import shutil

import pytest
from support import ROOT, cli, journalled, read_csv, sets

import testbed
from hil.errors import InputError
from testbed.campaign.plan.library import earlier_editions
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.store.folder import default_path
from testbed.campaign.store.manifest import describe, save_manifest
from testbed.campaign.store.resuming import plan_run

OVERHEAD = "draws=4", "sweep={users: [2, 3]}"
KEPT = "keeps the settings that it stored"


def left_by(version, name, to):
    return shutil.copytree(ROOT / f"tests/data/format-{version}-interrupted/{name}", to)


@pytest.mark.parametrize(("version", "rate_hz"), [(1, 2.5e6), (2, 1.6e6)])
def test_an_interrupted_demo_resumes_with_its_own_command(tmp_path, version, rate_hz):
    folder = left_by(version, "demo", tmp_path / "demo")
    result = cli("run", "demo", "--out", folder, "--no-report")
    assert result.exit_code == 0, result.output
    assert "resumed with 66 of 72 draws" in result.output
    assert {row["draws_done"] for row in read_csv(folder / "results.csv")} == {"6"}
    radios = json.loads((folder / "run.json").read_text())["radios"]
    assert {own["sample_rate_hz"] for own in radios if own["role"] == "transmit"} == {rate_hz}
    if version == 1:
        assert "sample_rate_hz was 2500000 and is now 1600000" in result.output
        assert KEPT in result.output


def test_a_shipped_campaign_that_has_changed_resumes_and_grows_as_it_was(tmp_path):
    folder = left_by(1, "paper-overhead", tmp_path / "run")
    testbed.run("paper-overhead", out=folder, settings=OVERHEAD, progress=False)
    assert len(journalled(folder)) == 8
    testbed.run("paper-overhead", out=folder, settings=[*OVERHEAD, "draws=5"], progress=False)
    assert len(journalled(folder)) == 10
    stored = json.loads((folder / "run.json").read_text())["campaign"]
    assert (
        stored["channel"]["delay_decay"] != load_plan("paper-overhead").campaign.channel.delay_decay
    )


def test_a_run_in_a_default_folder_is_taken_up_only_while_it_is_unfinished(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manifest = json.loads((ROOT / "tests/data/format-1-interrupted/demo/run.json").read_text())
    folder = left_by(1, "demo", tmp_path / f"runs/demo-{manifest['fingerprint'][:8]}")
    plan, found = plan_run("demo", None, [], None)
    assert (found.absolute(), KEPT in plan.remark) == (folder, True)
    (folder / "run.json").write_text(json.dumps(manifest | {"status": "complete"}))
    assert plan_run("demo", None, [], None)[1] == default_path(load_plan("demo"))


def test_flags_that_suit_only_the_old_lab_still_resume_its_run(tmp_path):
    flags = ["lab.bandwidth_hz=625 kHz"]
    save_manifest(tmp_path, describe(load_plan("demo", None, flags, earlier_editions()[-1])))
    assert KEPT in plan_run("demo", None, flags, tmp_path)[0].remark
    with pytest.raises(InputError, match="whole number"):
        plan_run("demo", None, flags, tmp_path / "new")


@pytest.mark.parametrize(
    ("made", "again", "advice"),
    [
        (["--set", "seed=7", "--set", "frame.modulation=16qam"], [], "add --set"),
        (["--set", "draws=2"], [], "add --set draws=2"),
        ([], ["--set", "lab.carrier_hz=1 GHz", "--set", "antennas=4"], "add --set"),
        (["--set", "sweep={'precoder, terms': [[thp, 1], [none, 2]]}"], [], "add --set 'sweep="),
        (["--set", "precoder_options.power=equal"], [], "add --set 'precoder_options="),
        (["--set", "sweep.snr_db=[0, 9]"], ["--set", "snr_db=3"], "replace the --set flags"),
        ([], ["--lab", "emulated-pluto"], "add --lab ideal"),
    ],
    ids=str,
)
def test_a_refusal_prints_flags_that_work(write, tmp_path, made, again, advice):
    campaign = write("c.yaml", "lab: ideal\nusers: 2\ndraws: 1\nframes: 1\nprecoder: thp\n")
    command = "run", campaign, "--out", tmp_path / "run", "--no-report"
    assert cli(*command, *made).exit_code == 0
    refused = cli(*command, *again)
    assert refused.exit_code == 2
    line = refused.output.splitlines()[-1].removeprefix("To go on with that run, ")
    assert line.startswith(advice)
    flags = shlex.split(line.removeprefix("add ").removeprefix("replace the --set flags with "))
    result = cli(*command, *(again if line.startswith("add") else []), *flags)
    assert (result.exit_code, "is complete" in result.output) == (0, True)


def test_an_old_run_under_other_flags_is_refused_with_only_the_flags_that_it_lacks(tmp_path):
    folder = left_by(1, "paper-overhead", tmp_path / "run")
    result = cli("run", "paper-overhead", "--out", folder, *sets(*OVERHEAD, "seed=5"))
    assert (result.exit_code, result.output.endswith(", add --set seed=1\n")) == (2, True)


@pytest.mark.parametrize("version", [1, 2])
def test_a_calibration_file_works_with_the_lab_that_it_was_made_for(run_campaign, version):
    file = ROOT / f"tests/data/format-{version}-interrupted/cal.yaml"
    summary = run_campaign("demo", "sweep=", "snr_db=25", "draws=1", f"calibration={file}")
    assert summary.rows[0]["bit_errors"] == 0
    replaced = [text for text in summary.warnings if "2.5 MHz, not 1.6 MHz, and was off by" in text]
    assert len(replaced) == (version == 1)
    assert {own.sample_rate_hz for own in summary.calibrations} == {1.6e6}


def test_a_served_lab_is_not_announced_as_real_radios(emulate, write):
    lab = write("served.yaml", emulate("pluto").lab_file())
    assert "emulated radios" in cli("check", "still-room", "--lab", lab).output.splitlines()[0]
    assert "real radios" in cli("check", "still-room", "--lab", "pluto").output.splitlines()[0]
