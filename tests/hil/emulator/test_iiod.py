"""The emulator as plain IIO clients see it. None of the package's drivers is involved."""

import contextlib
import errno
import socket
import subprocess
import time

import adi
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import started

from hil.emulator.commands import Command, parse_command

RATE = 2_500_000


@contextlib.contextmanager
def plain(kind, uri):
    radio = kind(uri=uri)
    try:
        radio.sample_rate, radio.tx_lo, radio.rx_lo = RATE, 2_400_000_000, 2_400_000_000
        radio.gain_control_mode_chan0, radio.rx_hardwaregain_chan0 = "manual", 30
        radio.rx_buffer_size, radio.tx_cyclic_buffer = 4096, True
        yield radio
    finally:
        radio.tx_destroy_buffer()
        radio.rx_destroy_buffer()


def tone(cycles):
    return 2**13 * np.exp(2j * np.pi * cycles * np.arange(1024) / 1024)


def strongest(samples):
    return round(1024 * np.fft.fftfreq(len(samples))[np.abs(np.fft.fft(samples)).argmax()])


def send(radio, samples):
    radio.tx_destroy_buffer()
    radio.tx(samples)
    time.sleep(0.02)


def test_testbed_emulate_serves_iio_info_and_pyadi_iio():
    with started("emulate", "loopback") as process:
        name, model, uri = process.stdout.readline().split()
        assert (name, model, uri.rpartition(":")[0]) == ("pluto", "pluto", "ip:127.0.0.1")
        info = subprocess.run(["iio_info", "-u", uri], capture_output=True, text=True, check=True)
        assert "cf-ad9361-lpc (buffer capable)" in info.stdout
        with plain(adi.Pluto, uri) as radio:
            send(radio, tone(100))
            assert strongest(radio.rx()) == 100
            with pytest.raises(OSError, match="Invalid argument"):
                radio.tx_lo = 99_000_000_000
            assert abs(radio.tx_lo - 2.4e9) <= 8


@pytest.fixture
def pluto(emulate):
    with plain(adi.Pluto, emulate("emulated-loopback").uris["pluto"]) as radio:
        yield radio


def test_ranges_steps_and_clamps(pluto):
    pluto.tx_hardwaregain_chan0, pluto.rx_rf_bandwidth = -10.1, 56_000_000
    assert (pluto.tx_hardwaregain_chan0, pluto.rx_rf_bandwidth) == (-10, 20_000_000)
    for name, value in (
        ("tx_hardwaregain_chan0", 1),
        ("rx_hardwaregain_chan0", 72),
        ("sample_rate", 70e6),
    ):
        with pytest.raises(OSError, match="Invalid argument"):
            setattr(pluto, name, int(value))
    pluto.sample_rate = 600_000  # only with the FIR, which pyadi-iio loads
    assert pluto.sample_rate == 600_000


def test_full_kernel_buffers_give_stale_samples_and_overflow(pluto):
    send(pluto, tone(100))
    pluto.rx()
    time.sleep(0.05)
    send(pluto, tone(200))
    assert [strongest(pluto.rx()) for _ in range(5)] == [100] * 4 + [200]
    assert pluto._rxadc.reg_read(0x80000088) & 4


def test_a_block_captured_under_the_agc_does_not_move_a_gain_set_since(pluto):
    pluto.gain_control_mode_chan0 = "slow_attack"
    pluto.rx()
    time.sleep(0.05)
    pluto.gain_control_mode_chan0, pluto.rx_hardwaregain_chan0 = "manual", 5
    pluto.rx()
    assert pluto.rx_hardwaregain_chan0 == 5


def test_the_dac_falls_back_to_its_tones(pluto):
    send(pluto, tone(100))  # which calls disable_dds()
    pluto.tx_destroy_buffer()
    assert strongest(pluto.rx()) == round(1024 * 1e6 / RATE)


def test_the_converter_has_twelve_bits_and_clips(pluto):
    pluto.rx_hardwaregain_chan0 = 70
    send(pluto, tone(100))
    heard = pluto.rx().real
    assert (heard.min(), heard.max()) == (-2048, 2047)


def test_a_second_transmitter_finds_the_buffer_busy(pluto):
    send(pluto, tone(100))
    with plain(adi.Pluto, pluto.uri) as other, pytest.raises(OSError, match="busy"):
        other.tx(tone(5))


def test_usb_cannot_sustain_a_fast_stream(pluto):
    pluto.sample_rate, pluto.tx_cyclic_buffer = 30_720_000, False
    for _ in range(3):
        pluto.tx(np.tile(tone(1), 128))
    pluto._txdac.reg_write(0x80000088, 1)
    for _ in range(3):
        pluto.tx(np.tile(tone(1), 128))
    assert pluto._txdac.reg_read(0x80000088) & 1


def test_nonsense_gets_an_errno_and_the_connection_lives(emulated_lab):
    with socket.create_connection(("127.0.0.1", int(emulated_lab.uris["tx"].split(":")[2]))) as raw:
        file = raw.makefile("rwb", buffering=0)
        for line, reply in (
            (b"ZPRINT", b"-22"),
            (b"\xff\x00", b"-22"),
            (b"READ nothing x", b"-19"),
            (b"READ ad9361-phy x", b"-2"),
            (b"READBUF cf-ad9361-lpc 8", b"-9"),
            (b"OPEN cf-ad9361-lpc 999999998 00000003", b"-12"),
            (b"VERSION", b"0.25.emulate"),
        ):
            file.write(line + b"\r\n")
            assert file.readline() == reply + b"\n"


names = st.from_regex(r"[a-z][a-z0-9:_-]{0,12}", fullmatch=True).filter(
    lambda n: n not in ("debug", "buffer")
)


@given(names, names, names, st.integers(0, 10**9))
def test_a_written_command_parses_back(device, channel, name, size):
    line = f"WRITE {device} OUTPUT {channel} {name} {size}\r\n".encode()
    assert parse_command(line) == Command("WRITE", device, f"out_{channel}", name, size)


@given(
    st.lists(
        st.sampled_from([b"READ", b"OPEN", b"INPUT", b"7", b"0000000f"]) | st.binary(max_size=6)
    )
)
def test_any_line_parses_or_is_einval(parts):
    try:
        outcome = parse_command(b" ".join(parts)).verb
    except OSError as error:
        outcome = error.errno
    assert outcome in ("READ", "OPEN", errno.EINVAL)
