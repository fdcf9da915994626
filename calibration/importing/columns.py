"""Deciding what each column of a table holds. What the file leaves open is refused, not guessed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from calibration.importing.headings import Role, is_frequency, role_of, says_lag
from calibration.importing.layout import SETTLE, Layout
from hil.errors import InputError
from hil.files.headings import (
    ANGLE_UNITS,
    LEVEL_UNITS,
    MOST_RADIANS,
    TIME_UNITS,
    WORDS,
    may_be_radians,
    says,
    unit_in_heading,
    unit_in_remarks,
    unit_of,
)
from hil.files.numbers import as_complex, is_number, split_cell

UNITS: dict[Role, dict[str, str]] = {
    "phase": ANGLE_UNITS,
    "gain": LEVEL_UNITS,
    "power": LEVEL_UNITS,
    "loss": LEVEL_UNITS,
    "delay": {"samples": r"samples?|smp", **TIME_UNITS},
}

_ORDER: tuple[Role, ...] = "phase", "gain", "delay"  # of columns that have no header
_MOST_DEGREES = 720
_LEAST_SAMPLES = 1e-5
_LIKELY_GAIN_SPREAD_DB = 6


@dataclass(frozen=True)
class Column:
    index: int
    heading: str
    role: Role
    unit: str | None = None
    reason: str = ""  # for what the heading does not say

    @property
    def is_negated(self) -> bool:
        """A loss is a negative gain, and a lag a negative phase."""
        return self.role == "loss" or (self.role == "phase" and says_lag(self.heading))


def understand(layout: Layout, stated: Sequence[str] | None) -> list[Column]:
    """`stated` is the user's own heading for each column, which overrules the file's."""
    if stated is not None:
        columns = _stated(layout, stated)
    elif layout.headings is not None:
        columns = [_headed(layout, n, heading) for n, heading in enumerate(layout.headings)]
    else:
        columns = _unheaded(layout)
    columns = _one_numbering(layout, columns)
    _check_roles(layout, columns)
    return [_with_unit(layout, column) for column in columns]


def element_number(cell: str) -> int | None:
    """Of `3`, `3.0e+00` or `TX3`."""
    numbers = _numbers([re.sub(r"^[^\d.+-]*(?:(?<=[^\W\d])-)?", "", cell)])
    return int(numbers[0]) if numbers and numbers[0].is_integer() and numbers[0] >= 0 else None


def _numbers(cells: list[str]) -> list[float]:
    """Those that can be read. The others get their message when the values are taken."""
    numbers = []
    for cell in cells:
        try:
            numbers.append(split_cell(cell)[0])
        except ValueError:
            continue
    return numbers


def _counts(cells: list[str]) -> bool:
    """Whether these are the numbers from 0 or from 1, in any order."""
    numbers = set(map(element_number, cells))
    has_units = any(unit_of(re.sub(r"\d", " ", cell), ANGLE_UNITS | LEVEL_UNITS) for cell in cells)
    return not has_units and any(numbers == set(range(n, n + len(cells))) for n in (0, 1))


def _stated(layout: Layout, stated: Sequence[str]) -> list[Column]:
    if len(stated) != layout.width:
        raise InputError(
            f"{layout.place}: has {layout.width} columns, and --columns names {len(stated)}"
        )
    columns = []
    for index, heading in enumerate(stated):
        if (role := role_of(heading)) is None:
            raise InputError(
                f"--columns: {heading!r} is not one of element, phase_deg, phase_rad, gain_db, "
                "gain_linear, delay_samples, delay_ns, real, imag, complex and skip"
            )
        columns.append(Column(index, heading, role, reason="by --columns"))
    return columns


def _headed(layout: Layout, index: int, heading: str) -> Column:
    cells, role = layout.column(index), role_of(heading)
    if any(as_complex(cell) is not None for cell in cells) and role != "skip":
        return Column(index, heading, "complex")
    if is_frequency(heading) and len(set(_numbers(cells))) > 1:
        raise InputError(f"{layout.place}: the rows are for several frequencies; keep one's")
    if role == "element" and not any(re.search(r"\d", cell) for cell in cells):
        return Column(
            index, heading, "skip", reason="since it holds names; the rows keep their order"
        )
    if role is not None:
        return Column(index, heading, role)
    if (not heading or heading.startswith("Unnamed")) and index == 0 and _counts(cells):
        return Column(index, heading, "element", reason="since it counts the rows")
    if not any(map(is_number, cells)):
        return Column(index, heading, "skip", reason="since it holds no numbers")
    if layout.turned and not heading:
        return Column(index, heading, "phase", reason="as the only values")
    named = any(role_of(other) in ("phase", "real", "complex") for other in layout.headings or [])
    cause = f"column {index + 1}, {heading!r}, is not understood"
    raise InputError(f"{layout.place}: {cause if named else 'no column is named phase'}; {SETTLE}")


def _unheaded(layout: Layout) -> list[Column]:
    """The order is [element,] phase [, gain [, delay]], if the values leave no doubt of it."""
    columns, values = [], []
    for index in range(layout.width):
        cells = layout.column(index)
        units = " ".join(re.sub(r"[\d.,]+(e[-+]?\d+)?", " ", cell) for cell in cells)
        if index == 0 and layout.width > 1 and _counts(cells):
            columns.append(Column(index, "", "element", reason="since it counts the rows"))
        elif not any(map(is_number, cells)):
            columns.append(Column(index, "", "skip", reason="since it holds no numbers"))
        elif any(as_complex(cell) is not None for cell in cells):
            columns.append(Column(index, "", "complex"))
        elif (role := role_of(units)) in ("phase", "gain"):
            columns.append(Column(index, "", role, reason="by its unit"))
        else:
            values.append(index)
    taken = {column.role for column in columns}
    order: list[Role] = [role for role in _ORDER if role not in taken]
    whole = all(re.fullmatch(r"[-+−]?\d+(,\d+)?", row.text) for row in layout.rows)
    if whole and "element" not in taken and any("," in row.text for row in layout.rows):
        raise InputError(f"{layout.place}: the comma may be decimal or part two columns; {SETTLE}")
    if len(values) > len(order) or (values and "complex" in taken) or not _in_order(layout, values):
        raise InputError(
            f"{layout.place}: with no header, the columns could be phase and gain in either order, "
            f"or real and imaginary parts; {SETTLE}"
        )
    pairs = zip(values, order, strict=False)
    columns += [Column(index, "", role, reason="by its place") for index, role in pairs]
    return sorted(columns, key=lambda column: column.index)


def _in_order(layout: Layout, values: list[int]) -> bool:
    """Whether the first of these columns can only be degrees, and the second only gains."""
    if len(values) < 2:
        return True
    first, second = (_numbers(layout.column(index)) or [0] for index in values[:2])
    are_degrees = max(first) - min(first) > MOST_RADIANS and max(map(abs, first)) <= _MOST_DEGREES
    return are_degrees and max(second) - min(second) <= _LIKELY_GAIN_SPREAD_DB


def _one_numbering(layout: Layout, columns: list[Column]) -> list[Column]:
    """Of several columns that number things, a named one that counts the elements."""
    numbering = [column for column in columns if column.role == "element"]
    best = max(
        numbering,
        key=lambda column: (_counts(layout.column(column.index)), not column.reason),
        default=None,
    )
    return [
        replace(column, role="skip", reason="since another numbers the elements")
        if column in numbering and column != best
        else column
        for column in columns
    ]


def _check_roles(layout: Layout, columns: list[Column]) -> None:
    gives = {"power": ["gain"], "loss": ["gain"], "complex": ["phase", "gain", "real", "imag"]}
    gives |= {"real": ["real", "phase", "gain"], "skip": []}
    given: set[str] = set()
    for column in columns:
        own = gives.get(column.role, [column.role])
        if given.intersection(own):
            name = repr(column.heading) if column.heading else column.index + 1
            raise InputError(
                f"{layout.place}: the column {name} repeats an earlier one; keep one, or name the "
                "other `skip` in --columns"
            )
        given.update(own)
    if ("real" in given) != ("imag" in given):
        raise InputError(f"{layout.place}: real and imaginary parts come in pairs; {SETTLE}")
    if "phase" not in given:
        raise InputError(f"{layout.place}: no column is named phase; {SETTLE}")


def _with_unit(layout: Layout, column: Column) -> Column:
    """From the heading, the cells or a remark, or else where the values allow only one."""
    if (units := UNITS.get(column.role)) is None:
        return column
    cells = layout.column(column.index)
    try:
        if unit := unit_in_heading(column.heading, units):
            return replace(column, unit=unit)
    except ValueError as error:
        raise InputError(f"{layout.place}: {error}") from None
    if unit := unit_of(" ".join(re.sub(r"[\d.,]", " ", cell) for cell in cells), units):
        return replace(column, unit=unit)
    if odd := re.search(r"[(\[]([^)\]]*)[)\]]|%", column.heading):
        raise InputError(
            f"{layout.place}: {column.heading!r}: the unit {odd[0]!r} is not one of "
            f"{', '.join(units)}; convert it, or {SETTLE}"
        )
    if unit := unit_in_remarks(layout.remarks, units):
        return replace(column, unit=unit, reason="as a remark in the file says")
    numbers = _numbers(cells)
    largest = max(map(abs, numbers), default=0)
    if column.role == "delay":
        if 0 < largest < _LEAST_SAMPLES:
            raise InputError(
                f"{layout.place}: the delays have no unit, and are small enough to be seconds; say "
                "which in the header, or with delay_s or delay_samples in --columns"
            )
        return replace(column, unit="samples", reason="for want of a unit")
    if column.role == "phase":
        if largest > _MOST_DEGREES:
            raise InputError(
                f"{layout.place}: the phases have no unit, and {largest:g} is large for degrees; "
                "if they are degrees, say so in the header, or with phase_deg in --columns"
            )
        if may_be_radians(numbers):
            raise InputError(
                f"{layout.place}: the phases have no unit, and are small enough to be radians or "
                "degrees; say which in the header, or with phase_rad or phase_deg in --columns"
            )
        return replace(column, unit="deg", reason="since the values are unlike radians")
    low, high = min(numbers, default=0), max(numbers, default=0)
    if low > 0 and (says(column.heading, WORDS["magnitude"]) or low < high < 3 * low):
        raise InputError(
            f"{layout.place}: say whether {column.heading or 'the gain'!r} is in dB or linear: in "
            "the header, or with gain_db or gain_linear in --columns"
        )
    return replace(column, unit="dB", reason="since the values are unlike linear gains")
