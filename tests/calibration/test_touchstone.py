import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.geometry import fixture_parts, fixtures
from hil.errors import InputError
from testbed.campaign.plan.library import load_lab

BAND = np.linspace(2.399e9, 2.401e9, 5)
DENSE = np.linspace(2.3e9, 2.5e9, 41)


def lab_with(path, hertz, values, options="Hz S RI R 50", elements=(1,), ports=(1, 2)):
    rows = (f"{f:.1f} 0 0 {s.real} {s.imag} 0 0 0 0" for f, s in zip(hertz, values, strict=True))
    path.write_text("\n".join([f"# {options}", *rows]))
    parts = [{"file": str(path), "element": n, "ports": list(ports)} for n in elements]
    return load_lab("emulated-pluto", [f"calibration={{method: cabled, fixtures: {parts}}}"])


def cable(hertz, delay_s, gain=0.9):
    return gain * np.exp(-2j * np.pi * hertz * delay_s)


@given(st.floats(0, 0.49) | st.floats(0.51, 0.96), st.floats(2e6, 50e6), st.floats(0, 1))
def test_a_cable_is_right_or_refused_up_to_a_cycle_a_step(tmp_path_factory, turns, step, shift):
    hertz, delay_s = np.round(2.4e9 + (np.arange(-4, 4) + shift) * step), turns / step
    lab = lab_with(tmp_path_factory.getbasetemp() / "c.s2p", hertz, cable(hertz, delay_s))
    if turns < 0.5:
        assert fixtures(lab, BAND)[1] == pytest.approx(cable(BAND, delay_s), abs=1e-4)
    else:
        with pytest.raises(InputError, match=r"too coarse .* its phase rises"):
            fixtures(lab, BAND)


def test_the_delay_and_the_sweeps_limit_are_stated(tmp_path):
    [(_, part)] = fixture_parts(lab_with(tmp_path / "c.s2p", DENSE, cable(DENSE, 12e-9)), BAND)
    assert "delay of 12.0 ns; steps of 5 MHz resolve delays up to 100.0 ns" in part.summary


def test_a_finer_segment_exposes_a_coarse_one(tmp_path):
    hertz = np.r_[np.linspace(1e9, 1.01e9, 11), np.linspace(2.02e9, 2.82e9, 21)]
    with pytest.raises(InputError, match="too coarse"):
        fixtures(lab_with(tmp_path / "c.s2p", hertz, cable(hertz, 30e-9)), BAND)


@pytest.mark.parametrize(
    ("values", "changes", "message"),
    [
        (cable(DENSE, 0, 1e-3), {}, "S21 is -60 dB, .* isolated"),
        (1e-4 * (-1 + 0j) ** (np.arange(41) // 2), {"elements": (0, 1)}, "-80 dB, .* isolated"),
        (cable(DENSE, 0), {"options": "Hz S RI R 75"}, "referred to 75 ohms"),
        (cable(DENSE, 0), {"options": "kHz S RI R 50"}, "runs from 2300 GHz to 2500 GHz"),
        (cable(DENSE, 0), {"ports": (2, 1)}, "S12 is zero"),
        (cable(DENSE, 0), {"ports": (1, 1)}, "S11 is a reflection"),
        (cable(DENSE, 0), {"ports": (1, 3)}, "has 2 ports"),
    ],
)
def test_what_does_not_fit_is_named(tmp_path, values, changes, message):
    with pytest.raises(InputError, match=message):
        fixtures(lab_with(tmp_path / "c.s2p", DENSE, values, **changes), BAND)


def test_a_pad_on_every_element_is_no_fault(tmp_path):
    lab = lab_with(tmp_path / "c.s2p", DENSE, cable(DENSE, 1e-9, 1e-3), elements=(0, 1))
    assert np.abs(fixtures(lab, BAND)) == pytest.approx(1e-3)
