"""What the probe would measure from a perfect array: the path to it, and any fixtures."""

import math
from collections.abc import Sequence

import numpy as np

from calibration.touchstone import Transmission, read_transmission
from hil.errors import InputError
from hil.lab import Lab, ReceiverSpec
from hil.lab.schema import SPEED_OF_LIGHT
from hil.numeric import Complex, Real, turn

_MOST_IMBALANCE_DB = 15  # between elements' fixtures: more would leave one too weak to measure


def element_name(lab: Lab, element: int) -> str:
    radio, port = [(r.name, port) for r in lab.tx.radios for port in r.ports][element]
    return f"element {element} ({radio}, channel {port})"


def probe_name(lab: Lab, probe: ReceiverSpec) -> str:
    """With its angle, if it has been moved from where the lab file puts it."""
    return probe.name if probe in lab.receivers else f"{probe.name} at {probe.angle_deg:g}°"


def line_of_sight(
    lab: Lab, probe: ReceiverSpec, hertz: Real, order: Sequence[int] | None = None
) -> Complex:
    """(elements, radio frequencies). `order` gives each element's place, if not its own."""
    places = np.arange(lab.tx.elements) if order is None else np.array(order)
    if lab.calibration.method == "cabled":
        return np.ones((len(places), len(hertz)), dtype=complex)
    metres = (places - places.mean()) * lab.spacing_wavelengths * lab.wavelength_m
    angle, distance = math.radians(probe.angle_deg or 0), probe.distance_m
    if distance is None:
        return turn(np.outer(metres * math.sin(angle), hertz) / SPEED_OF_LIGHT)
    ranges = np.sqrt(distance**2 + metres**2 - 2 * distance * metres * math.sin(angle))
    phases = turn(np.outer(distance - ranges, hertz) / SPEED_OF_LIGHT)
    return np.asarray((distance / ranges)[:, None] * phases)


def fixtures(lab: Lab, hertz: Real) -> Complex:
    """(elements, radio frequencies). Parts in a row are taken to be matched to each other."""
    response = np.ones((lab.tx.elements, len(hertz)), dtype=complex)
    for element, part in fixture_parts(lab, hertz):
        response[element] *= part.at(hertz)
    return response


def fixture_parts(lab: Lab, hertz: Real) -> list[tuple[int, Transmission]]:
    """Each fixture's element, and its transmission across these radio frequencies."""
    parts = [
        (fixture.element, read_transmission(fixture, hertz.min(), hertz.max()))
        for fixture in lab.calibration.fixtures
    ]
    totals_db = np.zeros(lab.tx.elements)
    for element, part in parts:
        totals_db[element] += part.gain_db
    if (spread_db := np.ptp(totals_db)) > _MOST_IMBALANCE_DB:
        ends = totals_db.argmin(), totals_db.argmax()
        suspects = [pair for pair in parts if pair[0] in ends]
        element, part = max(suspects, key=lambda pair: abs(pair[1].gain_db))
        raise InputError(
            f"{part.name} is {part.gain_db:.0f} dB, which would put {element_name(lab, element)} "
            f"{spread_db:.0f} dB from another; if these `ports` are isolated from each other, name "
            "the two that the signal passes, and if this is a pad, list every element's"
        )
    return parts
