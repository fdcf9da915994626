"""Emulated radios against the ideal lab, on the same random channels."""

import numpy as np
import pytest

LABS = {  # antennas and users
    "emulated-pluto": (2, 2),
    "emulated-loopback": (4, 2),
    "emulated-pluto-array": (8, 4),
    "emulated-adrv9009": (8, 4),
}


@pytest.fixture
def measure(run_campaign):
    def measure(lab, *settings, on=None):
        antennas, users = LABS[lab]
        common = f"antennas={antennas}", f"users={users}", "sync=exact", "frames=4", "sweep="
        return run_campaign("compare-precoders", *common, *settings, lab=on or lab).rows

    return measure


@pytest.mark.long
@pytest.mark.parametrize("csi", ["known", "sounded"])
@pytest.mark.parametrize("lab", LABS)
def test_the_loss(measure, lab, csi):
    """The extra SNR that the radios need for the achievable rate of the ideal lab."""
    common = ["frame.modulation=256qam", "draws=16"]
    if (lab, csi) == ("emulated-adrv9009", "sounded"):
        common.append("channel.max_doppler=0")  # it cannot stream, so it cannot follow motion
    for precoder, snr_db in (("thp", 10), ("thp-full", 15), ("thp-mmse", 15)):
        snrs = [snr_db + step for step in (-4, -2, -1, 0, 1)]
        own = *common, f"precoder={precoder}"
        ideal = measure(lab, *own, f"sweep.snr_db={snrs}", on="ideal")
        [row] = measure(lab, *own, f"snr_db={snr_db}", f"csi={csi}", "lab.snr_control=channel")
        rates = [point["achievable_rate"] for point in ideal]
        loss_db = snr_db - np.interp(row["achievable_rate"], rates, snrs)
        print(f"{lab} {csi} {precoder}: {loss_db:.2f} dB, {row['lost_bursts']} lost")
        assert -0.5 < loss_db < (2 if csi == "sounded" else 1)


@pytest.mark.parametrize(
    ("lab", "draws"),
    [("emulated-loopback", 5), *(pytest.param(lab, 20, marks=pytest.mark.long) for lab in LABS)],
)
def test_radios_do_not_beat_the_ideal_lab_on_seven_paths(measure, lab, draws):
    settings = "channel.paths=7", "channel.min_separation_deg=1", "snr_db=30", f"draws={draws}"
    settings += ("sweep.precoder=[zf, thp-full]",)
    pairs = zip(measure(lab, *settings, on="ideal"), measure(lab, *settings), strict=True)
    for ideal, radios in pairs:
        shown = ("ber_with_losses", "achievable_rate", "sum_rate", "evm_db", "lost_bursts")
        print(lab, ideal["precoder"], [f"{ideal[k]:.3g} / {radios[k]:.3g}" for k in shown])
        assert radios["lost_bursts"] == 0
        assert radios["ber"] >= 0.7 * ideal["ber"] - 1e-4
        assert radios["evm_db"] >= ideal["evm_db"] - 0.7
        for column in ("sum_rate", "achievable_rate", "goodput"):
            assert radios[column] <= ideal[f"{column}_high"] + 1e-9
