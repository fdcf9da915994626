"""Rates and speeds, in units that a reader can check by hand."""

import math
import shutil

import pytest
from support import ROOT

import testbed
from testbed.campaign.plan.loading import load_plan

LAB = {"kind": "ideal", "bandwidth_hz": "400 kHz", "carrier_hz": "3 GHz"}
KMH_PER_BIN = 400e3 / 512 * 0.1 * 3.6  # hertz a bin, times the wavelength


def test_delivered_bits_are_counted_a_chip_a_second_and_a_hertz(tmp_path):
    campaign = {"antennas": 1, "channel": {"users": [[{}]]}, "snr_db": 30, "draws": 2}
    [row] = testbed.run(campaign, LAB, tmp_path, progress=False).rows
    air_s = 2 * load_plan(campaign, LAB).points[0].layout.length / 400e3
    assert row["throughput_bit_s"] == pytest.approx(row["bits"] / air_s)
    assert row["spectral_efficiency"] == pytest.approx(row["bits"] / air_s / 500e3)


@pytest.mark.parametrize(
    ("channel", "kmh"),
    [
        ({"max_doppler": 3, "fractional_doppler": True}, 3.5 * KMH_PER_BIN),
        ({"users": [[{"doppler": 1}, {"doppler": "-200 Hz", "delay": 1}]]}, KMH_PER_BIN),
        ({"profile": "eva", "speed": "10 m/s"}, 36),
    ],
)
def test_a_point_knows_its_top_speed(channel, kmh):
    [point] = load_plan({"channel": channel}, LAB).points
    assert point.record.top_speed_kmh == pytest.approx(kmh, rel=1e-3)


def test_doppler_in_bins_comes_with_its_speed(tmp_path):
    campaign = {"sweep": {"channel.max_doppler": [1, 2]}, "draws": 1, "frames": 1}
    run = testbed.run(campaign, LAB, tmp_path, progress=False)
    assert run.heading.endswith("paths at up to 562 km/h")
    assert "top km/h" in repr(run)
    assert run.figures["evm"].axes[0].get_xlabel().endswith("(bins of 281 km/h)")
    assert "281 km/h" in run.figures["point0-transmitter"].axes[0].get_ylabel()


def test_a_released_run_gets_its_units_from_its_lab(tmp_path):
    run = testbed.load(shutil.copytree(ROOT / "tests/data/format-2", tmp_path / "run"))
    row = max(run.rows, key=lambda row: row["net_goodput"])
    assert row["throughput_bit_s"] == pytest.approx(400e3 * row["net_goodput"]) != 0
    assert math.isnan(row["top_speed_kmh"])
