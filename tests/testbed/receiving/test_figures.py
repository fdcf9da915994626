"""The figures in docs/receivers.md, at full size."""

import numpy as np
import pytest
from links import EVA, FOUR_PATHS
from support import snr_for_ber

pytestmark = pytest.mark.long

_SENDING = {"lab.transmitter.sample_rate_hz": "3.84 MS/s"}
AT_960_KHZ = {
    "emulated-loopback": _SENDING,
    "emulated-pluto": _SENDING | {f"lab.receivers.{n}.sample_rate_hz": "4 MS/s" for n in (0, 1)},
}


def test_wiener_is_within_2_db_of_a_known_channel_and_has_no_floor(run):
    known, wiener = (
        run(EVA, estimator=name, sweep={"snr_db": [12, 14, 16, 20, 25, 40]}, draws=100).rows
        for name in ("known", "wiener")
    )
    [threshold] = run(EVA, estimator="threshold", snr_db=25, draws=30).rows
    print(f"1e-3 at {snr_for_ber(known):.2f} dB known, and {snr_for_ber(wiener):.2f} with wiener")
    for row in (*wiener, threshold):
        print(f"{row['bit_errors']} of {row['bits']}, estimate {row['estimate_error_db']:.1f} dB")
    assert 0 < snr_for_ber(wiener) - snr_for_ber(known) < 2
    assert max(row["ber"] for row in wiener[-3:]) < 1e-5 < 1e-3 < threshold["ber"]


@pytest.mark.parametrize("lab", ["emulated-pluto", "emulated-loopback"])
@pytest.mark.parametrize(
    ("channel", "modulation", "snr_db"),
    [("eva", "qpsk", 12), ("eva", "16qam", 20), ("paths", "qpsk", 10), ("paths", "16qam", 17)],
)
def test_radios_are_within_1_db_of_the_ideal_lab(run, lab, channel, modulation, snr_db):
    """The extra SNR that they need for its BER, with lost bursts as half wrong."""
    campaign, rate = (EVA, AT_960_KHZ[lab]) if channel == "eva" else (FOUR_PATHS, {})
    campaign = campaign | {"frame": campaign.get("frame", {}) | {"modulation": modulation}}
    ideal = run(campaign, sweep={"snr_db": snr_db + np.arange(-2, 2)}, draws=50).rows
    [row] = run(campaign, lab, rate, snr_db=snr_db, draws=50).rows
    loss_db = snr_db - snr_for_ber(ideal, row["ber_with_losses"])
    print(f"{lab}, {channel}, {modulation}: {loss_db:.2f} dB at {row['ber_with_losses']:.1e}")
    assert -0.5 < loss_db < 1


@pytest.mark.parametrize("lab", ["emulated-pluto", "emulated-loopback"])
def test_nodes_lose_under_one_burst_in_a_hundred_at_15_db(run, lab):
    campaign = EVA | {"detector": "lmmse", "snr_db": 15, "draws": 400, "frames": 1}
    [row] = run(campaign, lab, AT_960_KHZ[lab]).rows
    print(f"{lab}: {row['lost_bursts']} of 400 lost")
    assert row["lost_bursts"] < 4


@pytest.mark.parametrize("fading", [False, True])
def test_rates_that_adapt_keep_ep_under_a_bler_of_a_tenth(run, fading):
    """Near 256-QAM's threshold it converges in some frames only."""
    steady = {"channel": {"max_doppler": 3}, "frame": {"delay_bins": 64}}
    campaign = EVA | ({} if fading else steady) | {"code": "auto", "frames": 4, "seed": 7}
    for row in run(campaign, sweep={"snr_db": [12, 22, 26]}, draws=50).rows:
        print(f"{row['snr_db']} dB: BLER {row['bler']:.3f}, goodput {row['goodput']:.2f}")
        assert row["bler"] < 0.1
        assert row["goodput"] > 0.75 * row["achievable_rate"]
