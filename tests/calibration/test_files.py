import contextlib

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, cli

from calibration.record import (
    Calibration,
    Element,
    RadioState,
    load_calibrations,
    save_calibrations,
)
from calibration.staleness import disagreement_deg, refuse_foreign
from calibration.table import import_table
from hil.errors import InputError
from testbed.campaign.plan.library import load_lab

EXPECTED = [(0, 0), (-25.5, 0.25), (170, -1.5)]


def pairs(calibration):
    return [(round(e.phase_deg, 2), round(e.gain_db, 2)) for e in calibration.elements]


@pytest.mark.parametrize(
    "content",
    [
        "element,phase_deg,gain_db\n0,0,0\n1,-25.5,0.25\n2,170,-1.5\n",
        "element,phase_deg,gain_db\r\n0,0,0\r\n1,-25.5,0.25\r\n2,170,-1.5\r\n".encode("utf-16"),
        "Antenna;Gain (dB);Phase (°)\n3;-1,5;170\n1;0;0\n2;0,25;−25,5\n;;\n".encode("utf-8-sig"),
        "Antenna;Gain (dB);Phase (°)\n1;0;0\n2;0,25;-25,5\n3;-1,5;170\n".encode("cp1252"),
        "Phase calibration, bench 2\n\n# taken on Monday\n"
        "port\tphase\tgain\tnote\nTX1\t10\t1\tok\nTX2\t-15.5\t1.25\nTX3\t-180\t-.5\n",
        "# phases.csv\nMeasured at,2.4 GHz\nelement,phase,gain\n0,0,0\n1,-25.5,.25\n2,170,-1.5\n",
        "# phases.csv\n0,0\n-25.5,0.25\n170,-1.5\n",
        "0 0\n-25.5 0.25\n170 -1.5\n",
        "1  0°  0 dB\n2  -25,5°  0,25 dB\n3  170°  -1,5 dB\n",
        "# element phase(rad) amplitude(linear)\n0 0 1\n1 -0.44506 1.0292\n2 2.96706 0.8414\n",
        '"","Phase [deg]","Gain [dB]"\n"0","0","0"\n"1","-25.5","0.25"\n"2","170","-1.5"\n',
        "| element | phase | gain |\n|---|---|---|\n"
        "| 0 | 0 | 0 |\n| 1 | -25.5 | 0.25 |\n| 2 | 170 | -1.5 |\n",
    ],
    ids=range(12),
)
def test_tables_as_labs_write_them(write, content):
    assert pairs(import_table(write("t.csv", content))) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("element,phase,gain\n0,0,0\n1,25,5,0,2\n", "t.csv:3: has 5 values where 3"),
        ("element,phase\n0,0\n1,NaN\n", "t.csv:3: phase_deg: NaN is not a finite"),
        ("element,phase\n0,0\n0,5\n", "t.csv:3: '0' is not a new element"),
        ("element,phase\n0,0\n2,5\n", "element 1 is missing"),
        ("phase,amplitude\n0,1\n5,0.9\n", "in dB or linear"),
        ("phase,delay (ns)\n0,1\n5,2\n", "in samples"),
        ("0,0\n25,5\n-3,75\n", "may be decimal"),
        ("a,b\n0,1.5\n5,2\n", "no column is named phase"),
        ("phase,gain\n0,0\n25,#DIV/0!\n", "t.csv:3: gain_db: .*#DIV/0!"),
        ("phase\n#N/A\n25\n50\n", "t.csv:2: phase_deg: .*#N/A"),
        ("phase (rad/pi)\n0\n0.23\n", "multiples of a unit"),
        ("phase (0.1 deg)\n0\n415\n", "multiples of a unit"),
        ("phase\n0\n4150\n", "large for degrees"),
        ("phase,delay\n0,0\n41,1.2e-9\n", "small enough to be seconds"),
        ("", "no rows"),
    ],
)
def test_doubtful_tables_are_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        import_table(write("t.csv", content))


@given(
    st.lists(
        st.sampled_from([*'012-.,; \t\n\n#|"', "phase", "gain", "element", "dB", "1e400"]),
        max_size=30,
    )
)
def test_any_table_imports_or_gets_a_message(tmp_path_factory, parts):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("".join(parts))
    with contextlib.suppress(InputError):
        assert import_table(path).elements[0] == Element()


def test_importing_corrections_from_the_command_line(write, tmp_path):
    out = tmp_path / "cal.yaml"
    command = "calibrate", "--lab", "pluto", "--out", out, "--corrections", "--import"
    assert "has 3 elements" in cli(*command, write("t.txt", "0\n5\n9\n")).output
    assert cli(*command, write("t.txt", "phase,gain\n0,0\n40,1\n")).exit_code == 0
    assert pairs(load_calibrations(out)[0]) == [(0, 0), (-40, -1)]


finite = st.floats(-40, 40)


@given(
    st.lists(
        st.builds(Element, phase_deg=finite, gain_db=finite, delay_samples=finite), min_size=1
    ),
    st.text("01e-no:#é "),
)
def test_a_saved_file_loads_unchanged(tmp_path_factory, elements, serial):
    radios = (RadioState(name="no", model="pluto", serial=serial, channels=(0,)),)
    calibrations = [
        Calibration(elements=elements, radios=radios, carrier_hz=hertz) for hertz in (1e9, 2e9)
    ]
    save_calibrations(path := tmp_path_factory.getbasetemp() / "cal.yaml", calibrations)
    assert load_calibrations(path) == calibrations


def test_a_typed_file_reads_and_a_later_one_is_refused(write):
    text = "format_version: 1\r\nelements:\r\n- {}\r\n- {phase_deg: −25.5°, gain_db: 25e-2 dB}\r\n"
    assert pairs(load_calibrations(write("cal.yaml", text.encode("utf-16")))[0]) == EXPECTED[:2]
    with pytest.raises(InputError, match=r"cal.yaml:1: format_version: is from a later release"):
        load_calibrations(write("cal.yaml", "format_version: 3\nnew_key: 1\n"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"carrier_hz": 915e6}, "carrier 915 MHz, not 2.4 GHz"),
        ({"gain_db": -30}, "gain -30 dB"),
        (
            {"radios": (RadioState(name="tx", model="pluto-2ch", serial="B", channels=(0, 1)),)},
            "serial B",
        ),
        (
            {"radios": (RadioState(name="tx", model="pluto-2ch", channels=(1, 0)),)},
            "other radios or channels",
        ),
    ],
)
def test_a_file_for_other_radios_or_settings_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        refuse_foreign(
            "cal.yaml",
            [Calibration(elements=(Element(),) * 2, **change)],
            [load_lab("pluto")],
            {"tx": "A"},
        )


def test_disagreement_is_in_degrees():
    used, fresh = (
        Calibration(elements=(Element(phase_deg=a), Element(phase_deg=b)))
        for a, b in ((9, -172), (0, 176))
    )
    assert disagreement_deg(used, fresh, load_lab("pluto")) == pytest.approx(3)


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_of_each_format_opens_whole_and_keeps_its_identifier(version):
    path = min(ROOT.glob(f"tests/data/format-{version}/calibrations/*.yaml"))
    [calibration], written = load_calibrations(path), yaml.safe_load(path.read_text())
    assert calibration.identifier == path.stem
    del written["format_version"]
    assert calibration.model_dump(mode="json", exclude_none=True, include=set(written)) == written
