"""Continuous mode: through the emulator, and a node's side of it on samples made here."""

import itertools

import numpy as np
import pytest
from support import cli, sets, wait_until

from hil.dsp.converters import pack
from hil.dsp.shaping import shape
from hil.numeric import complex_noise
from hil.radios.driver import Radio
from hil.radios.protocol import Capture
from hil.stream import Stream
from testbed.campaign.draw.csi import known_csi
from testbed.campaign.draw.design import design_link
from testbed.campaign.draw.transmission import Transmission
from testbed.campaign.plan.loading import load_plan
from testbed.nodes.follower import Follower
from testbed.nodes.messages import Air, BurstOrder, Follow
from testbed.phy.burst import NUMBERS
from testbed.streaming.run import stream_point


@pytest.mark.parametrize("setting", ["lab.emulation.clock=wall", "lab.stream.block_samples=8192"])
def test_every_burst_is_accounted_for(setting):
    [point] = load_plan("demo", None, ["sweep=", setting]).points
    report = stream_point(point, 0.5, lambda *_: None)
    assert report.air_s == pytest.approx(0.5, abs=0.02)
    names = [name for name, _ in report.real_time_factors]
    assert names == ["controller", "node rx0", "node rx1", "emulator"]
    gaps = report.underflows or report.late_bursts
    gaps = gaps or any(node.overflows for node in report.nodes.values())
    assert bool(gaps) == bool(list(report.warnings()))
    assert not (gaps and point.lab.clock_waits)  # on the wall clock a busy host has some
    for name, node in report.nodes.items():
        assert node.bursts + report.lost[name] == report.bursts
        if not gaps:
            assert (node.bursts, node.bit_errors) == (report.bursts, 0)
            assert node.evm_db == pytest.approx(-18.7, abs=0.5)  # as in the ideal lab at 20 dB


def test_a_coded_stream_keeps_its_rates_and_counts_lost_blocks():
    [point] = load_plan("demo", None, ["sweep=", "code=auto", "precoder=thp-mmse"]).points
    report = stream_point(point, 0.3, lambda *_: None)
    for name, node in report.nodes.items():
        due, wrong = report.block_counts(name)
        assert wrong == node.block_errors + (report.bursts - node.bursts) * due / report.bursts
        assert wrong <= 0.1 * due
        assert node.good_bits > 4 * report.bursts * 8 * 512  # twice what uncoded QPSK carries


def test_underflows_are_counted_and_too_many_lost_bursts_fail():
    faulty = sets("lab.emulation.faults.underflow_every=70")  # 2.9 s; not each costs a burst
    result = cli("stream", "demo", "--seconds", 12, "--max-lost", 0, *faulty)
    assert result.exit_code == 3, result.output
    assert " 0 underflows" not in result.stdout
    assert "an underflow cut" in result.stdout
    assert "warning: rx0 lost" in result.stdout


def test_a_stream_that_nobody_hears_fails():
    result = cli("stream", "demo", "--seconds", 0.1, *sets("sweep=", "snr_db=-25"))
    assert result.exit_code == 3, result.output
    assert "a node lost 100.0% of the bursts" in result.output
    assert "warning: rx1 missed bursts that were sent" in result.stdout


def test_several_radios_are_aligned_again_and_no_spoilt_burst_is_scored(monkeypatch):
    send_at, calls, events = Stream.send_at, itertools.count(), []

    def slipping(stream, words, start):
        """One board runs dry, and so falls behind the others."""
        if stream.horizon + 400_000 < start and next(calls) == 20:
            stream.offsets[1] += 4000
            monkeypatch.setattr(Radio, "underflowed", lambda _: monkeypatch.undo() or True)
        return send_at(stream, words, start)

    monkeypatch.setattr(Stream, "send_at", slipping)
    settings = "sweep=", "antennas=4", "precoder=zf", "snr_db=25"
    [point] = load_plan("demo", "emulated-pluto-array", settings).points
    report = stream_point(point, 0.7, lambda _, text: events.append(text))
    assert any("ran dry" in text for text in events)
    assert (report.restarts, report.underflows) == (1, 1)
    assert report.air_s == pytest.approx(0.7, abs=0.02)
    for name, node in report.nodes.items():
        assert min(node.bursts, report.lost[name]) > 5
        assert (node.bursts + report.lost[name], node.bit_errors) == (report.bursts, 0)


def test_an_interrupted_stream_still_prints_its_totals(monkeypatch):
    def interrupted(point, seconds, tell, account):
        account.start_stretch(None)
        account.totals.add_burst(0.01, 512, 1, late=True)
        raise KeyboardInterrupt

    monkeypatch.setattr("testbed.streaming.run.stream_open_loop", interrupted)
    result = cli("stream", "demo")
    assert result.exit_code == 130
    assert "1 burst in 0.0 s of air time: 1 late" in result.stdout


@pytest.mark.parametrize(
    ("lab", "message"), [("ideal", "needs radios"), ("emulated-adrv9009", "a link sustains")]
)
def test_a_lab_that_cannot_stream_is_refused(lab, message):
    result = cli("stream", "demo", "--lab", lab)
    assert result.exit_code == 2
    assert message in result.output


def test_a_stream_needs_a_length():
    assert cli("stream", "demo", "--seconds", "nan").exit_code == 2


def follow(first_number, gap=0, noise_power=0, numbered=range(6)):
    """A node's totals for six bursts, with `gap` samples lost from the middle of the third."""
    [point] = load_plan("demo", None, ["sweep="]).points
    lab, layout, rate = point.lab, point.layout, point.lab.tx.sample_rate_hz
    link = design_link(point, 0, known_csi(point, 0))
    sent = [Transmission.of(point, draw, link, layout.frame_starts) for draw in numbered]
    bursts = [own.burst(layout, first_number + own.contents[0].draw) for own in sent]
    heard = np.hstack([link.channel[0].propagate(chips[None]) for chips in bursts])
    samples = shape(np.pad(heard, ((0, 0), (1024, 3 * layout.length))), 4)
    samples += complex_noise(np.random.default_rng(0), samples.shape, 4 * noise_power)
    words, cut = pack(samples, 0.01, bits=16)[0][:, 0], 4 * (1024 + 5 * layout.length // 2)

    class Recorded:
        def stream(self, _block):
            yield Capture(words[:cut], 16, rate, lab.lo_hz, 0, overflow=bool(gap))
            yield Capture(words[cut + gap :], 16, rate, lab.lo_hz, 0, after_gap=bool(gap))

    air = Air(lab.carrier_hz, lab.chip_rate_hz, lab.max_offset_hz)
    order = BurstOrder(air, sent[0].contents[0], 2, layout.prefix, first_number)
    follower = Follower(Recorded(), Follow("run", order, 99), rate, 0)
    wait_until(lambda: follower.totals().air_s > 6 * layout.length / lab.chip_rate_hz)
    follower.stop()
    return follower.totals()


def test_counting_goes_on_where_burst_numbers_wrap():
    totals = follow(NUMBERS - 3)
    assert (totals.bursts, totals.bit_errors) == (6, 0)


def test_bursts_too_faint_for_their_numbers_to_be_read_are_scored():
    assert follow(254, noise_power=20).bursts == 6


@pytest.mark.parametrize("numbered", [(0, 1, 50, 3, 4, 5), (0, 1, 50, 51, 52, 53)])
def test_a_number_that_jumps_ahead_costs_one_burst_whether_it_is_misread_or_true(numbered):
    totals = follow(1, numbered=numbered)
    assert (totals.bursts, totals.bit_errors) == (5, 0)


def test_a_burst_cut_by_an_overflow_is_lost_and_not_scored():
    totals = follow(1, gap=999)
    assert (totals.overflows, totals.bit_errors) == (1, 0)
    assert totals.bursts in (4, 5)  # the one before may not have been searched yet
