"""The report and the live view, in a real browser."""

import http.client
import os
import shutil
import socket

import numpy as np
import pandas as pd
import pytest
import scipy.io
from playwright.sync_api import expect, sync_playwright
from support import cli, journalled, sets, started, wait_until

from testbed.campaign.store.records import Event
from testbed.nodes.messages import Followed
from testbed.report.live import LiveView
from testbed.report.page import write_report
from testbed.streaming.report import StreamReport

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
        page.evaluate("[...document.images].map(image => image.naturalWidth > 500)") == [True] * 13
    )
    assert len(list(out.glob("figures/*.pdf"))) == len(list(out.glob("figures/*.png"))) == 13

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


def test_the_tables_fit_a_window_and_lead_with_what_the_run_was_for(
    page, run_campaign, monkeypatch
):
    monkeypatch.setattr("testbed.report.page.save", lambda *_: b"")
    monkeypatch.setattr("testbed.report.page.Figures.__getitem__", lambda *_: None)
    keys = "channel.fractional_delay, channel.fractional_doppler, frame.modulation, precoder"
    sweep = f"sweep={{'{keys}': [[no, no, 16qam, thp-closed], [yes, yes, qpsk, thp-mmse]]}}"
    small = "antennas=2", "users=2", "draws=2", "frames=1", "code=1/2"
    swept, alone = (
        run_campaign("delivered", own, *small, lab="ideal") for own in (sweep, "sweep=")
    )
    swept.rows[0].update(lost_bursts=1, aclr_db=40.0, expected_evm_db=-30.0, csi_age_s=0.3)
    swept.rows[1].update(ber=0, bits=10**10, users_served=1.5, late_bursts=3)
    page.set_viewport_size({"width": 1400, "height": 900})

    def show(run):
        page.goto(write_report([run], run.path).as_uri())

    show(swept)
    overflow = "tables => tables.map(own => own.scrollWidth - own.clientWidth)"
    assert set(page.locator("html, .scroll").evaluate_all(overflow)) == {0}
    expect(page.locator(".leading th:not(.text)").first).to_have_text("goodput")
    expect(page.get_by_text("0 in 10,000,000,000")).to_be_visible()

    show(alone)
    expect(page.locator(".leading dd").first).to_have_text(f"{alone.rows[0]['goodput']:.2f}")
    assert (page.locator("#ber").count(), page.locator("#point0-transmitter").count()) == (0, 1)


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


def test_the_live_view_says_what_it_waits_for_and_plots_a_stream(page):
    def report(seconds, bits, late, loop_s):
        bursts = round(200 * seconds)
        nodes = {NASTY: Followed(bursts, good_bits=bits, error_variance_sum=0.01 * bursts)}
        totals = {"late_bursts": late, "shares": 3 * bursts, "loop_s": loop_s}
        return StreamReport(seconds, bursts=bursts, nodes=nodes, age_s=0.03, **totals)

    status = page.locator("#status")
    with LiveView("walk", "emulated", on_radios=True, seconds=2) as view:
        page.goto(view.url)
        expect(status).to_contain_text("Waiting for the radios to open and be calibrated")
        view.stream(report(0, 0, 0, None))
        expect(status).to_contain_text("Waiting for the warm-up")
        view.stream(report(0.5, 2_000_000, 0, 0.018))
        view.stream(report(1, 2_500_000, 7, 0.041))
        expect(page.locator(".now")).to_have_text(["1,000 kbit/s", "3.0", "41 ms", "7"])
        expect(page.locator(".user h3, .evm")).to_have_text([NASTY, "-20.0 dB EVM"])

        def middle(selector, **which):
            box = page.locator(selector, **which).bounding_box()
            return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

        # The line runs from 4,000 to 1,000 kbit/s, so its middle is between these ticks.
        ticks = [middle("#rate text", has_text=text)[1] for text in ("2,000", "3,000")]
        assert middle("#rate .line")[1] == pytest.approx(np.mean(ticks), abs=2)
        assert middle("#late .bars")[0] > middle("#late text", has_text="0.5")[0]
        view.event(Event("now", "fault", "rx0: is gone"))
        expect(status).to_contain_text("after a fault (rx0: is gone)")
    expect(status).to_have_text("The stream has ended.")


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
