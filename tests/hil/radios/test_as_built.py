"""The drivers against boards that behave as Analog Devices' FPGA, kernel and library sources do."""

import itertools
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import iio
import numpy as np
import pytest
from support import emulated_rig

from hil.array import TransmitArray
from hil.bench import with_uris
from hil.emulator.service import Emulator
from hil.errors import EquipmentError, SetupError
from hil.radios.boards import BOARDS
from hil.radios.open import open_radio
from hil.radios.protocol import Tuning
from testbed.campaign.plan.library import load_lab, shipped

SIZE = 4096
ARRAY = "emulated-pluto-array"
PLUTO = Tuning(2.3e9, 2.5e6, -20)
REAL_LABS = [name for name in shipped("lab") if load_lab(name).kind == "real"]


def tones(bins):
    return np.exp(2j * np.pi * np.outer(bins, np.arange(SIZE)) / SIZE)


@contextmanager
def booted(model, *settings):
    """(spec, board): a real lab's radio as it boots, cabled to itself."""
    rate = 245.76e6 if BOARDS[model].profile_rates_hz else 2.5e6
    entry = f"[{{name: r, model: {model}, uri: 'ip:127.0.0.1:1'}}]"
    own = f"transmitter.radios={entry}", f"receivers={entry}", f"transmitter.sample_rate_hz={rate}"
    lab = load_lab("loopback", ["channel=air", "emulation.room_snr_db=70", *own, *settings])
    with Emulator(lab) as emulator:
        yield with_uris(lab, emulator.uris).receivers[0], emulator.world.boards["r"]


def spectrum_db(radio, tuning, bins=(300,), ports=(0,)):
    """What the radio hears of a tone from each port, against the strongest."""
    radio.tune_transmitter(tuning, ports)
    radio.tune_receiver(replace(tuning, gain_db=45), 0)
    radio.loop(radio.pack(tones(bins), 0.2)[0])
    time.sleep(0.015)
    heard = np.abs(np.fft.fft(radio.capture(SIZE).samples)) + 1e-9
    return 20 * np.log10(heard / heard.max())


def attribute(context, device, channel, name):
    owner = context.find_device(device)
    if channel == "debug":
        return owner.debug_attrs[name]
    if channel:
        owner = owner.find_channel(channel.partition("_")[2], channel.startswith("out"))
    return owner.attrs[name]


def pins_are_on(board):
    return board.context.device("one-bit-adc-dac").get("out_voltage0", "raw") == "1"


def test_a_triggered_buffer_repeats_on_every_board_and_the_pins_are_given_back():
    with emulated_rig(ARRAY, "emulation.clock_ppm={tx0: 0, rx0: 0}") as (rig, emulator):
        boards = [emulator.world.boards[f"tx{n}"] for n in range(4)]
        for first in (100, 150):
            bins = first + 100 * np.arange(8)
            rig.array.loop(rig.array.pack(tones(bins), 8))
            time.sleep(0.03)  # ten periods
            heard = np.abs(np.fft.fft(rig.capture("rx0", SIZE).samples))
            assert np.flatnonzero(heard > 0.3 * heard.max()).tolist() == bins.tolist()
            rig.array.check()
        assert [board.lag_samples(0) for board in boards] == [0, 2, 2, 2]
        assert all(map(pins_are_on, boards))
    assert not any(pins_are_on(board) or board.gated for board in boards)


@pytest.mark.parametrize(("pins", "off_raw"), [("0", "10"), ("1", "10"), ("1", "4000000000")])
def test_the_emulated_pulse_needs_the_pins_and_a_shut_gate_stops_the_repeats(
    emulate, pins, off_raw
):
    emulator, buffers = emulate(ARRAY), []
    contexts = [iio.Context(emulator.uris[name]) for name in ("tx0", "tx1")]
    for context in contexts:
        attribute(context, "one-bit-adc-dac", "out_voltage0", "raw").value = pins
        for channel, name, value in (
            *(("", name, "1") for name in ("frame_length_ms", "burst_count", "sync_external")),
            *((f"out_channel{n}", "enable", "1") for n in (0, 2)),
            ("out_channel0", "off_raw", "10"),
            ("out_channel2", "off_raw", off_raw),
            ("out_channel2", "polarity", "0"),
            ("", "enable", "1"),
        ):
            attribute(context, "iio-axi-tdd-0", channel, name).value = value
        core = context.find_device("cf-ad9361-dds-core-lpc")
        for name in ("voltage0", "voltage1"):
            core.find_channel(name, True).enabled = True
        buffers.append(iio.Buffer(core, 256, True))
        buffers[-1].push()
    attribute(contexts[0], "iio-axi-tdd-0", "", "sync_soft").value = "1"
    leader, follower = (emulator.world.boards[name].playback for name in ("tx0", "tx1"))
    buffers.clear()
    assert np.isfinite([leader.origin, follower.origin]).tolist() == [True, pins == "1"]
    assert np.isinf(leader.end) == (off_raw != "10")


def test_a_board_that_the_trigger_wire_misses_is_named():
    with (
        emulated_rig(ARRAY, "emulation.faults.cut_trigger=[tx2]") as (rig, _),
        pytest.raises(SetupError, match=r"^tx2: .* L10P of tx0 to L12N"),
    ):
        rig.array.loop(rig.array.pack(tones(range(8)), 8))


def test_boards_on_one_reference_get_one_xo_correction_and_then_their_own_back(emulate):
    emulator = emulate(ARRAY)
    boards = [emulator.world.boards[f"tx{n}"] for n in range(4)]

    def carriers_hz():
        return [2.4e9 * board.flaws.clock for board in boards]

    stored = [board.chip(0).number("", "xo_correction") for board in boards]
    booted_hz = carriers_hz()
    assert len(set(stored)) == 4
    # 60 Hz at 2.4 GHz for each hertz of the reference.
    assert np.diff(booted_hz) == pytest.approx(-60 * np.diff(stored), rel=1e-3)
    with TransmitArray(with_uris(emulator.world.lab, emulator.uris)):
        assert len(set(carriers_hz())) == 1
    assert carriers_hz() == booted_hz


@pytest.mark.parametrize("name", REAL_LABS)
def test_shipped_labs_leave_margin_on_a_poor_usb_link(name):
    tx = load_lab(name).tx
    needed_hz = max(tx.sample_rate_hz * len(radio.ports) for radio in tx.radios)
    assert needed_hz <= 0.8 * 4e6 or not tx.can_stream


def test_usb_takes_time_below_its_limit():
    with booted("pluto", "emulation.usb_rate_hz=4e6") as (spec, _), open_radio(spec) as radio:
        radio.tune_transmitter(PLUTO, (0,))
        radio.tune_receiver(replace(PLUTO, gain_db=20), 0)
        began = time.monotonic()
        radio.loop(np.zeros((200_000, 1, 2), dtype=np.int16))
        sent = time.monotonic()
        radio.capture(200_000)
        # Lower bounds only, which no busy host can break.
        assert sent - began > 0.05
        assert time.monotonic() - sent > 0.08 + 0.05


def test_an_fmcomms5s_chips_are_synchronised_after_each_new_rate_or_lo():
    with booted("fmcomms5") as (spec, board), open_radio(spec) as radio:
        for tuning in (PLUTO, replace(PLUTO, lo_hz=1e9), Tuning(1e9, 5e6, -20)):
            radio.tune_transmitter(tuning, (0, 1, 2, 3))
            assert [board.lag_samples(port) for port in range(4)] == [0] * 4
            assert {board.chip(port).get("", "ensm_mode") for port in (0, 2)} == {"fdd"}
        radio.io.write("ad9361-phy", "out_altvoltage1", "frequency", 2e9)
        assert board.lag_samples(2) > 0


def test_the_adrv9009_lab_opens_on_boards_as_they_boot(emulate):
    emulator = emulate("adrv9009")
    lab = with_uris(emulator.world.lab, emulator.uris)
    boards = emulator.world.boards
    rates_hz = [boards[name].front_end(0, "out").sample_rate_hz for name in ("tx", "rx0")]
    assert rates_hz == [245.76e6, 122.88e6]
    with TransmitArray(lab), open_radio(lab.probe) as probe:
        probe.tune_receiver(Tuning(lab.lo_hz, lab.receive_rate_hz(lab.probe), 10), 0)


def test_an_adrv9009_tracks_its_quadrature_and_calibrates_its_lo_leakage():
    with booted("adrv9009", "emulation.phase_noise_deg=0") as (spec, _), open_radio(spec) as radio:
        heard = spectrum_db(radio, Tuning(2.3e9, 245.76e6, -20))
    assert heard[-300] < -47.5  # two images of −54 dB
    assert heard[0] < -35  # two leaks of −60 dBFS, against a tone at −14


@pytest.mark.parametrize(
    ("channel", "name", "value", "said"),
    [
        ("out_altvoltage1", "powerdown", "1", "transmit LO"),
        ("out_altvoltage0", "powerdown", "1", "receive LO"),
        ("", "ensm_mode", "alert", "ensm_mode"),
        ("debug", "loopback", "1", "loopback"),
        ("debug", "loopback", "2", "loopback"),
        ("", "calib_mode", "manual", "calib_mode"),
        ("in_voltage0", "quadrature_tracking_en", "0", "quadrature"),
        ("in_out", "voltage_filter_fir_en", "0", "FIR"),
    ],
)
def test_what_another_program_left_does_harm_and_is_put_right(channel, name, value, said):
    def link(radio, lo_hz):
        """In dB: a tone's level, the IQ image, and the filter's response near its edge."""
        spectrum_db(radio, replace(PLUTO, lo_hz=lo_hz))
        [edge] = board.front_end(0, "out").response(np.array([1e6]))
        return 20 * np.log10(np.abs([radio.capture(SIZE).peak, board.flaws.image(1)[0], edge]))

    with booted("pluto") as (spec, board):
        with open_radio(spec) as radio:
            healthy = link(radio, 2.3e9)
            other = iio.Context(spec.uri)
            attribute(other, "ad9361-phy", channel, name).value = value
            if said == "FIR":
                assert abs(board.front_end(0, "out").response(np.array([1e6]))) < 0.5
            else:
                assert np.abs(link(radio, 2.31e9) - healthy).max() > 3
        with open_radio(spec) as radio:
            assert link(radio, 2.31e9) == pytest.approx(healthy, abs=0.5)
            assert said in radio.readback(0, "out").repaired


@pytest.mark.parametrize("switched", ["1", "10"])
def test_gates_that_a_killed_run_left_shut_are_opened(switched):
    with booted("pluto") as (spec, board):
        context = iio.Context(spec.uri)
        attribute(context, "iio-axi-tdd-0", "", "frame_length_raw").value = "1000"
        for value in switched:
            attribute(context, "iio-axi-tdd-0", "", "enable").value = value
        assert board.gated
        with open_radio(spec) as radio:
            assert spectrum_db(radio, PLUTO).argmax() == 300
            assert "TDD" in radio.readback(0, "out").repaired


@pytest.mark.parametrize("model", ["pluto", "fmcomms5", "adrv9009"])
def test_a_board_that_takes_one_client_can_be_opened_again(model):
    with booted(model, "emulation.faults.one_context=true") as (spec, _):
        first, second = open_radio(spec), open_radio(spec)
        for radio in (first, second):
            with radio:
                pass
        with first, pytest.raises(EquipmentError, match="another program has it open"), second:
            pass
        with pytest.raises(SetupError) as kept, first:  # its traceback holds the board's devices
            first.io.write(spec.board.chips[0], "out_voltage0", "no_such_thing", 1)
        with second:
            assert kept.value


# ad9361_2x2_available_scan_masks and ad9009_4x2_available_scan_masks, less the single ports.
KERNEL_MASKS = {
    "zu11eg": "33 CC C3 3C 0F F0 FF",
    "fmcomms8": "33 CC C3 3C 0F F0 3300 CC00 C300 3C00 F00 F000 330 CC0 C30 3C0 "
    "FF FF00 FF0 3333 CCCC F0F0 F0F FFFF",
}


@pytest.mark.parametrize("model", KERNEL_MASKS)
def test_a_buffer_holds_the_smallest_set_of_ports_that_the_kernel_takes(model):
    every = range(BOARDS[model].channels)
    masks = [int(word, 16) for word in KERNEL_MASKS[model].split()] + [3 << 2 * n for n in every]
    for ports in (own for n in every for own in itertools.combinations(every, n + 1)):
        wanted = sum(3 << 2 * port for port in ports)
        chosen = sum(3 << 2 * port for port in BOARDS[model].buffer_ports(ports))
        fitting = [mask for mask in masks if mask & wanted == wanted]
        assert chosen in fitting
        assert chosen.bit_count() == min(mask.bit_count() for mask in fitting)


def test_ports_that_the_kernel_does_not_take_go_out_with_silent_spares():
    with booted("fmcomms5") as (spec, board), ExitStack() as stack:
        radio = stack.enter_context(open_radio(spec))
        heard = spectrum_db(radio, PLUTO, bins=(100, 200, 300), ports=(3, 0, 1))
        assert np.flatnonzero(heard > -20).tolist() == [100, 200, 300]
        sent = np.fft.fft(board.playback.blocks[0] @ [1, 1j], axis=0)
        assert np.abs(sent).argmax(axis=0).tolist() == [200, 300, 0, 100]
        assert not sent[:, 2].any()
        assert board.gain_db(2, "out") == -89.75


def test_boards_with_one_xo_correction_keep_their_phases_from_command_to_command(emulate):
    emulator = emulate(ARRAY, "emulation={xo_correction_spread_hz: 0, drift_deg_per_min: 0}")
    gains = []
    for _ in range(2):
        with TransmitArray(with_uris(emulator.world.lab, emulator.uris)):
            gains.append(emulator.world.element_errors().gains)
    np.testing.assert_allclose(*gains)


def test_one_dropped_link_leaves_the_other_boards_as_they_were_found(emulate):
    emulator = emulate(ARRAY)
    with (  # noqa: PT012
        pytest.raises(EquipmentError, match=r"^tx1"),
        TransmitArray(with_uris(emulator.world.lab, emulator.uris)) as array,
    ):
        array.loop(array.pack(tones(range(8)), 8))
        emulator.drop_link("tx1", held_s=0)
    for board in (emulator.world.boards[name] for name in ("tx0", "tx2", "tx3")):
        assert (board.tdd.state(emulator.world.clock.now()), board.gated) == (0, False)
        assert (pins_are_on(board), board.gain_db(0, "out")) == (False, -89.75)
