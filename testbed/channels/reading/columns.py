"""Named columns of numbers, out of a text file or an array file, and what was made of each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hil.errors import InputError
from hil.files.arrays import Array
from hil.numeric import Flags, Integers, Real
from testbed.channels.reading import doubts
from testbed.channels.reading.context import Context
from testbed.channels.reading.foreign import HAND_OVER
from testbed.channels.reading.headings import Heading

EXPECTED = "a gain, a delay, and an angle of departure or a gain for each antenna"
DIRECTIONS = "angle", "azimuth"


@dataclass(frozen=True, eq=False)
class Column:
    name: str  # as written
    heading: Heading  # with any unit that its cells or a remark give
    values: Array  # in seconds, hertz or degrees; NaN where a cell is empty

    def called(self, quantity: str) -> str:
        """The start of its key under `channel.columns`, were it this quantity."""
        return quantity + ("" if self.heading.antenna is None else f"_{self.heading.antenna}")


class Columns:
    """Hands out a file's values, refuses the bad ones by their place, and keeps an account."""

    def __init__(
        self, columns: Sequence[Column], place_of: Callable[[int], str], context: Context
    ) -> None:
        """`place_of` gives the place in the file of a row's index."""
        self.all, self.context, self._place_of = columns, context, place_of
        self.rows: Integers = np.arange(len(columns[0].values))  # those whose values are wanted
        self.unknown = [c.name for c in columns if c.heading.quantity == "unknown" and c.name]
        self._known = {(c.heading.quantity, c.heading.antenna): c for c in columns}
        self._meanings: dict[Column, str] = {}

    def find(self, *quantities: str, antenna: int | None = None) -> Column | None:
        return next(filter(None, (self._known.get((key, antenna)) for key in quantities)), None)

    def needed(self, quantities: Sequence[str], *meanings: str) -> Column:
        """`meanings` are the keys of `channel.columns` to advise, if there is none."""
        if column := self.find(*quantities):
            return column
        what = meanings[0].partition("_")[0]
        if not self.unknown:
            raise ValueError(f"has no {what}; a path needs {EXPECTED}. {HAND_OVER}")
        likely = max(self.unknown, key=lambda name: what[:3] in name.lower())
        raise ValueError(
            f"has no {what} that is understood, and does not know "
            f"{', '.join(map(repr, self.unknown[:8]))}; if {likely!r} is the {what}, "
            + self.context.advice(likely, *meanings)
        )

    def doubt(self, column: Column, doubt: str, *meanings: str) -> ValueError:
        advice = self.context.advice(column.name, *meanings)
        return ValueError(f"{column.name}: {doubt}; {advice}")

    def refuse(self, column: Column, bad: Flags, cause: str) -> None:
        if bad.any():
            value = column.values[row := self.rows[bad.argmax()]]
            shown = f"{value if abs(value.imag) > 0 else value.real:g}"
            problem = "has no value" if np.isnan(value.real) else f"{shown} {cause}"
            raise InputError(f"{self._place_of(int(row))}: {column.name}: {problem}")

    def values(self, column: Column) -> Array:
        values = column.values[self.rows]
        self.refuse(column, ~np.isfinite(values), "is not a finite number")
        return values

    def real(self, column: Column) -> Real:
        values = self.values(column)
        self.refuse(column, values.imag != 0, "cannot be complex")
        return values.real

    def degrees(self, column: Column, meaning: str) -> Real:
        values = self.real(column)
        if (unit := column.heading.unit or doubts.angle_unit(values)) is None:
            name = column.called(column.heading.quantity)
            raise self.doubt(
                column, "may be in degrees or in radians", f"{name}_deg", f"{name}_rad"
            )
        self.means(column, meaning, unit)
        return values

    def means(self, column: Column, meaning: str, unit: str = "") -> None:
        guessed = ", as its values show" if unit and not column.heading.unit else ""
        form = "" if not unit else ", linear" if unit == "linear" else f" in {unit}"
        self._meanings[column] = meaning + form + guessed

    def also(self, column: Column, words: str) -> None:
        self._meanings[column] += words

    def account(self) -> list[str]:
        """A line for each meaning, with the columns that have it."""
        names: dict[str, list[Column]] = {}
        for column in self.all:
            if column.name.strip():
                names.setdefault(self._meanings.get(column, "not used"), []).append(column)
        return [f"{_listed(own)}: {meaning}" for meaning, own in names.items()]

    def left_out(self) -> str:
        """The columns that were not used, and are not known to be spare."""
        unused = [c for c in self.all if c not in self._meanings and c.name.strip()]
        return _listed([column for column in unused if column.heading.quantity != "skip"])


def _listed(columns: list[Column]) -> str:
    shown = list(dict.fromkeys(repr(column.name[:40]) for column in columns))
    return ", ".join(shown if len(shown) <= 8 else [*shown[:7], f"and {len(shown) - 7} more"])
