"""Profiles, files and soundings through radios, and the figures of docs/channels.md."""

import pytest

import testbed

BASE = {"precoder": "rzf", "snr_db": 20, "sync": "exact", "sweep": None, "frames": 4}
TWENTY = {"paths": 20, "min_separation_deg": 1}
OFF_GRID = TWENTY | {"fractional_delay": True, "fractional_doppler": True}
STILL_CDL = {"profile": "cdl-c", "delay_spread": "300 ns", "speed": 0}
TABLE = """user,gain_0,gain_1,delay_ns,doppler_hz
0,1,1j,800,0
0,0.5j,0.4,2900,700
1,1,-1j,400,-300
1,-0.3,0.5j,4100,500
"""
LONG = pytest.mark.long


@pytest.fixture
def run(write, tmp_path):
    campaign = write("c.yaml", "name: channels\n")
    write("paths.csv", TABLE)

    def run(lab, out=None, **settings):
        folder = tmp_path / (out or lab)
        return testbed.run(campaign, lab=lab, out=folder, settings=BASE | settings, workers=1).rows

    return run


@pytest.mark.parametrize("lab", ["emulated-loopback", "emulated-pluto"])
def test_radios_give_what_a_file_and_a_profile_allow(run, lab, tmp_path):
    """Their delays are fractional, so a node samples between the chips that were sent."""
    channels = [{"file": str(tmp_path / "paths.csv")}, {"profile": "etu", "speed": 120}]
    for row in run(lab, antennas=2, users=2, draws=1, sweep={"channel": channels}):
        assert row["lost_bursts"] == 0
        assert row["evm_db"] == pytest.approx(row["expected_evm_db"], abs=0.7)
        assert row["evm_db"] < -9


@LONG
@pytest.mark.parametrize("lab", ["ideal", "emulated-loopback"])
@pytest.mark.parametrize("channel", [TWENTY, OFF_GRID], ids=["on-grid", "off-grid"])
def test_twenty_moving_paths_cost_little_to_sound(run, lab, channel):
    sweep = {"csi": ["known", "sounded"]}
    known, sounded = run(lab, channel=channel, csi_age="1 ms", draws=8, sweep=sweep)
    print(f"{lab}: known {known['evm_db']:.1f} dB, sounded {sounded['evm_db']:.1f} dB")
    assert sounded["lost_bursts"] == 0
    assert sounded["evm_db"] < known["evm_db"] + 1
    assert known["evm_db"] < known["expected_evm_db"] + 1


@LONG
@pytest.mark.parametrize(
    ("lab", "bandwidth"), [("emulated-pluto-array", "400 kHz"), ("emulated-adrv9009", "6.144 MHz")]
)
def test_a_sounded_room_replays_with_the_same_evm(run, lab, bandwidth, tmp_path):
    settings = {"draws": 4, "frame.prefix": 20}
    [sounded] = run(lab, channel=STILL_CDL, csi="sounded", **settings)
    replay = {"channel": {"file": str(tmp_path / lab)}, "lab.bandwidth_hz": bandwidth}
    [replayed] = run("ideal", **settings, **replay)
    print(f"{lab}: sounded {sounded['evm_db']:.1f} dB, replayed {replayed['evm_db']:.1f} dB")
    assert replayed["evm_db"] == pytest.approx(sounded["evm_db"], abs=1)
