"""A table of paths as a spreadsheet, MATLAB, NumPy or pandas writes it."""

import re
from itertools import zip_longest
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.files.cells import read_cells
from hil.files.delimited import Row
from hil.files.headings import SCALES, is_unit, says, unit_in_cell
from hil.files.numbers import as_complex, split_cell
from hil.files.units import quantity
from testbed.channels.columns import EXPECTED, Column, Columns, sort_names
from testbed.channels.headings import QUANTITIES, UNITS, Heading
from testbed.channels.path_table import PathTable

_DECIMAL_COMMA = re.compile(r"\d,\d")


def read_text_table(path: Path) -> PathTable:
    rows, _ = read_cells(path)
    if len(rows) < 2:
        raise InputError(f"{path}: holds no paths")
    header = _find_header(path, rows)
    names, below = header.cells, rows[rows.index(header) + 1 :]
    if below and all(map(is_unit, below[0].cells)):
        names = [" ".join(pair) for pair in zip_longest(names, below.pop(0).cells, fillvalue="")]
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
        return sum(says(cell, "|".join(QUANTITIES.values())) for cell in row.cells)

    above: list[Row] = []
    for row in rows:
        if row.has_numbers and len(row.cells) > 2 and named(row) < 2 and any(map(named, above)):
            break
        above.append(row)
    header = max(reversed(above), key=named, default=None)
    if header is None or named(header) < 2:
        raise InputError(f"{path}: has no row of headings; it needs {EXPECTED}")
    return header


def _cells(row: Row, header: Row, needed: int) -> list[str]:
    cells = row.cells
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
    if (value := as_complex(text)) is not None:
        return value * heading.scale, False
    number, written = split_cell(text)
    if not written:
        return number * heading.scale, False
    unit = unit_in_cell(written, UNITS.get(heading.quantity, {}))
    return quantity(f"{number} {unit}", {unit: SCALES.get(unit, 1)}), True
