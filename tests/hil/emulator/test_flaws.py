"""The flaws that limit a link at high SNR, as a receiver finds them."""

import numpy as np
import pytest
from support import emulated_rig

from hil.emulator.impairments import PHASE_STEP_S, Flaws
from testbed.campaign.plan.library import load_lab

SIZE, BIN = 4096, 300
CLEAN = "emulation.room_snr_db=90", "receivers.0.gain_db=45", "receivers.0.sample_rate_hz=1.6e6"


def tone_spectrum_db(level_dbfs, *settings):
    with emulated_rig("emulated-pluto", "emulation.crystal_ppm=0", *CLEAN, *settings) as (rig, _):
        tone = np.exp(2j * np.pi * BIN * np.arange(SIZE) / SIZE)[None]
        rig.array.loop(rig.array.pack_at(tone, 10 ** (level_dbfs / 20)))
        return 20 * np.log10(np.abs(np.fft.fft(rig.capture("rx0", SIZE).samples)) + 1e-9)


@pytest.mark.parametrize(("level_dbfs", "loss_db"), [(-5, 1), (-25, 0)])
def test_the_gain_is_1_db_down_at_the_stated_point(level_dbfs, loss_db):
    linear = tone_spectrum_db(level_dbfs)[BIN]
    compressed = tone_spectrum_db(level_dbfs, "emulation.compression_dbfs=-26")[BIN]
    assert linear - compressed == pytest.approx(loss_db, abs=0.02)


def test_the_harsh_flaws_are_as_stated_and_keys_override_them():
    lab = load_lab("emulated-pluto", ["emulation={preset: Harsh, wander_deg: 0}"])
    flaws = Flaws(lab, lab.receivers[0])
    assert 20 * np.log10(np.abs(flaws.image(0))) == pytest.approx(-35, abs=0.1)
    assert np.degrees(flaws.phase_noise(0, 2.4e9, 0, 100_000).std()) == pytest.approx(1.5, rel=0.03)
    assert lab.emulation.usb_rate_hz == 4e6
    assert (
        load_lab("pluto", ["emulation={preset: harsh, usb_rate_hz: 7e6}"]).emulation.usb_rate_hz
        == 7e6
    )


def test_the_crystal_wanders_as_far_as_it_is_told():
    lab = load_lab("emulated-pluto", ["emulation={phase_noise_deg: 0, wander_deg: 2}"])
    phase = Flaws(lab, lab.receivers[0]).phase_noise(0, 2.4e9, 0, 250_000)
    steps = np.diff(phase[:: round(1e-3 / PHASE_STEP_S)])
    assert np.degrees(steps.std()) == pytest.approx(2, rel=0.1)
