"""The node's receiver against an analogue link written out here, apart from the emulator."""

from dataclasses import replace

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs
from scipy.interpolate import CubicSpline
from scipy.signal import resample

from hil.dsp.shaping import shape
from hil.numeric import complex_noise
from testbed import ChannelPath, Downlink
from testbed.campaign.draw.transmission import Transmission
from testbed.campaign.plan.loading import load_plan
from testbed.nodes.decode import decode, to_baseband
from testbed.nodes.messages import Air, BurstOrder
from testbed.phy.acquisition import find_bursts
from testbed.phy.channel import Multipath
from testbed.phy.faint import find_faint_burst
from testbed.phy.sounding import SoundingFormat, estimate_channel

CHIP_RATE, CARRIER = 625e3, 6e9
AIR = Air(CARRIER, CHIP_RATE, 50e-6 * CARRIER)


def capture(chips, paths, cells, *, ppm=0.0, start=0.3, snr_db=60.0, rate=6.0, periods=2.1, seed=0):
    """`rate` is in samples a chip, and `start` in periods."""
    length = chips.shape[1]
    dense = resample(shape(chips, 4), 16 * length, axis=1)
    times = start * length + np.arange(int(periods * length * rate)) / rate * (1 + 1e-6 * ppm)
    heard = 0
    for path in paths:
        beam = reference.array_response(path.angle_deg, len(chips)) @ dense
        wave = CubicSpline(
            np.arange(16 * length + 1) / 16, np.append(beam, beam[0]), bc_type="periodic"
        )
        sent = (times - path.delay) % length
        heard += (
            path.gain
            * wave(sent)
            * np.exp(2j * np.pi * (path.doppler * sent / cells + 0.75 * path.delay))
        )
    noise = np.random.default_rng(seed).standard_normal(2 * len(times)).view(complex)
    heard = heard * np.exp(2j * np.pi * 1e-6 * ppm * CARRIER / CHIP_RATE * times)
    heard += noise * np.sqrt(rate / 2) * 10 ** (-snr_db / 20) + 0.3
    return to_baseband(
        heard.astype(np.complex64), rate * CHIP_RATE, CARRIER - 0.75 * CHIP_RATE, AIR
    )


def burst(paths, *settings, precoder="thp", number=77):
    [point] = load_plan("demo", "ideal", ["sweep=", *settings]).points
    channel = [Multipath.of(own, 2, point.grid.cells, 0.5) for own in paths]
    link = Downlink.synchronised(point.grid, channel, precoder, 1, point.campaign.frame.modulation)
    sent = Transmission.of(point, 0, link, point.layout.frame_starts)
    return sent.burst(point.layout, number), [
        BurstOrder(AIR, content, 2, 16, number) for content in sent.contents
    ]


@settings(max_examples=20)
@given(st.floats(-50, 50), st.floats(0, 1), st.sampled_from([0, 1]), st.sampled_from([4.5, 6, 7.3]))
def test_50_ppm_at_6_ghz_from_any_starting_point(ppm, start, user, rate):
    chips, orders = burst(reference.DEMO_PATHS)
    heard = capture(
        chips, reference.DEMO_PATHS[user], 512, ppm=ppm, start=start, snr_db=17, rate=rate
    )
    outcome = decode(heard, orders[user])
    assert outcome.tally.bit_errors == 0
    assert outcome.tally.error_variance == pytest.approx(0.01, rel=0.1)  # 17 dB and 3 dB of beam
    doppler_hz = reference.DEMO_PATHS[user][0].doppler * CHIP_RATE / 512
    assert outcome.offset_hz == pytest.approx(
        1e-6 * ppm * (CARRIER + 0.75 * CHIP_RATE) + doppler_hz, abs=40
    )


@pytest.mark.parametrize(
    "settings",
    [
        ["frames=1"],
        ["frames=70"],
        ["frame.delay_bins=512", "frame.doppler_bins=32", "frames=3"],
        ["frame.delay_bins=21", "frame.doppler_bins=15"],
    ],
    ids=["one frame", "many frames", "long frames", "odd grid"],
)
@pytest.mark.parametrize("layout", ["lean", "full"])
def test_other_burst_sizes(settings, layout):
    chips, orders = burst(reference.DEMO_PATHS, *settings, f"frame.layout={layout}")
    heard = capture(
        chips,
        reference.DEMO_PATHS[1],
        orders[1].content.grid.cells,
        ppm=-43,
        snr_db=17,
        periods=2.5,
    )
    assert decode(heard, orders[1]).tally.error_variance == pytest.approx(0.01, rel=0.2)


def test_echoes_off_the_grid_that_only_the_data_has_cancelled():
    paths = [
        [ChannelPath(1, 3.4, 0.7, 10), ChannelPath(0.55j, 0.8, -2.4, 25)],
        [ChannelPath(1, 1.2, -3.3, -50), ChannelPath(0.4, 4.6, 1.5, -20)],
    ]
    chips, orders = burst(paths, precoder="thp-full")
    for own, order in zip(paths, orders, strict=True):
        assert decode(capture(chips, own, 512, ppm=20), order).tally.error_variance < 10 ** (
            -35 / 10
        )


def test_another_burst_or_none_is_never_scored():
    chips, _ = burst(reference.DEMO_PATHS, number=76)
    _, orders = burst(reference.DEMO_PATHS, number=77)
    heard = capture(chips, reference.DEMO_PATHS[0], 512)
    assert decode(heard, orders[0]).status == "stale"
    for samples in (
        capture(0 * chips, reference.DEMO_PATHS[0], 512).samples,
        0 * heard.samples,
        heard.samples[:999],
    ):
        outcome = decode(replace(heard, samples=samples), orders[0])
        assert (outcome.status, outcome.tally) == ("missed", None)


def test_bursts_are_found_well_below_any_useful_snr():
    chips, orders = burst(reference.DEMO_PATHS)
    for seed in range(10):
        heard = capture(
            chips, reference.DEMO_PATHS[0], 512, ppm=9 * seed - 45, snr_db=-7, seed=seed
        )
        assert decode(heard, orders[0]).status == "received"


@pytest.mark.parametrize("layout", ["lean", "full"])
def test_faint_bursts_are_found_and_not_taken_for_the_next(layout):
    paths = [[ChannelPath(1, 0, 0, 30)], [ChannelPath(1, 0, 0, -30)]]
    chips, orders = burst(paths, f"frame.layout={layout}", precoder="none")
    errors = []
    for seed in range(10):
        heard = capture(chips, paths[0], 512, ppm=9 * seed - 45, snr_db=-13, seed=seed)
        errors.append(decode(heard, orders[0]).tally.error_variance)
        assert decode(heard, structs.replace(orders[0], number=78)).tally is None
    assert 10 * np.log10(np.mean(errors)) == pytest.approx(10, abs=0.3)  # 3 dB of beam


def test_a_faint_burst_is_told_from_a_thousand_others_or_else_left():
    paths = [[ChannelPath(1, 0, 0, 30)], [ChannelPath(1, 0, 0, -30)]]
    chips, [order, _] = burst(paths, precoder="none", number=700)
    clean, found = capture(chips, paths[0], 512, ppm=20, rate=4.5), []
    for seed in range(24):
        noise = complex_noise(np.random.default_rng(seed), clean.samples.shape, 4.5 * 10**1.4)
        heard = replace(clean, samples=clean.samples + noise)
        search = heard, order.layout.preamble, 0, order.layout.length
        found.append(getattr(find_faint_burst(*search, range(1000), 16), "number", None))
    assert found.count(700) >= 12
    assert set(found) <= {700, None}


def test_another_user_s_loud_slot_is_not_taken_for_a_faint_one():
    paths = [[ChannelPath(1, 0, 0, 30)], [ChannelPath(1, 0, 0, -30)]]
    chips, orders = burst(paths, precoder="none")
    assert decode(capture(chips, paths[0], 512, snr_db=10), orders[1]).status == "missed"


def test_a_burst_is_found_beside_a_much_louder_signal():
    """As the trigger's marker is, when `transmit-gain` has lowered the burst."""
    chips, orders = burst(reference.DEMO_PATHS)
    marker = 40 * np.exp(2j * np.pi * np.random.default_rng(0).random((2, 2048)))
    layout = orders[0].layout
    for start in (0.1, 0.4, 0.7):
        heard = capture(np.hstack([chips, marker]), reference.DEMO_PATHS[0], 512, start=start)
        assert next(find_bursts(heard, layout.preamble, 0, layout.length)).number == 77


def test_sounding_finds_paths_off_the_grid_and_predicts_their_phase():
    paths = [
        ChannelPath(1, 2.3, 1.37, 20),
        ChannelPath(0.6j, 0.6, -3.21, -40),
        ChannelPath(-0.2, 4.9, 5.55, 63),
    ]
    layout = SoundingFormat.suited(4, 16, 512, CHIP_RATE, repeated=True)
    heard = capture(layout.chips(5), paths, 512, ppm=31, start=0.98, snr_db=15, periods=1.05)
    found = estimate_channel(heard, layout, 5).as_multipath(512)
    truth = Multipath.of(paths, 4, 512, 0.5).aligned(2.3, 1.37)
    np.testing.assert_allclose(found.delays, truth.delays, atol=0.02)
    np.testing.assert_allclose(found.dopplers, truth.dopplers, atol=1e-4)
    # Half a second on, up to what all the paths share.
    predicted = found.aligned(0, 0).later(312_500).gains.ravel()
    actual = truth.later(312_500).gains.ravel()
    assert (
        abs(np.vdot(predicted, actual)) ** 2
        / np.vdot(predicted, predicted).real
        / np.vdot(actual, actual).real
        > 0.997
    )


@pytest.mark.parametrize(("doppler", "moving"), [(0, False), (0.05, True)])
def test_one_sounding_block_knows_whether_it_can_be_trusted(doppler, moving):
    layout = SoundingFormat.suited(2, 16, 512, CHIP_RATE, repeated=False)
    paths = [ChannelPath(1, 0, 0, 20), ChannelPath(0.5, 3, doppler, -40)]
    assert (
        estimate_channel(
            capture(layout.chips(5), paths, 512, ppm=-12, snr_db=15), layout, 5
        ).unpredictable
        == moving
    )
