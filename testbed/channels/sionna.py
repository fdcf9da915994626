"""The arrays of a Sionna RT `Paths` object, saved under their own names."""

from collections.abc import Mapping

import numpy as np

from hil.files.arrays import Array
from hil.files.units import format_hertz
from hil.numeric import Complex, turn
from testbed.channels.path_table import PathTable

_AXES = "(receivers, their antennas, transmitters, their antennas, paths)"
_LONGEST_DELAY_S = 1e-3
_LOWEST_CARRIER_HZ = 1e6


def is_traced(arrays: Mapping[str, Array]) -> bool:
    return "a" in arrays and "tau" in arrays


def traced_table(arrays: Mapping[str, Array], carrier_hz: float) -> PathTable:
    """One draw, with a user for each receiver. Raises ValueError.

    The tracer leaves the delay's phase out of `a`: the baseband gain is a·exp(−j2π·carrier·tau).
    `carrier_hz` serves if the file has no `frequency`.
    """
    gains, notes = _coefficients(arrays["a"]), []
    delays_s = _like(gains, "tau", arrays["tau"])
    dopplers_hz, used = np.zeros(gains.shape), delays_s != -1
    if "doppler" in arrays:
        dopplers_hz = _like(gains, "doppler", arrays["doppler"])
    else:
        notes.append("has no `doppler`, so nothing moves")
    if "valid" in arrays:
        used &= _like(gains, "valid", arrays["valid"]) != 0
    for name, values in (("a", gains), ("tau", delays_s), ("doppler", dopplers_hz)):
        if not np.isfinite(values[used]).all():
            raise ValueError(f"{name}: holds a value that is not a finite number")
    if (wrong := used & ((delays_s < 0) | (delays_s > _LONGEST_DELAY_S))).any():
        raise ValueError(f"tau: {delays_s[wrong][0]:g} is not a path's delay in seconds")
    if "frequency" in arrays:
        carrier_hz = _frequency(arrays["frequency"])
    else:
        assumed = format_hertz(carrier_hz)
        notes.append(f"has no `frequency`, so the paths' phases are those at the lab's {assumed}")
    delays_s, dopplers_hz = np.where(used, delays_s, 0), np.where(used, dopplers_hz, 0)
    gains = np.where(used, gains, 0) * turn(-carrier_hz * delays_s)
    return _rows(gains, delays_s, dopplers_hz).noting(*notes)


def _coefficients(a: Array) -> Complex:
    """(receivers, antennas, paths)."""
    if a.dtype.kind not in "fc":
        raise ValueError(f"a: holds {a.dtype.name} values, not gains")
    if a.ndim == 6 and len(a) == 2 and a.dtype.kind == "f":  # `Paths.a` is a pair of arrays
        a = a[0] + 1j * a[1]
    if a.ndim != 5:
        raise ValueError(f"a: has shape {a.shape}, not {_AXES}; save `paths.a`, not `paths.cir()`")
    if a.dtype.kind != "c":
        raise ValueError("a: is real; save both parts of `paths.a`")
    if a.shape[1:3] != (1, 1):
        raise ValueError(
            f"a: has shape {a.shape}, which is {_AXES}; "
            "keep one transmitter, and one antenna at each receiver"
        )
    return a[:, 0, 0].astype(complex)


def _like(gains: Complex, name: str, array: Array) -> Array:
    """With the shape of `gains`. A synthetic array has one value for all its antennas."""
    receivers, antennas, paths = gains.shape
    shapes = (receivers, 1, paths), (receivers, 1, 1, antennas, paths)
    if array.shape not in shapes:
        raise ValueError(
            f"{name}: has shape {array.shape}, but `a` needs {shapes[0]} or {shapes[1]}"
        )
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name}: holds {array.dtype.name} values, not real numbers")
    return np.broadcast_to(array.reshape(receivers, -1, paths).astype(float), gains.shape)


def _frequency(array: Array) -> float:
    if array.size != 1 or array.dtype.kind not in "iuf":
        raise ValueError(f"frequency: has shape {array.shape}, and should be one real number")
    if not _LOWEST_CARRIER_HZ <= (hertz := float(array.item())) < np.inf:
        raise ValueError(f"frequency: {hertz:g} is not a carrier in hertz")
    return hertz


def _rows(gains: Complex, delays_s: Array, dopplers_hz: Array) -> PathTable:
    """Where each antenna was traced by itself, each of its paths is a row."""
    receivers, antennas, _ = gains.shape
    if (delays_s == delays_s[:, :1]).all() and (dopplers_hz == dopplers_hz[:, :1]).all():
        rows = gains.swapaxes(1, 2).reshape(-1, antennas)
        delays_s, dopplers_hz = delays_s[:, 0], dopplers_hz[:, 0]
    else:
        rows = (gains[..., None] * np.eye(antennas)[:, None]).reshape(-1, antennas)
    users = np.repeat(np.arange(receivers), len(rows) // max(receivers, 1))
    return PathTable.checked(0 * users, users, rows, delays_s.ravel(), dopplers_hz.ravel())
