"""Measuring an array's errors."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from calibration.comb import Comb
from calibration.demodulate import Responses, demodulate
from calibration.diagnosis import acquire, check_elements, check_fit, check_order, suspecting_clocks
from calibration.fit import ArrayFit, fit_array
from calibration.geometry import fixtures, line_of_sight
from calibration.record import Calibration, RadioState
from calibration.rig import PERIODS, Rig
from hil.files.document import SettingError
from hil.lab import Lab, ReceiverSpec
from hil.radios.protocol import Capture


def require_probe(lab: Lab) -> None:
    """Refuse a lab that cannot be calibrated, before any radio is touched."""
    if lab.calibration.method == "air" and lab.probe.angle_deg is None:
        raise SettingError(
            f"receivers.{lab.receivers.index(lab.probe)}.angle_deg",
            "calibration needs the probe's angle, or `calibration.method: cabled`",
        )
    fixtures(lab, np.array([lab.lo_hz, lab.carrier_hz]))


def probes(lab: Lab) -> list[ReceiverSpec]:
    return [probe for probe in (lab.probe, lab.second_probe) if probe]


def calibrate(rig: Rig, *, check_wiring: bool = True) -> Calibration:
    """Raises CalibrationError, naming the fault, if the array is not fit for use."""
    lab = rig.lab
    fit = fit_probe(rig, lab.probe)
    if check_wiring and (second := lab.second_probe):
        check_order(lab, second, fit, fit_probe(rig, second))
    radios = [
        RadioState(
            name=spec.name,
            model=spec.model,
            serial=state.serial,
            channels=spec.ports,
            temperature_c=state.temperature_c,
        )
        for spec, state in zip(lab.tx.radios, rig.array.read_back(), strict=True)
    ]
    return Calibration(
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        method=lab.calibration.method,
        carrier_hz=lab.carrier_hz,
        sample_rate_hz=lab.tx.sample_rate_hz,
        gain_db=lab.tx.gain_db,
        snr_db=round(fit.snr_db, 1),
        radios=tuple(radios),
        elements=fit.elements,
    )


def hear_array(rig: Rig, probe: ReceiverSpec) -> Responses:
    comb, capture = rig.hear_elements(probe)
    return _responses(rig.lab, probe, comb, capture)


def fit_probe(rig: Rig, probe: ReceiverSpec) -> ArrayFit:
    lab, (comb, capture) = rig.lab, rig.hear_elements(probe)
    responses, hertz = _responses(lab, probe, comb, capture), lab.lo_hz + comb.hertz
    paths = line_of_sight(lab, probe, hertz) * fixtures(lab, hertz)
    expected = paths[comb.owners, np.arange(len(hertz))]
    errors = replace(responses, values=responses.values / expected)
    fit = fit_array(errors, lab.calibration.fit_order, lab.carrier_hz - lab.lo_hz)
    with suspecting_clocks(lab, comb, capture):
        check_fit(lab, fit)
    return fit


def _responses(lab: Lab, probe: ReceiverSpec, comb: Comb, capture: Capture) -> Responses:
    responses = demodulate(comb, capture, PERIODS, acquire(lab, probe, comb, capture))
    with suspecting_clocks(lab, comb, capture):
        check_elements(lab, responses)
    return responses
