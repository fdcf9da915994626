"""That the benchmarks run and report. How fast anything is, is no test's business."""

import json
import sys

import pytest
from support import ROOT, run

from benchmarks.figures import Figure, Result, rate_table, ratio_table
from benchmarks.tracking import against_air_time


def test_a_suite_prints_its_table_and_writes_json(tmp_path):
    options = "--only", "chains", "--seconds", 0, "--out", tmp_path / "bench.json"
    result = run(sys.executable, "-m", "benchmarks", *options, cwd=ROOT)
    assert result.returncode == 0, result.stderr
    written = json.loads((tmp_path / "bench.json").read_text())
    assert result.stdout.startswith(written["processor"])
    manual = (ROOT / "docs/performance.md").read_text()
    assert len(written["figures"]) == 6
    for figure in written["figures"]:
        assert figure["one_thread"]["name"] in result.stdout
        assert figure["one_thread"]["name"] in manual
        assert figure["all_threads"]["msps"] > 0


@pytest.mark.long
def test_each_side_of_a_tracked_link_does_its_part_alone():
    """The node's side fails unless it finds the stream and decodes it."""
    figures = list(against_air_time(bursts=5))
    assert [figure.at_most for figure in figures] == [0.5, 1, 0.4, 1]
    assert all(figure.ratio > 0 for figure in figures)


def test_a_missed_target_shows_and_rates_are_set_against_a_pluto():
    figures = [
        Figure("slow", 1.6, at_most=1.5, chain="it", msps=30.72),
        Figure("quick", 7, at_least=5),
    ]
    results = [Result(figure, figure) for figure in figures]
    assert ["missed" in line for line in ratio_table(results, 2).splitlines()[2:]] == [True, False]
    assert rate_table(results, 2).replace("|", " ").split()[-3:] == ["6.14", "1.00", "0.50"]
