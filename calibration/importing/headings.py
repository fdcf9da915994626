"""What a heading says that its column holds, and in which unit."""

import re
from typing import Literal

Role = Literal[
    "element", "phase", "gain", "power", "loss", "delay", "real", "imag", "complex", "skip"
]

PHASE_UNITS = {
    "deg": r"deg|degs|degrees?|degr[eé]s?|grad|gradi|grados?|graus?|graden|°|º|度",
    "rad": r"rad|rads|radians?|radiante?s?|radianes|bogenma(ß|ss)|弧度",
    "mrad": r"mrad",
    "turns": r"turns?|cycles?",
}
GAIN_UNITS = {"dB": r"db(m|fs|c|v|r)?", "linear": r"lin|linear|ratio|factor|v|mv|volts?|w|mw"}
DELAY_UNITS = {
    "samples": r"samples?|smp",
    "ps": r"ps",
    "ns": r"ns",
    "us": r"[uµμ]s",
    "ms": r"ms",
    "s": r"s|sec|seconds?",
}

# The first that matches decides, so "phase of each channel" is a phase, and "phase std" is skipped.
_ROLES: dict[Role, str] = {
    "skip": r"skip|ci|std|stdev|stddev|sd|sigma|var|variance|uncertainty|snr|noise|temp"
    r"|temperatur\w*|notes?|comments?|date|timestamp|serial|steering|return|vswr|isolation"
    r"|s(\d)\1|±",
    "imag": r"imag\w*|im|q|quadrature",
    "real": r"real\w*|re|i|in phase",
    "phase": r"phas\w*|fase|phi|φ|ϕ|ph|angles?|ang|arg|winkel|相位",
    "delay": r"delays?|skew|lag|laufzeit",
    "power": r"power|pwr|leistung",
    "loss": r"loss|atten\w*|att|dämpfung",
    "gain": r"gains?|amp|amps|ampl\w*|mag|magnitudes?|abs|levels?|pegel|betrag"
    r"|verstärkung|增益|幅度",
    "complex": r"complex|weights?|coeff\w*",
}
_ELEMENT = (
    r"elem\w*|el|ant|antenn\w*|chan\w*|ch|kanal|canal|port|index|idx|id"
    r"|tx|n|no|nr|number|#|通道"
)
_FREQUENCY = r"freq\w*|carrier|[kmg]?hz"


def role_of(heading: str) -> Role | None:
    for role, words in _ROLES.items():
        if _says(heading, words):
            return role
    if is_frequency(heading):
        return "skip"
    if unit_of(heading, {unit: PHASE_UNITS[unit] for unit in ("deg", "rad")}):
        return "phase"
    if re.fullmatch(r"\W*((s\d\d|delta|Δ|error|offset)\W*)?db\W*(s\d\d\W*)?", _spaced(heading)):
        return "gain"
    return "element" if _says(heading, _ELEMENT) and not unit_of(heading, GAIN_UNITS) else None


def unit_of(text: str, units: dict[str, str]) -> str | None:
    """The one unit that `text` names, if it names just one."""
    named = [unit for unit, words in units.items() if _says(text, words)]
    return named[0] if len(named) == 1 else None


def unit_in_remarks(remarks: str, units: dict[str, str]) -> str | None:
    """As in "phases in radians", but not in "probe at 30 degrees" or "25 deg C"."""
    return unit_of(re.sub(r"\d\s*(°|[^\W\d]+)|(°|deg\w*) ?(C|F|Celsius)\b", " ", remarks), units)


def is_unit(cell: str) -> bool:
    words = "|".join([*PHASE_UNITS.values(), *GAIN_UNITS.values(), *DELAY_UNITS.values()])
    return bool(re.fullmatch(rf"[(\[]?({words}|[kmg]?hz|°c|-|units?)?[)\]]?", cell.lower()))


def is_frequency(heading: str) -> bool:
    return _says(heading, _FREQUENCY) and not any(_says(heading, w) for w in _ROLES.values())


def says_corrections(text: str) -> bool:
    return _says(text, r"corr|corrections?|compensations?|korrektur\w*|phasenkorrektur")


def says_watts(text: str) -> bool:
    return _says(text.lower(), "m?w")


def says_lag(heading: str) -> bool:
    return _says(heading, r"lag|lags|lagging")


def scales_its_unit(heading: str, units: dict[str, str]) -> bool:
    """As in "rad/π" or "(0.1 deg)"."""
    factor = rf"[(\[]\s*[x×]?\s*\d[\d./e-]*\s*[x×*]?\s*({'|'.join(units.values())})\s*[)\]]"
    return _says(heading, "pi|π") or bool(re.search(factor, heading.lower()))


def says_amplitude(heading: str) -> bool:
    """Such a column is as often linear as in dB."""
    return _says(heading, r"amp\w*|mag\w*|abs|betrag|幅度")


def _spaced(text: str) -> str:
    """In lower case, with `PhaseDeg` and `phase_deg` as two words."""
    return re.sub(r"(?<=[a-z])(?<!d)(?=[A-Z])|(?<=[a-z])(?=dB)|[_-]", " ", text).lower()


def _says(text: str, words: str) -> bool:
    return bool(re.search(rf"(?<![a-zà-ÿ'’])(?:{words})(?![a-zà-ÿ])", _spaced(text)))
