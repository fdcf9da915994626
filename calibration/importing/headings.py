"""What a heading says that its column holds."""

import re
from typing import Literal

from hil.files.headings import ANGLE_UNITS, LEVEL_UNITS, WORDS, says, spaced, unit_of

Role = Literal[
    "element", "phase", "gain", "power", "loss", "delay", "real", "imag", "complex", "skip"
]

# The first that matches decides, so "phase of each channel" is a phase, and "phase std" is skipped.
_ROLES: dict[Role, str] = {
    "skip": r"skip|ci|std|stdev|stddev|sd|sigma|var|variance|uncertainty|snr|noise|temp"
    r"|temperatur\w*|notes?|comments?|date|timestamp|serial|steering|return|vswr|isolation"
    r"|s(\d)\1|±",
    "imag": WORDS["imag"],
    "real": WORDS["real"] + r"|real\w*",
    "phase": WORDS["phase"] + r"|phi|φ|ϕ|ph|angles?|ang|winkel",
    "delay": WORDS["delay"] + r"|skew|lag",
    "power": WORDS["power"],
    "loss": WORDS["loss"],
    "gain": f"{WORDS['gain']}|{WORDS['magnitude']}",
    "complex": r"complex|weights?|coeff\w*",
}
_ELEMENT = (
    r"elem\w*|el|ant|antenn\w*|chan\w*|ch|kanal|canal|port|index|idx|id"
    r"|tx|n|no|nr|number|#|通道"
)
_FREQUENCY = r"freq\w*|carrier|[kmg]?hz"


def role_of(heading: str) -> Role | None:
    for role, words in _ROLES.items():
        if says(heading, words):
            return role
    if is_frequency(heading):
        return "skip"
    if unit_of(heading, {unit: ANGLE_UNITS[unit] for unit in ("deg", "rad")}):
        return "phase"
    if re.fullmatch(r"\W*((s\d\d|delta|Δ|error|offset)\W*)?db\W*(s\d\d\W*)?", spaced(heading)):
        return "gain"
    return "element" if says(heading, _ELEMENT) and not unit_of(heading, LEVEL_UNITS) else None


def is_frequency(heading: str) -> bool:
    return says(heading, _FREQUENCY) and not any(says(heading, w) for w in _ROLES.values())


def says_corrections(text: str) -> bool:
    return says(text, r"corr|corrections?|compensations?|korrektur\w*|phasenkorrektur")


def says_lag(heading: str) -> bool:
    return says(heading, r"lag|lags|lagging")
