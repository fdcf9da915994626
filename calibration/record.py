"""A calibration, and the file that holds it."""

import hashlib
import re
from pathlib import Path
from typing import Annotated, Self

import numpy as np
import yaml
from pydantic import Field, model_validator

from hil.errors import InputError
from hil.files.atomic import write_atomically
from hil.files.document import Document, SettingError, Settings
from hil.files.text import read_text
from hil.files.units import (
    Bearing,
    Count,
    Decibels,
    Degrees,
    Hertz,
    Index,
    Metres,
    Number,
    SampleRate,
)
from hil.numeric import Complex, Real, turn

FORMAT_VERSION = 2

_HEADER = "# Each element's measured error, relative to element 0. Intervals (ci) are ±, at 95%.\n"


class Ripple(Settings):
    """What phase, gain and delay leave unexplained, at even steps of frequency from the carrier."""

    from_hz: Number
    to_hz: Number
    gain_db: Annotated[tuple[Decibels, ...], Field(min_length=2)]
    phase_deg: Annotated[tuple[Degrees, ...], Field(min_length=2)]

    @model_validator(mode="after")
    def _ascends(self) -> Self:
        if self.to_hz <= self.from_hz:
            raise SettingError("to_hz", "must be above from_hz")
        return self

    def response(self, hertz: Real) -> Complex:
        gain_db, phase_deg = (
            np.interp(hertz, np.linspace(self.from_hz, self.to_hz, len(values)), values)
            for values in (self.gain_db, self.phase_deg)
        )
        return np.asarray(10 ** (gain_db / 20) * turn(phase_deg / 360))


class Element(Settings):
    phase_deg: Degrees = 0
    """At the carrier."""
    gain_db: Annotated[Decibels, Field(ge=-40, le=40)] = 0
    delay_samples: Number = 0
    """At the transmitter's sample rate."""
    phase_ci_deg: Degrees | None = None
    gain_ci_db: Decibels | None = None
    delay_ci_samples: Number | None = None
    ripple: Ripple | None = None


class RadioState(Settings):
    name: str
    model: str
    serial: str = ""
    channels: tuple[Index, ...]
    temperature_c: Number | None = None


Rows = Annotated[tuple[tuple[Number, ...], ...], Field(min_length=2)]


class Position(Settings):
    """A place where a probe stood, and what the room there added to each element's error.

    From it, a later capture at the same place shows how far the elements have drifted.
    """

    receiver: str
    angle_deg: Bearing | None = None
    distance_m: Metres | None = None
    used: bool = True
    """Whether it went into the fit."""
    span_hz: Hertz
    """The rows below are at even steps across this band, around the carrier."""
    gain_db: Rows
    phase_deg: Rows

    @property
    def hertz(self) -> Real:
        return np.linspace(-0.5, 0.5, len(self.gain_db)) * self.span_hz

    @property
    def room(self) -> Complex:
        """(elements, frequencies)."""
        gains, phases = np.array(self.gain_db).T, np.array(self.phase_deg).T
        return np.asarray(10 ** (gains / 20) * turn(phases / 360))


class Verification(Settings):
    array_gain_db: Decibels
    ideal_gain_db: Decibels
    null_depth_db: Decibels
    receiver: str | None = None
    """Where the beams were measured."""
    unseen_error_deg: Degrees | None = None
    """RMS, between that position and a fit without it. Absent if there was no other position."""
    passed: bool = False

    @property
    def summary(self) -> str:
        return (
            f"array gain {self.array_gain_db:.2f} dB (ideal {self.ideal_gain_db:.2f}), "
            f"null {self.null_depth_db:.0f} dB deep"
        )


class Calibration(Settings):
    """For one carrier. A field that is absent was not recorded, and is not checked."""

    created: str | None = None
    method: str | None = None
    carrier_hz: Hertz | None = None
    sample_rate_hz: SampleRate | None = None
    gain_db: Decibels | None = None
    snr_db: Decibels | None = None
    radios: tuple[RadioState, ...] = ()
    elements: Annotated[tuple[Element, ...], Field(min_length=1)]
    verification: Verification | None = None
    notes: tuple[str, ...] = ()
    """What was found out about the room and the probes."""
    positions: tuple[Position, ...] = ()

    @model_validator(mode="after")
    def _positions_fit(self) -> Self:
        for index, position in enumerate(self.positions):
            widths = {len(row) for row in (*position.gain_db, *position.phase_deg)}
            if widths != {len(self.elements)} or len(position.gain_db) != len(position.phase_deg):
                raise SettingError(
                    f"positions.{index}",
                    "gain_db and phase_deg need as many rows, and a column for each element",
                )
        return self

    @property
    def identifier(self) -> str:
        """Results name a calibration by this. It depends on the elements alone."""
        text = "".join(element.model_dump_json(exclude_none=True) for element in self.elements)
        return f"cal-{hashlib.sha256(text.encode()).hexdigest()[:8]}"

    def response(self, hertz: Real, sample_rate_hz: float) -> Complex:
        """The errors as (elements, frequencies), at frequencies counted from the carrier."""
        return np.array([
            10 ** (element.gain_db / 20)
            * turn(element.phase_deg / 360 - element.delay_samples * hertz / sample_rate_hz)
            * (element.ripple.response(hertz) if element.ripple else 1)
            for element in self.elements
        ])  # fmt: skip


class CalibrationFile(Calibration):
    format_version: Count
    other_carriers: tuple[Calibration, ...] = ()


def load_calibrations(path: Path) -> list[Calibration]:
    """Every carrier's calibration in a file."""
    document = Document.load(path)
    version = document.find(["format_version"])
    if version and str(version.value).isdecimal() and int(str(version.value)) > FORMAT_VERSION:
        raise document.error(["format_version"], "is from a later release; upgrade otfs-testbed")
    file = document.validate(CalibrationFile)
    first = Calibration(**{name: getattr(file, name) for name in Calibration.model_fields})
    return [first, *file.other_carriers]


def check_replaceable(path: Path) -> None:
    """Refuse to write over anything but a calibration: a slip could name the lab file."""
    text = read_text(path) if path.is_file() else ""
    if path.is_dir() or (text and not re.search(r"(?m)^\W*format_version", text)):
        raise InputError(f"{path}: exists and is not a calibration file; choose another name")


def save_calibrations(path: Path, calibrations: list[Calibration]) -> None:
    first, *others = (item.model_dump(mode="json", exclude_none=True) for item in calibrations)
    content = {"format_version": FORMAT_VERSION, **first}
    if others:
        content["other_carriers"] = others
    text = yaml.safe_dump(
        content, sort_keys=False, default_flow_style=None, width=160, allow_unicode=True
    )
    write_atomically(path, _HEADER + text)
