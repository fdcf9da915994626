"""What the name of a column or an array means: `Delay (ns)`, `gain_3_imag`, `AoD_rad`."""

import re
from dataclasses import dataclass

from hil.files import headings
from hil.files.headings import SCALES, WORDS, Spellings, says, unit_in_heading, without

GAIN_PARTS = "gain", "real", "imag", "magnitude", "db", "phase"  # each may number an antenna
UNITS: dict[str, Spellings] = {
    "delay": headings.TIME_UNITS,
    "doppler": headings.FREQUENCY_UNITS,
    "angle": headings.ANGLE_UNITS,
    "phase": headings.ANGLE_UNITS,
    "db": {"dB": "db"},
}
QUANTITIES = {  # the first that matches decides
    "draw": r"draws?|reali[sz]ation|drop|snapshot",
    "user": r"users?|ue|rx|receiver",
    "delay": WORDS["delay"] + r"|tau",
    "doppler": r"dopplers?",
    "angle": r"angles?|aod",
    **{part: WORDS[part] for part in ("real", "imag", "phase")},
    "db": r"(gains?|g|h|power|mag\w*|abs|amplitude)\W.*db",
    "magnitude": WORDS["magnitude"],
    "gain": r"gains?|g|h",
}
_FILLERS = r"path|antenna|ant|shift|in|id|index|number|no|complex|linear"


@dataclass(frozen=True)
class Heading:
    quantity: str  # a key of QUANTITIES
    antenna: int | None = None
    unit: str = ""

    @property
    def scale(self) -> float:
        """From the heading's unit to seconds, hertz or degrees."""
        return SCALES.get(self.unit, 1)


def read_heading(name: str) -> Heading | None:
    """None if it names nothing that a path has. Raises ValueError for a unit that does not fit.

    >>> read_heading("Delay (ns)").scale, read_heading("gain_3_im")
    (1e-09, Heading(quantity='imag', antenna=3, unit=''))
    """
    quantity = next((key for key, words in QUANTITIES.items() if says(name, words)), None)
    numbers = list(map(int, re.findall(r"[0-9]+", name)))
    if quantity is None or len(numbers) > (quantity in GAIN_PARTS):
        return None
    units = UNITS.get(quantity, {})
    known = QUANTITIES[quantity], QUANTITIES["gain"], _FILLERS, *units.values()
    if rest := " ".join(re.findall(r"[^\W\d]+", without(name, "|".join(known)))):
        if units and says(name, f"^(path )?({QUANTITIES[quantity]})"):
            raise ValueError(f"{name!r}: {quantity} is in {', '.join(units)}, not {rest!r}")
        return None
    return Heading(quantity, numbers[0] if numbers else None, unit_in_heading(name, units) or "")
