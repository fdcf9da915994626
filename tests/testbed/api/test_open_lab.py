"""Any waveform through an emulated array."""

import numpy as np
import pytest
from support import transmit_gains

import testbed
from hil.lab.schema import SPEED_OF_LIGHT
from testbed.nodes.controller import Controller


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def db(power):
    return 10 * np.log10(power)


def gain(heard, sent):
    return np.vdot(sent, heard) / np.vdot(sent, sent)


def geometry(lab, name):
    """From each element to a receiver, by the distances in the lab file alone."""
    spec, wavelength = lab.settings.receiver(name), SPEED_OF_LIGHT / lab.settings.carrier_hz
    places = (np.arange(lab.elements) - (lab.elements - 1) / 2) * wavelength / 2
    position = (spec.distance_m or 1e4) * np.exp(1j * np.radians(90 - spec.angle_deg))
    response = np.exp(-2j * np.pi * abs(position - places) / wavelength) / abs(position - places)
    return response / response[0]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("emulated-pluto", {}),
        ("emulated-pluto-array", {}),
        pytest.param("emulated-adrv9009", {}, marks=pytest.mark.long),
        pytest.param(
            "emulated-pluto-array", {"transmitter.alignment": "streaming"}, marks=pytest.mark.long
        ),
    ],
    ids=str,
)
def test_a_beam_has_its_array_gain_and_a_null_its_depth(name, settings):
    signal = noise([3001])
    with testbed.open_lab(name, settings) as lab:
        assert len(lab.calibrate().elements) == lab.elements
        towards = geometry(lab, "rx1")
        beam = np.exp(-1j * np.angle(towards))
        null = (-1) ** np.arange(lab.elements) / towards
        beamed, nulled = (lab.exchange(np.outer(weights, signal)) for weights in (beam, null))
        sounded = lab.sound()["rx1"]
    assert list(beamed) == lab.receivers
    assert beamed["rx1"].shape == signal.shape
    array_gain = gain(beamed["rx1"], signal)
    shortfall_db = db(abs(array_gain / (towards @ beam)) ** 2)
    depth_db = db(abs(array_gain / gain(nulled["rx1"], signal)) ** 2)
    evm_db = db(np.mean(abs(beamed["rx1"] / array_gain - signal) ** 2))
    print(f"{name}: gain {shortfall_db:+.2f} dB, null {depth_db:.0f} dB, EVM {evm_db:.1f} dB")
    assert abs(shortfall_db) < 0.5
    assert depth_db > 25
    assert evm_db < -25
    assert sounded.response == pytest.approx(towards, abs=0.05)


@pytest.mark.filterwarnings("ignore:calibration is off")
def test_an_echo_runs_on_across_the_pilots_and_any_length_or_scale_comes_back():
    echo = {"gain_db": -6, "delay_s": "7.5 us", "angle_deg": 0}  # three chips
    with testbed.open_lab(
        "emulated-pluto", {"emulation.reflections": [echo]}, calibration="off"
    ) as lab:
        signal = noise([2000])
        heard = lab.exchange([signal, 0 * signal], block=100)["rx0"]
        taps = np.stack([np.pad(signal, (lag, 0))[:2000] for lag in range(5)], axis=1)
        fitted = np.linalg.lstsq(taps, heard)[0]
        assert abs(fitted[3] / fitted[0]) == pytest.approx(0.5, abs=0.03)
        assert db(np.mean(abs(heard - taps @ fitted) ** 2)) < -20
        for value in (1e-30, 1e30j):
            assert lab.exchange([[value], [0]])["rx0"] / value == pytest.approx([1], abs=0.2)
        assert np.mean(abs(lab.exchange(np.zeros((2, 99)))["rx0"]) ** 2) < 0.01


def test_the_transmitter_is_capped_and_left_safe_however_a_call_ends(emulate, write, monkeypatch):
    emulator = emulate("emulated-loopback")
    file, signal = write("lab.yaml", emulator.lab_file()), noise([500])

    def interrupt(*_):
        assert transmit_gains(emulator) == {-20}
        raise KeyboardInterrupt

    with pytest.raises(testbed.InputError, match="max_gain_db"):
        testbed.open_lab(file, {"transmitter.gain_db": -5})
    lab = testbed.open_lab(file)
    with pytest.raises(ZeroDivisionError), lab:  # noqa: PT012
        assert lab.calibrate() is None
        with monkeypatch.context() as patch:
            patch.setattr(Controller, "listen", interrupt)
            with pytest.raises(KeyboardInterrupt):
                lab.exchange(signal)
        assert max(transmit_gains(emulator)) < -89
        assert gain(lab.exchange(signal)["pluto"], signal) == pytest.approx(1, abs=0.03)
        for arguments, cause in [
            ({"samples": noise([2, 9])}, r"shape \(1, n\)"),
            ({"samples": [np.nan]}, "not finite"),
            ({"samples": ["x"]}, "not an array of numbers"),
            ({"samples": np.ones(10**6)}, "whose buffer holds"),
            ({"samples": signal, "level_db": 3}, "only lower"),
        ]:
            with pytest.raises(testbed.InputError, match=cause):
                lab.exchange(**arguments)
        raise ZeroDivisionError
    assert max(transmit_gains(emulator)) < -89
    with pytest.raises(testbed.InputError, match="closed"):
        lab.exchange(signal)


def test_a_receiver_that_hears_nothing_is_named():
    with (
        testbed.open_lab("emulated-loopback", {"emulation.faults.blank_every": 1}) as lab,
        pytest.raises(testbed.EquipmentError, match="pluto: did not hear the burst"),
    ):
        lab.exchange(noise([100]))
    with pytest.raises(testbed.InputError, match="has no radios"):
        testbed.open_lab("ideal")


def test_a_later_call_takes_over_the_radios_and_the_older_lab_says_so(emulate, write, tmp_path):
    file = write("lab.yaml", emulate("loopback").lab_file())
    first = testbed.open_lab(file)
    with testbed.open_lab(file) as second:
        with pytest.raises(testbed.InputError, match="a later call took over"):
            first.exchange(noise([100]))
        first.close()  # which must not silence the second
        assert abs(gain(second.exchange(sent := noise([500]))["pluto"], sent)) > 0.9
        settings = ["sweep=", "draws=1", "frames=1"]
        assert testbed.run("demo", file, tmp_path / "run", settings, progress=False).passed
        with pytest.raises(testbed.InputError, match="a later call took over"):
            second.sound()


def test_a_lab_that_is_dropped_lets_go_of_its_radios(emulate, write):
    emulator = emulate("loopback")
    lab = testbed.open_lab(write("lab.yaml", emulator.lab_file()))
    assert transmit_gains(emulator) == {-20}
    del lab
    assert transmit_gains(emulator) == {-89.75}
