"""Campaigns from Python."""

import inspect
import math
import re
import shutil
import sys

import nbformat
import numpy as np
import pytest
import yaml
from nbclient import NotebookClient
from support import ROOT, cli, read_csv, run, sets

import testbed

QUICK = {"draws": 2, "frames": 1, "snr_db": np.float64(12.5)}


def test_a_name_a_file_and_a_dictionary_give_the_commands_rows(tmp_path, write):
    settings = sets("draws=2", "frames=1", "snr_db=12.5")
    cli("run", "demo", "--lab", "ideal", "--no-report", "--out", tmp_path / "command", *settings)
    expected, loaded = (
        read_csv(tmp_path / "command/results.csv"),
        testbed.load(tmp_path / "command"),
    )
    text = (ROOT / "configs/campaigns/demo.yaml").read_text()
    sources = "demo", write("demo.yaml", text), yaml.safe_load(text)
    for index, (campaign, lab) in enumerate(
        zip(sources, ["ideal"] * 2 + [{"kind": "ideal"}], strict=True)
    ):
        result = testbed.run(campaign, lab, tmp_path / str(index), QUICK)
        assert read_csv(result.path / "results.csv") == expected
        assert result.dataframe().equals(loaded.dataframe())
    for row, written in zip(loaded.rows, expected, strict=True):
        assert list(row) == list(written)
        assert row["ber"] == pytest.approx(float(written["ber"]))
    errors = loaded.dataframe("draw").groupby("point")["bit_errors"].sum()
    assert list(errors) == [row["bit_errors"] for row in loaded.rows]
    assert len(loaded.dataframe("user")) == 4


def test_errors_are_exceptions_with_the_commands_messages(tmp_path, write):
    file = write("bad.yaml", "snr: 3\n")
    with pytest.raises(testbed.InputError) as error:
        testbed.run(file)
    assert str(error.value) == cli("run", file).output.strip()
    for campaign, cause in [
        ({"frame": {"modulation": "8psk"}}, "campaign: frame.modulation"),
        ({"snr_db": math.nan}, "campaign: snr_db"),
        ({"precoder": dict}, "not a subclass"),
        ({"seed": object()}, "is not text, a number"),
    ]:
        with pytest.raises(testbed.InputError, match=cause):
            testbed.run(campaign, out=tmp_path / "out")
    with pytest.raises(testbed.InputError, match="not a run folder"):
        testbed.load(tmp_path)


CELL = """
WEIGHT = {weight}
def scaled(chips):
    return chips * np.float32(WEIGHT) {more}
class Mine(testbed.Precoder):
    "{remark}"
    def precode(self, symbols, starts):
        return scaled(super().precode(symbols, starts))
"""


def defined(weight=1, more="", remark=""):
    scope = {"__name__": "__main__", "np": np, "testbed": testbed}
    exec(CELL.format(weight=weight, more=more, remark=remark), scope)
    return scope["Mine"]


def test_a_class_is_a_precoder_and_a_run_does_not_resume_once_it_is_edited(tmp_path):
    def measure(kind, **more):
        campaign = QUICK | {"sweep": {"precoder": [testbed.Precoder, kind]}} | more
        return testbed.run(campaign, out=tmp_path, workers=2, progress=False)

    plain, mine = measure(defined()).rows
    assert (plain["precoder"], mine["precoder"]) == ("none", "python:Mine")
    assert mine["bit_errors"] == plain["bit_errors"] > 0
    assert measure(defined(remark="the cell, run again"), draws=3).rows[1]["draws_done"] == 3
    for edited in (defined(weight=0.5), defined(more="* 2")):
        with pytest.raises(testbed.InputError, match="the code of precoder has changed"):
            measure(edited, draws=3)


def test_a_script_with_no_main_guard_can_use_workers(write, tmp_path):
    script = write("s.py", "import testbed\nprint(testbed.run({'draws': 2}, workers=2))")
    result = run(sys.executable, script, cwd=tmp_path)
    assert result.stdout.count("campaign: ideal lab") == 1, result.stderr


def test_a_released_run_loads_with_its_figures_and_recordings_and_is_not_changed(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/format-1", tmp_path / "run")
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    loaded = testbed.load(folder)
    sent, *heard = loaded.recordings
    assert [own.name for own in heard] == ["user0", "user1"]
    assert (len(sent.samples), len(heard[0].samples), sent.sample_rate_hz) == (2, 1, 2.5e6)
    words = np.fromfile(heard[0].path.with_suffix(".sigmf-data"), "<i2").reshape(-1, 2)
    assert heard[0].samples[0] == pytest.approx(words @ [1, 1j] / 2**15)
    assert loaded.figures["ber"].axes[0].lines[0].get_ydata() == [loaded.rows[0]["ber"]]
    assert "run2-point0-constellations" in loaded.overlay(loaded)
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*")} == before


def test_a_run_shows_its_users_text_as_text(tmp_path):
    campaign = QUICK | {"name": "<b>x</b>", "expect": [{"below": 0}]}
    result = testbed.run(campaign, out=tmp_path)
    assert not result.passed
    assert "&lt;b&gt;x" in result._repr_html_()
    assert "FAILED: ber below 0" in result._repr_html_()
    assert "FAILED: ber below 0" in repr(result)


def evms_db(text):
    return [float(value) for value in re.findall(r"EVM (\S+) dB", text)]


def test_the_shipped_notebook_runs_from_top_to_bottom(tmp_path, monkeypatch):
    cli("init", tmp_path)
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    notebook = nbformat.read(tmp_path / "examples/tour.ipynb", 4)
    NotebookClient(notebook, startup_timeout=300).execute(cwd=str(tmp_path / "examples"))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.data for output in outputs if "data" in output]
    pages = "".join(data.get("text/html", "") for data in shown)
    assert sum("image/png" in data for data in shown) == 3
    assert '<progress value="360" max="360">' in pages
    assert "grown with 60 of 360 draws done" in pages
    assert "<td>python:FirstOrder</td>" in pages
    first, second = evms_db("".join(output.get("text", "") for output in outputs))
    assert max(first, second) < -20


def test_the_shipped_example_sends_afdm(tmp_path):
    result = run(sys.executable, ROOT / "configs/examples/own_waveform.py", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    first, second = evms_db(result.stdout)
    assert max(first, second) < -20
    assert (tmp_path / "afdm.png").exists()


def test_the_manual_has_every_public_name_with_its_arguments():
    page = " ".join((ROOT / "docs/python.md").read_text().split())
    members = [(name, getattr(testbed, name)) for name in testbed.__all__]
    members += [pair for kind in (testbed.Run, testbed.OpenLab) for pair in vars(kind).items()]
    for name, member in members:
        if name.startswith("_"):
            continue
        assert re.search(rf"`(\w+\.)?{name}\b", page), name
        if inspect.isfunction(member):
            [written] = set(re.findall(rf"\| `(?:\w+\.)?{name}\(([^`]*)\)`", page))
            wanted = [own for own in inspect.signature(member).parameters if own != "self"]
            assert re.findall(r"(?:^|, )\**(\w+)", written) == wanted
