"""Rows of text cells, from a text table, a workbook, or NumPy's or MATLAB's arrays."""

import re
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path

from hil.errors import InputError
from hil.files import arrays
from hil.files.delimited import FAILED_CELL, Row, narrow, read_rows
from hil.files.spelling import suggest

MAX_BYTES = 16 << 20
_MAX_CELLS = 1 << 20
# A complex number in brackets that fills its cell is tidy already.
_UNTIDY = re.compile(r"[\[\]%#!]|^//|\s[-+−]\s|;$|[^,;\t]\(|\((?![^)]*j\)([,;\t]|$))")


def read_cells(
    path: Path, sheet: str | None = None, option: str = "--sheet"
) -> tuple[list[Row], list[str]]:
    """The rows, and a line about whatever else the file holds.

    `sheet` may name a variable, and `option` is how the user gives it.
    """
    suffix = path.suffix.lower()
    if suffix in (".xls", ".ods", ".numbers"):
        raise InputError(f"{path}: {suffix} files are not read; save it as .xlsx or CSV")
    if suffix in (".xlsx", ".xlsm"):
        return _workbook(path, sheet, option)
    if suffix in arrays.SUFFIXES:
        return _arrays(path, sheet, option)
    if sheet is not None:
        raise InputError(f"{path}: is a text file, so it has no sheet {sheet!r}")
    rows = read_rows(path, MAX_BYTES)
    return [_tidied(row) if _UNTIDY.search(row.text) else row for row in rows], []


def _tidied(row: Row) -> Row:
    """Without what MATLAB and Python print around numbers."""
    if row.text.startswith(("%", "//", "!")):
        cells = [row.cells[0].lstrip("%/! "), *row.cells[1:]]
        return replace(row, cells=cells if cells[0] else cells[1:] or [""], is_comment=True)
    is_plain = row.is_comment or FAILED_CELL.search(row.text)
    if is_plain or not re.match(r"[\[( ]*[-+−]?[\d.]", row.text):
        return row
    # A remark follows a number. After a word, as in "Ray #1", the mark is part of the cell.
    text = re.sub(r"(?:\0|(?<![^\W\d])\s+|(?<=deg|rad| dB)\s+)[#%].*", "", "\0".join(row.cells))
    text = re.sub(r"(?<=[\d)])\s+(?=\([^)]*j\))", "\0", text)  # NumPy's row of complex numbers
    text = re.sub(r"\0([-+−])\0(?=[^\0]*[ij])", r"\1", text)  # `1 + 2i`, parted at its spaces
    return replace(row, cells=text.strip("[]; \0").split("\0"))


def _chosen(
    path: Path, kind: str, names: list[str], wanted: str | None, option: str
) -> tuple[str, list[str]]:
    if not names:
        raise InputError(f"{path}: holds no rows of numbers")
    if wanted is None and len(names) > 1:
        raise InputError(f"{path}: has the {kind}s {', '.join(names)}; choose one with {option}")
    if wanted is not None and wanted not in names:
        raise InputError(f"{path}: has no {kind} {wanted!r} with numbers; {suggest(wanted, names)}")
    name = names[0] if wanted is None else wanted
    return name, [f"{kind} {other!r}: not used" for other in names if other != name]


def _row(place: str, values: list[object]) -> Row:
    cells = ["" if value is None else " ".join(narrow(str(value)).split()) for value in values]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    is_comment = bool(re.match(r"# ?\w", cells[0])) and not FAILED_CELL.match(cells[0])
    return Row(place, "; ".join(cells), cells, is_comment)


def _workbook(path: Path, wanted: str | None, option: str) -> tuple[list[Row], list[str]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"it holds over {MAX_BYTES >> 20} MiB")
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about its styles
            book = openpyxl.load_workbook(file, data_only=True)
    except Exception as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read as a workbook: {cause}") from None
    sheets = {}
    for sheet in book.worksheets:
        if sheet.max_row * sheet.max_column > _MAX_CELLS:
            raise InputError(f"{path}: {sheet.title} has over {_MAX_CELLS:,} cells")
        lines = enumerate(sheet.iter_rows(values_only=True), 1)
        filled = {n: line for n, line in lines if any(value is not None for value in line)}
        used = [n for n, own in enumerate(zip(*filled.values(), strict=True)) if set(own) != {None}]
        sheets[sheet.title] = [
            _row(f"{path}:{sheet.title}:{number}", [line[n] for n in used])
            for number, line in filled.items()
        ]
    numeric = [name for name, rows in sheets.items() if any(row.has_numbers for row in rows)]
    name, others = _chosen(path, "sheet", numeric, wanted, option)
    others += [f"sheet {name!r}: has no numbers" for name in sheets if name not in numeric]
    return sheets[name], others


def _arrays(path: Path, wanted: str | None, option: str) -> tuple[list[Row], list[str]]:
    """Vectors of one length are the columns of a table, headed by their names."""
    found = {name: a.squeeze() for name, a in arrays.read_arrays(path, MAX_BYTES).items()}
    tables = {name: a for name, a in found.items() if a.size > 1 and a.dtype.kind in "iufc"}
    others = [f"variable {name!r}: not used" for name in found if name not in tables]
    shapes = {array.shape for array in tables.values()}
    if wanted is None and len(tables) > 1 and len(shapes) == 1 and len(min(shapes)) == 1:
        lines = [list(line) for line in zip(*(a.tolist() for a in tables.values()), strict=True)]
        head = _row(str(path), [name.rpartition(".")[2] for name in tables])
    else:
        name, unused = _chosen(path, "variable", list(tables), wanted, option)
        array, others = tables[name], others + unused
        if array.ndim > 2 or array.size > _MAX_CELLS:
            raise InputError(
                f"{path}: an array of shape {array.shape} is no table; expected a vector, or a "
                "row for each element"
            )
        lines = array.reshape(len(array), -1).tolist()
        head = replace(_row(str(path), [name.rpartition(".")[2]]), is_comment=True)
    return [head, *(_row(f"{path}: row {n}", line) for n, line in enumerate(lines, 1))], others
