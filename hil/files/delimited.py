"""Rows of cells from a text table, whatever parts its columns."""

import csv
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from hil.errors import InputError
from hil.files.text import MAX_BYTES, read_text

_NUMBER = re.compile(r"[-+−–]?([.,]?\d|(nan|inf)$)", re.IGNORECASE)
# Spaces, unless a unit follows: that stays with the number or heading before it.
_SPACES = re.compile(r"\s+(?![\s(\[]|(?:deg|degrees|rad|dB|°)(?!\w))")
_BROKEN_CELL = re.compile(r'(?<![^,;\t\n])"(?:[^"\n]|""){0,999}\n(?:[^"]|""){0,999}"(?![^,;\t\n])')
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | dict.fromkeys(
    (0xA0, 0x2009, 0x202F, 0x3000), ord(" ")
)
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
    lines = {number: line.strip(" ") for number, line in _lines(text) if line.strip(_RULE)}
    data = (line for line in reversed(lines.values()) if re.search(r"\d", line) and line[0] != "#")
    delimiter = _delimiter(next(data, ""), lines.values())
    return [_row(f"{path}:{number}", line, delimiter) for number, line in lines.items()]


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """With their numbers. A quoted cell may run over several, unless they look like rows."""

    def joined(cell: re.Match[str]) -> str:
        has_rows = re.search(r"\n.*\d[,;\t] *[-+−]?\d", cell[0])  # between ditto marks
        return cell[0] if has_rows else cell[0].replace("\n", "\0")

    number = 1
    for line in (_BROKEN_CELL.sub(joined, text) if '"' in text else text).split("\n"):
        yield number, narrow(line.replace("\0", " "))
        number += 1 + line.count("\0")


def narrow(text: str) -> str:
    """With plain forms for the full-width ones of East Asian keyboards, and for special spaces."""
    return text if text.isascii() else text.translate(_NARROW)


def _delimiter(line: str, lines: Collection[str]) -> str | None:
    """None for spaces. Between spaces, a comma inside a number is a decimal comma.

    A mark in quotes, or in no other line, may be only part of a remark.
    """
    bare = re.sub(r'"[^"]*"', '"', line)
    spaced = re.search(r"[\d°B] +[-+−]?\d", bare) and not re.search(r", | ,", bare)
    marks = ";\t|" if spaced else ";\t|,"
    found = [mark for mark in marks if mark in bare] or [mark for mark in marks if mark in line]
    shared = (mark for mark in found if any(mark in other and other is not line for other in lines))
    return next(shared, found[0] if found else None)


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
