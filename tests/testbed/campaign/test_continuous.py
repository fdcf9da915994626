"""Continuous mode: through the emulator, and a node's side of it on samples made here."""

import numpy as np
import pytest
from support import cli, sets, wait_until

from hil.dsp.converters import pack
from hil.dsp.shaping import shape
from hil.numeric import complex_noise
from hil.radios.protocol import Capture
from testbed.campaign.draw.csi import known_csi
from testbed.campaign.draw.design import design_link
from testbed.campaign.draw.transmission import Transmission
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.radio.continuous import stream_point
from testbed.nodes.follower import Follower
from testbed.nodes.messages import Air, BurstOrder, Follow
from testbed.phy.burst import NUMBERS


@pytest.mark.parametrize("setting", ["lab.emulation.clock=wall", "lab.stream.block_samples=8192"])
def test_every_burst_is_accounted_for(setting):
    [point] = load_plan("demo", None, ["sweep=", setting]).points
    report = stream_point(point, 0.5, lambda *_: None)
    assert report.air_s == pytest.approx(0.5, abs=0.02)
    names = [name for name, _ in report.real_time_factors]
    assert names == ["controller", "node rx0", "node rx1", "emulator"]
    for node in report.nodes.values():
        assert node.bursts > report.bursts / 2
        gaps = report.underflows or report.late_bursts or node.overflows
        if point.lab.clock_waits or not gaps:  # on the wall clock a busy host has some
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


def test_underflows_are_counted():
    result = cli("stream", "demo", "--seconds", 1, *sets("lab.emulation.faults.underflow_every=70"))
    assert result.exit_code == 0, result.output
    assert " 0 underflows" not in result.stdout
    assert "an underflow cut" in result.stdout


@pytest.mark.parametrize(
    ("lab", "message"), [("ideal", "needs radios"), ("emulated-adrv9009", "a link sustains")]
)
def test_a_lab_that_cannot_stream_is_refused(lab, message):
    result = cli("stream", "demo", "--lab", lab)
    assert result.exit_code == 2
    assert message in result.output


def follow(first_number, gap=0, noise_power=0):
    """A node's totals for six bursts, with `gap` samples lost from the middle of the third."""
    [point] = load_plan("demo", None, ["sweep="]).points
    lab, layout, rate = point.lab, point.layout, point.lab.tx.sample_rate_hz
    link = design_link(point, 0, known_csi(point, 0))
    sent = [Transmission.of(point, draw, link, layout.frame_starts) for draw in range(6)]
    bursts = [own.burst(layout, first_number + index) for index, own in enumerate(sent)]
    heard = np.hstack([link.channel[0].propagate(chips[None]) for chips in bursts])
    samples = shape(np.pad(heard, ((0, 0), (1024, 3 * layout.length))), 4)
    samples += complex_noise(np.random.default_rng(0), samples.shape, 4 * noise_power)
    words, cut = pack(samples, 0.01, bits=16)[0][:, 0], 4 * (1024 + 5 * layout.length // 2)

    class Radio:
        def stream(self, _block):
            yield Capture(words[:cut], 16, rate, lab.lo_hz, 0, overflow=bool(gap))
            yield Capture(words[cut + gap :], 16, rate, lab.lo_hz, 0, after_gap=bool(gap))

    air = Air(lab.carrier_hz, lab.chip_rate_hz, lab.max_offset_hz)
    order = BurstOrder(air, sent[0].contents[0], 2, layout.prefix, first_number)
    follower = Follower(Radio(), Follow("run", order, 6), rate, 0)
    wait_until(lambda: follower.totals().air_s > 6 * layout.length / lab.chip_rate_hz)
    follower.stop()
    return follower.totals()


def test_counting_goes_on_where_burst_numbers_wrap():
    totals = follow(NUMBERS - 3)
    assert (totals.bursts, totals.bit_errors) == (6, 0)


def test_bursts_too_faint_for_their_numbers_to_be_read_are_scored():
    assert follow(254, noise_power=20).bursts == 6


def test_a_burst_cut_by_an_overflow_is_lost_and_not_scored():
    totals = follow(1, gap=999)
    assert (totals.overflows, totals.bit_errors) == (1, 0)
    assert totals.bursts in (4, 5)  # the one before may not have been searched yet
