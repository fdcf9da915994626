import pytest

from hil.errors import InputError
from testbed.campaign.plan.library import load_lab, shipped


@pytest.mark.parametrize("name", [name for name in shipped("lab") if name.startswith("emulated-")])
def test_each_emulated_lab_has_a_real_twin(name):
    emulated, real = load_lab(name), load_lab(name.removeprefix("emulated-"))
    assert real.kind == "real"
    assert [s.model for s in real.radios.values()] == [s.model for s in emulated.radios.values()]
    assert (real.lo_hz, real.chip_rate_hz) == (emulated.lo_hz, emulated.chip_rate_hz)


@pytest.mark.parametrize(
    ("lab", "setting", "message"),
    [
        (
            "pluto",
            "carrier_hz=5.8 GHz",
            "carrier 5.8 GHz .* above this two-channel Pluto's 3.8 GHz limit",
        ),
        ("pluto", "transmitter.gain_db=-5", "above the power cap"),
        ("pluto", "transmitter.sample_rate_hz=0.4 MS/s", "outside this two-channel Pluto's"),
        ("pluto", "transmitter.radios.0.uri='ip:'", "not a full IIO URI"),
        ("pluto", "transmitter.radios.0.uri=", "uri: is required"),
        ("pluto", "transmitter.radios.0.channels=[0, 2]", "channels 0 to 1"),
        ("pluto", "receivers.1.name=rx0", "used twice"),
        ("pluto", "receivers.1.uri=ip:192.168.3.1", "used twice"),
        ("pluto", "receivers.0.gain_db=72", "from -3 to 71 dB"),
        ("pluto", "receivers.0.node=tcp://192.0.2.1:5600", "needs keys"),
        ("pluto", "receivers.0.modle=pluto", "did you mean 'model'"),
        ("pluto", "bandwidth_hz=600 kHz", "whole number"),
        ("pluto", "calibration.probe=rx", "no such receiver"),
        ("pluto", "snr_control=channel", "real air"),
        ("pluto-array", "transmitter.shared_clock=no", "separate crystals cannot be coherent"),
        ("pluto-array", "transmitter.alignment=", "start 1 to 10 ms apart"),
        ("adrv9009", "transmitter.sample_rate_hz=153.6 MS/s", "runs at 122.88, 245.76, 491.52"),
        ("adrv9009", "transmitter.alignment=streaming", "streaming needs"),
        ("adrv9009", "bandwidth_hz=15.36 MHz", "rx1's filters pass at most"),
        ("emulated-pluto", "emulation.element_phase_deg=[0]", "1 values for 2 elements"),
    ],
)
def test_impossible_labs_are_refused_with_the_reason(lab, setting, message):
    with pytest.raises(InputError, match=message):
        load_lab(lab, [setting])


def test_spacing_in_metres_follows_the_carrier():
    lab = load_lab("pluto", ["array.spacing=62.5 mm", "carrier_hz=1.2 GHz"])
    assert lab.spacing_wavelengths == pytest.approx(0.25, rel=1e-3)
