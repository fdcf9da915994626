"""A table of paths in a text file, as a spreadsheet, MATLAB, NumPy or pandas writes it."""

import re
from itertools import starmap, zip_longest
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.files.delimited import Row, read_rows
from hil.files.units import quantity, split_quantity
from testbed.channels.columns import EXPECTED, Column, Columns, sort_names
from testbed.channels.headings import UNITS, Heading, words_of
from testbed.channels.path_table import PathTable

MAX_BYTES = 16 << 20

_DECIMAL_COMMA = re.compile(r"\d,\d")
_THOUSANDS_SPACE = re.compile(r"(?<=\d) (?=\d{3}\b)")
_ALL_UNITS = {unit.lower() for units in UNITS.values() for unit in units}


def read_text_table(path: Path) -> PathTable:
    rows = read_rows(path, MAX_BYTES)
    if len(rows) < 2:
        raise InputError(f"{path}: holds no paths")
    header = _find_header(path, rows)
    names, below = header.cells, rows[rows.index(header) + 1 :]
    if below and _holds_units(below[0], header):
        names = list(starmap(_with_unit, zip_longest(names, below.pop(0).cells, fillvalue="")))
    try:
        known, notes = sort_names(names)
    except ValueError as error:
        raise InputError(f"{header.place}: {error}") from None
    data = [row for row in below if not row.is_comment and row.cells != header.cells]
    if not data:
        raise InputError(f"{header.place}: has no paths below it")
    positions = {heading: names.index(name) for heading, name in known.items()}
    cells = [_cells(row, header, max(positions.values()) + 1) for row in data]
    used = [[own[position] for position in positions.values()] for own in cells]
    _refuse_mixed_decimals(data, used)
    columns = {
        (heading.quantity, heading.antenna): _column(heading, known[heading], data, texts)
        for heading, texts in zip(known, zip(*used, strict=True), strict=True)
    }
    return Columns(str(path), columns, lambda row: data[row].place).table().noting(*notes)


def _find_header(path: Path, rows: list[Row]) -> Row:
    """Of the rows above the numbers, the last that names as many quantities as any."""

    def named(row: Row) -> int:
        return sum(any(word in UNITS for word in words_of(cell)) for cell in row.cells)

    above: list[Row] = []
    for row in rows:
        if row.has_numbers and len(row.cells) > 2 and named(row) < 2 and any(map(named, above)):
            break
        above.append(row)
    header = max(reversed(above), key=named, default=None)
    if header is None or named(header) < 2:
        raise InputError(f"{path}: has no row of headings; it needs {EXPECTED}")
    return header


def _holds_units(row: Row, header: Row) -> bool:
    named = any(" ".join(words_of(cell)) in _ALL_UNITS for cell in row.cells)
    return named and not row.has_numbers and len(row.cells) <= len(header.cells)


def _with_unit(name: str, unit: str) -> str:
    is_new = set(words_of(unit)) - {*words_of(name), "linear"}
    return f"{name} {unit}" if is_new else name


def _cells(row: Row, header: Row, needed: int) -> list[str]:
    # NumPy parts complex numbers by spaces and puts each in brackets, which look like units.
    cells = [part for cell in row.cells for part in re.split(r"(?<=[\d)])\s+(?=\()", cell)]
    if not needed <= len(cells) <= len(header.cells):
        raise InputError(f"{row.place}: has {len(cells)} values under {len(header.cells)} headings")
    return cells


def _refuse_mixed_decimals(rows: list[Row], cells: list[list[str]]) -> None:
    """With both in a file, one of them parts thousands, and nothing says which."""
    joined = [" ".join(own) for own in cells]
    comma = next((index for index, text in enumerate(joined) if _DECIMAL_COMMA.search(text)), None)
    point = next((index for index, text in enumerate(joined) if "." in text), None)
    if comma is not None and point is not None:
        raise InputError(
            f"{rows[comma].place}: has a comma in a number, and {rows[point].place} has a point; "
            "write all decimals in one way, and thousands with no separator"
        )


def _column(heading: Heading, name: str, rows: list[Row], texts: tuple[str, ...]) -> Column:
    values = np.empty(len(texts), dtype=complex)
    has_unit = bool(heading.unit)
    for index, text in enumerate(texts):
        try:
            values[index], own_unit = _number(text, heading)
        except ValueError as error:
            raise InputError(f"{rows[index].place}: {name}: {error}") from None
        has_unit |= own_unit
    return Column(name, values, has_unit)


def _number(text: str, heading: Heading) -> tuple[complex, bool]:
    """The value, and whether the cell names its own unit."""
    if not text:
        raise ValueError("has no value")
    if re.fullmatch(r"\([^ij]*\)", text):
        raise ValueError(f"{text[:40]} is in brackets; if it is negative, write a minus sign")
    text = _THOUSANDS_SPACE.sub("", text.lstrip("'"))
    text = text.replace(",", ".").replace("−", "-").replace("–", "-")
    # MATLAB and spreadsheets write i for j, and NumPy may write +- for -.
    pythonic = re.sub(r"\s*([-+])\s*", r"\1", re.sub(r"\s*\*?i(?=\)?$)", "j", text))
    try:
        return complex(pythonic.replace("+-", "-")) * heading.scale, False
    except ValueError:
        split_quantity(text)  # says what is wrong with anything but the unit
        return quantity(text, UNITS[heading.quantity]), True
