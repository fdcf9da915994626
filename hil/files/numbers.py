"""The number in a table's cell, as a spreadsheet, MATLAB, NumPy or a person writes it."""

import cmath
import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from hil.files.arrays import Array
from hil.files.delimited import FAILED_CELL
from hil.files.units import split_quantity

_NUMBER = re.compile(r"[-+−–]?([.,]?\d[\d.,]*(e[-+]?\d+)?|nan|inf)\s*[^\W\d]*[°º]?", re.IGNORECASE)
_USUAL = re.compile(r"(-?[0-9]{1,20}(?:\.[0-9]*)?) ?([a-zA-Z°µ]{2,}|[s°]|)")
BLANK = re.compile(r"|[-+]?nan|n/?a|null|none|[-–—]", re.IGNORECASE)


def is_number(cell: str) -> bool:
    """With or without a unit. A failed formula stands where a number was meant to."""
    return bool(_NUMBER.fullmatch(cell) or FAILED_CELL.match(cell)) or as_complex(cell) is not None


def as_complex(cell: str) -> complex | None:
    """`1+2i`, `(1+2j)` or `1 + j2`; None for anything else, a real number included."""
    if _USUAL.fullmatch(cell):
        return None
    text = re.sub("[−–]", "-", re.sub(r"[\s()*']", "", cell.lower())).replace(",", ".")
    text = re.sub(r"([-+])[ij]([\d.].*)", r"\1\2j", text.replace("+-", "-"))
    if not re.search(r"[-+\d.][ij]$", text):
        return None
    try:
        value = complex(text[:-1] + "j")
    except ValueError:
        return None
    return value if cmath.isfinite(value) else None


def plain_column(cells: Sequence[str]) -> Array | None:
    """A long column all at once, as the cells would be one by one; NaN for an empty cell.

    None if any has a unit, a rare spelling or a fault.
    """
    text = "\n".join(cells).replace(",", ".").replace("−", "-")
    with suppress(ValueError):
        return np.array([float(cell or "nan") for cell in text.split("\n")])
    text = re.sub(r"(?<=\d)i\b", "j", text.replace("+-", "-"))
    if text.count("(") in (0, text.count("j)")):
        with suppress(ValueError):
            return np.array([complex(cell or "nan") for cell in text.split("\n")])
    return None


def split_cell(cell: str) -> tuple[float, str]:
    """The real number and any unit after it. A comma is a decimal one. Raises ValueError."""
    if usual := _USUAL.fullmatch(cell):  # the same, in a tenth of the time
        return float(usual[1]), usual[2]
    if re.fullmatch(r"\(.*\)", cell):
        raise ValueError(f"{cell[:40]} is in brackets; if it is negative, write a minus sign")
    text = re.sub(r"^'|(?<=\d) (?=\d{3}\b)", "", cell)
    number, unit = split_quantity(re.sub(r"^([^.,]*\d),(\d[^.,]*)$", r"\1.\2", text) or None)
    if not math.isfinite(float(number)):
        raise ValueError(f"{cell} is too large")
    return float(number), unit
