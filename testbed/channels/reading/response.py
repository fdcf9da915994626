"""A frequency response, as CSI tools, network analysers and Sionna's `cfr()` give a channel."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hil.files.arrays import Array
from hil.files.units import format_hertz
from hil.numeric import Complex, Integers, Real, to_db, turn
from testbed.channels.path_table import PathTable, check_size
from testbed.channels.reading.context import Context
from testbed.channels.reading.headings import GAIN_PARTS, Heading
from testbed.channels.reading.sionna import one_link_each
from testbed.channels.taps import WIDEST_SLOTS, TapFit

_AXES = "(draws, users, antennas, frequencies)"
_AGREES = 1e-3  # of a link's power
_TOO_MUCH_FOR_NOISE = 0.1
_NARROWEST_HZ = 1e3
_UNEVEN = 0.05  # of the step
_SPARSEST = 4  # steps for each frequency that is given
_AT_ONCE = 1 << 19  # values


def find_response(arrays: Mapping[str, Array], headings: Mapping[str, Heading]) -> str | None:
    """The name of the array that seems to be one, in a file with no delays."""
    named = [name for name in arrays if headings[name].quantity == "response"]
    complex_ = [
        name
        for name, array in arrays.items()
        if array.dtype.kind == "c" and array.ndim > 1 and headings[name].quantity != "skip"
    ]
    if not complex_ and any(heading.quantity == "frequency" for heading in headings.values()):
        named += [name for name in arrays if headings[name].quantity in GAIN_PARTS]
    return named[0] if named else complex_[0] if len(complex_) == 1 else None


def response_table(
    name: str, arrays: Mapping[str, Array], headings: Mapping[str, Heading], context: Context
) -> PathTable:
    """Still paths that have this response. Raises ValueError."""
    axis = next((key for key in arrays if headings[key].quantity == "frequency"), None)
    if axis is None or arrays[axis].size < 2:
        vectors = [key for key, own in arrays.items() if own.size == arrays[name].shape[-1] > 1]
        raise ValueError(
            f"{name or 'its array'} seems to be a frequency response, and nothing gives its "
            + (f"frequencies; {context.advice(vectors[0], 'frequency_hz')}" if vectors else
               "frequencies; save it as `response`, beside an array `frequencies_hz`")
        )  # fmt: skip
    responses = _by_link(name, arrays[name], arrays[axis].size)
    hertz = _frequencies_hz(axis, arrays[axis], headings[axis], context)
    # Guard bands and the carrier's own subcarrier hold nothing.
    given = np.flatnonzero((np.isfinite(responses) & (responses != 0)).any(axis=(0, 1, 2)))
    given = given[np.argsort(hertz[given])]
    step_hz = _slots(axis, hertz[given])[1]
    centre_hz = _centre_hz(hertz[given], step_hz, context)
    band = _Band(name, responses, given, hertz[given] - centre_hz)
    table, errors = band.fitted()
    # Over a wide band, late paths need more taps than a fit has. The lab uses only a part of it.
    near = np.abs(band.hertz) < max(context.chip_rate_hz, (WIDEST_SLOTS // 2 - 1) * step_hz)
    if errors.max() > _AGREES and 1 < near.sum() < len(given):
        band = _Band(name, responses, given[near], band.hertz[near])
        table, errors = band.fitted()
    table, errors = _allowing_for_noise(band, table, errors, context)
    span = format_hertz(float(f"{band.span_hz:.4g}"))
    return replace(table, bandwidth_hz=band.span_hz).explained(
        f"{name!r}: a frequency response, {_AXES} = {responses.shape}",
        f"{axis!r}: {len(band.hertz)} of its frequencies are used, over {span}; "
        f"the lab's band is centred on its {format_hertz(centre_hz)}",
        f"still paths are fitted, which leave out {_levels(errors)}",
        *(f"{other!r}: not used" for other in arrays if other not in (name, axis)),
    )


class _Band:
    """The responses at some of their frequencies, in rising order."""

    def __init__(self, name: str, responses: Complex, given: Integers, hertz: Real) -> None:
        self._name, self._responses, self._given, self.hertz = name, responses, given, hertz
        self._slots, self._step_hz = _slots(name, hertz)
        self.span_hz = float((self._slots[-1] + 1) * self._step_hz)

    def fitted(self, noise: float = 0, keep_noise: bool = False) -> tuple[PathTable, Real]:
        """The paths, and the share of each link's power that they leave out."""
        _, users, *rest = self._responses.shape
        by_link = self._responses.reshape(-1, *rest)
        fit = TapFit(self._slots, noise)
        links, gains, delays, errors = _fit(self._name, by_link, self._given, fit, keep_noise)
        delays_s = delays / self._step_hz
        gains *= turn(np.mean(self.hertz - self._slots * self._step_hz) * delays_s)[:, None]
        table = PathTable.checked(links // users, links % users, gains, delays_s, 0 * delays_s)
        return table.without_blocked(len(by_link) - len(errors)), errors


def _allowing_for_noise(
    band: _Band, table: PathTable, errors: Real, context: Context
) -> tuple[PathTable, Real]:
    """Noise is kept as paths where the prefix holds them, and is otherwise owned up to."""
    if (noise := float(np.median(errors))) > _AGREES / 10:
        table, errors = band.fitted(noise)
    cause = "which is noise, or paths too late for these frequencies to show"
    if errors.max() > _AGREES:
        with suppress(ValueError):  # past the limit
            whole, rest = band.fitted(keep_noise=True)
            prefix = int(whole.spreads_s.max() * context.chip_rate_hz) + 2
            if prefix <= context.prefix or errors.mean() > _TOO_MUCH_FOR_NOISE:
                table, errors = whole, rest
            elif rest.max() <= _AGREES:
                cause = f"as noise; a frame.prefix of {prefix} would keep it"
    if errors.max() > _AGREES:
        table = table.noting(f"the paths leave out {_levels(errors)}, {cause}")
    return table, errors


def _levels(errors: Real) -> str:
    mean, worst = to_db(errors.mean()), to_db(errors.max())
    return f"{mean:.0f} dB of the response, and {worst:.0f} dB at worst"


def _by_link(name: str, array: Array, frequencies: int) -> Complex:
    """As (draws, users, antennas, frequencies). Sionna's time steps become draws."""
    if array.ndim == 7 and len(array) == 2 and array.dtype.kind == "f":  # Dr.Jit's pair of parts
        array = array[0] + 1j * array[1]
    if array.dtype.kind != "c":
        raise ValueError(f"{name}: is not complex; save a response's sizes and phases as one array")
    if array.shape[-1:] != (frequencies,) or not array.size:
        raise ValueError(
            f"{name}: has shape {array.shape}; its last axis needs {frequencies} values"
        )
    if array.ndim == 6:
        return np.moveaxis(one_link_each(name, array), 2, 0)
    if array.ndim == 7:
        raise ValueError(f"{name}: seems to be Sionna's, with an axis of batches; save {name}[0]")
    if array.ndim not in (3, 4) and array.size != frequencies:
        raise ValueError(
            f"{name}: has shape {array.shape}, which does not show its users and antennas; save "
            f"it as {_AXES}"
        )
    return array.reshape((1, 1, 1, 1, *array.shape)[-4:])


def _frequencies_hz(name: str, array: Array, heading: Heading, context: Context) -> Real:
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(f"{name}: should hold finite, real numbers")
    hertz: Real = array.astype(float).ravel() * heading.scale
    if not heading.unit and np.ptp(hertz) < _NARROWEST_HZ * max(1, len(hertz) / 100):
        advice = context.advice(name, "frequency_hz", "frequency_mhz", "frequency_ghz")
        raise ValueError(f"{name}: spans {np.ptp(hertz):g}, which is little for hertz; {advice}")
    return hertz


def _slots(name: str, hertz: Real) -> tuple[Integers, float]:
    """The place of each rising frequency on an even grid, and the grid's step."""
    if len(gaps := np.diff(hertz)) == 0:
        raise ValueError("holds a response at fewer than two frequencies")
    if gaps.min() > 0 and gaps.sum() < _SPARSEST * len(hertz) * gaps.min():
        smallest = gaps[gaps < 1.5 * gaps.min()].mean()
        slots = np.append(0, np.rint(gaps / smallest).cumsum()).astype(int)
        step_hz = float(gaps.sum() / slots[-1])
        if np.abs((hertz - hertz[0]) / step_hz - slots).max() < _UNEVEN:
            return slots, step_hz
    raise ValueError(f"{name}: should be evenly spaced, though some may be left out")


def _centre_hz(hertz: Real, step_hz: float, context: Context) -> float:
    """0 or the lab's carrier, if the lab's band fits there as well as anywhere; else the middle."""
    reach_hz = min(context.chip_rate_hz, hertz[-1] - hertz[0]) / 2 - 1.01 * step_hz
    for centre_hz in (0, context.carrier_hz):
        if hertz[0] + max(reach_hz, 0) <= centre_hz <= hertz[-1] - max(reach_hz, 0):
            return centre_hz
    return float(hertz[0] + hertz[-1]) / 2


def _fit(
    name: str, responses: Complex, given: Integers, fit: TapFit, keep_noise: bool
) -> tuple[Integers, Complex, Real, Real]:
    """Each tap's link, gains and delay; and the error of each link that has any."""
    pieces, rows = [], 0
    size = max(_AT_ONCE // responses[0].size, 1)
    for start in range(0, len(responses), size):
        piece = responses[start : start + size][..., given].astype(complex)
        is_finite = np.isfinite(piece)
        reached = np.flatnonzero((is_finite & (piece != 0)).any(axis=(1, 2)))
        if not is_finite[reached].all():
            raise ValueError(f"{name}: lacks a value at a frequency where other links have one")
        if reached.size:
            links, *rest = fit(piece[reached], keep_noise)
            check_size(rows := rows + len(links), piece.shape[1])
            pieces.append((start + reached[links], *rest))
    links, gains, delays, errors = map(np.concatenate, zip(*pieces, strict=True))
    return links, gains, delays, errors
