"""Rows of cells from a text table, whatever parts its columns."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from hil.errors import InputError
from hil.files.text import MAX_BYTES, read_text

_NUMBER = re.compile(r"[-+−–]?([.,]?\d|(nan|inf)$)", re.IGNORECASE)
# Spaces, unless a unit follows: that stays with the number or heading before it.
_SPACES = re.compile(r"\s+(?![\s(\[]|(?:deg|degrees|rad|dB|°)(?!\w))")
_MAX_LINES = 1 << 21
_RULE = ' \t,;|"-=:+#`'  # a line of only these holds nothing
# What a spreadsheet shows where a formula has failed: a bad value, and no comment.
FAILED_CELL = re.compile(r"#(N/A|NV\b|DIV/0!|NAME\?|[A-Z]+!)")


@dataclass(frozen=True, slots=True)
class Row:
    place: str  # file:line
    text: str
    cells: list[str]
    is_comment: bool

    @property
    def has_numbers(self) -> bool:
        return not self.is_comment and any(_NUMBER.match(cell) for cell in self.cells)


def read_rows(path: Path, max_bytes: int = MAX_BYTES) -> list[Row]:
    text = read_text(path, max_bytes)
    if text.count("\n") > _MAX_LINES:
        raise InputError(f"{path}: has more than the limit of {_MAX_LINES:,} lines")
    numbered = enumerate(text.split("\n"), 1)
    lines = {number: line.strip(" ") for number, line in numbered if line.strip(_RULE)}
    data = (line for line in reversed(lines.values()) if re.search(r"\d", line) and line[0] != "#")
    delimiter = _delimiter(next(data, ""))
    return [_row(f"{path}:{number}", line, delimiter) for number, line in lines.items()]


def _delimiter(line: str) -> str | None:
    """None for spaces. Between spaces, a comma inside a number is a decimal comma."""
    spaced = re.search(r"[\d°B] +[-+−]?\d", line) and not re.search(r", | ,", line)
    marks = ";\t|" if spaced else ";\t|,"
    return next((mark for mark in marks if mark in line), None)


def _row(place: str, line: str, delimiter: str | None) -> Row:
    is_comment = line.startswith("#") and not FAILED_CELL.match(line)
    bare = (re.sub(r"^#+ +|^#(?=\w)", "", line) if is_comment else line).strip("|")
    if delimiter is None:
        cells = _SPACES.split(bare.strip())
    elif '"' not in bare:
        cells = bare.split(delimiter)
    else:
        try:
            cells = next(csv.reader([bare], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{place}: {error}") from None
    cells = list(map(str.strip, cells))
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return Row(place, line, cells, is_comment)
