"""The arrays of a Sionna RT `Paths` object, or of its `cir()`, saved under their own names.

`Paths.a` leaves out the carrier's phase: the baseband gain is a·exp(−j2π·carrier·tau). `cir()`
has put that in, adds an axis of time steps, and by default starts each receiver's delays at 0.
"""

import re
from collections.abc import Mapping

import numpy as np

from hil.files.arrays import Array
from hil.files.units import HERTZ, format_hertz, quantity
from hil.numeric import Complex, Flags, Real, turn
from testbed.channels.path_table import MAX_GAINS, PathTable
from testbed.channels.reading.antennas import join_antennas
from testbed.channels.reading.context import Context
from testbed.channels.reading.headings import SIONNA_GAINS

_AXES = "(receivers, their antennas, transmitters, their antennas, paths)"
_READ = "a", "tau", "doppler", "valid", "frequency", "sampling_frequency"
_LONGEST_DELAY_S = 1e-3
_LOWEST_CARRIER_HZ = 1e6
_STILL, _FASTEST = 1e-6, 0.4  # cycles a step
_UNSTEADY = 1e-3  # of the power


def is_traced(arrays: Mapping[str, Array]) -> bool:
    return "tau" in arrays and "a" in arrays and arrays["a"].ndim > 3


def one_link_each(name: str, array: Array) -> Array:
    """Without the axes of receive antennas and transmitters. Raises ValueError."""
    if array.shape[1:3] != (1, 1):
        raise ValueError(
            f"{name}: has {array.shape[1]} antennas at each receiver and {array.shape[2]} "
            f"transmitters; keep one transmitter, and one antenna at each receiver, as in "
            f"{name}[:, :1, :1]"
        )
    return array[:, 0, 0]


def traced_table(arrays: Mapping[str, Array], context: Context, file_name: str) -> PathTable:
    """One draw, with a user for each receiver. Raises ValueError."""
    steps, has_steps = _coefficients(arrays["a"])
    shape, notes = steps.shape[:3], list[str]()
    delays_s = _like(shape, "tau", arrays["tau"])
    used = delays_s != -1
    if "valid" in arrays:
        used = used & (_like(shape, "valid", arrays["valid"]) != 0)
    gains = _where(used, "a", steps[..., 0].astype(complex))
    delays_s = _where(used, "tau", delays_s)
    if (wrong := (delays_s < 0) | (delays_s > _LONGEST_DELAY_S)).any():
        raise ValueError(f"tau: {delays_s[wrong][0]:g} is not a path's delay in seconds")

    if has_steps or _is_baseband(arrays, delays_s, used, context, notes):
        account = ["'a': Sionna's baseband gain from each antenna, as `cir()` gives it"]
    else:
        carrier_hz = _carrier_hz(arrays, context, notes)
        gains *= turn(-carrier_hz * delays_s)
        account = [f"'a': Sionna's `Paths.a`, given its phase at {format_hertz(carrier_hz)}"]
    account.append("'tau': the delay in s")

    if "doppler" in arrays:
        dopplers_hz = _where(used, "doppler", _like(shape, "doppler", arrays["doppler"]))
        account.append("'doppler': the Doppler in Hz")
    elif (cycles := _cycles_a_step(steps, used)).any():
        rate_hz = _step_rate_hz(arrays, file_name, notes)
        dopplers_hz = cycles * rate_hz
        account.append(f"the Dopplers are those of its time steps, at {format_hertz(rate_hz)}")
        if np.abs(cycles).max() > _FASTEST:
            raise ValueError(
                "its time steps are too far apart to show the Dopplers; save `doppler`"
            )
    else:
        dopplers_hz = np.zeros(delays_s.shape)
        notes.append("has no `doppler`, so nothing moves")
    account += [f"{name!r}: not used" for name in arrays if name not in _READ]
    return _rows(gains, delays_s, dopplers_hz, context).noting(*notes).explained(*account)


def _coefficients(a: Array) -> tuple[Complex, bool]:
    """(receivers, antennas, paths, time steps), and whether the file has that last axis."""
    if a.dtype.kind not in "fc":
        raise ValueError(f"a: holds {a.dtype.name} values, not gains")
    if a.ndim in (6, 7) and len(a) == 2 and a.dtype.kind == "f":  # Dr.Jit's pair of parts
        a = a[0] + 1j * a[1]
    if a.ndim == 7:
        raise ValueError(
            "seems to be from Sionna 0.x or its statistical models, with an axis of batches; of "
            "`a, tau = paths.cir()`, save a=a[0] and tau=tau[0]"
        )
    if a.ndim not in (5, 6):
        raise ValueError(f"a: has shape {a.shape}, not {_AXES} with or without time steps")
    if a.dtype.kind != "c":
        raise ValueError("a: is real; save both of its parts")
    if not 0 < a[..., : 1 if a.ndim == 6 else None].size <= MAX_GAINS:
        raise ValueError(f"a: has shape {a.shape}, and should hold 1 to {MAX_GAINS:,} gains")
    own = one_link_each("a", a)
    return own.reshape(*own.shape[:3], -1), a.ndim == 6


def _like(shape: tuple[int, ...], name: str, array: Array) -> Real:
    """(receivers, antennas, paths), or with one antenna for all those of a synthetic array."""
    receivers, antennas, paths = shape
    shapes = (receivers, 1, paths), (receivers, 1, 1, antennas, paths)
    if array.shape not in shapes:
        raise ValueError(
            f"{name}: has shape {array.shape}, but `a` needs {shapes[0]} or {shapes[1]}"
        )
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name}: holds {array.dtype.name} values, not real numbers")
    return array.reshape(receivers, -1, paths).astype(float)


def _where(used: Flags, name: str, values: Array) -> Array:
    if not np.isfinite(kept := np.where(used, values, 0)).all():
        raise ValueError(f"{name}: holds a value that is not a finite number")
    return kept


def _is_baseband(
    arrays: Mapping[str, Array], delays_s: Real, used: Flags, context: Context, notes: list[str]
) -> bool:
    """Of gains with no axis of time, which may be `Paths.a` or one step of `cir()`."""
    if stated := [meaning for meaning, _ in context.columns if meaning in SIONNA_GAINS]:
        return stated[0] == "baseband"
    if (used & (delays_s == 0)).any():  # no path of a scene takes no time
        return True
    if arrays["a"].dtype.kind == "c":  # `Paths.a` is a pair
        advice = context.advice("a", *SIONNA_GAINS)
        if "valid" not in arrays:
            raise ValueError(
                "a: may be a step of `cir()`, which is baseband, or `Paths.a`, which is passband "
                f"and still needs the carrier's phase; {advice}"
            )
        notes.append(f"`a` is taken for `Paths.a`; if it is a step of `cir()`, then {advice}")
    return False


def _carrier_hz(arrays: Mapping[str, Array], context: Context, notes: list[str]) -> float:
    if "frequency" not in arrays:
        assumed = format_hertz(context.carrier_hz)
        notes.append(f"has no `frequency`, so the paths' phases are those at the lab's {assumed}")
        return context.carrier_hz
    if (hertz := _one_number("frequency", arrays)) < _LOWEST_CARRIER_HZ:
        raise ValueError(f"frequency: {hertz:g} is not a carrier in hertz")
    return hertz


def _one_number(name: str, arrays: Mapping[str, Array]) -> float:
    array = arrays[name]
    if array.size != 1 or array.dtype.kind not in "iuf" or not 0 < array.item() < np.inf:
        raise ValueError(f"{name}: should be one number above 0")
    return float(array.item())


def _cycles_a_step(steps: Complex, used: Flags) -> Real:
    """How far each path turns, in the shape of `used`. In `cir()` it does nothing else."""
    steps = _where(used[..., None], "a", steps)
    turned = np.einsum("rapt,rapt->rap", steps[..., 1:], steps[..., :-1].conj(), dtype=complex)
    power = np.einsum("rapt,rapt->", steps[..., 1:], steps[..., 1:].conj(), dtype=complex).real
    if used.shape[1] == 1:
        turned = turned.sum(axis=1, keepdims=True)
    if abs(np.abs(turned).sum() - power) > _UNSTEADY * power:
        raise ValueError(
            "a: its paths fade from step to step, which no one Doppler for each explains; save "
            "one step, or hand the steps over as draws with `testbed.save_channel`"
        )
    cycles = np.angle(turned) / (2 * np.pi)
    return np.asarray(cycles * (np.abs(cycles).max() > _STILL))


def _step_rate_hz(arrays: Mapping[str, Array], file_name: str, notes: list[str]) -> float:
    if "sampling_frequency" in arrays:
        return _one_number("sampling_frequency", arrays)
    if named := re.search(r"(?<![a-z])at[-_ ]?(\d+(?:\.\d+)?[-_ ]?k?hz)", file_name.lower()):
        rate_hz = quantity(re.sub("[-_]", "", named[1]), HERTZ)
        notes.append(
            f"has no `sampling_frequency`, so its time steps are taken to come at "
            f"{format_hertz(rate_hz)}, as its name says"
        )
        return rate_hz
    raise ValueError(
        "its paths turn from step to step, and nothing says how fast the steps come; save the "
        "`sampling_frequency` that `cir()` was given, or `doppler=paths.doppler`"
    )


def _rows(gains: Complex, delays_s: Real, dopplers_hz: Real, context: Context) -> PathTable:
    receivers, antennas, paths = gains.shape
    if (delays_s == delays_s[:, :1]).all() and (dopplers_hz == dopplers_hz[:, :1]).all():
        users, rows = np.arange(receivers).repeat(paths), gains.swapaxes(1, 2).reshape(-1, antennas)
        shifts = delays_s[:, 0].ravel(), dopplers_hz[:, 0].ravel()
        return PathTable.checked(0 * users, users, rows, *shifts)
    entries = np.nonzero(gains)  # each antenna was traced by itself
    own = (np.broadcast_to(shift, gains.shape)[entries] for shift in (delays_s, dopplers_hz))
    first, rows, delays_s, dopplers_hz = join_antennas(
        entries[0], entries[1], gains[entries], next(own), next(own), antennas, context
    )
    users = entries[0][first]
    table = PathTable.checked(0 * users, users, rows, delays_s, dopplers_hz)
    return table.without_blocked(receivers - table.user_count)
