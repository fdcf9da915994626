"""The full-size measurements behind docs/coding.md."""

import pytest
from support import FOUR_USERS, snr_for_ber

pytestmark = pytest.mark.long

ARRAY = "sweep=", "antennas=8", "channel.max_correlation=0.1", "precoder=thp-mmse", "snr_db=20"


def show(rows, *columns):
    for row in rows:
        print({column: round(row[column], 4) for column in columns})


def test_thp_mmse_delivers_most_of_capacity_on_a_full_array(run_campaign):
    settings = "sweep={precoder: [thp-mmse, rzf]}", "users=8", "code=auto", "frames=8"
    thp, rzf = rows = run_campaign("full-array", *settings, "draws=100").rows
    show(rows, "goodput", "sum_rate_dpc", "bler", "users_served")
    assert thp["goodput"] >= max(0.7 * thp["sum_rate_dpc"], 1.1 * rzf["goodput"])
    assert max(thp["bler"], rzf["bler"]) <= 0.1


def test_radios_deliver_what_the_ideal_lab_does(run_campaign):
    labs = "sweep={lab: [ideal, emulated-pluto-array]}"
    ideal, radios = rows = run_campaign("delivered", *ARRAY, labs, "draws=20").rows
    show(rows, "goodput", "net_goodput", "bler", "evm_db", "expected_evm_db", "lost_bursts")
    assert radios["goodput"] >= 0.9 * ideal["goodput"]
    assert radios["net_goodput"] >= 0.75 * radios["goodput"]


@pytest.mark.parametrize(("modulation", "snrs"), [("qpsk", [8, 9.5]), ("16qam", [14.5, 16])])
def test_the_loss_of_a_lean_burst(run_campaign, modulation, snrs):
    link = "antennas=8", FOUR_USERS, "precoder=thp-mmse", f"frame.modulation={modulation}"
    settings = *link, "frames=32", "draws=4", f"sweep={{snr_db: {snrs}}}", "lab.snr_control=channel"
    ideal, radios = (
        snr_for_ber(run_campaign("demo", *settings, lab=lab).rows)
        for lab in ("ideal", "emulated-pluto-array")
    )
    print(f"{modulation}: {radios - ideal:.2f} dB over {ideal:.2f}")
    assert radios - ideal < 0.5
