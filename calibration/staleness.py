"""Whether a calibration still describes an array."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from calibration.fit import DB_PER_NEPER
from calibration.record import Calibration, Element
from calibration.views import View
from hil.errors import InputError
from hil.files.units import format_hertz
from hil.lab import Lab
from hil.numeric import Complex, Real

_TOLERANCE_HZ = 10


def same_settings(calibration: Calibration, lab: Lab) -> bool:
    return not settings_differences(calibration, lab)


def same_but_for_rate(calibration: Calibration, lab: Lab) -> bool:
    return same_settings(calibration.model_copy(update={"sample_rate_hz": None}), lab)


def settings_differences(calibration: Calibration, lab: Lab) -> list[str]:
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
    """A file must be for these radios, and for the carrier and gain of at least one of `labs`."""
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
    if not any(same_but_for_rate(own, lab) for own in calibrations for lab in labs):
        differences = " and ".join(settings_differences(calibrations[0], lab))
        raise InputError(f"{path}: was made for {differences}{again}")


def disagreement_deg(used: Calibration, fresh: Calibration, lab: Lab) -> float:
    """The worst element's RMS error across the signal, less what the intervals explain.

    Gain and delay count as the phase error that would distort as much.
    """
    hertz = np.linspace(-0.5, 0.5, 17) * lab.chip_rate_hz
    rate_hz = lab.tx.sample_rate_hz
    ratio = fresh.response(hertz, rate_hz) / used.response(hertz, used.sample_rate_hz or rate_hz)
    doubts = np.hypot(_doubts_deg(used.elements), _doubts_deg(fresh.elements))
    return max(0.0, float((_rms_deg(np.log(ratio / ratio[0])) - doubts).max()))


def drift_deg(
    before: Calibration, views: Sequence[View], lab: Lab, *, delays_only: bool = False
) -> float | None:
    """How far the worst element has moved, as `disagreement_deg` counts it.

    Each view is compared with what was seen at the same place before, so the room cancels,
    however little is known of it. A change in the room differs from place to place, and is taken
    off. None if `before` has none of these places.
    """
    places = {(p.receiver, p.angle_deg, p.distance_m): p for p in before.positions}
    changes, noise = [], []
    for view in views:
        if position := places.get((view.probe.name, view.probe.angle_deg, view.probe.distance_m)):
            changes.append(view.over(before, lab, position.hertz) / position.room)
            noise.append(math.sqrt(2) * _doubts_deg(view.fit.elements))
    if not changes:
        return None
    ratios = np.array(changes)
    if delays_only:
        ratios /= ratios.mean(axis=-1, keepdims=True)
    mean = ratios.mean(axis=0)
    scatter = _rms_deg(ratios / mean - 1).mean(axis=0) / math.sqrt(max(1, len(changes) - 1))
    doubts = np.maximum(2 * scatter, np.min(noise, axis=0))
    return max(0.0, float((_rms_deg(np.log(mean)) - doubts).max()))


def _rms_deg(logs: Complex) -> Real:
    return np.asarray(np.degrees(np.sqrt(np.mean(np.abs(logs) ** 2, axis=-1))))


def _doubts_deg(elements: Sequence[Element]) -> Real:
    intervals = np.array([[e.phase_ci_deg or 0, e.gain_ci_db or 0] for e in elements])
    return np.asarray(np.hypot(intervals[:, 0], np.degrees(intervals[:, 1] / DB_PER_NEPER)))
