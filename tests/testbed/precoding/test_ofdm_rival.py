"""OFDM as its advocates would run it: a tap for each subcarrier, and rates to match."""

import numpy as np
import pytest

import testbed
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.runner import run_plan
from testbed.phy.waveform import demodulate, modulate
from testbed.precoding.mmse import Rzf

ECHO = {
    "antennas": 1,
    "channel": {"users": [[{}, {"gain_db": -1, "delay": 2, "phase_deg": 20}]]},
    "frame": {"modulation": "256qam"},
    "precoder": "ofdm-rzf",
    "frames": 4,
    "draws": 2,
}


def test_ofdm_has_the_mean_of_its_subcarriers_rates_and_so_beats_one_tap(tmp_path):
    plan = load_plan(ECHO | {"sweep": {"precoder": ["ofdm-rzf", "rzf"]}})
    ofdm, otfs = run_plan(plan, tmp_path / "out", workers=1).rows
    response = np.fft.fft([1, 0, 10 ** (-1 / 20) * np.exp(1j * np.radians(20))], 32)
    each = np.log2(1 + 100 * np.abs(response) ** 2)
    assert ofdm["sum_rate"] == pytest.approx(15 / 16 * each.mean(), abs=0.1)
    assert otfs["sum_rate"] < ofdm["sum_rate"] < ofdm["sum_rate_dpc"]


@pytest.mark.parametrize("csi_error_db", [None, -30])
def test_rates_allow_for_subcarriers_that_the_constellation_cannot_fill(tmp_path, csi_error_db):
    still = {"channel": {"max_doppler": 0}, "csi_error_db": csi_error_db, "code": "auto"}
    [row] = run_plan(load_plan(ECHO | still | {"draws": 8}), tmp_path / "out", workers=1).rows
    assert row["bler"] < 0.1
    assert row["goodput"] > 0.8 * row["achievable_rate"]


def test_one_user_is_served_where_two_would_drown_in_leakage(tmp_path):
    fast = ["channel.fractional_delay=true", "channel.fractional_doppler=true", "sync=exact"]
    settings = ["sweep=", "precoder=ofdm-rzf", "antennas=2", "users=2", "snr_db=20", "draws=3"]
    [row] = run_plan(load_plan("full-array", None, [*settings, *fast]), tmp_path / "out").rows
    assert row["users_served"] == 1
    assert row["sum_rate"] > 4


def test_it_is_the_precoder_and_not_the_waveform_that_holds_the_rate_at_speed(tmp_path):
    campaign = {
        "antennas": 2,
        "users": 2,
        "snr_db": 30,
        "sync": "exact",
        "channel": {"profile": "cdl-c", "delay_spread": "1 us", "speed": 500, "max_correlation": 1},
        "sweep": {"precoder, waveform": [["rzf", "otfs"], ["rzf", "ofdm"], ["ofdm-rzf", "ofdm"]]},
    }
    plan = load_plan(campaign | {"frames": 1, "draws": 2})
    otfs, ofdm, by_subcarrier = (row["sum_rate"] for row in run_plan(plan, tmp_path / "out").rows)
    assert ofdm == pytest.approx(otfs, rel=0.02)
    assert by_subcarrier < otfs


class WrappedRzf(Rzf):
    """OFDM symbols, dressed as OTFS ones. Dressing them twice would scramble them."""

    waveform = "ofdm"

    def precode(self, symbols, starts):
        return super().precode(demodulate(modulate(symbols, "ofdm"), self.problem.grid), starts)


def test_a_subclass_that_wraps_rzf_holds_its_rate_while_the_channel_fades(tmp_path):
    campaign = {"antennas": 4, "users": 2, "sync": "exact", "frames": 2, "draws": 2}
    campaign |= {"channel": {"profile": "tdl-a", "speed": 300}}
    sweep = {"precoder": ["rzf", WrappedRzf]}
    otfs, ofdm = testbed.run(campaign | {"sweep": sweep}, out=tmp_path / "out", progress=False).rows
    assert ofdm["sum_rate"] == pytest.approx(otfs["sum_rate"], rel=0.03)
