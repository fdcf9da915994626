"""Each path's complex gain, from an amplitude, a power, a loss or two parts; and which are none."""

import numpy as np

from hil.numeric import Complex, Flags, Integers, turn
from testbed.channels.reading import doubts
from testbed.channels.reading.columns import DIRECTIONS, Column, Columns
from testbed.channels.reading.headings import SIZES

_LOUDEST, _FAINTEST = 1e15, 1e-30
_NO_PATH_DB = -250  # as ray tracers write it
_FAR_BELOW_DB = -30


class Gains:
    def __init__(self, columns: Columns, delay: Column) -> None:
        self._columns = columns
        self._shifts = np.array([c.values for c in (delay, columns.find(*DIRECTIONS)) if c])
        self._sizes = _sizes(columns)
        self._units = _units(columns, self._sizes, np.count_nonzero(self._shifts, axis=0) > 0)
        self.count = len(self._sizes)
        self.by_antenna = self._sizes[0].heading.antenna is not None

    def padding(self, links: Integers) -> Flags:
        """The rows that only fill a matrix, or stand for a user with no path."""
        is_blank = np.isnan(self._shifts).any(axis=0) | (self.count > 1)
        padding = np.ones(len(links), dtype=bool)
        for size in self._sizes:
            if self._units[size] == "dB":
                is_none = self._none_in_db(size, links)
            else:
                imag = self._columns.find("imag", antenna=size.heading.antenna)
                is_none = (size.values == 0) & (imag is None or imag.values == 0)
            padding &= is_none | (np.isnan(size.values) & is_blank)
        return padding

    def _none_in_db(self, size: Column, links: Integers) -> Flags:
        """A row of zeros is no path where the real ones are far weaker, as a tracer's are."""
        levels_db = _sign(size) * size.values.real
        zeros = (size.values == 0) & ~self._shifts.any(axis=0)
        others = levels_db[~zeros & np.isfinite(levels_db)]
        if others.size and others.max() < _FAR_BELOW_DB:
            return np.asarray((levels_db <= _NO_PATH_DB) | zeros)
        for column in filter(None, map(self._columns.find, ("doppler", "phase", "antenna"))):
            zeros &= column.values == 0
        repeated = len(np.unique(links[zeros])) < zeros.sum()
        if repeated and self.count == 1 and self._columns.find(*DIRECTIONS):
            raise ValueError("its rows of zeros may be padding, or paths of 0 dB; pad with NaN")
        return np.asarray(levels_db <= _NO_PATH_DB)

    def values(self) -> Complex:
        """(rows, antennas), or (rows, 1)."""
        return np.stack([self._gain(size) for size in self._sizes], axis=1)

    def _gain(self, size: Column) -> Complex:
        columns, antenna = self._columns, size.heading.antenna
        imag, phase = (columns.find(part, antenna=antenna) for part in ("imag", "phase"))
        of = "" if antenna is None else " from an antenna"
        if (size.heading.quantity == "real") != (imag is not None):
            raise ValueError(f"has {(imag or size).name}; a gain is two parts, real and imaginary")
        if imag:
            columns.means(size, f"the real part of the gain{of}")
            columns.means(imag, f"the imaginary part of the gain{of}")
            gains = columns.real(size) + 1j * columns.real(imag)
        else:
            gains = self._amplitudes(size, of, has_phase=phase is not None) + 0j
            if phase:
                gains *= turn(columns.degrees(phase, f"the phase{of}") / 360)
            elif size.values.dtype.kind != "c":
                columns.also(size, "; no column gives a phase")
        columns.refuse(size, np.abs(gains) > _LOUDEST, "is too large for a gain")
        return np.where(np.abs(gains) < _FAINTEST, 0, gains)

    def _amplitudes(self, size: Column, of: str, has_phase: bool) -> Complex:
        columns, quantity, unit = self._columns, size.heading.quantity, self._units[size]
        meaning = quantity if quantity in ("power", "loss") or unit == "dB" else "amplitude"
        columns.means(size, f"the {meaning}{of}", unit)
        if unit == "dB":
            levels_db = _sign(size) * columns.real(size)
            if quantity == "loss" and levels_db.min() >= 0 and levels_db.max() > 0:
                doubt = "no loss is above 0 dB, so they may be gains. If not, make the least 0 dB"
                raise columns.doubt(size, doubt, size.called("gain") + "_db")
            return np.asarray(10 ** (levels_db.clip(-1000, 1000) / 20))
        if quantity == "gain" and not has_phase:
            return columns.values(size)
        columns.refuse(size, (values := columns.real(size)) < 0, "is negative; is it in dB?")
        if quantity == "loss":
            columns.refuse(size, values < 1, "is below 1, which no linear loss is")
        return np.asarray(values ** {"power": 0.5, "loss": -0.5}.get(quantity, 1))


def _sign(size: Column) -> int:
    return -1 if size.heading.quantity == "loss" else 1


def _sizes(columns: Columns) -> list[Column]:
    """For each antenna, or for all, the column that gives a gain's size."""
    antennas = sorted({c.heading.antenna for c in columns.all if c.heading.antenna is not None})
    if not antennas:
        return [columns.needed(SIZES, "gain_db", "gain_linear", "power_linear", "loss_db")]
    if columns.find("real", "gain", "magnitude", "imag", "phase", "antenna"):
        raise ValueError("has one gain, and a gain for each antenna; keep either")
    first = min(antennas[0], 1)
    if antennas != list(range(first, first + len(antennas))):
        raise ValueError(
            f"has gains for antennas {antennas}; number them from 0 or from 1, with no gap"
        )
    sizes = [columns.find(*SIZES, antenna=antenna) for antenna in antennas]
    if None in sizes:
        raise ValueError(f"has no size for the gain of antenna {antennas[sizes.index(None)]}")
    return list(filter(None, sizes))


def _units(columns: Columns, sizes: list[Column], is_shifted: Flags) -> dict[Column, str]:
    """`dB` or `linear`. All the antennas' values decide together, so that they are read alike."""
    shown = {"real": "linear"}
    for size in sizes:
        if size.heading.unit or (quantity := size.heading.quantity) in shown:
            continue
        alike = np.array([c.values for c in sizes if c.heading.quantity == quantity])
        is_telling = np.isfinite(alike) & ((alike != 0) | (is_shifted & (len(sizes) == 1)))
        if (unit := doubts.level_unit(quantity, alike[is_telling])) is None:
            name = size.called(quantity if quantity in ("power", "loss") else "gain")
            raise columns.doubt(size, "may be in dB or linear", f"{name}_db", f"{name}_linear")
        shown[quantity] = unit
    return {size: size.heading.unit or shown[size.heading.quantity] for size in sizes}
