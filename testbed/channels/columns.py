"""From named columns of numbers, out of a text file or an array file, to a table of paths."""

import difflib
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from hil.errors import InputError
from hil.files.headings import may_be_radians, spaced
from hil.numeric import Complex, Flags, Real, turn
from testbed.channels.headings import GAIN_PARTS, Heading, read_heading
from testbed.channels.path_table import PathTable

EXPECTED = "draw, user, gain, delay_s, doppler_hz, and angle_deg or a gain for each antenna"

_LONGEST_DELAY_S = 1e-3  # 300 km: more than this is a mistaken unit
_LOUDEST, _FAINTEST = 1e15, 1e-30
_MISSPELLABLE = "draw", "user", "gain", "delay", "doppler", "angle", "phase"
_GAIN_FORMS = (
    {"gain"}, {"real", "imag"}, {"gain", "phase"}, {"magnitude", "phase"}, {"db", "phase"}, {"db"},
)  # fmt: skip


def sort_names(names: Iterable[str]) -> tuple[dict[Heading, str], list[str]]:
    """The names that mean something, and notes on the others. Raises ValueError."""
    known: dict[Heading, str] = {}
    unused = []
    for name in names:
        if heading := read_heading(name):
            for other, other_name in known.items():
                if (other.quantity, other.antenna) == (heading.quantity, heading.antenna):
                    raise ValueError(f"{other_name!r} and {name!r} are the same thing; keep one")
            known[heading] = name
        elif spaced(name).strip():
            unused.append(name)
    found = {heading.quantity for heading in known}
    missing = [word for word in _MISSPELLABLE if word not in found]
    for name in unused:
        if meant := difflib.get_close_matches(spaced(name).split()[0], missing, n=1, cutoff=0.7):
            raise ValueError(f"{name!r} is not known; did you mean {meant[0]!r}?")
    listed = ", ".join(repr(name[:40]) for name in unused[:8])
    return known, [f"left out {listed}, which no path has"] if unused else []


@dataclass(frozen=True, eq=False)
class Column:
    name: str  # as written
    values: Complex  # in seconds, hertz or degrees
    has_unit: bool


@dataclass(frozen=True, eq=False)
class Columns:
    file: str
    by_meaning: dict[tuple[str, int | None], Column]  # (quantity, antenna)
    place_of: Callable[[int], str]  # from a row's index

    def table(self) -> PathTable:
        for column in self.by_meaning.values():
            self._refuse(column, ~np.isfinite(column.values), "is not a finite number")
        gains, delays_s = self._gains(), self._delays_s()
        angles_deg = None if self._antennas else self._angles_deg()
        draws, users = self._labels("draw", len(gains)), self._labels("user", len(gains))
        dopplers_hz = self._real("doppler") if self._has("doppler") else np.zeros(len(gains))
        try:
            return PathTable.checked(draws, users, gains, delays_s, dopplers_hz, angles_deg)
        except ValueError as error:
            raise InputError(f"{self.file}: {error}") from None

    def _has(self, quantity: str) -> bool:
        return (quantity, None) in self.by_meaning

    def _real(self, quantity: str, antenna: int | None = None) -> Real:
        if (column := self.by_meaning.get((quantity, antenna))) is None:
            raise InputError(f"{self.file}: has no {quantity}; a path needs {EXPECTED}")
        self._refuse(column, column.values.imag != 0, "cannot be complex")
        return column.values.real

    def _refuse(self, column: Column, bad: Flags, cause: str) -> None:
        if bad.any():
            value = column.values[bad.argmax()]
            shown = f"{value if abs(value.imag) > 0 else value.real:g}"
            raise InputError(f"{self.place_of(int(bad.argmax()))}: {column.name}: {shown} {cause}")

    def _labels(self, quantity: str, rows: int) -> Real:
        if not self._has(quantity):
            return np.zeros(rows)
        labels = self._real(quantity)
        self._refuse(self.by_meaning[quantity, None], labels % 1 != 0, "is not a whole number")
        return labels

    def _delays_s(self) -> Real:
        delays_s, column = self._real("delay"), self.by_meaning["delay", None]
        self._refuse(column, delays_s < 0, "s is negative")
        advice = "s is no radio path's delay; name the unit that you mean, as in delay_ns"
        self._refuse(column, delays_s > _LONGEST_DELAY_S, advice)
        return delays_s

    def _angles_deg(self) -> Real:
        angles_deg = self._degrees("angle", None)
        cause = "degrees is not an angle off the array's broadside"
        self._refuse(self.by_meaning["angle", None], np.abs(angles_deg) > 360, cause)
        # A linear array cannot tell its back from its front.
        mirrored = np.degrees(np.arcsin(np.sin(np.radians(angles_deg))))
        return np.where(np.abs(angles_deg) > 90, mirrored, angles_deg)

    def _degrees(self, quantity: str, antenna: int | None) -> Real:
        values, column = self._real(quantity, antenna), self.by_meaning[quantity, antenna]
        if not column.has_unit and may_be_radians(values):
            raise InputError(
                f"{self.file}: {column.name}: may be in degrees or in radians; "
                f"name it {column.name}_deg or {column.name}_rad"
            )
        return values

    @property
    def _antennas(self) -> list[int]:
        return sorted({antenna for _, antenna in self.by_meaning if antenna is not None})

    def _gains(self) -> Complex:
        if not (antennas := self._antennas):
            return self._gain(None)[:, None]
        if any(map(self._has, GAIN_PARTS)):
            raise InputError(f"{self.file}: has one gain, and a gain for each antenna; keep either")
        first = min(antennas[0], 1)
        if antennas != list(range(first, first + len(antennas))):
            raise InputError(
                f"{self.file}: has gains for antennas {antennas}; number them from 0 or from 1, "
                "with no gap"
            )
        return np.stack([self._gain(antenna) for antenna in antennas], axis=1)

    def _gain(self, antenna: int | None) -> Complex:
        columns = {part: self.by_meaning.get((part, antenna)) for part in GAIN_PARTS}
        parts = {part: column for part, column in columns.items() if column}
        if set(parts) not in _GAIN_FORMS:
            found = ", ".join(column.name for column in parts.values()) or "no gain"
            raise InputError(
                f"{self.file}: has {found}; a gain is one complex number, or gain_real and "
                "gain_imag, or gain_db and phase_deg"
            )
        size, column = next(iter(parts.items()))
        gains = column.values
        if size == "real":
            gains = self._real("real", antenna) + 1j * self._real("imag", antenna)
        elif size == "db":
            gains = 10 ** (self._real("db", antenna).clip(-1000, 1000) / 20) + 0j
        elif "phase" in parts:
            self._refuse(column, self._real(size, antenna) < 0, "is negative; is it gain_db?")
        if "phase" in parts:
            gains = gains * turn(self._degrees("phase", antenna) / 360)
        self._refuse(column, np.abs(gains) > _LOUDEST, "is too large for a gain")
        return np.where(np.abs(gains) < _FAINTEST, 0, gains)
