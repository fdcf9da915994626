"""The drivers against the emulator, with a test for each known trap."""

import errno
import gc
import socket
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from importlib import metadata

import numpy as np
import pytest
from support import emulated_rig

from hil.emulator.commands import refusal
from hil.emulator.context import Context
from hil.emulator.service import Emulator
from hil.errors import EquipmentError, SetupError
from hil.lab import RadioSpec
from hil.radios.boards import BOARDS
from hil.radios.open import open_radio
from hil.radios.protocol import Tuning
from testbed.campaign.plan.library import load_lab

SIZE = 4096


def tuning_for(model):
    return Tuning(2.3e9, 122.88e6 if BOARDS[model].profile_rates_hz else 2.5e6, -20)


@contextmanager
def looped(model, *settings, dump=None, **spec):
    """(radio, board): one board, cabled to itself."""
    rate = tuning_for(model).sample_rate_hz
    entry = f"{{name: r, model: {model}}}"
    lab = load_lab(
        "emulated-loopback",
        [
            "channel=air",
            f"transmitter.radios=[{entry}]",
            f"receivers=[{entry}]",
            f"transmitter.sample_rate_hz={rate}",
            "emulation.room_snr_db=60",
            *settings,
        ],
    )
    contexts = None
    if dump:
        path = metadata.distribution("pytest-libiio").locate_file(
            f"pytest_libiio/resources/devices/{dump}.xml"
        )
        contexts = {"r": Context.from_dump(path.read_text())}
    with Emulator(lab, contexts=contexts) as emulator:
        described = RadioSpec(**{"name": "r", "model": model, "uri": emulator.uris["r"]} | spec)
        yield open_radio(described), emulator.world.boards["r"]


def tones(bins):
    return np.exp(2j * np.pi * np.outer(bins, np.arange(SIZE)) / SIZE)


def heard_bins(radio):
    # The buffer starts meanwhile.
    radio.capture(round(0.012 * radio.readback(0, "in").sample_rate_hz))
    spectrum = np.abs(np.fft.fft(radio.capture(SIZE).samples))
    return np.flatnonzero(spectrum > 0.2 * spectrum.max()).tolist()


@pytest.mark.parametrize(
    ("model", "dump"),
    [
        *((model, None) for model in BOARDS),
        ("pluto", "pluto"),
        ("ad9364", "pluto"),
        ("ad9364", "fmcomms4"),
        ("ad9364", "adrv9364-z7020"),
        ("ad9361", "adrv9361-z7035"),
        ("ad9361", "fmcomms2-3"),
        ("fmcomms5", "fmcomms5"),
    ],
)
def test_every_board_configures_and_streams(model, dump):
    tuning, ports = tuning_for(model), tuple(range(BOARDS[model].channels))
    bins = [100 * (port + 1) for port in ports]
    with looped(model, dump=dump) as (radio, board), radio:
        state = radio.tune_transmitter(tuning, ports)
        assert state.lo_hz == pytest.approx(2.3e9, abs=8)
        assert (state.sample_rate_hz, state.gain_db) == (tuning.sample_rate_hz, -20)
        # pyadi-iio's FMComms5 tunes one chip of the two.
        assert {round(board.front_end(port, "out").lo_hz, -3) for port in ports} == {2.3e9}
        radio.tune_receiver(replace(tuning, gain_db=20), ports[-1])
        radio.loop(radio.pack(tones(bins), 0.2)[0])
        assert heard_bins(radio) == bins


@pytest.mark.parametrize(
    ("actual", "named"),
    [
        ("pluto", "adrv9009"),
        ("pluto", "pluto-2ch"),
        ("pluto-2ch", "pluto"),
        ("ad9364", "ad9361"),
        ("ad9361", "pluto"),
        ("fmcomms8", "zu11eg"),
        ("adrv9009", "fmcomms8"),
        ("ad9361", "fmcomms5"),
    ],
)
def test_another_model_is_refused_with_the_one_that_fits(actual, named):
    advice = f"is not a .*; write `model: {actual}`"
    with looped(actual) as (radio, _), pytest.raises(SetupError, match=advice):
        open_radio(radio.spec.model_copy(update={"model": named})).__enter__()


def test_another_serial_is_refused():
    with (
        looped("pluto", serial="1044") as (radio, _),
        pytest.raises(SetupError, match="not 1044"),
        radio,
    ):
        pass


def test_no_uri_never_becomes_a_scan():
    with (
        pytest.raises(SetupError, match="has no uri"),
        open_radio(RadioSpec(name="r", model="pluto")),
    ):
        pass


def test_connection_failures_name_their_cause():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        spec = RadioSpec(name="tx", model="pluto", uri=f"ip:127.0.0.1:{silent.getsockname()[1]}")
        with (
            pytest.raises(EquipmentError, match=r"tx \(ip:.*nothing is listening"),
            open_radio(spec),
        ):
            pass


@pytest.mark.parametrize("model", ["pluto-2ch", "fmcomms5", "fmcomms8"])
def test_settings_that_are_right_are_not_rewritten(model, monkeypatch):
    with looped(model) as (radio, board):
        with radio:
            radio.tune_transmitter(tuning_for(model), (0, 1))
        written, write = [], board.write
        monkeypatch.setattr(board, "write", lambda *args: (written.append(args[2]), write(*args)))
        with radio:
            radio.tune_transmitter(tuning_for(model), (0, 1))
        assert set(written) == {"hardwaregain"}


def test_dds_scales_are_zeroed_before_anything_else(monkeypatch):
    with looped("fmcomms5") as (radio, board):
        written, write = [], board.write
        monkeypatch.setattr(board, "write", lambda *args: (written.append(args[2]), write(*args)))
        with radio:
            assert written[:17] == ["scale"] * 16 + ["hardwaregain"]
        assert not any(
            level for port in range(4) for hertz, level in board.tones(port).items() if hertz
        )


def test_ports_can_be_reordered_and_narrowed():
    with looped("pluto-2ch") as (radio, board), radio:
        radio.tune_transmitter(tuning_for("pluto"), (1, 0))
        radio.loop(radio.pack(np.outer([0.99, 0.25], np.ones(SIZE)), 1)[0])
        # To the last word, and scaled.
        assert board.playback.blocks[0][-1, :, 0].tolist() == [8192, 32448]
        radio.tune_transmitter(tuning_for("pluto"), (1,))
        radio.loop(radio.pack(tones([7]), 0.5)[0])
        assert (board.playback.ports, board.gain_db(0, "out")) == ([1], -89.75)
        assert radio.pack(tones([0]), 1.5)[1] == SIZE  # clipping is counted


def test_captures_are_fresh_of_the_size_asked_and_under_manual_gain():
    with looped("pluto") as (radio, board), radio:
        radio.tune_transmitter(
            Tuning(np.float64(2.3e9), np.float32(2.5e6), np.float32(-20.1)), (0,)
        )
        assert board.gain_db(0, "out") == -20.25  # never above the request
        assert (
            radio.tune_receiver(Tuning(2.3e9, 2.5e6, np.float32(21)), 0).gain_db
            == board.gain_db(0, "in")
            == 21
        )
        for tone in (100, 200):
            radio.loop(radio.pack(tones([tone]), 0.2)[0])
            assert heard_bins(radio) == [tone]
        assert [len(radio.capture(size).words) for size in (1000, 5001)] == [1000, 5004]
        assert not radio.capture(SIZE).clipped
        assert radio.set_receive_gain(99) == 71
        assert radio.capture(SIZE).clipped


def test_overflow_and_underflow_are_reported():
    with looped("pluto") as (radio, board), radio:
        radio.tune_transmitter(tuning_for("pluto"), (0,))
        radio.tune_receiver(replace(tuning_for("pluto"), gain_db=20), 0)
        radio.loop(radio.pack(tones([1]), 0.2)[0])
        assert not radio.underflowed()
        radio.stop()
        radio.push(radio.pack(tones([1]), 0.2)[0])
        radio.capture(100_000)
        assert radio.underflowed()
        for block, lost in ((1 << 19, False), (64, True)):
            captures = radio.stream(block)
            assert any(next(captures).overflow for _ in range(2 + 20 * lost)) == lost
            captures.close()
        assert board.recording is None


def test_a_gap_in_a_stream_comes_only_where_it_is_announced():
    with looped("pluto", "emulation.impairments=false") as (radio, _), radio:
        radio.tune_transmitter(tuning_for("pluto"), (0,))
        radio.tune_receiver(replace(tuning_for("pluto"), gain_db=20), 0)
        radio.loop(radio.pack(tones([1, 3]).sum(axis=0, keepdims=True), 0.1)[0])
        heard_bins(radio)
        with closing(radio.stream(16 * SIZE)) as stream:
            blocks = [next(stream)]
            time.sleep(0.3)  # the kernel's buffers hold 0.1 s
            blocks += [next(stream) for _ in range(12)]
    # Each block holds whole periods, so the blocks are alike until samples go missing.
    lines = np.array([np.fft.fft(block.samples)[[16, 48]] for block in blocks])
    broken = np.abs(np.angle(lines[1:] / lines[:-1])).max(axis=1) > 0.002
    assert broken.any()
    assert all(block.after_gap for block, gap in zip(blocks[1:], broken, strict=True) if gap)
    assert not blocks[1].after_gap


@pytest.mark.parametrize(
    ("spec", "tuning", "message"),
    [
        ({}, Tuning(5e9, 2.5e6, -20), "LO 5 GHz is outside this Pluto's 325 MHz to 3.8 GHz"),
        ({"extended_range": True}, Tuning(5e9, 2.5e6, -20), "outside this Pluto's 325 MHz"),
        ({"extended_range": True}, Tuning(2e9, 30e6, -20, 25e6), "filters pass 20 MHz"),
        ({}, Tuning(2e9, 2.5e6, 3), "could not set hardwaregain"),
    ],
)
def test_what_a_board_cannot_do_is_an_error(spec, tuning, message):
    with looped("pluto", **spec) as (radio, _), radio, pytest.raises(SetupError, match=message):
        radio.tune_transmitter(tuning, (0,))


def test_a_write_that_is_ignored_or_misspelt_is_an_error(monkeypatch):
    with looped("pluto") as (radio, board), radio:
        with pytest.raises(SetupError, match="has no out_voltage0 hardware_gain"):
            radio.io.write("ad9361-phy", "out_voltage0", "hardware_gain", 0)
        with monkeypatch.context() as patch, pytest.raises(SetupError, match="reads back"):  # noqa: PT012
            patch.setattr(board, "write", lambda *_: None)
            radio.tune_transmitter(Tuning(2e9, 30.72e6, -20), (0,))


def test_an_oversized_buffer_is_refused():
    with looped("pluto") as (radio, _), radio:
        radio.tune_receiver(tuning_for("pluto"), 0)
        with pytest.raises(SetupError, match="16 MiB"):
            radio.capture(5_000_000)


def test_a_failed_read_is_named_and_leaves_no_buffer_to_the_collector(monkeypatch):
    def time_out(*_):
        raise refusal(errno.ETIMEDOUT)

    with looped("pluto") as (radio, board):
        with radio:
            radio.tune_transmitter(tuning_for("pluto"), (0,))
            radio.tune_receiver(tuning_for("pluto"), 0)
            radio.loop(radio.pack(tones([1]), 0.2)[0])
            monkeypatch.setattr("hil.emulator.world.World.capture", time_out)
            with pytest.raises(EquipmentError, match="did not answer in time"):
                radio.capture(SIZE)
            radio.cycle = radio
        assert board.playback is board.recording is None
        del radio
        gc.collect()


def test_an_adrv9009_changes_rate_by_profile_and_calibrates_itself(write):
    faster = Tuning(3e9, 245.76e6, -20)
    with looped("zu11eg") as (radio, _), radio, pytest.raises(SetupError, match="only a profile"):
        radio.tune_transmitter(faster, (0,))
    profile = write(
        "fast.txt", "<rxOutputRate_kHz=122880>\n<txInputRate_kHz=245760>\n" + "0\n" * 3000
    )
    with looped("zu11eg", profile=profile) as (radio, board), radio:
        assert radio.tune_transmitter(faster, (0,)).sample_rate_hz == 245.76e6
        assert [board.gain_db(port, "out") for port in range(4)] == [-20, -41.95, -41.95, -41.95]
        assert not board.flaws.uncalibrated_chips


def test_a_shared_pulse_starts_every_board_together_each_time():
    with emulated_rig("emulated-pluto-array") as (rig, emulator):
        boards = [emulator.world.boards[f"tx{n}"] for n in range(4)]
        for _ in range(2):
            rig.array.loop(rig.array.pack(tones(range(8)), 8))
            [origin] = {board.playback.origin for board in boards}
            assert np.isfinite(origin)
        rig.array.__exit__()
        assert not any(board.gated for board in boards)
