"""Channels that change within a burst, and CSI that is wrong: neither may flatter a number."""

import numpy as np
import pytest

from testbed.campaign.plan.loading import load_plan
from testbed.campaign.runner import run_plan

POOR_CSI = {
    "antennas": 4,
    "precoder": "thp-mmse",
    "channel": {"max_correlation": 1},
    "code": "auto",
    "snr_db": 25,
    "frames": 2,
}


def test_the_ideal_lab_fades_as_the_radios_do(tmp_path):
    campaign = {
        "antennas": 2,
        "users": 2,
        "frames": 16,
        "draws": 12,  # a node finds its own timing, which moves one draw's EVM by a dB either way
        "sync": "exact",
        "frame": {"modulation": "64qam"},
        "channel": {"profile": "cdl-c", "delay_spread": "300 ns", "max_correlation": 1},
        # With `thp`, the node's own tap fades.
        "sweep": {"precoder, channel.speed": [["rzf", 120], ["thp", 30]]},
    }
    rates = []
    for lab in ("ideal", "emulated-pluto"):
        plan = load_plan(campaign, lab, ["lab.bandwidth_hz=400kHz"])
        rates.append([row["achievable_rate"] for row in run_plan(plan, tmp_path / lab).rows])
    assert rates[0] == pytest.approx(rates[1], rel=0.05)


def test_rates_chosen_with_poor_csi_are_mostly_right_and_still_worth_having(tmp_path):
    plan = load_plan(POOR_CSI | {"csi_error_db": -10, "draws": 30})
    [row] = run_plan(plan, tmp_path / "out", workers=1).rows
    assert row["bler"] < 0.1
    assert row["goodput"] > 0.55 * row["achievable_rate"]


def test_a_modulo_does_not_hide_a_hopeless_user_from_the_choice_of_rates(tmp_path):
    plan = load_plan(POOR_CSI | {"precoder": "thp", "draws": 10})
    [row] = run_plan(plan, tmp_path / "out", workers=1).rows
    assert row["unserved_bursts"] > 0
    assert row["bler"] < 0.1


@pytest.mark.long
@pytest.mark.parametrize("error_db", [-5, -10, -20])
def test_intervals_hold_when_rates_adapt_to_poor_csi(tmp_path, error_db):
    sweep = {"seed": list(range(1, 26))}
    plan = load_plan(POOR_CSI | {"csi_error_db": error_db, "draws": 40, "sweep": sweep})
    rows = run_plan(plan, tmp_path / "out", workers=1).rows
    for name in ("goodput", "bler", "achievable_rate"):
        truth = np.mean([row[name] for row in rows])
        held = np.mean([row[f"{name}_low"] <= truth <= row[f"{name}_high"] for row in rows])
        print(f"{error_db} dB: {name} is {truth:.3f}, and {held:.0%} of the intervals hold it")
        assert held >= 0.88
    assert np.mean([row["bler"] for row in rows]) < 0.1
