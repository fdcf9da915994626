"""Finding the table among a file's rows: its numbers, the headings above them, and any remarks."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from calibration.importing.headings import role_of
from hil.errors import InputError
from hil.files.delimited import Row
from hil.files.headings import is_unit
from hil.files.numbers import is_number

SETTLE = "say what the columns hold with --columns, such as --columns element,phase_deg,gain_db"


@dataclass(frozen=True)
class Layout:
    rows: list[Row]  # one for each element
    headings: list[str] | None  # with any row of units joined on
    place: str  # of the headings, or else of the first row
    remarks: str  # titles and comments
    turned: bool = False  # the file has a column for each element

    @property
    def width(self) -> int:
        return max(len(row.cells) for row in self.rows)

    def column(self, index: int) -> list[str]:
        return [row.cells[index] if index < len(row.cells) else "" for row in self.rows]


def find_layout(path: Path, rows: list[Row], columns: int | None) -> Layout:
    """`columns` is how many the user says that there are."""
    rows = _without_default_header(rows)
    starts = (n for n, row in enumerate(rows) if _is_data(row) and not _is_title(rows, n))
    if (start := next(starts, None)) is None:
        raise InputError(f"{path}: holds no rows of numbers")
    body, above = [row for row in rows[start:] if not row.is_comment], rows[:start]
    remarks = " ; ".join(row.text for row in rows if row not in body)
    if columns == 1 and len(body) > 1 and all(re.fullmatch(r"[^,;]*,?\d*", r.text) for r in body):
        body = [replace(row, cells=[row.text]) for row in body]  # any comma is a decimal one
    if turned := _turned(body, above, remarks, columns):
        return turned
    header, headings = _headings(above, len(body[0].cells))
    width = len(headings or body[0].cells)
    for row in body:
        if len(row.cells) > width or (headings is None and len(row.cells) < width):
            cause = f"has {len(row.cells)} values where {width} are expected"
            if len(row.cells) > width:
                cause += "; with decimal commas, part the columns by semicolons"
            raise InputError(f"{row.place}: {cause}")
    remarks = " ; ".join(row.text for row in rows if row not in body and row is not header)
    layout = Layout(body, headings, (header or body[0]).place, remarks)
    if headings is None and columns is None and above and _is_unmatched_header(above[-1]):
        raise InputError(f"{above[-1].place}: these headings do not match the columns; {SETTLE}")
    return layout


def _is_data(row: Row) -> bool:
    return not row.is_comment and any(map(is_number, row.cells))


def _is_title(rows: list[Row], index: int) -> bool:
    """A title may hold a date or a frequency, but it has words too, and the header follows it."""
    words = any(cell and not is_number(cell) for cell in rows[index].cells)
    headers = [n for n, row in enumerate(rows[:-1]) if not _is_data(row) and _names_values(row)]
    headers = [n for n in headers if not rows[n].is_comment]
    below_a_header = any(
        n < index and len(rows[n].cells) == len(rows[index].cells) for n in headers
    )
    return words and any(n > index for n in headers) and not below_a_header


def _names_values(row: Row) -> bool:
    return any(role_of(cell) in ("phase", "real", "complex") for cell in row.cells)


def _is_unmatched_header(row: Row) -> bool:
    roles = {role_of(cell) for cell in row.cells} - {None, "skip", "element"}
    return not row.is_comment and len(roles) > 1


def _without_default_header(rows: list[Row]) -> list[Row]:
    """pandas heads columns that have no names with their numbers, after an empty cell."""
    counting = ["", *map(str, range(len(rows[0].cells) - 1))] if rows else []
    if len(rows) == 2 and rows[0].cells == counting:  # a single row, after its own number
        return [replace(rows[1], cells=rows[1].cells[1:])]
    return rows[1:] if len(rows) > 2 and rows[0].cells == counting else rows


def _headings(above: list[Row], width: int) -> tuple[Row | None, list[str] | None]:
    units: list[str] = []
    for row in reversed(above):
        if len(row.cells) > 1 and all(map(is_unit, row.cells)) and not units:
            units = row.cells
            continue
        for cells in _splittings(row, width):
            roles = [role_of(cell) for cell in cells]
            if row.is_comment or width == 1:
                fits = len(cells) == width and all(roles) and bool({*roles} - {"skip", "element"})
            else:  # the last columns may be empty, and the numbers may come after a title
                nearest = all(
                    r.is_comment or r.cells == units for r in above[above.index(row) + 1 :]
                )
                fits = (len(cells) == width and (nearest or _names_values(row))) or (
                    cells == row.cells and len(cells) > width and _is_delimited(row) and all(roles)
                )
            if fits:
                padded = units + [""] * len(cells)
                return row, [f"{a} {b}".strip() for a, b in zip(cells, padded, strict=False)]
    return (above[-1], units) if len(units) == width else (None, None)


def _is_delimited(row: Row) -> bool:
    return bool(re.search(r"[,;\t|]", row.text))


def _splittings(row: Row, width: int) -> list[list[str]]:
    """A header need not be parted in the way that the numbers are."""
    text = re.sub(r"^[#%/! ]*(\w+:)?\s*", "", row.text)
    if width == 1:
        return [[text], row.cells]
    return [row.cells, re.split(r"\s*[,;\t]\s*", text), re.split(r"\s{2,}", text), text.split()]


def _turned(body: list[Row], above: list[Row], remarks: str, columns: int | None) -> Layout | None:
    """The table with rows and columns exchanged, if it has a column for each element."""
    place, last = body[0].place, [row for row in above[-1:] if not row.is_comment]
    labels = [row.cells[0] for row in body]
    labelled = not any(map(is_number, labels)) and any(
        role_of(label) not in (None, "element", "skip") for label in labels
    )
    lines = [row.cells[labelled:] for row in body]
    count, headings = len(lines[0]), labels if labelled else None
    names = last[0].cells[-count:] if last else []
    numbers = [re.findall(r"\d+", name) for name in names]
    numbered = len(names) == count and all(len(found) == 1 for found in numbers)
    if not labelled:
        one_row = len(body) == 1 and (numbered or not last or len(last[0].cells) != count)
        if not (one_row or columns == len(body) != count):
            return None
    if count < 2:
        return None
    for row, line in zip(body, lines, strict=True):
        if len(line) != count:
            raise InputError(f"{row.place}: has {len(line)} values where {count} are expected")
    if numbered and columns is None:
        kinds = {re.sub(r"\d+", "", name) for name in names}
        if len(kinds) > 1:
            raise InputError(f"{last[0].place}: expected a row for each element, below one header")
        own = kinds.pop() if role_of(names[0]) not in (None, "element") else ""
        headings = ["element", *(headings or [own])]
        lines.insert(0, [found[0] for found in numbers])
    rows = [
        Row(f"{place}: value {n}", "; ".join(cells), list(cells), is_comment=False)
        for n, cells in enumerate(zip(*lines, strict=True), 1)
    ]
    return Layout(rows, headings, place, remarks, turned=True)
