"""Nodes and radios that die, hang and restart under a run, as real processes."""

import signal
import socket

import psutil
import pytest
from support import alive, cli, journalled, read_csv, sets, started, wait_until

from hil.bench import with_uris
from hil.errors import SetupError
from hil.link.client import Client
from hil.link.wire import Done
from hil.radios.protocol import Tuning
from testbed.nodes import messages
from testbed.phy.grid import Grid

RUN = "run", "demo", "--no-report", *sets("sweep=", "frames=2", "lab.timeout_s=4")


def further(out):
    before = len(journalled(out))
    wait_until(lambda: len(journalled(out)) > before + 1)


@pytest.mark.parametrize(
    "numbers",
    [
        (signal.SIGKILL, signal.SIGSTOP),
        pytest.param((signal.SIGSTOP, signal.SIGKILL), marks=pytest.mark.long),
    ],
    ids=["killed node, frozen emulator", "frozen node, killed emulator"],
)
def test_a_run_recovers_from_nodes_and_an_emulator_that_are_killed_or_frozen(tmp_path, numbers):
    faults = zip(("rx0", "emulator"), numbers, strict=True)
    met = []
    with started(*RUN, *sets("draws=18"), "--out", tmp_path) as process:
        for name, number in faults:
            further(tmp_path)
            met += (children := psutil.Process(process.pid).children(recursive=True))
            next(child for child in children if child.name() == name).send_signal(number)
        output = process.communicate()[0]
    assert process.returncode == 0, output
    assert output.count("reconnecting") >= 2
    assert "fault: rx0" in output
    assert ("fault: rx0: its process ended" in output) == (numbers[0] == signal.SIGKILL)
    assert journalled(tmp_path) == [(0, draw) for draw in range(18)]
    [row] = read_csv(tmp_path / "results.csv")
    assert (row["bit_errors"], row["lost_bursts"]) == ("0", "0")
    assert not alive(met)


def test_not_even_a_frozen_child_outlives_a_killed_controller(tmp_path):
    with started(*RUN, *sets("draws=9999"), "--out", tmp_path, start_new_session=True) as process:
        further(tmp_path)
        children = psutil.Process(process.pid).children(recursive=True)
        [node] = [child for child in children if child.name() == "rx0"]
        node.suspend()
        wait_until(lambda: node.status() == psutil.STATUS_STOPPED)
    assert len(children) == 4  # with the emulator, the other node and their fork server
    try:
        wait_until(lambda: not alive(children), 20)
    finally:
        for child in alive(children):
            child.kill()


def test_a_node_of_its_own_that_stays_away_stops_the_run_by_name_and_it_resumes(
    emulate, write, tmp_path
):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    assert cli("keys", tmp_path / "keys").exit_code == 0
    lab = write("lab.yaml", emulate("emulated-loopback").lab_file() + "keys: keys\n")
    out = tmp_path / "run"
    remote = sets(f"lab.receivers.0.node={address}")
    node = "receiver", "--lab", lab, "--name", "pluto", *remote
    run = *RUN, "--lab", lab, "--out", out, *remote, *sets("draws=40", "lab.retries=1")
    with started(*node) as first:
        assert first.stdout.readline().split() == ["pluto", "pluto", address]
        with started(*run) as process:
            further(out)
            first.kill()
            output = process.communicate()[0]
    assert process.returncode == 3, output
    assert f"pluto ({address})" in output
    assert "resumes" in output
    with started(*node) as second:
        second.stdout.readline()
        assert cli(*run, *sets("lab.timeout_s=30")).exit_code == 0
    assert journalled(out) == [(0, draw) for draw in range(40)]


def test_a_node_serves_one_run_and_survives_absurd_orders(emulated_lab):
    uri = with_uris(emulated_lab.world.lab, emulated_lab.uris).receivers[0].uri
    options = "--name", "rx0", "--uri", uri, "--bind", "tcp://127.0.0.1:0"
    with (
        started("receiver", "--lab", "emulated-pluto", *options) as node,
        Client("rx0", node.stdout.readline().split()[2], 60) as client,
    ):
        configure = {run: messages.Configure(run, Tuning(2.4e9, 2.5e6, 20), True) for run in "ab"}
        client.ask(configure["a"], messages.Configured)
        with pytest.raises(SetupError, match="another run"):
            client.ask(configure["b"], messages.Configured)
        content = messages.Content(Grid(10**6, 10**6), 10**6, "qpsk", True, "otfs", b"", 0, 0, 0)
        order = messages.BurstOrder(messages.Air(2.4e9, 625e3, 1e5), content, 1, 16, 1)
        with pytest.raises(SetupError, match="does not fit"):
            client.ask(messages.Listen("a", 1000, order, False), messages.Heard)
        assert len(client.ask(messages.Grab("a", 1000), messages.Grabbed).payload) == 4000
        client.ask(messages.Release("a"), Done)
        assert client.ask(configure["b"], messages.Configured).message.readback.gain_db == 20


def test_the_doctor_names_each_radio_that_is_wrong(emulate, write):
    emulator = emulate("emulated-pluto", "emulation.faults.element_order=[1, 0]")
    lab = write("lab.yaml", emulator.lab_file())
    wrong = cli(
        "doctor", "--lab", lab, *sets("receivers.0.model=pluto-2ch", "receivers.1.serial=9")
    )
    assert wrong.exit_code == 3
    assert [line.split()[2] for line in wrong.output.splitlines() if line.startswith("FAIL")] == [
        "rx0:",
        "rx1:",
    ]
    swapped = cli("doctor", "--lab", lab)
    assert swapped.exit_code == 3
    assert "FAIL  port order: calibration: the elements are in reversed order" in swapped.output
