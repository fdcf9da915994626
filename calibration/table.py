"""Importing a plain table of phases and gains, as a lab would have typed or exported it."""

import math
import re
from pathlib import Path

from pydantic import ValidationError

from calibration.record import Calibration, Element
from hil.errors import InputError
from hil.files.delimited import Row, read_rows
from hil.files.units import DECIBELS, DEGREES, quantity

Columns = dict[str, tuple[int, str]]  # what each holds -> its position and heading

_HEADINGS = {
    "ignored": r"(ci|std|sigma|uncertainty)\b",
    "phase_deg": r"phase|phi\b|φ|angle",
    "gain_db": r"gain|amp|mag|level",
    "delay_samples": r"delay",
    "index": r"elem|ant|chan|ch\b|port|index|idx|tx|no\b|nr\b|#",
}
_ADD_A_HEADER = "give it a header such as element,phase_deg,gain_db"


def import_table(path: Path, *, corrections: bool = False) -> Calibration:
    """A row for each element: phase, and optionally its number, gain and delay.

    The values are measured errors, or with `corrections` the weights that undo them.
    """
    rows, columns = _read(path)
    if "index" in columns:
        rows = _in_order(rows, columns.pop("index")[0])
    values = [{name: _value(row, name, *where) for name, where in columns.items()} for row in rows]
    sign, elements = -1 if corrections else 1, []
    for row, own in zip(rows, values, strict=True):
        error = {name: sign * (value - values[0][name]) for name, value in own.items()}
        error["phase_deg"] = (error["phase_deg"] + 180) % 360 - 180
        tidy = {name: round(value, 9) + 0.0 for name, value in error.items()}  # and no −0.0
        try:
            elements.append(Element.model_validate(tidy))
        except ValidationError:
            raise InputError(f"{row.place}: the gain is over 40 dB from element 0's") from None
    return Calibration(method="imported", elements=tuple(elements))


def _read(path: Path) -> tuple[list[Row], Columns]:
    """The rows of numbers, below any title, and what their columns hold."""
    rows = read_rows(path)
    starts = (
        n for n, row in enumerate(rows) if row.has_numbers and not _is_title(row, rows[n + 1 :])
    )
    if (start := next(starts, None)) is None:
        raise InputError(f"{path}: holds no rows of numbers")
    body = [row for row in rows[start:] if not row.is_comment]
    above = [row for row in rows[:start] if len(row.cells) >= min(2, len(body[0].cells))]
    header = next((row for row in reversed(above) if "phase_deg" in _named_columns(row)), None)
    like_a_header = above and len(above[-1].cells) == len(body[0].cells) > 1
    if header is None and like_a_header and not above[-1].is_comment:
        raise InputError(f"{above[-1].place}: no column is named phase; {_ADD_A_HEADER}")
    columns = _named_columns(header) if header else _unnamed_columns(body)
    width, needed = len((header or body[0]).cells), 1 + max(index for index, _ in columns.values())
    for row in body:
        if not needed <= len(row.cells) <= width:
            cause = f"has {len(row.cells)} values where {width} are expected"
            if len(row.cells) > width:
                cause += "; with decimal commas, part the columns by semicolons"
            raise InputError(f"{row.place}: {cause}")
    return body, columns


def _is_title(row: Row, below: list[Row]) -> bool:
    """A title may hold a date or a frequency, but then a header follows it."""
    return any(not r.has_numbers and not r.is_comment and len(_named_columns(r)) > 1 for r in below)


def _named_columns(row: Row) -> Columns:
    found: Columns = {}
    for index, cell in enumerate(row.cells):
        heading = cell.lower().replace("_", " ")
        names = [
            name for name, words in _HEADINGS.items() if re.search(rf"(?<![a-z])({words})", heading)
        ]
        if not names or names[0] == "ignored" or len(heading.split()) > 3:
            continue
        if names[0] in found and names[0] != "index" and not row.is_comment:
            raise InputError(f"{row.place}: the column {cell!r} repeats an earlier one; keep one")
        found.setdefault(names[0], (index, heading))
    return found


def _unnamed_columns(rows: list[Row]) -> Columns:
    """With no header: [number,] phase [, gain [, delay]]."""
    width, place = len(rows[0].cells), rows[0].place
    firsts = {re.sub(r"^[A-Za-z_ ]+", "", row.cells[0]) for row in rows}
    counts = [set(map(str, range(first, first + len(rows)))) for first in (0, 1)]
    names = ["phase_deg", "gain_db", "delay_samples"]
    if width > 1 and firsts in counts:
        names.insert(0, "index")
    if len(rows) < 2 or width > len(names):
        raise InputError(f"{place}: expected a row for each element; {_ADD_A_HEADER}")
    whole = all(re.fullmatch(r"[-+−]?\d+(,\d+)?", row.text) for row in rows)
    if whole and "index" not in names and any("," in row.text for row in rows):
        raise InputError(f"{place}: the comma may be decimal or part two columns; {_ADD_A_HEADER}")
    return {name: (index, "") for index, name in enumerate(names[:width])}


def _in_order(rows: list[Row], column: int) -> list[Row]:
    numbered: dict[int, Row] = {}
    for row in rows:
        digits = re.fullmatch(r"[^\d-]*(\d{1,6})(?:[.,]0*)?", row.cells[column])
        if digits is None or int(digits[1]) in numbered:
            raise InputError(f"{row.place}: {row.cells[column]!r} is not a new element number")
        numbered[int(digits[1])] = row
    first = min(1, *numbered)
    for number in range(first, first + len(rows)):
        if number not in numbered:
            raise InputError(f"{rows[-1].place}: element {number} is missing")
    return [numbered[number] for number in sorted(numbered)]


def _value(row: Row, name: str, column: int, heading: str) -> float:
    text = re.sub(r"^([^.,]*\d),(\d[^.,]*)$", r"\1.\2", row.cells[column])
    try:
        if name == "phase_deg":
            return quantity(text, {**DEGREES, "": DEGREES["rad"] if "rad" in heading else 1})
        if name == "delay_samples":
            if re.search(r"\b[npuµm]?s\b", heading):
                raise ValueError("give delays in samples, not in seconds")
            return quantity(text, {"samples": 1})
        if "db" in (heading + text).lower() or not re.search(r"lin|amp|mag", heading):
            return quantity(text, DECIBELS)
        if "lin" not in heading:
            raise ValueError(f"say in the header whether {heading!r} is in dB or linear")
        if (linear := quantity(text, {})) <= 0:
            raise ValueError("a linear gain must be above zero")
        return 20 * math.log10(linear)
    except ValueError as error:
        raise InputError(f"{row.place}: {name}: {error}") from None
