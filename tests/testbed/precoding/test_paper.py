"""The paper's claims, measured by campaigns in the ideal lab."""

import numpy as np
import pytest

from testbed import ChannelModel, Downlink, Grid
from testbed.campaign.plan.library import CONFIGS


def overhead(precoder, users, terms, paths, draws):
    channels = (
        ChannelModel(paths).draw(np.random.default_rng(seed), users, 16) for seed in range(draws)
    )
    return 1 - np.mean(
        [Downlink(Grid(), 16, channel, precoder, terms).data_cells.mean() for channel in channels]
    )


def test_two_users_spend_one_cell_in_twice_the_order_of_the_net_shift():
    for seed in range(100):
        paths = ChannelModel(2).draw(np.random.default_rng(seed), 2, 16)
        delay, doppler = (
            int(sum(getattr(b, name) - getattr(a, name) for a, b in paths))
            for name in ("delay", "doppler")
        )
        order = np.lcm(32 // np.gcd(delay, 32), 16 // np.gcd(doppler, 16))
        for precoder in ("thp", "thp-lean"):
            assert 1 - Downlink(Grid(), 16, paths, precoder).data_cells.mean() == 1 / (2 * order)


@pytest.mark.long
@pytest.mark.parametrize("paths", [2, 3, 4])
def test_mean_overhead_for_two_users(paths):
    # A draw in a hundred spends 50%, so it takes this many to settle the first decimal.
    found = overhead("thp", 2, 1, paths, 20_000)
    print(f"P = {paths}: {found:.2%}")
    assert found == pytest.approx(0.029, abs=0.005)


@pytest.mark.parametrize("paths", [2, 3, 4])
def test_lean_overhead_for_three_users(paths):
    assert overhead("thp-lean", 3, 1, paths, 200) <= 0.035
    assert overhead("thp-lean", 3, 2, paths, 200) <= 0.10


@pytest.fixture
def measure(run_campaign):
    def measure(sweep, *settings):
        return run_campaign(
            "compare-precoders", f"sweep={sweep}", "draws=200", "frames=1", *settings
        ).rows

    return measure


def test_thp_full_has_no_ceiling(measure):
    _, thp_40, full_30, full_40 = (
        row["sum_rate"] for row in measure("{precoder: [thp, thp-full], snr_db: [30, 40]}")
    )
    assert full_40 - full_30 >= 12
    assert full_40 >= 3 * thp_40


def test_the_three_theorems(measure):
    rows = measure(
        "{antennas: [8, 16, 32], snr_db: [40, 50]}",
        "users=2",
        "precoder=thp-closed",
        "terms=2",
        "frame.modulation=256qam",
        "channel.propagation=favorable",
    )
    rate, optimal = (
        np.reshape([row[name] for row in rows], (3, 2)) for name in ("sum_rate", "sum_rate_optimal")
    )
    gaps = (optimal - rate) / 2
    doublings = np.diff(rate, axis=0)
    slopes = np.diff(rate, axis=1) / np.log2(10)
    print(f"gap {gaps.ravel()}, doubling {doublings.ravel()}, slope {slopes.ravel()}")
    assert gaps == pytest.approx(0.51, abs=0.1)
    assert doublings == pytest.approx(2, abs=0.1)
    assert slopes == pytest.approx(2, abs=0.02)


def test_every_precoder_is_held_to_the_same_snr_over_the_same_channels(run_campaign):
    rows = run_campaign("compare-precoders", "draws=4", "snr_db=20").rows
    assert len(rows) == 8
    assert [row["measured_snr_db"] for row in rows] == pytest.approx([20] * 8, abs=0.1)
    assert len({row["sum_rate_optimal"] for row in rows}) == 1


def test_the_power_split_and_goodput_of_the_demo_channel(run_campaign):
    none, thp = run_campaign("demo", "snr_db=25", lab="ideal").rows
    split = [
        none[f"power_{kind}"]
        for kind in ("desired", "self_interference", "inter_beam", "crosstalk")
    ]
    assert split == pytest.approx([2, 0, 0, 2 * 10**-0.2], abs=1e-3)
    assert (none["transmit_power"], none["goodput"]) == (pytest.approx(2, rel=0.01), 0)
    assert thp["goodput"] == 4 * (1 - 1 / 64)
    assert 7 < none["papr_db"] < 11
    assert thp["sum_rate_thp_bound"] == pytest.approx(2 * np.log2(6 / (np.pi * np.e) * 10**2.5))


def test_a_plugged_in_precoder_runs_beside_the_others(run_campaign):
    none, own, zf = run_campaign(CONFIGS / "examples/own-precoder.yaml", "snr_db=30").rows
    assert own["precoder"] == "own_precoder.py:FirstOrder"
    assert none["sum_rate"] + 3 < own["sum_rate"] < zf["sum_rate"]
