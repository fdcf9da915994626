"""What the name of a column or an array means: `Delay (ns)`, `gain_3_imag`, `AoD_rad`."""

import re
from dataclasses import dataclass

from hil.files.units import DECIBELS, DEGREES, HERTZ, SECONDS, Units

_SYNONYMS = {
    "draw": ("draws", "realisation", "realization", "drop", "snapshot"),
    "user": ("users", "ue", "rx", "receiver"),
    "gain": ("gains", "g", "h"),
    "real": ("re",),
    "imag": ("im", "imaginary"),
    "magnitude": ("abs", "mag", "amplitude"),
    "phase": ("phases",),
    "delay": ("delays", "tau"),
    "doppler": ("dopplers",),
    "angle": ("angles", "aod"),
    "deg": ("degree", "degrees", "°"),
    "rad": ("radian", "radians"),
    "s": ("sec", "seconds"),
    "us": ("μs",),
}
_MEANT = {word: meant for meant, words in _SYNONYMS.items() for word in words}
_FILLERS = {"path", "antenna", "ant", "shift", "in", "id", "index", "number", "no", "complex"}
_ANGLES = {unit: DEGREES[unit] for unit in ("deg", "rad")}

UNITS: dict[str, Units] = {
    "draw": {},
    "user": {},
    "delay": {unit: SECONDS[unit] for unit in ("s", "ms", "us", "ns", "ps")},
    "doppler": {unit: HERTZ[unit] for unit in ("Hz", "kHz")},
    "angle": _ANGLES,
    # The ways to write a gain. Each may have an antenna's number.
    "gain": {},
    "real": {},
    "imag": {},
    "magnitude": {},
    "db": DECIBELS,
    "phase": _ANGLES,
}
GAIN_PARTS = "gain", "real", "imag", "magnitude", "db", "phase"


@dataclass(frozen=True)
class Heading:
    quantity: str  # a key of UNITS
    antenna: int | None = None
    unit: str = ""

    @property
    def scale(self) -> float:
        """From the heading's unit to seconds, hertz or degrees."""
        return UNITS[self.quantity].get(self.unit, 1)


def words_of(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{3})(?=[A-Z][a-z])", " ", name).casefold()
    words = [_MEANT.get(word, word) for word in re.findall(r"[^\W\d_]+|[0-9]+|°", spaced)]
    return [word for word in words if word not in _FILLERS]


def read_heading(name: str) -> Heading | None:
    """None if it names nothing that a path has. Raises ValueError for a unit that does not fit.

    >>> read_heading("Delay (ns)").scale, read_heading("gain_3_im")
    (1e-09, Heading(quantity='imag', antenna=3, unit=''))
    """
    words = words_of(name)
    numbers = [int(word) for word in words if word.isdecimal()]
    words = [word for word in words if not word.isdecimal()]
    if {"gain", "power", "magnitude"} & set(words) and "db" in words:
        words = [word for word in words if word not in ("power", "magnitude")]
    elif words == ["db"]:
        return None
    if "gain" in words and set(words) & set(GAIN_PARTS[1:]):
        words.remove("gain")
    if not words or words[0] not in UNITS or len(numbers) > (words[0] in GAIN_PARTS):
        return None
    quantity, unit = words[0], " ".join(words[1:])
    units = {known.lower(): known for known in UNITS[quantity]}
    if unit and not units:
        return None
    if unit and unit not in units:
        raise ValueError(f"{name!r}: {quantity} is in {', '.join(units.values())}, not {unit!r}")
    return Heading(quantity, numbers[0] if numbers else None, units.get(unit, ""))
