"""Importing a plain table of phases and gains, as a lab would have typed or exported it."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from calibration.importing.columns import UNITS, Column, element_number, understand
from calibration.importing.headings import says_corrections
from calibration.importing.layout import Layout, find_layout
from calibration.record import Calibration, Element
from hil.errors import InputError
from hil.files.cells import read_cells
from hil.files.delimited import Row
from hil.files.headings import SCALES, says_watts, unit_in_cell
from hil.files.numbers import as_complex, split_cell
from hil.files.units import SECONDS

Columns = dict[str, tuple[int, str]]  # released, and no longer used here

_KEYS = {"phase": "phase_deg", "delay": "delay_samples"}
_MEANINGS = {
    "element": "the element's number",
    "real": "the real part",
    "imag": "the imaginary part",
    "complex": "a complex gain",
    "skip": "not used",
}


@dataclass(frozen=True)
class Imported:
    calibration: Calibration
    account: list[str]  # how each part of the file was understood, a line each


def import_table(path: Path, *, corrections: bool = False) -> Calibration:
    """A row for each element: phase, and optionally its number, gain and delay.

    The values are measured errors, or with `corrections` the weights that undo them.
    """
    return read_table(path, corrections=corrections).calibration


def read_table(
    path: Path,
    *,
    corrections: bool | None = None,
    columns: Sequence[str] | None = None,
    sheet: str | None = None,
    sample_rate_hz: float | None = None,
) -> Imported:
    """`import_table`, with what settles an ambiguous file and an account of how it was read.

    `columns` are headings to use instead of the file's, and `sheet` is a worksheet or a variable.
    Delays in seconds need the transmitter's `sample_rate_hz`. With `corrections` left open, the
    values are errors, unless the file calls them corrections; that is refused.
    """
    cells, unused = read_cells(path, sheet)
    layout = find_layout(path, cells, None if columns is None else len(columns))
    found = understand(layout, columns)
    if corrections is None and says_corrections(
        " ".join([*(layout.headings or []), layout.remarks])
    ):
        raise InputError(
            f"{layout.place}: the file speaks of corrections; add --corrections if it holds the "
            "weights to apply, or --errors if it holds what was measured"
        )
    rows = _in_order(layout, found)
    values = [_values(row, found, sample_rate_hz) for row in rows]
    sign, elements = -1 if corrections else 1, []
    for row, own in zip(rows, values, strict=True):
        error = {name: sign * (value - values[0][name]) for name, value in own.items()}
        error["phase_deg"] = (error["phase_deg"] + 180) % 360 - 180
        tidy = {name: round(value, 9) + 0.0 for name, value in error.items()}  # and no −0.0
        try:
            elements.append(Element.model_validate(tidy))
        except ValidationError:
            raise InputError(f"{row.place}: the gain is over 40 dB from element 0's") from None
    in_seconds = any(column.unit in SECONDS for column in found)
    calibration = Calibration(
        method="imported",
        sample_rate_hz=sample_rate_hz if in_seconds else None,
        elements=tuple(elements),
    )
    sense = (
        "weights to apply" if corrections else "measured errors; --corrections would negate them"
    )
    account = [*(_account(layout, column) for column in found), *unused, f"the values are {sense}"]
    return Imported(calibration, account)


def _account(layout: Layout, column: Column) -> str:
    name = f"{'row' if layout.turned else 'column'} {column.index + 1}"
    heading = layout.headings[column.index] if layout.headings else ""
    meaning = _MEANINGS.get(column.role) or f"{column.role} ({column.unit})"
    meaning += ", negated" if column.is_negated else ""
    named = f"{name} {heading!r}" if heading else name
    return f"{named}: {meaning}, {column.reason}" if column.reason else f"{named}: {meaning}"


def _in_order(layout: Layout, columns: list[Column]) -> list[Row]:
    index = next((column.index for column in columns if column.role == "element"), None)
    if index is None:
        return layout.rows
    numbered: dict[int, Row] = {}
    for row, cell in zip(layout.rows, layout.column(index), strict=True):
        number = element_number(cell)
        if number is None or number in numbered:
            raise InputError(f"{row.place}: {cell!r} is not a new element number")
        numbered[number] = row
    first = min(1, *numbered)
    for number in range(first, first + len(numbered)):
        if number not in numbered:
            raise InputError(f"{layout.rows[-1].place}: element {number} is missing")
    return [numbered[number] for number in sorted(numbered)]


def _values(row: Row, columns: list[Column], sample_rate_hz: float | None) -> dict[str, float]:
    """By the names of `Element`'s fields."""
    values, parts = {}, []
    for column in columns:
        cell = row.cells[column.index] if column.index < len(row.cells) else ""
        name = _KEYS.get(column.role, "gain_db") if column.unit else column.role
        try:
            if column.unit:
                value = _converted(cell, column, sample_rate_hz)
                values[name] = -value if column.is_negated else value
            elif column.role in ("real", "imag", "complex"):
                parts.append(_complex(cell) * (1j if column.role == "imag" else 1))
        except ValueError as error:
            raise InputError(f"{row.place}: {name}: {error}") from None
    if parts:
        if not (gain := sum(parts)):
            raise InputError(f"{row.place}: the gain is zero, which no calibration can undo")
        logarithm = cmath.log(gain)
        values["phase_deg"] = math.degrees(logarithm.imag)
        values["gain_db"] = 20 * logarithm.real / math.log(10)
    return values


def _complex(cell: str) -> complex:
    if (value := as_complex(cell)) is not None:
        return value
    number, unit = split_cell(cell)
    if unit:
        raise ValueError(f"{cell!r} is not a number such as 0.7-0.6j")
    return number


def _converted(cell: str, column: Column, sample_rate_hz: float | None) -> float:
    """In degrees, dB or samples. A unit in the cell overrules the column's."""
    number, written = split_cell(cell)
    unit = unit_in_cell(written, UNITS[column.role]) if written else str(column.unit)
    if column.role == "phase":
        return number * SCALES[unit]
    if column.role == "delay":
        if unit == "samples":
            return number
        if sample_rate_hz is None:
            raise ValueError("give delays in samples, since the sample rate is not known")
        return number * SCALES[unit] * sample_rate_hz
    if unit == "linear":
        if number <= 0:
            raise ValueError("a linear gain must be above zero")
        is_power = column.role == "power" or says_watts(written or column.heading)
        return (10 if is_power else 20) * math.log10(number)
    return number
