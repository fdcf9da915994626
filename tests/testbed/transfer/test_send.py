"""`testbed send`: files arrive whole or not at all."""

import hashlib
import os
import signal

import numpy as np
import pytest
from support import cli, sets, started, wait_until

from hil.errors import EquipmentError
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.radio.medium import Radios
from testbed.coding.schemes import Scheme
from testbed.transfer.delivery import Delivery
from testbed.transfer.send import Transfer

BLANKS = "lab.emulation.faults.blank_every=7"


@pytest.fixture
def file(tmp_path):
    def make(name, content):
        path = tmp_path / name
        path.write_bytes(content)
        return path

    return make


def noise(size):
    return np.random.default_rng(size).bytes(size)


def carried(files, out, *settings, lab=None, tell=lambda *_: None):
    [point] = load_plan("demo", lab, ["sweep=", *settings]).points
    (transfer := Transfer(point, files, out)).run(tell)
    for user, path in enumerate(files):
        assert (out / f"user{user}" / path.name).read_bytes() == path.read_bytes()
    return [delivery.outbox for delivery in transfer.deliveries]


def written(out):
    return sorted(str(path.relative_to(out)) for path in out.rglob("*") if path.is_file())


@pytest.mark.parametrize("name", ["zeros", "[bold]é ü.txt", "n" * 255], ids=lambda name: name[:5])
def test_any_file_arrives_under_its_own_name(file, tmp_path, name):
    files, out = [file(name, bytes(5000)), file("empty", b"")], tmp_path / "out"
    result = cli("send", "demo", *files, "--lab", "ideal", "--out", out, *sets("code=1/2"))
    assert result.exit_code == 0, result.output
    assert written(out) == [f"user0/{name}", "user1/empty"]
    assert (out / "user0" / name).read_bytes() == bytes(5000)
    assert f"{name}: whole, with SHA-256 {hashlib.sha256(bytes(5000)).hexdigest()}" in result.stdout


def test_throughput_is_charged_for_all_the_air_time(file, tmp_path):
    # QPSK at rate 1/2 carries 512 bytes in each burst of 8 frames.
    settings = "sweep=", "code=1/2", "precoder=zf"
    arguments = file("a", noise(5120)), "--lab", "ideal", "--out", tmp_path / "out"
    [point] = load_plan("demo", "ideal", settings).points
    kbit_s = 4096 / point.layout.length * point.lab.chip_rate_hz / 1e3
    assert (
        f"Delivered {kbit_s:,.0f} kbit/s"
        in cli("send", "demo", *arguments, *sets(*settings)).stdout
    )


def test_files_cross_radios_that_lose_bursts_at_a_rate_that_needs_combining(file, tmp_path):
    files = [file("a", noise(20_000)), file("b", noise(19_001))]
    settings = BLANKS, "frame.modulation=64qam", "code=0.9", "snr_db=14"
    outboxes = carried(files, tmp_path / "out", *settings)
    assert any(outbox.lost for outbox in outboxes)  # the nodes race for the seventh capture
    for outbox in outboxes:
        assert outbox.combined >= outbox.size // 1053  # no piece passed by itself


def test_a_transfer_goes_on_after_a_fault_and_one_node_can_serve_two(file, tmp_path, monkeypatch):
    carry, events = Radios.carry, []

    def faulty(radios, burst):
        if burst.draw == 1:
            raise EquipmentError("rx0: has gone")
        return carry(radios, burst)

    monkeypatch.setattr(Radios, "carry", faulty)
    files = [file("a", noise(4000)), file("b", noise(3000))]
    settings = "frame.modulation=64qam", "code=0.9", "snr_db=14"
    told = {"lab": "emulated-loopback", "tell": lambda _, text: events.append(text)}
    assert all(own.combined for own in carried(files, tmp_path / "out", *settings, **told))
    assert any("rx0: has gone; reconnecting" in text for text in events)


def test_a_user_out_of_reach_gets_no_file_and_stops_no_other(file, tmp_path):
    users = "channel.users=[[{angle_deg: -30}], [{angle_deg: 30, gain_db: -60}]]"
    files, out = [file("a", noise(999)), file("b", noise(998))], tmp_path / "out"
    settings = sets("sweep=", "lab=ideal", "precoder=mrt", "frames=1", users)
    result = cli("send", "demo", *files, "--out", out, *settings)
    assert result.exit_code == 3
    assert f"{files[1]}: nothing came through" in result.output
    assert written(out) == ["user0/a"]


@pytest.mark.parametrize(("spoilt_passes", "files"), [(1, ["a"]), (3, [])])
def test_a_wrong_piece_that_passes_its_crc_is_never_saved(file, tmp_path, spoilt_passes, files):
    content = noise(100)
    delivery = Delivery(file("a", content), tmp_path / "out/a")
    delivery.begin()
    for attempt in range(3):
        delivery.cargo(Scheme("qpsk", 0.5), 4096)
        delivery.settle([content[::-1] if attempt < spoilt_passes else content])
    assert written(tmp_path / "out") == files
    assert delivery.target.read_bytes() == content if files else "SHA-256" in delivery.failure


def test_an_interruption_leaves_the_older_file_as_it_was(file, tmp_path):
    out = tmp_path / "out"
    (out / "user0").mkdir(parents=True)
    (out / "user0/a").write_text("older")
    files = file("a", bytes(50_000_000)), file("b", b"short")
    with started("send", "demo", *files, "--lab", "ideal", "--out", out) as process:
        wait_until((out / "user1/b").exists)
        os.kill(process.pid, signal.SIGTERM)
        assert process.wait() == 130
    assert written(out) == ["user0/a", "user1/b"]
    assert (out / "user0/a").read_text() == "older"


@pytest.mark.parametrize(
    ("names", "out", "cause"),
    [
        (["gone"], "out", "gone: cannot be read: No such file"),
        (["."], "out", "cannot be read: Is a directory"),
        (["a"] * 3, "out", "3 files need a user each, and there are 2"),
        (["a"], "a", "user0: cannot be written: Not a directory"),
    ],
)
def test_bad_arguments_are_named_before_any_radio_is_touched(file, tmp_path, names, out, cause):
    file("a", b"text")
    result = cli("send", "demo", *(tmp_path / name for name in names), "--out", tmp_path / out)
    assert result.exit_code == 2
    assert cause in result.output


@pytest.mark.long
def test_two_megabytes_cross_while_every_seventh_capture_is_blank(file, tmp_path):
    files = [file("a", noise(1_000_000)), file("b", bytes(1_000_000))]
    for outbox in carried(files, tmp_path / "out", BLANKS, "snr_db=25"):
        print(f"{outbox.blocks} blocks: {outbox.lost} lost, {outbox.failed} failed")
        assert outbox.lost > 0.1 * outbox.blocks
