"""Calibrating a lab's array outside any campaign."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from calibration.align import align_stream
from calibration.measure import calibrate, probes, require_probe
from calibration.record import Calibration
from calibration.rig import Rig
from calibration.verify import BeamSweep, sweep_beam
from hil.errors import InputError, retry
from hil.files.document import Document, SettingError
from hil.lab import Lab, validate_lab
from hil.stream import UnderflowError
from testbed.nodes.controller import Controller

T = TypeVar("T")

_STREAM_ATTEMPTS = 5


@dataclass(frozen=True)
class Verified:
    calibration: Calibration
    sweep: BeamSweep


def labs_to_calibrate(document: Document, *, measuring: bool = True) -> list[Lab]:
    """The lab at its own carrier, then at each further one, all checked."""
    first = validate_lab(document)
    if first.kind == "ideal" or first.tx.elements < 2:
        raise InputError(f"{first.name}: has no array to calibrate")
    labs = {first.carrier_hz: first}
    for index, carrier_hz in enumerate(first.calibration.carriers_hz):
        written = document.find(["calibration", "carriers_hz", index])
        assert written is not None
        labs[carrier_hz] = validate_lab(document.with_value(["carrier_hz"], written))
    if measuring:
        try:
            for lab in labs.values():
                require_probe(lab)
        except SettingError as error:
            raise document.error(error.key, str(error)) from None
    return list(labs.values())


def calibrate_lab(labs: list[Lab]) -> list[Verified]:
    """One for each of `labs`, which differ in carrier. The radios are left tuned to the first."""
    names = [probe.name for probe in probes(labs[0])]
    results = []
    with Controller(labs[-1], names, f"calibrate-{time.time_ns()}") as controller:
        for lab in reversed(labs):
            controller.tune(lab)
            results.append(coherently(controller, _calibrate_and_verify))
    return results[::-1]


def coherently(controller: Controller, task: Callable[[Rig], T]) -> T:
    """Run `task` with the radios aligned in the way that the lab states."""
    if controller.lab.tx.alignment != "streaming":
        return task(controller.rig())

    def attempt() -> T:
        controller.array.start_stream()
        align_stream(rig := controller.rig())
        return task(rig)

    return retry(attempt, UnderflowError, _STREAM_ATTEMPTS)


def _calibrate_and_verify(rig: Rig) -> Verified:
    calibration = calibrate(rig)
    sweep = sweep_beam(rig, calibration)
    return Verified(calibration.model_copy(update={"verification": sweep.verification}), sweep)
