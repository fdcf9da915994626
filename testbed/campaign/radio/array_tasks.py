"""Calibrating a lab's array outside any campaign."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from calibration.align import align_stream
from calibration.measure import probes, require_probe, survey
from calibration.record import Calibration
from calibration.rig import Rig
from calibration.verify import BeamSweep, verify
from hil.emulator.room import room_rays
from hil.emulator.scene import Scene
from hil.errors import InputError, retry
from hil.files.document import Document, SettingError
from hil.files.units import DEGREES, METRES, quantity
from hil.lab import Lab, ReceiverSpec, validate_lab
from hil.stream import UnderflowError
from testbed.nodes.controller import Controller

T = TypeVar("T")

_STREAM_ATTEMPTS = 5


@dataclass(frozen=True)
class Verified:
    calibration: Calibration
    sweep: BeamSweep
    remarks: Sequence[str] = ()
    warnings: Sequence[str] = ()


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


def moved_probe(lab: Lab, place: str) -> ReceiverSpec:
    """The lab's probe at `ANGLE` or `ANGLE@DISTANCE`. By default it keeps its distance."""
    angle, _, distance = place.partition("@")
    try:
        if lab.calibration.method != "air":
            raise ValueError("a probe has no position with `calibration.method: cabled`")
        angle_deg = quantity(angle, DEGREES)
        distance_m = quantity(distance, METRES) if distance else lab.probe.distance_m
        if abs(angle_deg) > 90 or (distance_m is not None and distance_m <= 0):
            raise ValueError("the angle must be from -90 to 90°, and the distance above zero")
        if any((p.angle_deg, p.distance_m) == (angle_deg, distance_m) for p in probes(lab)):
            raise ValueError("a probe stands there already")
        if (walls := lab.emulation.walls) and not walls.encloses(angle_deg, distance_m):
            raise ValueError("that is outside emulation.walls")
    except ValueError as error:
        raise InputError(f"--move-to {place}: {error}") from None
    return lab.probe.model_copy(update={"angle_deg": angle_deg, "distance_m": distance_m})


def calibrate_lab(
    labs: list[Lab],
    moves: Sequence[ReceiverSpec] = (),
    move: Callable[[ReceiverSpec], None] = lambda _: None,
) -> list[Verified]:
    """One for each of `labs`, which differ in carrier. The radios are left tuned to the first.

    The probe also measures at each of `moves`, and then goes back. `move` must return once it
    stands where it is told to; an emulated one moves by itself.
    """
    names = [probe.name for probe in probes(labs[0])]
    results = []
    with Controller(labs[-1], names, f"calibrate-{time.time_ns()}") as controller:
        for lab in reversed(labs):
            controller.tune(lab)
            task = partial(_calibrate_and_verify, controller, list(dict.fromkeys(moves)), move)
            results.append(coherently(controller, task))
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


def _calibrate_and_verify(
    controller: Controller,
    moves: list[ReceiverSpec],
    move: Callable[[ReceiverSpec], None],
    rig: Rig,
) -> Verified:
    lab = rig.lab

    def tour() -> Iterator[ReceiverSpec]:
        for probe in moves:
            move(probe)
            controller.bench.set_scene(Scene(lab.carrier_hz, {probe.name: room_rays(lab, probe)}))
            yield probe

    def go_back() -> None:
        if moves:
            move(lab.probe)
            controller.bench.set_scene(Scene(lab.carrier_hz))

    controller.watch_triggers()
    try:
        found = survey(rig, tour()).trusted()
    except UnderflowError:  # everything is measured again, starting at the probe's own place
        go_back()
        raise
    go_back()
    controller.note_calibration(found.calibration)
    sweep = verify(rig, found)
    calibration = found.calibration.model_copy(update={"verification": sweep.verification})
    return Verified(calibration, sweep, found.remarks, found.warnings)
