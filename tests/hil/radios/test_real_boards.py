"""The boards that labs own: clones, old firmware, and the states in which they are found."""

import errno
import sys
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import distribution

import iio
import numpy as np
import pytest
from support import cli, read_csv, run, sets

from calibration.demodulate import demodulate
from calibration.diagnosis import acquire
from calibration.rig import PERIODS, Rig
from hil.array import TransmitArray
from hil.bench import with_uris
from hil.emulator.context import Context
from hil.emulator.models import boot
from hil.emulator.service import Emulator
from hil.errors import InputError, SetupError
from hil.lab import RadioSpec
from hil.radios.boards import BOARDS
from hil.radios.open import open_radio
from hil.radios.protocol import Tuning
from hil.radios.reserve import reserved
from testbed.campaign.plan.library import load_lab
from testbed.campaign.radio.board_checks import check_boards
from testbed.nodes import messages
from testbed.nodes.receiver import ReceiverNode

SLOW = Tuning(2.3e9, 2.5e6, -20)


def dump(name):
    path = f"pytest_libiio/resources/devices/{name}.xml"
    return Context.from_dump(distribution("pytest-libiio").locate_file(path).read_text())


def fresh(model, rate_hz=None, **attributes):
    context = boot(RadioSpec(name="r", model=model), "1044", rate_hz)
    context.attributes |= attributes
    return context


def lab_of(model, uri="ip:127.0.0.1:1"):
    rate = 245.76e6 if BOARDS[model].profile_rates_hz else 2.5e6
    entry = f"[{{name: r, model: {model}, uri: '{uri}'}}]"
    own = f"transmitter.radios={entry}", f"receivers={entry}", f"transmitter.sample_rate_hz={rate}"
    return load_lab("loopback", ["channel=air", "transmitter.max_stream_rate_hz=1e6", *own])


@contextmanager
def served(model, context=None):
    """(spec, board)."""
    lab = lab_of(model)
    with Emulator(lab, contexts={"r": context or fresh(model)}) as emulator:
        yield with_uris(lab, emulator.uris).receivers[0], emulator.world.boards["r"]


def doctor_says(model, spec):
    findings = check_boards(lab_of(model, spec.uri), None)
    return [str(finding) for finding in findings if not finding.subject.startswith("link")]


def silence(ports=1):
    return np.zeros((256, ports, 2), dtype=np.int16)


def test_old_firmware_takes_every_change_of_signal_and_the_doctor_names_it(monkeypatch):
    monkeypatch.setattr("hil.emulator.board._CLOSING_S", 0.02)  # so that no busy host misses it
    with served("pluto", dump("pluto")) as (spec, board):
        refused, set_count = [], board.set_kernel_buffers

        def watched(*arguments):
            refused.append(True)
            set_count(*arguments)
            refused.pop()

        monkeypatch.setattr(board, "set_kernel_buffers", watched)
        with open_radio(spec) as radio:
            radio.tune_transmitter(SLOW, (0,))
            radio.tune_receiver(replace(SLOW, gain_db=20), 0)
            for _ in range(5):
                radio.loop(silence())
                radio.capture(256)
        assert refused
        assert set(board.kernel_buffers.values()) == {4}  # for the next program
        [line] = doctor_says("pluto", spec)
    assert line.startswith("ok    firmware r: v0.32 is old")


@pytest.mark.parametrize(
    ("source", "model", "wrong"),
    [("fmcomms4", "ad9364", "pluto-2ch"), ("fmcomms2-3", "ad9361", "pluto")],
)
@pytest.mark.parametrize("name", ["Kestrel-SDR mk2 (Z7020)", "Pluto+ (Z7010-AD9361)"])
def test_a_clone_is_known_by_its_channels_and_the_doctor_says_what_to_write(
    source, model, wrong, name
):
    context = dump(source)
    context.attributes["hw_model"] = name
    with served(model, context) as (spec, _):
        with open_radio(spec) as radio:
            state = radio.tune_transmitter(Tuning(5.8e9, 61.44e6, -20, 30e6), (0,))
        assert (state.lo_hz, state.sample_rate_hz) == pytest.approx((5.8e9, 61.44e6), abs=8)
        assert doctor_says(model, spec) == []
        [refusal] = doctor_says(wrong, spec)
        assert refusal.startswith("FAIL")
        assert f"write `model: {model}`" in refusal
        [hint] = doctor_says(({"pluto", "pluto-2ch"} - {wrong}).pop(), spec)
        assert f"70 MHz to 6 GHz; write `model: {model}`" in hint


def test_a_general_model_keeps_to_the_limits_that_the_board_states():
    with served("ad9361", fresh("pluto-2ch")) as (spec, _), open_radio(spec) as radio:
        with pytest.raises(SetupError, match=r"5\.8 GHz is outside .* 325 MHz to 3\.8 GHz"):
            radio.tune_transmitter(replace(SLOW, lo_hz=5.8e9), (0,))
        with pytest.raises(SetupError, match=r"to 30\.72 MHz"):
            radio.tune_transmitter(replace(SLOW, sample_rate_hz=40e6), (0,))


def test_the_narrow_range_of_rates_that_a_slow_run_leaves_is_not_taken_for_a_limit():
    with served("ad9364") as (spec, board):
        with open_radio(spec) as radio:
            radio.tune_transmitter(SLOW, (0,))
        stated = "out_voltage0", "sampling_frequency_available"
        assert board.chip(0).get(*stated) == dump("fmcomms5").device("ad9361-phy").get(*stated)
        with open_radio(spec) as radio:
            assert radio.tune_transmitter(Tuning(2e9, 50e6, -20), (0,)).sample_rate_hz == 50e6


@pytest.mark.parametrize(
    ("setting", "advice"),
    [
        ("receivers.0.model=antsdr", "ad9364 with one channel"),
        ("carrier_hz=5.8 GHz", "`model: ad9361` takes"),
    ],
)
def test_a_lab_file_that_misnames_a_clone_is_told_what_to_write(setting, advice):
    with pytest.raises(InputError, match=advice):
        load_lab("pluto", [setting])


@pytest.mark.parametrize("model", BOARDS)
def test_a_board_fresh_from_a_boot_raises_no_alarm(model):
    with served(model) as (spec, board):
        assert doctor_says(model, spec) == []
        assert not board.gated


def test_the_tdd_engine_boots_with_no_polarity_and_ignores_timing_while_enabled():
    with served("pluto") as (spec, board):
        context = iio.Context(spec.uri)
        engine = context.find_device("iio-axi-tdd-0")
        polarity = engine.find_channel("channel2", True).attrs["polarity"]
        length = engine.attrs["frame_length_raw"]
        assert (engine.name, polarity.value, board.gated) == ("adi-iio-fakedev", "0", False)
        length.value, engine.attrs["enable"].value = "61440", "1"
        length.value, polarity.value = "7", "1"
        assert (length.value, polarity.value, board.gated) == ("61440", "0", True)
        assert float(engine.attrs["frame_length_ms"].value) == 1


@pytest.mark.parametrize(("model", "rate_hz"), [("adrv9009", 245.76e6), ("pluto", 30.72e6)])
def test_the_fpgas_filter_slows_the_buffers_until_the_driver_switches_it_off(model, rate_hz):
    def rates_hz():
        return [board.front_end(0, side).sample_rate_hz for side in ("in", "out")]

    with served(model) as (spec, board):
        context = iio.Context(spec.uri)
        for name in (spec.board.rx_device, spec.board.tx_device):
            channel = next(own for own in context.find_device(name).channels if own.scan_element)
            channel.attrs["sampling_frequency"].value = f"{rate_hz / 8:.0f}"
        assert rates_hz() == [rate_hz / 8] * 2
        with open_radio(spec) as radio:
            radio.tune_transmitter(Tuning(2e9, rate_hz, -20), (0,))
            assert "divide-by-8" in radio.tune_receiver(Tuning(2e9, rate_hz, 10), 0).repaired
        assert rates_hz() == [rate_hz] * 2


def test_a_sleeping_chip_is_attenuated_before_it_can_send(monkeypatch):
    with served("ad9361") as (spec, board):
        context = iio.Context(spec.uri)
        chip = context.find_device("ad9361-phy")
        chip.attrs["ensm_mode"].value = "sleep"
        with pytest.raises(OSError, match=f"Errno {errno.EINVAL}"):
            chip.find_channel("voltage0", True).attrs["hardwaregain"].value = "-20"
        written, write = [], board.write
        monkeypatch.setattr(board, "write", lambda *args: (written.append(args[3]), write(*args)))
        with open_radio(spec) as radio:
            assert radio.repairs == ["ensm_mode was sleep"]
    assert written[-4:] == ["alert", "-89.75", "-89.75", "fdd"]


def test_a_zu11eg_cannot_report_a_gap_and_so_never_streams():
    with served("zu11eg") as (spec, board), open_radio(spec) as radio:
        radio.tune_transmitter(Tuning(2e9, 245.76e6, -20), (0,))
        board.status[spec.board.tx_device] = 1
        assert not radio.io.take_flag(spec.board.tx_device, 1)
        with pytest.raises(SetupError, match="cannot report a gap"):
            radio.push(silence())
    assert not load_lab("adrv9009", ["transmitter.max_stream_rate_hz=4e9"]).tx.can_stream


@pytest.mark.parametrize("rate_hz", [122.88e6, 245.76e6])
def test_an_adrv9009_with_no_stated_rate_hears_the_comb_at_the_one_it_has(rate_hz):
    lab = load_lab("adrv9009", ["transmitter.radios.0.channels=[0]"])
    with Emulator(lab, contexts={"rx0": fresh("adrv9009", rate_hz)}) as emulator:
        lab = with_uris(lab, emulator.uris)
        with TransmitArray(lab) as array, ReceiverNode(lab.probe, 5, owns_transmitter=True) as node:

            def capture(_, samples):
                reply = node.handle(messages.Grab("run", samples))
                return reply.message.level.with_samples(reply.payload)

            tuning = Tuning(lab.lo_hz, lab.receive_rate_hz(lab.probe), 10)
            node.handle(messages.Configure("run", tuning, automatic_gain=False))
            comb, heard = Rig(array, capture).hear_elements(lab.probe)
    assert heard.sample_rate_hz == rate_hz
    assert demodulate(comb, heard, PERIODS, acquire(lab, lab.probe, comb, heard)).snr_db > 10


@pytest.mark.long
@pytest.mark.parametrize("rate_hz", [122.88e6, 245.76e6])
def test_the_adrv9009_lab_runs_at_either_rate_of_its_receiver(rate_hz, write, tmp_path):
    two = "transmitter.radios.0.channels=[0, 1]"
    with Emulator(load_lab("adrv9009", [two]), contexts={"rx0": fresh("adrv9009", rate_hz)}) as lab:
        settings = sets("draws=1", "sweep=", "snr_db=25", "frames=1")
        file = write("lab.yaml", lab.lab_file())
        result = cli("run", "still-room", "--lab", file, "--out", tmp_path / "run", *settings)
        assert lab.world.boards["rx0"].front_end(0, "in").sample_rate_hz == rate_hz
    assert result.exit_code == 0, result.output
    assert "warning" not in result.output
    [row] = read_csv(tmp_path / "run/results.csv")
    assert (row["lost_bursts"], row["ber"]) == ("0", "0")


@pytest.mark.parametrize("serial", ["tezukafw", "Empty Field", "0000000000000000"])
def test_two_boards_with_a_placeholder_for_a_serial_are_two_radios(emulate, serial):
    emulator = emulate("pluto")
    for board in emulator.world.boards.values():
        board.context.attributes["hw_serial"] = serial
    lab = with_uris(emulator.world.lab, emulator.uris)
    with reserved(lab.radios.values()), open_radio(lab.probe) as radio:
        assert radio.readback(0, "in").serial == ""


def test_libiio_0_is_loaded_where_version_1_is_installed_too():
    script = (
        "import ctypes.util; ctypes.util.find_library = lambda name: f'lib{name}.so.1'\n"
        "from hil.radios.library import load_iio; print(load_iio()[1].version[0])"
    )
    result = run(sys.executable, "-c", script)
    assert result.stdout == "0\n", result.stderr
