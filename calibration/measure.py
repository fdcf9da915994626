"""Measuring an array's errors."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from calibration.comb import Comb
from calibration.demodulate import Responses, demodulate
from calibration.diagnosis import (
    CalibrationError,
    PoorCalibrationError,
    acquire,
    check_elements,
    check_fit,
    suspecting_clocks,
)
from calibration.fit import ArrayFit, fit_curves, summarise
from calibration.geometry import fixture_parts, fixtures, line_of_sight, probe_name
from calibration.record import Calibration, RadioState
from calibration.rig import PERIODS, Rig
from calibration.survey import Survey, weigh_up
from calibration.views import View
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
    _describe_fixtures(lab)


def probes(lab: Lab) -> list[ReceiverSpec]:
    """The lab's probe, then every other receiver that measures from a position of its own."""
    if lab.calibration.method == "cabled" or lab.probe.angle_deg is None:
        return [lab.probe]
    chosen = lab.calibration.probes
    further = [spec for spec in lab.receivers if chosen is None or spec.name in chosen]
    by_place: dict[tuple[float, float | None], ReceiverSpec] = {}
    for spec in (lab.probe, lab.second_probe, *further):
        if spec and spec.angle_deg is not None:
            by_place.setdefault((spec.angle_deg, spec.distance_m), spec)
    return list(by_place.values())


def calibrate(rig: Rig, *, check_wiring: bool = True) -> Calibration:
    """Raises CalibrationError, naming the fault, if the array is not fit for use.

    Without `check_wiring`, probes that cannot be reconciled leave the first one's word standing.
    """
    found = survey(rig)
    return (found.trusted() if check_wiring or found.views[0].flaw else found).calibration


def survey(rig: Rig, moves: Iterable[ReceiverSpec] = ()) -> Survey:
    """Measure at every probe, then at each of `moves`, which yields a probe once it is there.

    Raises CalibrationError if the array does not work. If it only cannot be measured well, the
    survey holds that fault.
    """
    lab = rig.lab
    views: list[View] = []
    warnings = []

    def look_from(probes: list[ReceiverSpec]) -> None:
        for probe, (comb, capture) in rig.hear_elements_at(probes).items():
            try:
                views.append(_view(lab, probe, comb, capture))
            except CalibrationError as error:
                if probe in (lab.probe, lab.second_probe):
                    raise
                warnings.append(f"{probe_name(lab, probe)} was left out: {error.cause}")

    look_from(probes(lab))
    for moved in moves:
        look_from([moved])
    found = weigh_up(lab, views, warnings, _describe_fixtures(lab))
    return replace(found, calibration=found.calibration.model_copy(update=_circumstances(rig)))


def look(rig: Rig, probe: ReceiverSpec) -> View:
    return _view(rig.lab, probe, *rig.hear_elements(probe))


def fit_probe(rig: Rig, probe: ReceiverSpec) -> ArrayFit:
    """The elements as one probe sees them, close echoes included."""
    view = look(rig, probe)
    if view.flaw:
        raise view.flaw
    return view.fit


def hear_array(rig: Rig, probe: ReceiverSpec) -> Responses:
    lab, (comb, capture) = rig.lab, rig.hear_elements(probe)
    responses = demodulate(comb, capture, PERIODS, acquire(lab, probe, comb, capture))
    with suppress(PoorCalibrationError), suspecting_clocks(lab, comb, capture):
        check_elements(lab, responses)
    return responses


def _view(lab: Lab, probe: ReceiverSpec, comb: Comb, capture: Capture) -> View:
    responses = demodulate(comb, capture, PERIODS, acquire(lab, probe, comb, capture))
    flaws: list[PoorCalibrationError] = []

    @contextmanager
    def noting_flaws() -> Iterator[None]:
        try:
            # The search for separate clocks is slow, and one probe is enough for it.
            with suspecting_clocks(lab, comb, capture) if probe == lab.probe else nullcontext():
                yield
        except PoorCalibrationError as flaw:
            flaws.append(flaw)

    with noting_flaws():
        check_elements(lab, responses)
    hertz = lab.lo_hz + comb.hertz
    paths = line_of_sight(lab, probe, hertz) * fixtures(lab, hertz)
    expected = paths[comb.owners, np.arange(len(hertz))]
    errors = replace(responses, values=responses.values / expected)
    curves = fit_curves(errors, lab.calibration.fit_order)
    fit = summarise(curves, lab.carrier_hz - lab.lo_hz)
    with noting_flaws():
        check_fit(lab, fit)
    return View(probe, curves, fit, next(iter(flaws), None))


def _describe_fixtures(lab: Lab) -> list[str]:
    """Raises InputError for a file that does not serve across the widest probe's band."""
    rate_hz = min(lab.tx.sample_rate_hz, max(map(lab.receive_rate_hz, probes(lab))))
    edges = lab.lo_hz + Comb(1, rate_hz, rate_hz).hertz[[0, -1]]
    return list(dict.fromkeys(part.summary for _, part in fixture_parts(lab, edges)))


def _circumstances(rig: Rig) -> dict[str, object]:
    """What a calibration records of when and with what it was made."""
    lab = rig.lab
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
    return {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "method": lab.calibration.method,
        "carrier_hz": lab.carrier_hz,
        "sample_rate_hz": lab.tx.sample_rate_hz,
        "gain_db": lab.tx.gain_db,
        "radios": tuple(radios),
    }
