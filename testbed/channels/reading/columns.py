"""From named columns of numbers, out of a text file or an array file, to a table of paths."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hil.errors import InputError
from hil.files.arrays import Array
from hil.files.units import format_hertz
from hil.numeric import Complex, Flags, Integers, Real, turn
from testbed.channels.path_table import PathTable, check_size, group_numbers
from testbed.channels.reading import doubts
from testbed.channels.reading.antennas import join_antennas, off_broadside_deg
from testbed.channels.reading.context import Context
from testbed.channels.reading.foreign import HAND_OVER
from testbed.channels.reading.headings import (
    SIZES,
    Heading,
    refuse_near_misses,
)

EXPECTED = "a gain, a delay, and an angle or a gain for each antenna"

_LONGEST_SPREAD_S = 1e-3  # 300 km: more than this is a mistaken unit
_LONGEST_DELAY_S = 0.3  # by way of a satellite
_LOUDEST, _FAINTEST = 1e15, 1e-30
_NO_PATH_DB = -250  # as ray tracers write it
_FAR_BELOW_DB = -30
_DELAYS, _DIRECTIONS = ("delay", "arrival"), ("angle", "azimuth")


@dataclass(frozen=True, eq=False)
class Column:
    name: str  # as written
    heading: Heading  # with any unit that its cells or a remark give
    values: Array  # in seconds, hertz or degrees; NaN where a cell is empty


def path_table(
    file: str, columns: Sequence[Column], place_of: Callable[[int], str], context: Context
) -> PathTable:
    """`place_of` gives the place in the file of a row's index."""
    try:
        return _Reader(columns, place_of, context).table()
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{file}: {error}") from None


class _Reader:
    """Takes the columns one by one, and keeps an account of what it made of each."""

    def __init__(
        self, columns: Sequence[Column], place_of: Callable[[int], str], context: Context
    ) -> None:
        self._columns, self._place_of, self._context = columns, place_of, context
        self._known = {(c.heading.quantity, c.heading.antenna): c for c in columns}
        self._antennas = sorted({antenna for _, antenna in self._known if antenna is not None})
        self._meanings: dict[Column, str] = {}
        self._rows: Integers = np.arange(len(columns[0].values))  # those that are paths
        self._level_units: dict[str, str | None] = {}

    def table(self) -> PathTable:
        unknown = [column.name for column in self._columns if column.heading.quantity == "unknown"]
        refuse_near_misses(unknown, {quantity for quantity, _ in self._known}, self._context)
        delay = self._needed(_DELAYS, "delay_ns", "delay_s", "delay_bins")
        sizes = self._sizes()
        draws, users = self._labels("draw"), self._labels("user")
        listed = group_numbers(draws, users)
        is_path = ~self._padding(sizes, delay, listed)
        if not is_path.any():
            raise ValueError("holds no path with any gain")
        links = len(np.unique(listed[np.isfinite(draws + users)]))
        self._rows, draws, users = np.flatnonzero(is_path), draws[is_path], users[is_path]
        check_size(len(self._rows), len(sizes))
        for label in filter(None, map(self._find, ("draw", "user"))):
            numbers = self._real(label)
            self._refuse(label, numbers % 1 != 0, "is not a whole number")
            self._refuse(label, np.abs(numbers) > 2**53, "is too large")
        delays_s = self._delays_s(delay)
        dopplers_hz = self._dopplers_hz(delay.heading.unit == "bins")
        gains = np.stack([self._gain(size) for size in sizes], axis=1)
        own = group_numbers(draws, users)
        antennas = self._antenna_numbers()
        angles_deg = self._angles_deg(is_needed=not self._antennas and antennas is None)
        self._refuse_merging(own)
        if antennas is not None:
            count = int(antennas.max()) + 1
            rows, gains, delays_s, dopplers_hz = join_antennas(
                own, antennas, gains[:, 0], delays_s, dopplers_hz, count, self._context
            )
            draws, users = draws[rows], users[rows]
        table = PathTable.checked(draws, users, gains, delays_s, dopplers_hz, angles_deg)
        if delay.heading.unit != "bins" and table.spreads_s.max() > _LONGEST_SPREAD_S:
            self._refuse_delays(delay, delays_s.max())
        table = table.without_blocked(links - int(own.max()) - 1)
        return self._accounted_for(table, padding=len(is_path) - len(self._rows))

    def _find(self, *quantities: str, antenna: int | None = None) -> Column | None:
        return next(filter(None, (self._known.get((key, antenna)) for key in quantities)), None)

    def _needed(self, quantities: Sequence[str], *meanings: str) -> Column:
        if column := self._find(*quantities):
            return column
        what = meanings[0].partition("_")[0]
        unknown = [c.name for c in self._columns if c.heading.quantity == "unknown" and c.name]
        if not unknown:
            raise ValueError(f"has no {what}; a path needs {EXPECTED}. {HAND_OVER}")
        likely = max(unknown, key=lambda name: what[:3] in name.lower())
        raise ValueError(
            f"has no {what} that is understood, and does not know "
            f"{', '.join(map(repr, unknown[:8]))}; if {likely!r} is the {what}, "
            + self._context.advice(likely, *meanings)
        )

    def _doubt(self, column: Column, doubt: str, *meanings: str) -> ValueError:
        advice = self._context.advice(column.name, *meanings)
        return ValueError(f"{column.name}: {doubt}; {advice}")

    def _refuse(self, column: Column, bad: Flags, cause: str) -> None:
        if bad.any():
            value = column.values[row := self._rows[bad.argmax()]]
            shown = f"{value if abs(value.imag) > 0 else value.real:g}"
            problem = "has no value" if np.isnan(value.real) else f"{shown} {cause}"
            raise InputError(f"{self._place_of(int(row))}: {column.name}: {problem}")

    def _values(self, column: Column) -> Array:
        values = column.values[self._rows]
        self._refuse(column, ~np.isfinite(values), "is not a finite number")
        return values

    def _real(self, column: Column) -> Real:
        values = self._values(column)
        self._refuse(column, values.imag != 0, "cannot be complex")
        return values.real

    def _means(self, column: Column, meaning: str, unit: str = "") -> None:
        guessed = ", as its values show" if unit and not column.heading.unit else ""
        form = "" if not unit else ", linear" if unit == "linear" else f" in {unit}"
        self._meanings[column] = meaning + form + guessed

    def _labels(self, quantity: str) -> Real:
        if (column := self._find(quantity)) is None:
            return np.zeros(len(self._rows))
        self._means(column, f"the {quantity}")
        return column.values.real

    def _sizes(self) -> list[Column]:
        """For each antenna, or for all, the column that gives a gain's size."""
        if not (antennas := self._antennas):
            return [self._needed(SIZES, "gain_db", "gain_linear", "power_linear", "loss_db")]
        if self._find("real", "gain", "magnitude", "imag", "phase", "antenna"):
            raise ValueError("has one gain, and a gain for each antenna; keep either")
        first = min(antennas[0], 1)
        if antennas != list(range(first, first + len(antennas))):
            raise ValueError(
                f"has gains for antennas {antennas}; number them from 0 or from 1, with no gap"
            )
        sizes = [self._find(*SIZES, antenna=antenna) for antenna in antennas]
        if None in sizes:
            raise ValueError(f"has no size for the gain of antenna {antennas[sizes.index(None)]}")
        return list(filter(None, sizes))

    def _level_unit(self, size: Column) -> str | None:
        """From all the antennas' values together, so that they are read alike."""
        quantity = size.heading.quantity
        if size.heading.unit or quantity == "real":
            return size.heading.unit or "linear"
        if quantity not in self._level_units:
            alike = np.concatenate(
                [c.values for c in self._columns if c.heading.quantity == quantity]
            )
            finite = alike[np.isfinite(alike)]
            self._level_units[quantity] = (
                doubts.level_unit(quantity, finite) if finite.size else "linear"
            )
        return self._level_units[quantity]

    def _padding(self, sizes: list[Column], delay: Column, links: Integers) -> Flags:
        """The rows that only fill a matrix, or stand for a user with no path."""
        shifts = [c.values for c in (delay, self._find(*_DIRECTIONS)) if c]
        is_blank = np.any([np.isnan(values) for values in shifts], axis=0)
        padding = np.ones(len(links), dtype=bool)
        for size in sizes:
            values, sign = size.values, -1 if size.heading.quantity == "loss" else 1
            if (unit := self._level_unit(size)) is None:
                name = "power" if size.heading.quantity == "power" else "gain"
                name = "loss" if sign < 0 else name
                name += "" if size.heading.antenna is None else f"_{size.heading.antenna}"
                raise self._doubt(size, "may be in dB or linear", f"{name}_db", f"{name}_linear")
            if unit == "dB":
                is_none = sign * values.real <= _NO_PATH_DB
                zeros = np.all([own == 0 for own in (values, *shifts)], axis=0)
                others = sign * values.real[~zeros & np.isfinite(values)]
                if others.size and others.max() < _FAR_BELOW_DB:
                    is_none |= zeros
                elif len(sizes) == 1 and self._find(*_DIRECTIONS) and self._repeat(zeros, links):
                    raise ValueError(
                        "its rows of zeros may be padding, or paths of 0 dB; pad with NaN"
                    )
            else:
                imag = self._find("imag", antenna=size.heading.antenna)
                is_none = (values == 0) & (imag is None or imag.values == 0)
            padding &= is_none | (np.isnan(values) & (is_blank | (len(sizes) > 1)))
        return padding

    def _repeat(self, zeros: Flags, links: Integers) -> bool:
        """Whether a link has the same row of zeros twice."""
        for column in filter(None, map(self._find, ("doppler", "phase", "antenna"))):
            zeros = zeros & (column.values == 0)
        return len(np.unique(links[zeros])) < int(zeros.sum())

    def _gain(self, size: Column) -> Complex:
        quantity, antenna = size.heading.quantity, size.heading.antenna
        imag, phase = (self._find(part, antenna=antenna) for part in ("imag", "phase"))
        unit, of = self._level_unit(size), "" if antenna is None else " from an antenna"
        if (quantity == "real") != (imag is not None):
            raise ValueError(f"has {(imag or size).name}; a gain is two parts, real and imaginary")
        if imag:
            self._means(size, f"the real part of the gain{of}")
            self._means(imag, f"the imaginary part of the gain{of}")
            gains, phase = self._real(size) + 1j * self._real(imag), None
        elif unit == "dB":
            sign = -1 if quantity == "loss" else 1
            gains = 10 ** ((sign * self._real(size)).clip(-1000, 1000) / 20) + 0j
        elif quantity == "gain" and not phase:
            gains = self._values(size) + 0j
        else:
            self._refuse(size, (values := self._real(size)) < 0, "is negative; is it in dB?")
            if quantity == "loss":
                self._refuse(size, values < 1, "is below 1, which no linear loss is")
            gains = values ** {"power": 0.5, "loss": -0.5}.get(quantity, 1) + 0j
        if not imag:
            meaning = quantity if quantity in ("power", "loss") or unit == "dB" else "amplitude"
            no_phase = not phase and size.values.dtype.kind != "c"
            self._means(size, f"the {meaning}{of}", str(unit))
            self._meanings[size] += "; no column gives a phase" * no_phase
        if phase:
            gains = gains * turn(self._degrees(phase, f"the phase{of}") / 360)
        self._refuse(size, np.abs(gains) > _LOUDEST, "is too large for a gain")
        return np.where(np.abs(gains) < _FAINTEST, 0, gains)

    def _delays_s(self, column: Column) -> Real:
        delays, unit = self._real(column), column.heading.unit
        self._refuse(column, delays < 0, "bins is negative" if unit == "bins" else "s is negative")
        if unit == "bins":
            self._means(column, "the delay", f"bins of {1e6 / self._context.chip_rate_hz:.4g} us")
            return delays / self._context.chip_rate_hz
        if delays.max() > (_LONGEST_DELAY_S if unit else _LONGEST_SPREAD_S):
            self._refuse_delays(column, _LONGEST_DELAY_S if unit else _LONGEST_SPREAD_S)
        self._means(column, "the delay", unit or "s")
        return delays

    def _refuse_delays(self, column: Column, from_s: float) -> None:
        advice = self._context.advice(column.name, "delay_ns", "delay_us", "delay_bins")
        values = self._real(column)
        self._refuse(
            column, values >= min(from_s, values.max()), f"s is no radio path's delay; {advice}"
        )

    def _dopplers_hz(self, delays_in_bins: bool) -> Real:
        if (column := self._find("doppler")) is None:
            return np.zeros(len(self._rows))
        values = self._real(column)
        if (unit := column.heading.unit or doubts.doppler_unit(values, delays_in_bins)) is None:
            raise self._doubt(column, "may be in hertz or in bins", "doppler_hz", "doppler_bins")
        if unit == "bins":
            bin_hz = self._context.chip_rate_hz / self._context.cells
            values, unit = values * bin_hz, f"bins of {format_hertz(round(bin_hz, 1))}"
        self._means(column, "the Doppler", unit)
        return values

    def _degrees(self, column: Column, meaning: str) -> Real:
        values, heading = self._real(column), column.heading
        if (unit := heading.unit or doubts.angle_unit(values)) is None:
            name = heading.quantity + ("" if heading.antenna is None else f"_{heading.antenna}")
            raise self._doubt(
                column, "may be in degrees or in radians", f"{name}_deg", f"{name}_rad"
            )
        self._means(column, meaning, unit)
        return values

    def _antenna_numbers(self) -> Integers | None:
        """Where a column says which antenna each row is for, and they are not all for one."""
        if (column := self._find("antenna")) is None:
            return None
        names, numbers = np.unique(self._real(column), return_inverse=True)
        if len(names) == 1 and self._find(*_DIRECTIONS):
            return None
        if (np.diff(names) != 1).any():
            raise self._doubt(column, "does not number the antennas without a gap", "skip")
        self._means(column, "the transmit antenna")
        return numbers

    def _angles_deg(self, is_needed: bool) -> Real | None:
        if not is_needed:
            if direction := self._find(*_DIRECTIONS):
                raise self._doubt(
                    direction,
                    "stands beside several gains, which may be those of transmit antennas, or of "
                    "users or their antennas; give each user rows of its own, or if they are "
                    "transmit antennas' the angle is spare",
                    "skip",
                )
            return None
        column = self._needed(_DIRECTIONS, "angle_deg", "angle_rad", "azimuth_deg")
        is_azimuth = column.heading.quantity == "azimuth"
        meaning = "the azimuth of departure" if is_azimuth else "the angle off broadside"
        angles_deg = self._degrees(column, meaning)
        self._refuse(column, np.abs(angles_deg) > 360, "degrees is not an angle off the broadside")
        if is_azimuth and (vertical := self._find("zenith", "elevation")):
            return off_broadside_deg(angles_deg, self._zeniths_deg(vertical))
        # A linear array cannot tell its back from its front.
        mirrored = off_broadside_deg(angles_deg, np.array(90.0))
        return np.where(np.abs(angles_deg) > 90, mirrored, angles_deg)

    def _zeniths_deg(self, column: Column) -> Real:
        degrees, heading = self._degrees(column, "the angle of departure"), column.heading
        reference: str | None = "zenith" if heading.quantity == "zenith" else "horizon"
        if heading.quantity == "elevation" and not heading.stated:
            reference = doubts.vertical_reference(degrees)
        if reference is None:
            doubt = "may be measured from the zenith or from the horizon"
            unit = heading.unit or "deg"
            raise self._doubt(column, doubt, f"zenith_{unit}", f"elevation_{unit}")
        self._meanings[column] += f", from the {reference}"
        return degrees if reference == "zenith" else 90 - degrees

    def _refuse_merging(self, links: Integers) -> None:
        labels = {label for label in ("draw", "user") if self._find(label)}
        for column in self._columns:
            values, quantity = column.values[self._rows].real, column.heading.quantity
            if quantity == "frequency" and np.ptp(values) > 0:
                raise self._doubt(
                    column,
                    "the rows are for several frequencies; keep one's, or save the response as an "
                    "array; or if it is the Doppler",
                    f"doppler_{(column.heading.unit or 'Hz').lower()}",
                )
            if quantity == "unknown" and doubts.may_part_links(column.name, values, links, labels):
                meanings = [label for label in ("user", "draw", "antenna") if label not in labels]
                raise self._doubt(
                    column,
                    "is not understood, and may tell apart rows that would be summed as one user's "
                    "paths; keep the rows of one value, or say what it is",
                    *meanings,
                    "skip",
                )

    def _accounted_for(self, table: PathTable, padding: int) -> PathTable:
        names: dict[str, list[str]] = {}
        left_out = []
        for column in self._columns:
            if column.name.strip():
                meaning = self._meanings.get(column, "not used")
                names.setdefault(meaning, []).append(column.name[:40])
                if column not in self._meanings and column.heading.quantity != "skip":
                    left_out.append(column.name[:40])
        lines = [f"{_listed(own)}: {meaning}" for meaning, own in names.items()]
        if not self._find("doppler"):
            lines.append("no column gives a Doppler, so nothing moves")
        if padding:
            lines.append(f"entries that are padding or have no gain, and were skipped: {padding:,}")
        table = table.explained(*lines)
        return table.noting(f"left out {_listed(left_out)}") if left_out else table


def _listed(names: list[str]) -> str:
    shown = list(map(repr, dict.fromkeys(names)))
    return ", ".join(shown if len(shown) <= 8 else [*shown[:7], f"and {len(shown) - 7} more"])
