"""Whether a calibration still describes an array."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from calibration.record import Calibration
from hil.errors import InputError
from hil.files.units import format_hertz
from hil.lab import Lab

_TOLERANCE_HZ = 10


def same_settings(calibration: Calibration, lab: Lab) -> bool:
    return not _settings_differences(calibration, lab)


def _settings_differences(calibration: Calibration, lab: Lab) -> list[str]:
    differences = [
        f"{name} {format_hertz(made)}, not {format_hertz(wanted)}"
        for name, made, wanted in (
            ("carrier", calibration.carrier_hz, lab.carrier_hz),
            ("sample rate", calibration.sample_rate_hz, lab.tx.sample_rate_hz),
        )
        if made is not None and abs(made - wanted) > _TOLERANCE_HZ
    ]
    if calibration.gain_db is not None and abs(calibration.gain_db - lab.tx.gain_db) > 0.01:
        differences.append(f"gain {calibration.gain_db:g} dB, not {lab.tx.gain_db:g} dB")
    return differences


def refuse_foreign(
    path: Path,
    calibrations: list[Calibration],
    labs: list[Lab],
    serials: Mapping[str, str] | None = None,
) -> None:
    """A file must be for these radios, and for the settings of at least one of `labs`."""
    lab, again = labs[0], "; run `testbed calibrate` again"
    wiring = [(radio.model, radio.ports) for radio in lab.tx.radios]
    for calibration in calibrations:
        if (count := len(calibration.elements)) != lab.tx.elements:
            raise InputError(f"{path}: has {count} elements, and the array has {lab.tx.elements}")
        if not calibration.radios:
            continue
        if [(radio.model, radio.channels) for radio in calibration.radios] != wiring:
            raise InputError(f"{path}: was made for other radios or channels{again}")
        for made, spec in zip(calibration.radios, lab.tx.radios, strict=True):
            serial = serials[spec.name] if serials else spec.serial
            if serial and made.serial and serial != made.serial:
                raise InputError(
                    f"{path}: was made for serial {made.serial}, and {spec.name} is {serial}{again}"
                )
    if not any(same_settings(calibration, lab) for calibration in calibrations for lab in labs):
        differences = " and ".join(_settings_differences(calibrations[0], lab))
        raise InputError(f"{path}: was made for {differences}{again}")


def disagreement_deg(used: Calibration, fresh: Calibration, lab: Lab) -> float:
    """The worst element's RMS error across the signal, less what noise explains.

    Gain and delay count as the phase error that would distort as much.
    """
    hertz = np.linspace(-0.5, 0.5, 17) * lab.chip_rate_hz
    rate_hz = lab.tx.sample_rate_hz
    ratio = fresh.response(hertz, rate_hz) / used.response(hertz, rate_hz)
    errors = np.degrees(np.sqrt(np.mean(np.abs(np.log(ratio / ratio[0])) ** 2, axis=1)))
    doubts = [
        math.hypot(old.phase_ci_deg or 0, new.phase_ci_deg or 0)
        for old, new in zip(used.elements, fresh.elements, strict=True)
    ]
    return max(0.0, float((errors - doubts).max()))
