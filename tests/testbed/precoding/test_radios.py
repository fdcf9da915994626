"""The precoders that equalise their pilots, through emulated radios with their flaws on."""

import numpy as np
import pytest

from testbed.campaign.plan.loading import load_plan
from testbed.streaming.run import stream_point

ARRAY = ["thp-mmse", "rzf", "ofdm-rzf"]
FRACTIONAL = "channel.fractional_delay=true", "channel.fractional_doppler=true", "sync=exact"
STILL = "channel.max_doppler=0"

LISTENER = """
from pathlib import Path

from testbed import Precoder


class Listener(Precoder):
    def __init__(self, problem):
        super().__init__(problem)
        Path(problem.options["log"]).write_text(str(problem.snr))
"""


def column(summary, name):
    return np.array([row[name] for row in summary.rows])


@pytest.mark.parametrize(
    ("lab", "csi", "allowed_db"),
    [
        ("emulated-pluto", "known", 0.7),
        pytest.param("emulated-pluto", "sounded", 1.5, marks=pytest.mark.long),
        pytest.param("emulated-loopback", "known", 0.7, marks=pytest.mark.long),
        pytest.param("emulated-loopback", "sounded", 1.5, marks=pytest.mark.long),
        pytest.param("emulated-pluto-array", "known", 0.7, marks=pytest.mark.long),
        pytest.param("emulated-adrv9009", "known", 0.7, marks=pytest.mark.long),
    ],
)
def test_fractional_channels_give_what_the_ideal_lab_gives(run_campaign, lab, csi, allowed_db):
    settings = f"sweep={{precoder: {ARRAY}}}", "antennas=2", "users=2", "snr_db=20", "draws=3"
    ideal = run_campaign("full-array", *settings, *FRACTIONAL)
    own = f"csi={csi}", "lab.snr_control=channel"
    radios = run_campaign("full-array", *settings, *FRACTIONAL, *own, lab=lab)
    print(lab, csi, column(ideal, "evm_db"), column(radios, "evm_db"))
    assert not column(radios, "lost_bursts").any()
    assert column(radios, "evm_db") == pytest.approx(column(ideal, "evm_db"), abs=allowed_db)


def test_pilots_lose_the_echoes_that_the_data_loses(run_campaign):
    settings = "sweep={precoder: [zf, thp-full]}", "users=2", "channel.paths=7", "snr_db=25"
    summary = run_campaign("compare-precoders", *settings, "draws=4", lab="emulated-loopback")
    assert column(summary, "evm_db") == pytest.approx(column(summary, "expected_evm_db"), abs=0.7)


@pytest.mark.parametrize(
    "name", [ARRAY[0], *(pytest.param(name, marks=pytest.mark.long) for name in ARRAY[1:])]
)
def test_a_stream_gives_what_single_bursts_give(run_campaign, name):
    settings = ["sweep=", f"precoder={name}", "frame.modulation=16qam", "snr_db=25"]
    # Doppler leaves OFDM 4 dB of SINR here, where the taps that a node finds blindly cost it EVM.
    lab = "emulated-pluto" if name == "ofdm-rzf" else "ideal"
    single = run_campaign("demo", *settings, "draws=2", lab=lab).user_rows
    report = stream_point(load_plan("demo", None, settings).points[0], 0.3, lambda *_: None)
    for node, row in zip(report.nodes.values(), single, strict=True):
        assert node.bursts > 0
        if not (report.underflows or node.overflows):  # a busy host has some
            assert node.evm_db == pytest.approx(row["evm_db"], abs=1)


def test_a_plug_in_is_told_an_snr_that_the_radios_can_reach(run_campaign, write):
    plug_in, log, told = write("own.py", LISTENER), write("snr", ""), []
    settings = "sweep=", f"precoder={plug_in}:Listener", f"precoder_options.log={log}", "draws=1"
    for lab, csi in [("ideal", "known"), *(("emulated-loopback", c) for c in ("known", "sounded"))]:
        run_campaign("still-room", *settings, "snr_db=50", f"csi={csi}", lab=lab)
        told.append(10 * np.log10(float(log.read_text())))
    ideal, known, sounded = told
    assert ideal == pytest.approx(50)
    assert 35 < known < 41
    assert sounded < known


@pytest.mark.long
@pytest.mark.parametrize(
    ("csi", "channel", "allowed_db"), [("known", (), 1), ("sounded", (STILL,), 2)]
)
def test_a_full_array_of_plutos(run_campaign, csi, channel, allowed_db):
    """The loss is how far the ideal lab's SNR must fall to give what the radios gave."""
    common = "antennas=4", "users=4", "draws=100", "scheduler=all", *channel
    snrs_db = [17, 19, 20]
    ideal = run_campaign("full-array", f"sweep={{snr_db: {snrs_db}}}", "precoder=thp-mmse", *common)
    settings = f"sweep={{precoder: {ARRAY[:2]}}}", "snr_db=20", f"csi={csi}", *common
    settings += ("lab.snr_control=channel",)
    thp, rzf = run_campaign("full-array", *settings, lab="emulated-pluto-array").rows
    for name, sign in (("sum_rate", 1), ("achievable_rate", 1), ("ber_with_losses", -1)):
        loss_db = 20 - np.interp(sign * thp[name], sign * column(ideal, name), snrs_db)
        print(f"{csi} {name}: {column(ideal, name)} {thp[name]} {rzf[name]}; {loss_db:.2f} dB")
        assert loss_db < allowed_db
        assert sign * thp[name] > sign * rzf[name]
    print("EVM", column(ideal, "evm_db"), thp["evm_db"], rzf["evm_db"], thp["lost_bursts"])
