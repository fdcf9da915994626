"""What the harsh flaws cost, beside the typical ones. docs/bench-limits.md has the figures."""

import pytest
from support import FOUR_USERS, snr_for_ber

CHANNELS = {"emulated-pluto": [], "emulated-pluto-array": ["antennas=8", FOUR_USERS]}
PRESETS = "typical", "harsh"


@pytest.mark.long
@pytest.mark.parametrize("lab", CHANNELS)
@pytest.mark.parametrize(("precoder", "modulation"), [("thp", "qpsk"), ("thp-full", "16qam")])
def test_the_loss(run_campaign, lab, precoder, modulation):
    link = f"precoder={precoder}", f"frame.modulation={modulation}", *CHANNELS[lab]
    every = "sweep={snr_db: {from: 6, to: 28, step: 1}}"
    ideal_db = snr_for_ber(run_campaign("demo", every, "draws=40", *link, lab="ideal").rows)
    sweep = f"sweep={{snr_db: {[round(ideal_db + step, 2) for step in (-0.7, 0.5, 2.5)]}}}"
    draws = f"draws={4 if CHANNELS[lab] else 8}"
    for preset, allowed_db in zip(PRESETS, (1, 2), strict=True):
        rows = run_campaign(
            "demo", sweep, draws, f"lab.emulation.preset={preset}", *link, lab=lab
        ).rows
        loss_db = snr_for_ber(rows) - ideal_db
        print(f"{lab} {precoder} {modulation} {preset}: {loss_db:.2f} dB over {ideal_db:.2f}")
        assert sum(row["lost_bursts"] for row in rows) == 0
        assert loss_db < allowed_db


@pytest.mark.long
@pytest.mark.parametrize("lab", CHANNELS)
@pytest.mark.parametrize("campaign", ["demo", "compare-precoders"], ids=["fixed", "random"])
def test_the_evm_floor(run_campaign, lab, campaign):
    link = "precoder=thp-full", "snr_db=70", f"sweep={{lab.emulation.preset: {list(PRESETS)}}}"
    size = ["antennas=8", "users=4"] if CHANNELS[lab] else ["antennas=2", "users=2"]
    channel = [*CHANNELS[lab], "draws=3"] if campaign == "demo" else [*size, "draws=12"]
    typical, harsh = run_campaign(campaign, *link, *channel, lab=lab).rows
    for preset, row in zip(PRESETS, (typical, harsh), strict=True):
        print(f"{lab} {campaign} {preset}: EVM {row['evm_db']:.1f}, ACLR {row['aclr_db']:.1f}")
        assert row["lost_bursts"] == 0
    assert typical["evm_db"] < harsh["evm_db"] < -12
