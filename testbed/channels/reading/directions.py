"""The angle at which each path leaves the array, from that angle or from an azimuth."""

import numpy as np

from hil.numeric import Real
from testbed.channels.reading import doubts
from testbed.channels.reading.columns import DIRECTIONS, Column, Columns


def off_broadside_deg(azimuths_deg: Real, zeniths_deg: Real) -> Real:
    """For an array along y that faces x: sin(angle) = sin(azimuth)·sin(zenith)."""
    sines = np.sin(np.radians(azimuths_deg)) * np.sin(np.radians(zeniths_deg))
    return np.asarray(np.degrees(np.arcsin(sines)))


def read_angles_deg(columns: Columns) -> Real:
    column = columns.needed(DIRECTIONS, "angle_deg", "angle_rad", "azimuth_deg")
    if (azimuth := columns.find("azimuth")) and azimuth is not column:
        if azimuth.heading.stated:
            column = azimuth
        elif not column.heading.stated:
            doubt = f"may be the gain's phase, since {azimuth.name} gives the direction"
            raise columns.doubt(column, doubt, "phase", "angle", "skip")
    is_azimuth = column.heading.quantity == "azimuth"
    meaning = "the azimuth of departure" if is_azimuth else "the angle off broadside"
    angles_deg = columns.degrees(column, meaning)
    columns.refuse(column, np.abs(angles_deg) > 360, "degrees is not an angle off the broadside")
    if is_azimuth and (vertical := columns.find("zenith", "elevation")):
        return off_broadside_deg(angles_deg, _zeniths_deg(columns, vertical))
    # A linear array cannot tell its back from its front.
    mirrored = off_broadside_deg(angles_deg, np.array(90.0))
    return np.where(np.abs(angles_deg) > 90, mirrored, angles_deg)


def refuse_angles(columns: Columns) -> None:
    """Beside a gain for each antenna, an angle suggests that they are not the array's antennas."""
    if column := columns.find(*DIRECTIONS):
        raise columns.doubt(
            column,
            "a path has an angle and also several gains. If those are different users', give each "
            "user its own rows. If they are the transmit antennas', the angle is not needed",
            "skip",
        )


def _zeniths_deg(columns: Columns, column: Column) -> Real:
    degrees, heading = columns.degrees(column, "the angle of departure"), column.heading
    reference: str | None = "zenith" if heading.quantity == "zenith" else "horizon"
    if heading.quantity == "elevation" and not heading.stated:
        reference = doubts.vertical_reference(degrees)
    if reference is None:
        doubt, unit = "may be measured from the zenith or from the horizon", heading.unit or "deg"
        raise columns.doubt(column, doubt, f"zenith_{unit}", f"elevation_{unit}")
    columns.also(column, f", from the {reference}")
    return degrees if reference == "zenith" else 90 - degrees
