"""What the probe would measure from a perfect array: the path to it, and any fixtures."""

import io
import math
from collections.abc import Sequence

import numpy as np

from hil.errors import InputError
from hil.files.text import read_text
from hil.files.units import format_hertz
from hil.lab import Lab, ReceiverSpec
from hil.lab.schema import SPEED_OF_LIGHT, Fixture
from hil.numeric import Complex, Real, turn

_MAX_TOUCHSTONE_BYTES = 64 << 20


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
    for fixture in lab.calibration.fixtures:
        response[fixture.element] *= _transmission(fixture, hertz)
    return response


def _transmission(fixture: Fixture, hertz: Real) -> Complex:
    try:
        from skrf.io import Touchstone
    except ImportError:
        raise InputError(
            f"{fixture.file}: reading Touchstone needs scikit-rf; install the `touchstone` extra"
        ) from None
    text = io.StringIO(read_text(fixture.file, _MAX_TOUCHSTONE_BYTES))
    text.name = fixture.file.name
    try:
        # Not skrf.Network, which first tries to unpickle the file.
        known, parameters = Touchstone(text).get_sparameter_arrays()
    except Exception as error:
        raise InputError(f"{fixture.file}: is not a Touchstone file: {error}") from None
    source, target = fixture.ports
    if max(source, target) > parameters.shape[1]:
        raise InputError(
            f"{fixture.file}: has {parameters.shape[1]} ports, so no S{target}{source}"
        )
    if len(known) < 2 or hertz.min() < known[0] or hertz.max() > known[-1]:
        raise InputError(
            f"{fixture.file}: does not cover {format_hertz(round(hertz.min()))} to "
            f"{format_hertz(round(hertz.max()))}; measure it over that band"
        )
    values = parameters[:, target - 1, source - 1]
    if not np.all(np.isfinite(values) & (values != 0)):
        raise InputError(
            f"{fixture.file}: S{target}{source} is zero or not a number; check `ports`"
        )
    phase = np.interp(hertz, known, np.unwrap(np.angle(values)))
    return np.asarray(np.interp(hertz, known, np.abs(values)) * np.exp(1j * phase))
