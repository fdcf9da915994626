"""A fixture's transmission, from a Touchstone file that can be trusted across the band."""

import io
from dataclasses import dataclass

import numpy as np

from hil.errors import InputError
from hil.files.text import read_text
from hil.files.units import format_hertz
from hil.lab.calibration import Fixture
from hil.numeric import Complex, Real

_MAX_BYTES = 64 << 20
_OHMS = 50
_ISOLATED_DB = -30
_NEIGHBOURS = 3  # points on each side of the band that help to judge the sweep
# For one step of the sweep, in cycles. Noise, or a port extension that is too long, can make the
# phase rise a little.
_MOST_RISE, _MOST_SURPRISE = 10 / 360, 90 / 360
_CABLE_M_PER_S = 2e8


@dataclass(frozen=True, eq=False)
class Transmission:
    """One S-parameter, at the points of its sweep that lie in and next to a band."""

    name: str  # such as `cable.s2p: S21`
    hertz: Real
    values: Complex

    def at(self, hertz: Real) -> Complex:
        phase = np.interp(hertz, self.hertz, np.unwrap(np.angle(self.values)))
        size = np.interp(hertz, self.hertz, np.abs(self.values))
        return np.asarray(size * np.exp(1j * phase))

    @property
    def gain_db(self) -> float:
        return float(20 * np.log10(np.abs(self.values)).mean())

    @property
    def step_hz(self) -> float:
        return float(np.diff(self.hertz).max())

    @property
    def summary(self) -> str:
        """A delay that is longer by 1/step gives the same points, so the limit is stated too."""
        delay_s = -_turns(self.values).sum() / np.ptp(self.hertz)
        limit_s = 1 / (2 * self.step_hz)
        return (
            f"{self.name} is {self.gain_db:.1f} dB with a delay of {1e9 * delay_s + 0.0:.1f} ns; "
            f"steps of {_rounded(self.step_hz)} resolve delays up to {1e9 * limit_s:.1f} ns (about "
            f"{limit_s * _CABLE_M_PER_S:.1f} m of cable), and a longer part needs a finer sweep"
        )


def read_transmission(fixture: Fixture, low_hz: float, high_hz: float) -> Transmission:
    known, parameters = _read(fixture)
    source, target = fixture.ports
    name = f"{fixture.file}: S{target}{source}"
    if max(source, target) > parameters.shape[1]:
        raise InputError(
            f"{fixture.file}: has {parameters.shape[1]} ports, so no S{target}{source}"
        )
    if source == target:
        raise InputError(f"{name} is a reflection; give the two different `ports` of the path")
    if len(known) < 2 or low_hz < known[0] or high_hz > known[-1]:
        raise InputError(
            f"{fixture.file}: runs from {_rounded(known[0])} to {_rounded(known[-1])}, which does "
            f"not cover {_rounded(low_hz)} to {_rounded(high_hz)}; measure it over that band, or "
            "correct the unit on its `#` line"
        )
    values = parameters[:, target - 1, source - 1]
    first = min(int(np.searchsorted(known, low_hz, "right")) - 1, len(known) - 2)
    band = slice(first, max(int(np.searchsorted(known, high_hz)), first + 1) + 1)
    if not np.all(np.isfinite(values[band]) & (values[band] != 0)):
        raise InputError(f"{name} is zero or not a number; check `ports`")
    found = Transmission(name, known[band], values[band])
    if sign := _sign_of_aliasing(known, values, band):
        if found.gain_db < _ISOLATED_DB:
            raise InputError(
                f"{name} is {found.gain_db:.0f} dB, and {sign}; if these `ports` are isolated from "
                "each other, name the two that the signal passes, or else sweep more finely"
            )
        raise InputError(
            f"{name}: the sweep is too coarse for this part's delay: {sign}. Steps of "
            f"{_rounded(found.step_hz)} resolve delays up to {1e9 / (2 * found.step_hz):.1f} ns; "
            "measure it with more points"
        )
    return found


def _read(fixture: Fixture) -> tuple[Real, Complex]:
    """The frequencies, and S as (frequencies, port out, port in)."""
    try:
        from skrf.io import Touchstone
    except ImportError:
        raise InputError(
            f"{fixture.file}: reading Touchstone needs scikit-rf; install the `touchstone` extra"
        ) from None
    text = io.StringIO(read_text(fixture.file, _MAX_BYTES))
    text.name = fixture.file.name
    try:
        file = Touchstone(text)  # not skrf.Network, which first tries to unpickle the file
        known, parameters = file.get_sparameter_arrays()
    except Exception as error:
        raise InputError(f"{fixture.file}: is not a Touchstone file: {error}") from None
    if not len(known) or not np.isfinite(known).all() or (np.diff(known) < 0).any():
        raise InputError(f"{fixture.file}: needs rows of data, in order of rising frequency")
    ohms = np.ravel(file.z0)
    if len(other := ohms[~np.isclose(ohms, _OHMS, rtol=0.02)]):
        raise InputError(
            f"{fixture.file}: is referred to {abs(other[0]):g} ohms, and the radios to {_OHMS}; "
            f"export it renormalised to {_OHMS} ohms"
        )
    known, firsts = np.unique(known, return_index=True)  # segments may share their end points
    return known, parameters[firsts]


def _sign_of_aliasing(hertz: Real, values: Complex, band: slice) -> str | None:
    """What shows that the phase turns by over half a cycle between points, if anything does."""
    steps_hz, turns = np.diff(hertz), _turns(values)
    passes = np.abs(values) > np.abs(values[band]).min() / 2  # a stop band's phase says nothing
    usable, places = passes[1:] & passes[:-1], np.arange(len(turns))
    inside = (places >= band.start) & (places < band.stop - 1)
    near = usable & (places >= band.start - _NEIGHBOURS) & (places < band.stop - 1 + _NEIGHBOURS)
    if (rise := np.median(turns[near])) > _MOST_RISE:
        return f"its phase rises by {360 * rise:.0f}° a step, and a delay can only make it fall"
    finest = usable & (steps_hz < 1.5 * steps_hz[usable].min())
    for witnesses in (near, finest if not finest[inside].all() else near):
        expected = np.median((turns / steps_hz)[witnesses]) * steps_hz
        if (surprise := np.abs(turns - expected)[inside].max()) > _MOST_SURPRISE:
            return f"a step of its phase is {360 * surprise:.0f}° from what the others lead to"
    return None


def _turns(values: Complex) -> Real:
    """From each point to the next, in cycles from −1/2 to 1/2."""
    return np.asarray(np.angle(values[1:] * values[:-1].conj()) / (2 * np.pi))


def _rounded(hertz: float) -> str:
    return format_hertz(float(f"{hertz:.6g}"))
