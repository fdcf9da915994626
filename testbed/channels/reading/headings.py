"""What the name of a column or an array means: `Delay (ns)`, `gain_3_imag`, `Rx power [dBm]`.

A name has a meaning only if every word of it is accounted for, so `delay spread` is no delay.
"""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from hil.files.headings import (
    ANGLE_UNITS,
    FREQUENCY_UNITS,
    LEVEL_UNITS,
    SCALES,
    TIME_UNITS,
    WORDS,
    Spellings,
    says,
    says_watts,
    spaced,
    unit_in_heading,
    without,
)
from hil.files.spelling import suggest
from testbed.channels.reading.context import Context


@dataclass(frozen=True)
class Quantity:
    words: str  # one of these names it
    beside: str = ""  # and these may come with it
    units: Spellings = field(default_factory=dict)


_BINS = {"bins": r"bins?|taps?|chips?|samples?|index|indices|idx"}
_LABEL = r"ids?|idx|index|indices|number|num|no|nr|name|point"
_GAIN = rf"{WORDS['gain']}|g|h|alpha|coeff\w*"
_LEVEL = r"rx|receiver?|received|relative|rel|normali[sz]ed|average|avg|mean|channel|complex|part"
_PART = rf"{_GAIN}|{_LEVEL}|antenna|ant|element"
_DEPARTURE = r"angles?|aod|dod|departure|dep|tx|t|bs"
_THETA_OF_DEPARTURE = r"theta(?= (t|tx|[ad]od|dep\w*)\b)|(?<=[ad]od )theta|(?<=departure )theta"

QUANTITIES = {  # the first that accounts for a name decides
    "draw": Quantity(
        r"draws?|reali[sz]ations?|drops?|snapshots?|trials?|runs?|iter(ations?)?|seed|time ?steps?",
        rf"{_LABEL}|channel",
    ),
    "user": Quantity(r"users?|ues?|ut|rx|receivers?", _LABEL),
    "antenna": Quantity(r"antennas?|ant|elements?|port", rf"{_LABEL}|tx|bs|transmit"),
    "delay": Quantity(
        rf"{WORDS['delay']}|tau|τ",
        r"relative|rel|excess|absolute|abs|propagation|time",
        TIME_UNITS | _BINS,
    ),
    "arrival": Quantity(
        r"toa|tof|time of (arrival|flight)|arrival time", r"relative|absolute", TIME_UNITS | _BINS
    ),
    "doppler": Quantity(
        r"dopplers?|nu|ν|f ?d", r"shifts?|freq\w*|frequency", FREQUENCY_UNITS | _BINS
    ),
    "angle": Quantity(r"angles?", "", ANGLE_UNITS),
    "zenith": Quantity(rf"zenith|zod|{_THETA_OF_DEPARTURE}", _DEPARTURE, ANGLE_UNITS),
    "elevation": Quantity(r"elevation|elev|el|eod", _DEPARTURE, ANGLE_UNITS),
    "azimuth": Quantity(
        r"azimuth|azim|az|aod|dod|departure|phi(?= t\b)", rf"{_DEPARTURE}|phi", ANGLE_UNITS
    ),
    "real": Quantity(WORDS["real"], _PART, {"linear": r"lin|linear"}),
    "imag": Quantity(WORDS["imag"], _PART, {"linear": r"lin|linear"}),
    "phase": Quantity(WORDS["phase"], rf"{_PART}|shift|angle", ANGLE_UNITS),
    "loss": Quantity(rf"{WORDS['loss']}|pathloss|pl", _PART, LEVEL_UNITS),
    "power": Quantity(rf"{WORDS['power']}|rssi?|prx", _PART, LEVEL_UNITS),
    "magnitude": Quantity(WORDS["magnitude"], _PART, LEVEL_UNITS),
    "response": Quantity(r"h f(req)?|cfr|csi|response", r"freq\w*|channel"),
    "gain": Quantity(rf"{_GAIN}|pathgain", _PART, LEVEL_UNITS),
    "frequency": Quantity(r"freq\w*|f", r"subcarrier", FREQUENCY_UNITS),
}
SIZES = "real", "gain", "magnitude", "power", "loss"  # of several in a file, the first is used
GAIN_PARTS = *SIZES, "imag", "phase"  # each may have an antenna's number
SIONNA_GAINS = "baseband", "passband"

_FILLERS = r"paths?|rays?|cluster|mpc|in|of|the|values?"
# What describes a path without changing the channel that a linear array has to one antenna.
_SPARE = (
    r"[aze]oa|doa|arrival|(phi|theta) r|spread|dbi|ant(enna)? gain\W*db|(tx|transmit|total) power"
    r"|noise|si?nr|xpr|k factor|n?los|line of sight|inter|interactions?|bounces?|reflections?"
    r"|diffractions?|scatter\w*|order|depth|type|kind|materials?|objects?|length"
    r"|comments?|notes?|remarks?|description|(n|num|number of) paths"
    rf"|^\W*(path|ray|tap|cluster|mpc|row)\W*({_LABEL})?\W*$"
)
_MEANINGS = (
    "draw", "user", "antenna", "gain", "gain_db", "gain_linear", "gain_real", "gain_imag",
    "power_db", "power_linear", "loss_db", "phase_deg", "delay_s", "delay_ns", "delay_bins",
    "doppler_hz", "doppler_bins", "angle_deg", "azimuth_deg", "zenith_deg", "elevation_deg",
    "response", "frequency_hz", *SIONNA_GAINS, "skip",
)  # fmt: skip
# Left out, these would change the channel with no other sign.
_EASILY_LOST = {"doppler": ("doppler_hz", "doppler_bins"), "phase": ("phase_deg", "phase_rad")}


@dataclass(frozen=True)
class Heading:
    quantity: str  # a key of QUANTITIES, or skip or unknown
    antenna: int | None = None
    unit: str = ""
    stated: bool = False  # by `channel.columns`

    @property
    def units(self) -> Spellings:
        return QUANTITIES[self.quantity].units

    @property
    def scale(self) -> float:
        """From the heading's unit to seconds, hertz or degrees."""
        return SCALES.get(self.unit, 1)


def read_heading(name: str) -> Heading:
    """Raises ValueError for a multiple of a unit, or for a numbered receiver.

    >>> read_heading("Delay (ns)").scale, read_heading("gain_3_im").antenna
    (1e-09, 3)
    """
    text = re.sub(r"^tap (?=.*[a-z])", "", spaced(name[:200]))  # elsewhere, a unit
    numbers = list(map(int, re.findall(r"[0-9]+", text)))
    for key, quantity in QUANTITIES.items():
        units = quantity.units
        known = "|".join(filter(None, (quantity.words, *units.values(), quantity.beside, _FILLERS)))
        fits = says(text, quantity.words) and not re.search(r"[^\W\d]|%", without(text, known))
        named = sum(says(text, words) for words in units.values())
        if fits and named <= 1 and len(numbers) <= (key in GAIN_PARTS):
            if key in SIZES and says(text, _SPARE):
                break
            if numbers and says(text, "rx|receiver"):
                raise ValueError(
                    f"{name.strip()!r} seems to be for one receiver of several; give each its own "
                    "rows, with a column `user`"
                )
            if key in ("gain", "magnitude") and says_watts(text):
                key = "power"
            return Heading(key, numbers[0] if numbers else None, unit_in_heading(text, units) or "")
    return Heading("skip" if says(text, _SPARE) else "unknown")


def check_meaning(meaning: str) -> None:
    """Of a key of `channel.columns`. Raises ValueError."""
    if meaning not in _MEANINGS and read_heading(meaning).quantity not in QUANTITIES:
        raise ValueError(f"{meaning[:40]!r} is no part of a path; {suggest(meaning, _MEANINGS)}")


def read_headings(
    names: Sequence[str], context: Context, units: Sequence[str] = ()
) -> list[Heading]:
    """One for each name, which may have a unit in the row below it. Raises ValueError."""
    labels = [
        f"{name} {unit}" for name, unit in zip(names, [*units, *[""] * len(names)], strict=False)
    ]
    stated = {find_name(name, names): meaning for meaning, name in context.columns}
    headings = [
        _stated(stated[name], label) if name in stated else read_heading(label)
        for name, label in zip(names, labels, strict=True)
    ]
    taken = {heading.quantity for heading in headings if heading.stated}
    taken |= set(SIZES) if taken & set(SIZES) else set()
    quantities = {heading.quantity for heading in headings}
    seen: dict[tuple[str, int | None], int] = {}
    for index, (name, heading) in enumerate(zip(names, headings, strict=True)):
        meaning = heading.quantity, heading.antenna
        if heading.quantity in taken and not heading.stated:
            headings[index] = Heading("skip")
        elif name in ("i", "I", "q", "Q") and not {"real", "imag"} <= quantities:
            headings[index] = heading if heading.stated else Heading("unknown")
        elif heading.quantity in QUANTITIES and (first := seen.setdefault(meaning, index)) != index:
            advice = context.advice(name, "skip")
            raise ValueError(f"{names[first]!r} and {name!r} are the same thing; {advice}")
    return headings


def find_name(wanted: str, names: Sequence[str]) -> str:
    """The file's own spelling of a name in `channel.columns`. Raises ValueError."""
    alike = [name for name in names if spaced(name).split() == spaced(wanted).split()]
    if wanted not in names and len(alike) != 1:
        found = ", ".join(map(repr, names[:40]))
        raise ValueError(f"`channel.columns` names {wanted!r}, but the file has {found}")
    return wanted if wanted in names else alike[0]


def _stated(meaning: str, label: str) -> Heading:
    """A unit that the user leaves out is still the heading's own."""
    if meaning in ("skip", *SIONNA_GAINS):
        return Heading("skip", stated=True)
    heading = read_heading(meaning)
    return replace(
        heading, stated=True, unit=heading.unit or unit_in_heading(label, heading.units) or ""
    )


def refuse_near_misses(unknown: Sequence[str], found: set[str], context: Context) -> None:
    """Raises ValueError for a name that seems to be a Doppler or a phase, if none was found."""
    for quantity, meanings in _EASILY_LOST.items():
        is_found = quantity in found or (quantity == "phase" and "imag" in found)
        for name in () if is_found else unknown:
            words = re.findall(r"[a-z]+", re.sub(r"\b(phi?|ang)\b", "phase", spaced(name)))
            if difflib.get_close_matches(quantity, words, cutoff=0.8):
                advice = context.advice(name, *meanings, "skip")
                raise ValueError(f"{name!r} is not understood, and may be the {quantity}; {advice}")
