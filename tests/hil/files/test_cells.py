"""Properties of the reader that every kind of table shares."""

import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil.files.cells import read_cells
from hil.files.headings import FREQUENCY_UNITS, LEVEL_UNITS, TIME_UNITS, unit_in_heading
from hil.files.numbers import as_complex, is_number, plain_column, split_cell

FLOATS = st.floats(-1e12, 1e12)
FORMATS = st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}"])
UNITS = TIME_UNITS | FREQUENCY_UNITS | LEVEL_UNITS
quick = settings(max_examples=50)


@quick
@given(FLOATS, FORMATS, st.sampled_from(".,"), st.sampled_from(["", "ns", " dB", "°", " s"]))
def test_a_number_comes_back_with_its_unit(value, form, point, unit):
    cell = form.format(value).replace(".", point) + unit
    assert is_number(cell)
    assert (as_complex(cell), split_cell(cell)) == (None, (value, unit.strip()))


@quick
@given(FLOATS, FLOATS, st.sampled_from(["{}{:+}j", "({}{:+}j)", "{} {:+}i", "{:.17e}{:+.17e}i"]))
def test_a_complex_number_comes_back(real, imag, form):
    assert as_complex(form.format(real, imag)) == complex(real, imag)


@settings(max_examples=200)
@given(st.lists(st.text("0123456789.,-+eij() −", min_size=1, max_size=6), min_size=1, max_size=2))
def test_a_whole_column_never_disagrees_with_its_cells(cells):
    if (column := plain_column(cells)) is None:
        return
    for cell, value in zip(cells, column, strict=True):
        try:
            alone = as_complex(cell)
            alone = split_cell(cell)[0] if alone is None else alone
        except ValueError:  # a form that only Python takes, such as a lone j
            assert "j" in cell or "," in cell or not np.isfinite(value)
        else:
            assert value == alone


@quick
@given(
    st.lists(st.tuples(FLOATS, FLOATS, st.text("ab ,;\n'\"é", max_size=6)), min_size=1, max_size=4),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_the_csv_module_writes_comes_back(tmp_path_factory, rows, delimiter, encoding):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([("x", "y", "note"), *rows])
    header, *found = read_cells(path)[0]
    assert header.cells == ["x", "y", "note"]
    assert [tuple(map(float, row.cells[:2])) for row in found] == [row[:2] for row in rows]


def test_places_count_the_lines_inside_a_cell_and_ditto_marks_hide_no_row(write):
    rows = read_cells(write("a.csv", 'x,y,note\n1,2,"two\nlines"\n3,4,"\n5,6,"\n'))[0]
    assert [(row.place[-1], row.cells[0]) for row in rows[1:]] == [
        ("2", "1"),
        ("4", "3"),
        ("5", "5"),
    ]


@pytest.mark.parametrize("form", ["x ({})", "x [{}]", "x_{}", "X in {}", "x / {}"])
@pytest.mark.parametrize("unit", ["ns", "us", "ms", "Hz", "kHz", "MHz", "dB"])
def test_a_unit_is_found_however_a_heading_sets_it_off(form, unit):
    assert unit_in_heading(form.format(unit), UNITS) == unit
