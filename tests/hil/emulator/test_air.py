"""The air against closed forms, one tone at a time."""

import numpy as np
import pytest
from support import emulated_rig

from hil.emulator.scene import Ray, Scene

RATE, SIZE, LO = 1.6e6, 16384, 2.4e9 - 300_000
CLEAN = "emulation.impairments=false"


def one_rate_rig(name, *settings):
    """The receiver samples as the transmitter does, so that a tone keeps its bin."""
    return emulated_rig(name, f"receivers.0.sample_rate_hz={RATE}", *settings)


def hear(rig, emulator, bins, rays, weights=(1, 0), noise=0.0):
    """(spectrum, scale) for unit tones on these bins."""
    tones = np.exp(2j * np.pi * np.outer(bins, np.arange(SIZE)) / SIZE).sum(axis=0)
    packed = rig.array.pack_at(np.outer(weights, tones), 0.2)
    emulator.world.set_scene(Scene(2.4e9, {"rx0": rays}, noise))
    rig.array.loop(packed)
    capture = rig.capture("rx0", SIZE)
    return np.fft.fft(capture.samples) / SIZE / (0.2 * 10 ** ((capture.gain_db - 20 - 30) / 20))


def test_gain_angle_delay_and_doppler():
    with one_rate_rig("emulated-pluto", CLEAN) as bench:
        ray = Ray(0.5, angle_deg=20, doppler_hz=30 * RATE / SIZE)
        heard = hear(*bench, [3000], [ray], weights=(1, 1j))
        assert np.abs(heard).argmax() == 3030
        assert abs(heard[3030]) == pytest.approx(
            0.5 * abs(1 + 1j * np.exp(1j * np.pi * np.sin(np.radians(20)))), rel=0.01
        )

        bins = np.array([500, 2000, 4100])
        heard = hear(*bench, bins, [Ray(), Ray(0.6, phase_rad=1, delay_s=1.3e-6)])
        echo = 0.6 * np.exp(1j - 2j * np.pi * (LO + bins * RATE / SIZE - 2.4e9) * 1.3e-6)
        np.testing.assert_allclose(np.abs(heard[bins]), np.abs(1 + echo), rtol=0.01)


def test_noise_has_the_density_asked_for():
    with one_rate_rig("emulated-pluto", CLEAN) as bench:
        heard = hear(*bench, [3000], [], noise=1e-9)
        assert np.sum(np.abs(heard) ** 2) * 0.2**2 == pytest.approx(1e-9 * RATE, rel=0.05)


def test_one_crystal_moves_the_carrier_and_the_sample_clock():
    with one_rate_rig("emulated-pluto", CLEAN, "emulation.clock_ppm={tx: 25, rx0: -25}") as (
        rig,
        _,
    ):
        rig.array.loop(
            rig.array.pack_at(np.outer([1, 0], np.exp(2j * np.pi * np.arange(SIZE) / 4)), 0.2)
        )
        samples = rig.capture("rx0", 100_000).samples[1000:].astype(complex)
        slope = np.polyfit(np.arange(len(samples)), np.unwrap(np.angle(samples)), 1)[0]
        expected = (LO + RATE / 4) * (1 + 25e-6) / (1 - 25e-6) - LO
        # The clock's part is 20 Hz.
        assert slope * RATE / (2 * np.pi) == pytest.approx(expected, abs=3)


def test_flaws_are_at_their_stated_levels():
    with one_rate_rig(
        "emulated-pluto", "emulation.clock_ppm={tx: 0, rx0: 0}", "emulation.phase_noise_deg=0"
    ) as bench:
        heard = np.abs(hear(*bench, [3000, 8100], [Ray()]))
        # Two images of −54 dB.
        assert 10 ** (-65 / 20) < heard[-3000] / heard[3000] < 10 ** (-47 / 20)
        assert heard[0] / heard[3000] > 10 ** (-52 / 20)  # −60 dBFS, against a tone at −14
        assert 0.25 < heard[8100] / heard[3000] < 0.4  # both filters' edges
    with one_rate_rig("emulated-pluto", "emulation.clock_ppm={tx: 0, rx0: 0}") as bench:
        heard = np.abs(hear(*bench, [3000], [Ray()])) ** 2
        skirts = (heard[1000:2990].sum() + heard[3011:5000].sum()) / heard[3000]
        assert np.degrees(np.sqrt(skirts)) == pytest.approx(0.37 * np.sqrt(2), rel=0.25)
