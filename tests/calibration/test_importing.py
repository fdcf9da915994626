"""One array's errors, as other tools would write them."""

import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from support import cli

from calibration.record import load_calibrations
from calibration.table import read_table
from hil.errors import InputError

PHASES, GAINS = np.array([0, -63.5, 128.25, 17]), np.array([0, 0.7, -1.2, 0.3])
RADIANS, LINEAR = np.radians(PHASES), 10 ** (GAINS / 20)
WEIGHTS = LINEAR * np.exp(1j * RADIANS)
COUNT = np.arange(4)


def rows(pattern, *columns):
    return "".join(pattern.format(*row) + "\n" for row in zip(*columns, strict=True))


def check(imported, gains=GAINS, phases=PHASES):
    elements = imported.calibration.elements
    assert [element.phase_deg for element in elements] == pytest.approx(phases, abs=1e-3)
    assert [element.gain_db for element in elements] == pytest.approx(gains, abs=1e-3)


WITH_GAINS = {
    "German": "Kanal;Phase (Grad);Pegel (dB)\n"
    + rows("{};{};{}", COUNT + 1, PHASES, GAINS).replace(".", ","),
    "long headings": "ch,Phase offset vs ch0 (deg),Gain error (dB) vs ch0\n"
    + rows("{},{},{}", COUNT, PHASES, GAINS),
    "S21": "Port,S21 (dB),S21 phase (deg)\n" + rows("{},{},{}", COUNT + 1, GAINS - 20, PHASES),
    "power": "Phase (deg),Power (mW)\n" + rows("{},{}", PHASES, 2 * LINEAR**2),
    "a level in watts": "Phase (deg),Level (mW)\n" + rows("{},{}", PHASES, 2 * LINEAR**2),
    "loss": "Phase (deg),Insertion loss (dB)\n" + rows("{},{}", PHASES, 3 - GAINS),
    "a row of units": "Element,Phase,Gain\n,rad,linear\n"
    + rows("{},{},{}", COUNT, RADIANS, LINEAR),
    "sorted by pandas": ",phase_deg,gain_db\n"
    + rows("{},{},{}", COUNT[::-1], PHASES[::-1], GAINS[::-1]),
    "MATLAB": rows("{0.real:.6f}{0.imag:+.6f}i", WEIGHTS),
    "NumPy": rows(" ({0.real:.6e}{0.imag:+.6e}j)", WEIGHTS),
    "a complex row": ",".join(f"{w.real:.6f}{w.imag:+.6f}i" for w in WEIGHTS),
    "parts": "# re im\n" + rows("{0.real:.6f} {0.imag:.6f}", WEIGHTS),
    "turned": f"phase_deg,{','.join(map(str, PHASES))}\ngain_db,{','.join(map(str, GAINS))}\n",
}
PHASES_ALONE = {
    "a comment's unit": "# in radians\n" + rows("{}", RADIANS),
    "a sentence": "% phase of each channel in degrees\n" + rows("{}", PHASES),
    "save -ascii": rows("   {:.7e}   {:.7e}", COUNT + 1.0, PHASES),
    "a lag": "Channel,Phase lag (deg)\n" + rows("{},{}", "ABCD", -PHASES),
    "one row": ",".join(map(str, PHASES)),
    "a Series": ",0\n" + rows("{},{}", COUNT, PHASES),
}


@pytest.mark.parametrize("name", [*WITH_GAINS, *PHASES_ALONE])
def test_text_tables(write, name):
    table = write("t.txt", (WITH_GAINS | PHASES_ALONE)[name])
    check(read_table(table), GAINS * (name in WITH_GAINS))


def test_arrays(tmp_path):
    np.save(tmp_path / "w.npy", WEIGHTS)
    np.savez(tmp_path / "w.npz", phase_rad=RADIANS, gain_db=GAINS)
    scipy.io.savemat(tmp_path / "w.mat", {"w": WEIGHTS, "fc": 2.4e9})
    scipy.io.savemat(tmp_path / "s.mat", {"cal": {"phaseDeg": PHASES, "gainDb": GAINS}})
    for name in ("w.npy", "w.npz", "w.mat", "s.mat"):
        check(read_table(tmp_path / name))
    assert "variable 'fc': not used" in read_table(tmp_path / "w.mat").account


def test_a_workbook_with_two_sheets_needs_one_chosen(tmp_path):
    book = openpyxl.Workbook()
    for sheet, scale in ((book.active, 0.5), (book.create_sheet("Tuesday"), 1)):
        sheet.append(["Bench 2"])
        sheet.append([None, "Antenna", "Phase (°)", "Gain (dB)"])
        for row in zip(COUNT + 1, scale * PHASES, GAINS, strict=True):
            sheet.append([None, *map(float, row)])
    book.save(path := tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="has the sheets Sheet, Tuesday; choose one with --sheet"):
        read_table(path)
    check(read_table(path, sheet="Tuesday"))


@pytest.mark.parametrize(
    ("text", "message", "columns"),
    [
        (rows("{} {}", LINEAR, RADIANS), "in either order", "gain_linear phase_rad"),
        (rows("{0.real} {0.imag}", WEIGHTS), "real and imaginary", "real imag"),
        ("phase,gain_db\n" + rows("{},{}", RADIANS, GAINS), "radians or", "phase_rad gain_db"),
        ("phase,trim\n" + rows("{},{}", PHASES, GAINS), "'trim', is not", "phase_deg gain_db"),
    ],
)
def test_an_ambiguous_table_is_refused_until_its_columns_are_named(write, text, message, columns):
    with pytest.raises(InputError, match=f"{message}.*--columns"):
        read_table(write("t.txt", text))
    check(read_table(write("t.txt", text), columns=columns.split()))


def test_a_table_that_speaks_of_corrections_needs_its_sign_stated(write):
    table = write("t.csv", "Phase correction (deg),Gain (dB)\n" + rows("{},{}", -PHASES, -GAINS))
    with pytest.raises(InputError, match="--corrections"):
        read_table(table)
    check(read_table(table, corrections=True))


@given(
    st.lists(st.tuples(st.floats(-179, 179), st.floats(-9, 9)), min_size=1, max_size=7),
    st.permutations(["Element", "Phase (deg)", "Gain (dB)", "Temperature"]),
    st.sampled_from([",", ";", "\t", " | "]),
)
def test_columns_may_come_in_any_order(tmp_path_factory, errors, headings, mark):
    phases, gains = np.transpose([(0, 0), *errors])
    count = np.arange(len(phases))
    columns = {
        "Element": count,
        "Phase (deg)": phases,
        "Gain (dB)": gains,
        "Temperature": count + 9,
    }
    path = tmp_path_factory.getbasetemp() / "any-order.csv"
    body = rows(mark.join(["{}"] * 4), *map(columns.get, headings))
    path.write_text(f"{mark.join(headings)}\n{body}")
    check(read_table(path), gains, phases)


def test_the_command_says_how_it_read_each_column(write, tmp_path):
    table = write("t.csv", "n,phase [rad],skew (ns),SNR\n0,0,0,30\n1,0.5,125,31\n")
    result = cli("calibrate", "--lab", "pluto", "--import", table, "--out", tmp_path / "cal.yaml")
    for line in ("'phase [rad]': phase (rad)", "'skew (ns)': delay (ns)", "'SNR': not used"):
        assert line in result.output
    [calibration] = load_calibrations(tmp_path / "cal.yaml")
    delay_s = calibration.elements[1].delay_samples / calibration.sample_rate_hz
    assert delay_s == pytest.approx(125e-9)
