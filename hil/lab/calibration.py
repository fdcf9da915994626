"""The part of a lab file that says how its array is calibrated."""

from typing import Annotated, Literal

from pydantic import Field

from hil.files.document import RelativePath, Settings
from hil.files.spelling import any_spelling
from hil.files.units import Degrees, Hertz, Index, Seconds

Method = Literal["air", "cabled"]


class Fixture(Settings):
    file: RelativePath
    """A Touchstone file."""
    ports: tuple[Annotated[Index, Field(ge=1)], Annotated[Index, Field(ge=1)]] = (1, 2)
    """The ports at which the signal enters and leaves."""
    element: Index


class CalibrationSpec(Settings):
    method: Annotated[Method, any_spelling(Method)] = "air"
    probe: str | None = None
    """The receiver that measures first, and alone between calibrations. Default: the first."""
    second_probe: str | None = None
    """A receiver at another angle, without which calibration fails."""
    probes: tuple[str, ...] | None = None
    """Further receivers that measure. Default: every one that has an angle_deg."""
    fixtures: tuple[Fixture, ...] = ()
    """Cables and combiners that are there only during calibration."""
    carriers_hz: tuple[Hertz, ...] = ()
    """Further carriers for `testbed calibrate`."""
    interval_s: Seconds = 15
    """Between checks during a campaign."""
    tolerance_deg: Annotated[Degrees, Field(gt=0)] = 1.5
    """A calibration that is further off than this is replaced."""
    order: Annotated[Index, Field(ge=1, le=24)] | None = None
    """How much an element's response may bend across the band. Default: 4, or 16 if cabled."""

    @property
    def fit_order(self) -> int:
        return self.order or (16 if self.method == "cabled" else 4)
