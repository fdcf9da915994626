"""The report and the live view, in a real browser."""

import http.client
import os
import shutil
import socket

import numpy as np
import pandas as pd
import pytest
import scipy.io
from matplotlib.lines import Line2D
from playwright.sync_api import expect, sync_playwright
from support import cli, journalled, sets, started, wait_until

from testbed.report import curves
from testbed.report.formatting import table
from testbed.report.live import LiveView
from testbed.report.series import lay_out
from testbed.report.style import add_legend, new_figure

NASTY = '=<script>alert(1)</script> $\\frac{ & $ "../é'
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]


@pytest.fixture
def page():
    """Fails the test on any console error, dialog or request beyond the page's own."""
    trouble = []
    with sync_playwright() as playwright:
        path = (
            os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
        )
        page = playwright.chromium.launch(executable_path=path, args=QUIET).new_page()
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", trouble.append)
        page.on("dialog", trouble.append)
        own = "file:", "data:", "http://127.0.0.1:"
        page.on(
            "request", lambda request: request.url.startswith(own) or trouble.append(request.url)
        )
        yield page
    assert trouble == []


def test_the_report_shows_the_run_and_keeps_names_as_text(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = f"name='{NASTY}'", f"notes='{NASTY}'", f"sweep.precoder_options.tag=['{NASTY}', b]"
    result = cli(
        "run",
        "ci-gate",
        *sets(*names, "draws=2", "expect.0.above=0.9", "precoder=thp", "expect.0.at={}"),
    )
    assert result.exit_code == 1, result.output
    [out] = tmp_path.glob("runs/*")
    assert out.name.startswith("script-alert-1-script-frac")

    page.goto((out / "report.html").as_uri())
    expect(page.locator("h1")).to_have_text(NASTY)
    expect(page.locator(".provenance")).to_contain_text("emulated radios")
    expect(page.locator(".verdicts .failed").first).to_contain_text("ber above 0.9")
    for heading in ("Calibration", "Faults and events"):
        expect(page.get_by_role("heading", name=heading)).to_be_visible()
    assert page.locator("script").count() == 0
    assert (
        page.evaluate("[...document.images].map(image => image.naturalWidth > 500)") == [True] * 11
    )
    assert len(list(out.glob("figures/*.pdf"))) == len(list(out.glob("figures/*.png"))) == 11

    frame = pd.read_csv(out / "results.csv")
    assert frame["precoder_options.tag"].tolist() == [f"'{NASTY}", "b"]
    matlab = scipy.io.loadmat(out / "results.mat", simplify_cells=True)["results"]
    np.testing.assert_allclose(matlab["sum_rate"], frame["sum_rate"])
    assert matlab["precoder_options_tag"][0] == NASTY


def test_runs_are_overlaid(page, tmp_path):
    runs = tmp_path / "first", tmp_path / "second"
    for seed, out in enumerate(runs):
        cli("run", "demo", "--no-report", "--out", out, *sets("lab=ideal", f"seed={seed}"))
    assert cli("report", *runs, "--out", runs[0]).exit_code == 2
    assert cli("report", *runs, "--out", tmp_path / "both").exit_code == 0
    page.goto((tmp_path / "both/report.html").as_uri())
    expect(page.locator(".provenance")).to_contain_text(["first: ideal lab", "second: ideal lab"])


def test_a_run_that_never_reached_a_radio_still_has_a_report(page, emulate, write, tmp_path):
    lab, out = write("lab.yaml", emulate("emulated-pluto").lab_file()), tmp_path / "run"
    wrong = sets("lab.transmitter.radios.0.serial=7")
    assert cli("run", "still-room", "--lab", lab, "--out", out, *wrong).exit_code == 3
    assert cli("report", out).exit_code == 0
    page.goto((out / "report.html").as_uri())
    expect(page.locator(".warning")).to_contain_text("unfinished")
    expect(page.locator(".events .failed")).to_contain_text("not 7")


def test_a_legend_that_is_cut_short_says_so():
    figure = new_figure()
    add_legend(figure, [(Line2D([], []), f"_{index}") for index in range(43)])
    labels = [text.get_text().strip() for text in figure.legends[0].get_texts()]
    assert (labels[0], labels[-1]) == ("_0", "and 3 more")


def test_axes_follow_the_sweep_and_no_errors_are_drawn_as_a_bound(run_campaign):
    def layout(sweep):
        return lay_out([run_campaign("demo", f"sweep={sweep}", "draws=2", "frames=1", lab="ideal")])

    by_snr = layout("{snr_db: [25, 5], antennas: [2, 4]}")
    assert by_snr.axis_name == "SNR (dB)"
    assert [series.label for series in by_snr.series] == ["antennas=2", "antennas=4"]
    axes = curves.ber(by_snr).axes[0]
    curve, marker, bound = axes.lines[:3]
    assert np.isnan(curve.get_ydata()[1])
    limit = [[25, by_snr.series[0].rows[1]["ber_high"]]]
    assert bound.get_xydata().tolist() == limit
    assert marker.get_xydata().tolist() == [[25, axes.get_ylim()[0]]]
    assert marker.get_marker() == curve.get_marker()  # so that it can be told apart in grey
    assert layout("{precoder: [none, zf], antennas: [2, 4]}").axis_name == "Antennas"
    assert layout("{precoder: [none, zf]}").categories == ["none", "zf"]
    assert len(layout("{'antennas, terms': [[2, 1], [4, 2]]}").series) == 1


def test_the_live_view_follows_a_run_and_a_stuck_reader_does_not_hold_it_up(page, tmp_path):
    settings = sets("sweep=", "draws=9999", "snr_db=25", f"name='{NASTY}'")
    with started("run", "demo", "--live", "--out", tmp_path, *settings) as process:
        url = next(line for line in process.stdout if line.startswith("Live view")).split()[-1]
        with socket.create_connection(
            ("127.0.0.1", int(url.strip("/").rpartition(":")[2]))
        ) as stuck:
            stuck.sendall(b"GET /events HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n")
            page.goto(url)
            expect(page.locator(".evm")).to_contain_text(["-23.", "-23."], timeout=90_000)
            expect(page.locator("h1")).to_have_text(NASTY)
            expect(page.locator("#nodes")).to_contain_text("rx1ok", timeout=30_000)
            before = len(journalled(tmp_path))
            wait_until(lambda: len(journalled(tmp_path)) > before + 5)
        process.terminate()
        expect(page.locator("#status")).to_contain_text("The run has", timeout=30_000)
        assert process.wait() == 130


def test_the_live_view_is_read_only_and_for_loopback_only():
    with LiveView("run", "ideal") as view:

        def status(method, path, **headers):
            connection = http.client.HTTPConnection(view.url.removeprefix("http://").strip("/"))
            connection.request(method, path, headers=headers)
            with connection.getresponse() as response:
                return response.status

        assert [status("GET", "/"), status("POST", "/"), status("GET", "/../live.py")] == [
            200,
            501,
            404,
        ]
        assert status("GET", "/", Host="example.invalid") == 403


def test_a_coded_point_with_no_error_has_one_bound_and_shows_its_count(run_campaign):
    summary = run_campaign(
        "demo", "sweep={}", "snr_db=25", "precoder=thp", "code=1/2", "draws=3", lab="ideal"
    )
    [row], (headings, [cells]) = summary.rows, table(summary, wide=False)
    for name, count, figure in (("ber", "bits", curves.ber), ("bler", "blocks", curves.bler)):
        [bound] = figure(lay_out([summary])).axes[0].lines[2].get_ydata()
        assert bound == row[f"{name}_high"] > 0.1  # three draws prove little
        assert cells[headings.index(name.upper())] == f"0 in {row[count]:,} (< {bound:.1e})"
