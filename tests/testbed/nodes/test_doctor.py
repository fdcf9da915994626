"""What the doctor says of a bench, and the report that it saves."""

import json
import re
from importlib.metadata import distribution

import iio
import pytest
from support import cli, sets

from hil.emulator.context import Context
from hil.emulator.dumps import dump_context
from testbed.campaign.plan.library import load_lab
from testbed.campaign.radio.board_checks import check_boards
from testbed.campaign.radio.loop_check import check_loop
from testbed.campaign.store.recordings import load_samples
from testbed.nodes.controller import Controller


@pytest.fixture
def served(emulate, write):
    """(lab file, emulator)."""

    def served(name, *settings):
        emulator = emulate(name, *settings)
        return str(write("lab.yaml", emulator.lab_file())), emulator

    return served


def failures(result):
    assert result.exit_code == 3, result.output
    return [line.removeprefix("FAIL  ") for line in result.output.splitlines() if "FAIL" in line]


def test_a_link_too_slow_for_the_labs_stream_fails_with_its_rate_and_a_remedy(served):
    lab, _ = served("pluto", "transmitter.sample_rate_hz=2.5 MS/s", "emulation.usb_rate_hz=4.2e6")
    sending, *_ = check_boards(load_lab(lab), None)
    assert (sending.verdict, sending.subject) == ("FAIL", "link tx")
    assert float(sending.text.split()[1]) <= 4.2
    assert "needs 5; lower transmitter.sample_rate_hz to 1." in sending.text
    cyclic = load_lab(lab, ["transmitter.max_stream_rate_hz=4 MS/s"])
    assert {finding.verdict for finding in check_boards(cyclic, None)} == {"ok"}


def test_one_radio_under_two_addresses_is_named_with_its_serial(served):
    lab, emulator = served("pluto")
    alias = emulator.uris["rx0"].replace("127.0.0.1", "127.1")
    [line] = failures(cli("doctor", "--lab", lab, *sets(f"receivers.1.uri={alias}")))
    serial = emulator.world.boards["rx0"].context.attributes["hw_serial"]
    assert f"rx1 ({alias}): is the same radio as rx0" in line
    assert serial in line
    [line] = failures(cli("doctor", "--lab", lab, *sets(f"receivers.1.uri={emulator.uris['tx']}")))
    assert "has the uri of tx" in line


def test_unequal_references_and_a_slipping_board_are_reported(served):
    one_receiver = "receivers=[{name: rx0, model: pluto, angle_deg: 10}]", "calibration={}"
    slipping = "emulation.faults.trigger_slip={tx3: 0.5}"
    lab, _ = served("emulated-pluto-array", *one_receiver, slipping)
    result = cli("doctor", "--lab", lab)
    assert any(line.startswith("trigger: tx3 started up to 1.") for line in failures(result))
    assert "reference: the boards' xo_correction differ (tx0 4" in result.output
    assert "aligned\n" not in result.output


def test_a_report_holds_the_bench_as_it_was_found_and_can_be_served(served, emulate, tmp_path):
    lab, emulator = served("loopback", "emulation.seed=7", "emulation.usb_rate_hz=3e6")
    context = iio.Context(emulator.uris["pluto"])
    context.find_device("ad9361-phy").debug_attrs["loopback"].value = "1"
    first = cli("doctor", "--lab", lab, "--out", tmp_path / "report")
    assert first.exit_code == 0, first.output
    said = "warn  state: pluto was not as it boots: loopback was on"
    assert said in first.output
    assert cli("doctor", "--lab", lab, "--out", tmp_path / "report").exit_code == 2

    report = (tmp_path / "report").rename(tmp_path / "sent by mail")
    assert said in (report / "findings.txt").read_text()
    [state] = json.loads((report / "readbacks.json").read_text())["transmit"]
    assert state["serial"] == context.attrs["hw_serial"]
    assert load_samples(report / "captures/pluto.sigmf-meta").sample_rate_hz == 2.5e6
    copy = emulate(report / "lab.yaml")
    assert copy.world.lab.emulation.usb_rate_hz <= 3e6
    board = iio.Context(copy.uris["pluto"])
    assert board.attrs["hw_serial"] == state["serial"]
    assert board.find_device("ad9361-phy").debug_attrs["loopback"].value == "1"


def test_a_real_boards_dump_survives_being_served_and_saved(emulate):
    real = distribution("pytest-libiio").locate_file("pytest_libiio/resources/devices/pluto.xml")
    emulator = emulate("loopback", f"emulation.contexts={{pluto: '{real}'}}")
    saved = Context.from_dump(dump_context(iio.Context(emulator.uris["pluto"])).decode())
    for device in Context.from_dump(real.read_text()).devices:
        again = saved.device(device.name)
        assert again.formats == device.formats
        for scope in device.attributes.keys() - {"debug"}:
            assert again.attributes[scope] == device.attributes[scope]


def loop_findings(*settings):
    """On the waiting clock, so that a busy host changes nothing."""
    with Controller(load_lab("emulated-pluto", list(settings)), ["rx0"], "run") as controller:
        return [(finding.verdict, finding.text) for finding in check_loop(controller)]


def test_the_doctor_says_which_blocks_to_set_and_when_none_will_do():
    [(verdict, text)] = loop_findings()
    age_ms, block = map(int, re.search(r"takes (\d+) ms; set .*samples: (\d+)", text).groups())
    assert verdict == "ok"
    assert age_ms >= 5 * block / 1600  # a block received, three queued and the one being made
    assert int(re.search(r"csi_age: (\d+) ms", text)[1]) > age_ms + block / 1600
    given, shortest = loop_findings(
        "stream.block_samples=1024", "emulation.faults.underflow_every=9"
    )
    assert given == (
        "warn",
        "the lab's `stream: {block_samples: 1024, queue_blocks: 3}` did not hold",
    )
    assert shortest[1].startswith("none held")


def test_a_report_needs_radios(tmp_path):
    assert cli("doctor", "--lab", "ideal", "--out", tmp_path / "report").exit_code == 2
    assert not (tmp_path / "report").exists()
