"""The clock that waits, seen through libiio: a loop of pulses, each sent once the last is heard."""

import queue
import threading
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest
from support import wait_until

from hil.array import TransmitArray
from hil.bench import with_uris
from hil.buffering import Buffering
from hil.emulator.service import Emulator
from hil.errors import InputError
from hil.radios.open import open_radio
from hil.radios.protocol import Tuning
from testbed.campaign.plan.library import load_lab

SHORT = "stream.block_samples=4096", "stream.queue_blocks=3"


@contextmanager
def pulse_loop(*settings, reader_stall_s=0.0, receive_block=None):
    """(stream, pulse, heard, overflows): `heard` gets the time of each pulse, on rx0's clock."""
    lab = load_lab("emulated-pluto", ["emulation.clock=waiting", *settings])
    heard, overflows, stop = queue.Queue(), [], threading.Event()

    def listen():
        block, last = receive_block or buffering.receive_block(2.5e6), -1
        with closing(radio.stream(block, buffering.receive_depth)) as captures:
            for index, capture in enumerate(captures):
                listening.set()
                overflows.append(capture.overflow)
                loud = np.flatnonzero(np.abs(capture.samples) > 0.05)
                if len(loud) and (time_s := (index * block + loud[0]) / 2.5e6) > last + 1e-3:
                    heard.put(last := time_s)
                    time.sleep(reader_stall_s)
                if stop.is_set():
                    return

    with Emulator(lab) as emulator:
        lab, listening = with_uris(lab, emulator.uris), threading.Event()
        buffering, reader = Buffering.of(lab), threading.Thread(target=listen)
        with TransmitArray(lab) as array, open_radio(lab.receivers[0], lab.timeout_s) as radio:
            radio.tune_receiver(Tuning(lab.lo_hz, 2.5e6, 40), 0)
            stream = array.start_stream()
            reader.start()
            try:
                listening.wait()
                yield stream, array.pack_at(np.ones((1, 8)), 0.7).words, heard, overflows
            finally:
                stop.set()
                stream.hold_at(None)
                reader.join()


@pytest.mark.parametrize("settings", [SHORT, ()], ids=["short blocks", "the default"])
def test_a_loop_keeps_its_shortest_age_however_slow_the_hosts(settings):
    with pulse_loop(*settings, reader_stall_s=0.12) as (stream, pulse, heard, overflows):
        age = round(stream.buffering.shortest_age_s * 1.6e6) + 8
        start, times_s = stream.hold_at(0), []
        for _ in range(8):
            assert stream.send_at(pulse, start)
            start = stream.hold_at(start + age)
            times_s.append(heard.get(timeout=60))
            time.sleep(0.03)  # four times what the short queue holds
        stream.check()
    assert not any(overflows)
    assert np.diff(times_s) == pytest.approx(age / 1.6e6, rel=1e-4)


def test_no_loop_is_shorter_than_the_queue_and_standing_time_trips_no_time_out():
    with pulse_loop(*SHORT, "timeout_s=1") as (stream, pulse, heard, _):
        start = stream.hold_at(0)
        assert stream.send_at(pulse, start)
        stream.wait_for(stream.hold_at(start + 3 * 4096))
        with pytest.raises(queue.Empty):
            heard.get(timeout=1.5)
        stream.hold_at(start + 7 * 4096)
        heard.get(timeout=60)
        stream.check()


def test_word_of_a_pulse_never_comes_before_usb_and_the_queues_allow():
    """Time is let on by a block at a time, so hosts take none, until the pulse has been read."""
    usb_hz, block, depth, receive_block = 3.6e6, 4096, 3, 9000
    settings = *SHORT, f"emulation.usb_rate_hz={usb_hz}"
    with pulse_loop(*settings, receive_block=receive_block) as (stream, pulse, heard, _):
        for _ in range(6):
            start = stream.hold_at(0)
            assert stream.send_at(pulse, start)
            while heard.empty():
                stream.wait_for(stream.hold_at(stream.horizon + block))
                time.sleep(0.02)
            filling_s = -heard.get() % (receive_block / 2.5e6)
            # The block that has just gone in took the place of one that had been played.
            queued_s = depth * block / 1.6e6 - 2 * block / usb_hz
            least_s = filling_s + receive_block / usb_hz + queued_s
            assert (stream.horizon - start) / 1.6e6 > least_s - 1e-5


def test_a_reader_that_stays_away_is_left_behind():
    with pulse_loop(*SHORT, "timeout_s=0.5", reader_stall_s=2) as (stream, pulse, _, overflows):
        start = stream.hold_at(0)
        assert stream.send_at(pulse, start)
        stream.wait_for(stream.hold_at(start + 100 * 4096))
        wait_until(lambda: any(overflows))


def test_blocks_left_open_are_the_longest_that_close_the_loop():
    lab = load_lab("emulated-pluto-array", [])
    assert (Buffering.of(lab).block, Buffering.of(lab).depth) == (65536, 4)
    for within_s in (0.01, 0.025, 0.1):
        assert 0.9 * within_s < Buffering.of(lab, within_s).shortest_age_s <= within_s
    given = Buffering.of(load_lab("emulated-pluto", list(SHORT)), 0.001)
    assert given.shortest_age_s == pytest.approx(5.5 * 4096 / 1.6e6)  # 2.5 of the link's 5 MS/s


@pytest.mark.parametrize("setting", ["block_samples=1001", "block_samples=4", "queue_blocks=1"])
def test_buffers_that_no_radio_takes_are_refused(setting):
    with pytest.raises(InputError, match=f"stream.{setting.partition('=')[0]}"):
        load_lab("emulated-pluto", [f"stream.{setting}"])
