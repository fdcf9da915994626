"""The words and units that people write in a table's headings."""

import math
import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from hil.files.units import DEGREES, HERTZ, SECONDS

Spellings = Mapping[str, str]  # for each name, a pattern of the words that mean it

WORDS = {
    "imag": r"imag\w*|im|q|quadrature",
    "real": r"real(teil|s)?|re|i|in phase",
    "phase": r"phas\w*|arg|fase|相位",
    "delay": r"delays?|laufzeit",
    "power": r"powers?|pwr|leistung",
    "loss": r"loss|atten\w*|att|dämpfung",
    "magnitude": r"amps?|ampl\w*|mag|magnitudes?|abs|betrag|幅度",
    "gain": r"gains?|levels?|pegel|verstärkung|增益",
}
ANGLE_UNITS = {
    "deg": r"deg|degs|degrees?|degr[eé]s?|grad|gradi|grados?|graus?|graden|°|º|度",
    "rad": r"rad|rads|radians?|radiante?s?|radianes|bogenma(ß|ss)|弧度",
    "mrad": r"mrad",
    "turns": r"turns?|cycles?",
}
LEVEL_UNITS = {"dB": r"db(m|w|fs|c|v|r)?", "linear": r"lin|linear|ratio|factor|v|mv|volts?|w|mw"}
TIME_UNITS = {"s": r"s|sec|seconds?", "ms": r"ms", "us": r"[uµμ]s", "ns": r"ns", "ps": r"ps"}
FREQUENCY_UNITS = {unit: unit.lower() for unit in HERTZ}
SCALES = {**SECONDS, **HERTZ, **DEGREES, "mrad": math.degrees(1e-3), "turns": 360}
MOST_RADIANS = 2 * math.pi + 0.01

_UNITS = ANGLE_UNITS | LEVEL_UNITS | TIME_UNITS | FREQUENCY_UNITS | {"samples": r"samples?|smp"}
# The other units are everyday words too.
_IN_REMARKS = {"deg", "rad", "dB", "linear", "samples", "ns", "ps"}
_ONE_WORD = re.compile(r"(?<![A-Za-z])([AZET]o[ADF]|N?LoS|kHz|m[WV]|[mnuµμ]S)(?![a-z])")


def spaced(text: str) -> str:
    """In lower case, with `PhaseDeg` and `phase_deg` as two words, and `kHz` as one."""
    text = _ONE_WORD.sub(lambda word: word[0].lower(), text)
    return re.sub(r"(?<=[a-z])(?<!d)(?=[A-Z])|(?<=[a-z])(?=dB)|[_-]", " ", text).lower()


def says(text: str, words: str) -> bool:
    return without(text, words) != spaced(text)


def says_watts(text: str) -> bool:
    """Then a level is a power, and not an amplitude."""
    return says(text, "m?w")


def without(text: str, words: str) -> str:
    return re.sub(rf"(?<![a-zà-ÿµμ'’])(?:{words})(?![a-zà-ÿ])", " ", spaced(text))


def unit_of(text: str, units: Spellings) -> str | None:
    """The one unit that `text` names, if it names just one."""
    named = [unit for unit, words in units.items() if says(text, words)]
    return named[0] if len(named) == 1 else None


def is_unit(cell: str) -> bool:
    """Whether it may stand in a row of units."""
    return bool(
        re.fullmatch(rf"[(\[]?({'|'.join(_UNITS.values())}|°c|-|units?)?[)\]]?", cell.lower())
    )


def unit_in_heading(heading: str, units: Spellings) -> str | None:
    """Raises ValueError for a multiple of a unit, as in "rad/π" or "(0.1 deg)"."""
    factor = rf"[(\[]\s*[x×]?\s*\d[\d./e-]*\s*[x×*]?\s*({'|'.join(units.values())})\s*[)\]]"
    if says(heading, "pi|π") or re.search(factor, heading.lower()):
        raise ValueError(
            f"{heading!r} is in multiples of a unit; convert it to one of {', '.join(units)}"
        )
    return unit_of(heading, units)


def unit_in_cell(written: str, units: Spellings) -> str:
    """Of what follows a number. Raises ValueError."""
    for unit, words in units.items():
        if re.fullmatch(words, written.lower()):
            return unit
    expected = f"use {', '.join(units)}" if units else "this is a plain number"
    raise ValueError(f"unknown unit {written[:20]!r}: {expected}")


def unit_in_remarks(remarks: str, units: Spellings) -> str | None:
    """As in "phases in radians", but not in "probe at 30 degrees" or "25 deg C"."""
    plain = {unit: ANGLE_UNITS.get(unit, unit.lower()) for unit in units if unit in _IN_REMARKS}
    return unit_of(re.sub(r"\d\s*(°|[^\W\d]+)|(°|deg\w*) ?(C|F|Celsius)\b", " ", remarks), plain)


def may_be_radians(angles: ArrayLike) -> bool:
    """Whether angles with no unit leave a doubt that they are degrees."""
    sizes = np.abs(angles)
    return bool(sizes.max(initial=0) <= MOST_RADIANS and (sizes % 1).any())
