"""A table of paths as a spreadsheet, MATLAB, NumPy or pandas writes it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.files.arrays import Array
from hil.files.cells import read_cells
from hil.files.delimited import Row
from hil.files.headings import (
    SCALES,
    is_unit,
    says,
    says_watts,
    spaced,
    unit_in_cell,
    unit_in_remarks,
)
from hil.files.numbers import BLANK, as_complex, is_number, plain_column, split_cell
from testbed.channels.path_table import MAX_GAINS, PathTable
from testbed.channels.reading.columns import EXPECTED, Column, Columns
from testbed.channels.reading.context import Context
from testbed.channels.reading.foreign import HAND_OVER
from testbed.channels.reading.headings import GAIN_PARTS, QUANTITIES, Heading, read_headings
from testbed.channels.reading.paths import path_table

_LABELS = "draw", "user", "antenna"
_ANY_QUANTITY = "|".join(known.words for known in QUANTITIES.values())
_INFINITY = re.compile(r"[-+−]?inf(inity)?", re.IGNORECASE)
_LINES_ABOVE = 1000  # the most that may come before the headings


@np.errstate(over="ignore", invalid="ignore")  # what is not finite gets a message of its own
def read_text_table(path: Path, context: Context) -> PathTable:
    rows, unused = read_cells(path, context.sheet, "`channel.sheet`")
    if len(rows) < 2:
        raise InputError(f"{path}: holds no paths")
    start = _find_header(path, rows, context)
    header, below = rows[start], rows[start + 1 :]
    units = below.pop(0).cells if below and all(map(is_unit, below[0].cells)) else []
    try:
        headings = read_headings(header.cells, context, units)
    except ValueError as error:
        raise InputError(f"{header.place}: {error}") from None
    data = [row for row in below if not row.is_comment and row.cells not in (header.cells, units)]
    if not data:
        raise InputError(f"{header.place}: has no paths below it")
    if len(data) * len(headings) > MAX_GAINS:
        raise InputError(f"{path}: has more than the limit of {MAX_GAINS:,} cells")
    texts = _by_column(data, headings)
    numeric = (own for own, h in zip(texts, headings, strict=True) if h.quantity in QUANTITIES)
    _refuse_mixed_decimals(data, [own for own in numeric if is_number(own[0]) or not own[0]])
    remarks = re.split(r"[;,\n]|\. ", "\n".join(row.text for row in rows[:start]))
    columns = [
        _column(name, heading, own, data, remarks)
        for name, heading, own in zip(header.cells, headings, texts, strict=True)
    ]
    table = path_table(str(path), Columns(columns, lambda row: data[row].place, context))
    return table.explained(*unused)


def _find_header(path: Path, rows: list[Row], context: Context) -> int:
    """Of the rows above the numbers, the last that names as many quantities as any."""
    stated = {spaced(name) for _, name in context.columns}
    counts: list[int] = []
    for row in rows[:_LINES_ABOVE]:
        count = sum(spaced(cell) in stated or says(cell, _ANY_QUANTITY) for cell in row.cells[:99])
        is_data = row.has_numbers and len(row.cells) > 2 and count < 2
        if is_data and any(counts):
            break
        # Headings in another language name nothing, but they do stand above the numbers.
        is_words = not row.is_comment and len(row.cells) > 2 and not row.has_numbers
        counts.append(
            0 if is_data else max(count, 2 * (is_words and not all(map(is_unit, row.cells))))
        )
    if max(counts) < 2:
        raise InputError(f"{path}: has no row of headings; a path needs {EXPECTED}. {HAND_OVER}")
    return len(counts) - 1 - counts[::-1].index(max(counts))


def _by_column(rows: list[Row], headings: list[Heading]) -> list[Sequence[str]]:
    """A row may stop short after the last column that is used, or before any part of a gain."""
    used = [index for index, heading in enumerate(headings) if heading.quantity in QUANTITIES]
    gains = [index for index in used if headings[index].quantity in GAIN_PARTS]
    width, lines = len(headings), []
    for row in rows:
        if (count := len(row.cells)) != width:
            is_padding = not any(cell for index in gains for cell in row.cells[index : index + 1])
            if count > width or not (is_padding or count > max(used, default=0)):
                raise InputError(f"{row.place}: has {count} values under {width} headings")
        lines.append(row.cells if count == width else row.cells + [""] * (width - count))
    return [[line[index] for line in lines] for index in range(width)]


def _refuse_mixed_decimals(rows: list[Row], columns: list[Sequence[str]]) -> None:
    """With both in a file, one of them parts thousands, and nothing says which."""

    def place_of(mark: str) -> str | None:
        for cells in columns:
            if found := re.search(mark, "\0".join(cells)):
                return rows[found.string.count("\0", 0, found.start())].place
        return None

    if (comma := place_of(r",\d")) and (point := place_of(r"\.")):
        raise InputError(
            f"{comma}: has a comma in a number, and {point} has a point; "
            "write all decimals in one way, and thousands with no separator"
        )


def _column(
    name: str, heading: Heading, cells: Sequence[str], rows: list[Row], remarks: list[str]
) -> Column:
    if heading.quantity == "skip":
        return Column(name, heading, np.zeros(len(cells)))
    values = plain_column(cells)
    if values is None and heading.quantity in ("unknown", *_LABELS):
        names = list(dict.fromkeys(cells))
        if heading.quantity == "unknown" or not any(map(is_number, names)):
            return Column(name, heading, _numbered(cells, names))
    if heading.quantity == "unknown" and values is not None:
        return Column(name, heading, values)
    if not heading.unit:
        about = " ; ".join(
            text for text in remarks if says(text, QUANTITIES[heading.quantity].words)
        )
        heading = replace(heading, unit=unit_in_remarks(about, heading.units) or "")
    if values is not None:
        return Column(name, heading, values * heading.scale)
    return _cell_by_cell(name, heading, cells, rows)


def _numbered(cells: Sequence[str], names: list[str]) -> Array:
    """Names such as UE2 and UE10 go by their numbers, and others by their order in the file."""
    if all(re.fullmatch(r"\D*\d{1,9}\D*|", name) for name in names):
        names = sorted(names, key=lambda name: int(re.sub(r"\D", "", name) or 0))
    numbers = {name: np.nan if BLANK.fullmatch(name) else n for n, name in enumerate(names)}
    return np.array([numbers[cell] for cell in cells], dtype=float)


def _cell_by_cell(name: str, heading: Heading, cells: Sequence[str], rows: list[Row]) -> Column:
    """A unit in a cell overrules the heading's, and serves any cell that has none."""
    read: dict[str, tuple[complex, str]] = {}
    units: dict[str, str] = {}  # by how they are written
    for cell, row in zip(cells, rows, strict=True):
        try:
            read[cell] = _, unit = read.get(cell) or _number(cell)
            if unit and unit not in units:
                units[unit] = unit_in_cell(unit, heading.units)
        except ValueError as error:
            raise InputError(f"{row.place}: {name}: {error}") from None
    written, named = sorted({unit.lower() for unit in units}), set(units.values())
    every = named | {heading.unit} - {""}
    if (len(every) > 1 or len(written) > 1) and not every <= SCALES.keys():
        mixed = written if len(every) == 1 else sorted(every)
        raise InputError(f"{rows[0].place}: {name}: mixes {' and '.join(mixed)}; keep to one")
    if not heading.unit and len(named) > 1 and any(abs(x) > 0 and not u for x, u in read.values()):
        raise InputError(f"{rows[0].place}: {name}: has several units, and values with none")
    heading = replace(heading, unit=heading.unit or min(named, default=""))
    if heading.quantity in ("gain", "magnitude") and says_watts(" ".join(written)):
        heading = replace(heading, quantity="power")
    # In decimal, so that 1600 ns is the very number that 1.6e-6 s is.
    scales = {text: Decimal(str(SCALES.get(unit, 1))) for text, unit in units.items()}
    scaled = {
        cell: float(Decimal(str(x)) * scales[unit]) if unit else x * heading.scale
        for cell, (x, unit) in read.items()
    }
    return Column(name, heading, np.array([scaled[cell] for cell in cells]))


def _number(cell: str) -> tuple[complex, str]:
    """The value, and any unit after it. Raises ValueError."""
    if BLANK.fullmatch(cell):
        return np.nan, ""
    if _INFINITY.fullmatch(cell):
        return float(cell.replace("−", "-")), ""
    value = as_complex(cell)
    return split_cell(cell) if value is None else (value, "")
