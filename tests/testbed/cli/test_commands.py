"""The command line itself: help, completion, progress and `init`."""

import os
import pty
import re
import shlex
import sys
from contextlib import suppress

import pytest
import yaml
from support import COMMAND, cli, run, sets, started

from testbed.api import progress


@pytest.mark.parametrize(
    "arguments", [["--help"], ["check", "demo"], ["check", "compare-precoders"]], ids=str
)
def test_help_and_check_load_neither_numba_nor_matplotlib_nor_a_radio_library(arguments):
    result = run(*COMMAND, *arguments, PYTHONPROFILEIMPORTTIME="1")
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.returncode == 0
    assert "typer" in loaded
    assert not loaded & {"numba", "matplotlib", "adi", "iio"}


def test_every_command_has_examples_and_the_shell_completes_names():
    listing = cli("--help").output.split("Commands:\n")[1].split("\n\n")[0]
    commands = [line.split()[0] for line in listing.splitlines()]
    assert {"run", "check", "replay", "report", "init"} <= set(commands)
    assert {"calibrate", "doctor", "emulate", "receiver"} <= set(commands)
    assert all(
        f"testbed {command}" in cli(command, "--help").output.split("Examples:")[1]
        for command in commands
    )
    completed = run(
        *COMMAND,
        _TESTBED_COMPLETE="complete_bash",
        COMP_WORDS="testbed run demo --lab emulated-a",
        COMP_CWORD="4",
    )
    assert completed.stdout.split() == ["emulated-adrv9009"]


def test_init_leaves_edits_alone_and_its_campaigns_use_its_labs(tmp_path):
    assert cli("init", tmp_path).exit_code == 0
    lab = tmp_path / "labs/emulated-pluto.yaml"
    lab.write_text(lab.read_text().replace("name: emulated-pluto", "name: edited"))
    assert "Wrote 0 files" in cli("init", tmp_path).output
    assert "demo on edited" in cli("check", tmp_path / "campaigns/demo.yaml").output


def test_the_shipped_workflow_runs_a_campaign_that_init_writes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("init")
    workflow = yaml.safe_load((tmp_path / "examples/github-workflow.yml").read_text())
    steps = workflow["jobs"]["gate"]["steps"]
    [command] = [step["run"] for step in steps if step.get("run", "").startswith("testbed")]
    assert cli(*shlex.split(command)[1:], "--lab", "ideal", "--no-report").exit_code == 0
    assert (tmp_path / steps[-1]["with"]["path"].split()[0]).exists()


def test_a_terminal_gets_a_bar_with_an_eta(tmp_path):
    ours, theirs = pty.openpty()
    command = "run", "demo", "--lab", "ideal", "--workers", 1, "--out", tmp_path
    with started(*command, *sets("draws=9999"), stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # the run has ended
            while not re.search(rb"draws, ETA \S*\d:\d\d:\d\d", shown):
                shown += os.read(ours, 4096)
    os.close(ours)
    assert re.search(r"━.*/119988.*ETA \S*\d:\d\d:\d\d", shown.decode(errors="replace"))


def test_a_log_gets_plain_lines_with_an_eta(tmp_path, monkeypatch):
    monkeypatch.setattr(progress, "_LOG_EVERY_S", 0)
    result = cli("run", "demo", "--lab", "ideal", "--no-report", "--out", tmp_path)
    assert re.search(r"(?m)^\d+/72 draws, ETA \d:\d\d:\d\d$", result.stderr)
    assert not re.search(r"[\x1b\r]", result.output)


@pytest.mark.parametrize(("limit", "status"), [("below", 0), ("above", 1)])
def test_a_closed_pipe_changes_neither_the_run_nor_its_status(tmp_path, limit, status):
    settings = sets("draws=1", "snr_db=9", f"expect=[{{{limit}: 0.9}}]")
    with started("run", "demo", "--lab", "ideal", "--no-report", "--out", tmp_path, *settings) as p:
        p.stdout.close()
        assert p.wait() == status
    assert (tmp_path / "junit.xml").exists()


@pytest.mark.parametrize("text", ["", "# to do\n", "{}"])
def test_an_empty_campaign_is_checked_with_a_warning(write, caplog, text):
    assert cli("check", write("empty.yaml", text)).exit_code == 0
    assert "empty.yaml: is empty" in caplog.text


def test_a_system_that_is_not_posix_is_told_so_in_one_line():
    script = (
        "import signal, sys; sys.modules['fcntl'] = None; del signal.SIGHUP, signal.SIGTSTP\n"
        "from testbed.cli.app import main; main()"
    )
    result = run(sys.executable, "-c", script, "run", "demo")
    assert result.returncode == 3
    assert result.stderr == "otfs-testbed needs a POSIX system, such as Linux or WSL\n"
