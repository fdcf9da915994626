"""Checking a lab, part by part, and saying what to fix."""

import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from functools import partial
from importlib.util import find_spec

from calibration.demodulate import demodulate
from calibration.diagnosis import CalibrationError, acquire
from calibration.measure import survey
from calibration.placement import shows_miswiring
from calibration.rig import PERIODS, Rig
from calibration.survey import Survey
from hil.bench import Bench, as_real, on_clock
from hil.errors import EquipmentError
from hil.lab import Lab, ReceiverSpec
from hil.numeric import to_db
from hil.radios.library import load_iio
from hil.radios.protocol import Readback
from testbed.campaign.radio.array_tasks import coherently
from testbed.campaign.radio.board_checks import check_boards
from testbed.campaign.radio.evidence import Evidence
from testbed.campaign.radio.evidence import Finding as Finding
from testbed.campaign.radio.loop_check import check_loop
from testbed.campaign.store.manifest import software
from testbed.nodes.controller import Controller
from testbed.nodes.triggers import SlipError

_EXTRAS = {"skrf": "touchstone", "distributed": "dask"}
_LOW_SNR_DB = 10
_TRIGGERS = 32


def examine(lab: Lab | None, evidence: Evidence | None = None) -> Iterator[Finding]:
    """Stops at the first stage that fails, since the later ones depend on it.

    What the findings rest on is gathered in `evidence`.
    """
    versions = ", ".join(f"{name} {version}" for name, version in software().items())
    yield Finding("ok", "software", versions)
    for module, extra in _EXTRAS.items():
        if find_spec(module) is None:
            yield Finding("ok", "software", f"the optional `{extra}` extra is not installed")
    needs_radios = lab is None or lab.kind != "ideal"
    try:
        yield Finding("ok", "libiio", "version {}.{}".format(*load_iio()[1].version))
    except EquipmentError as error:
        yield Finding("FAIL" if needs_radios else "warn", "libiio", str(error))
        return
    if lab is None or not needs_radios:
        return
    try:
        with ExitStack() as stack:
            if lab.kind == "emulated":  # so that it meets the very checks that a bench does
                lab = as_real(stack.enter_context(Bench(on_clock(lab, "wall"))).locate(lab))
            if (yield from check_boards(lab, evidence)):
                yield from _together(lab, evidence or Evidence())
    except EquipmentError as error:
        yield Finding("FAIL", "lab", str(error))


def _together(lab: Lab, evidence: Evidence) -> Iterator[Finding]:
    """The radios and nodes, set up as for a run."""
    names, repairs = [spec.name for spec in lab.receivers], list[str]()
    with Controller(lab, names, f"doctor-{time.time_ns()}", repairs.append) as controller:
        evidence.readbacks = controller.readbacks
        yield from (_state("radio", state) for state in controller.readbacks["transmit"])
        yield from (_state("node", state) for state in controller.readbacks["receive"])
        yield from (Finding("warn", "state", text) for text in repairs)
        yield from _references(controller.array.stored_references_hz, lab)
        signals = partial(_signals, controller, evidence)
        yield from (findings := coherently(controller, lambda rig: list(signals(rig))))
        if all(finding.verdict != "FAIL" for finding in findings):
            yield from check_loop(controller)


def _state(role: str, state: Readback) -> Finding:
    text = (
        f"{state.model}, serial {state.serial or 'unknown'}, "
        f"{state.sample_rate_hz / 1e6:g} MS/s, {state.temperature_c:.0f} °C"
    )
    return Finding("ok", f"{role} {state.name}", text)


def _references(stored_hz: dict[str, float], lab: Lab) -> Iterator[Finding]:
    if len(stored_hz) < 2:
        return
    first, low, high = next(iter(stored_hz)), min(stored_hz.values()), max(stored_hz.values())
    if low == high:
        yield Finding("ok", "reference", f"every board has an xo_correction of {low:.0f} Hz")
        return
    values = ", ".join(f"{name} {hertz:.0f}" for name, hertz in stored_hz.items())
    yield Finding(
        "warn",
        "reference",
        f"the boards' xo_correction differ ({values}), which would part their carriers by "
        f"{(high / low - 1) * lab.carrier_hz:.0f} Hz. Each gets {first}'s while it is in use, "
        "which gives it new phases, so no calibration outlasts a command; set "
        "ad936x_ext_refclk_override on every board",
    )


def _signals(controller: Controller, evidence: Evidence, rig: Rig) -> Iterator[Finding]:
    lab = rig.lab
    levels = [_level(rig, spec, evidence) for spec in lab.receivers]
    yield from levels
    if lab.tx.elements == 1 or any(finding.verdict == "FAIL" for finding in levels):
        return
    if lab.calibration.method == "air" and lab.probe.angle_deg is None:
        yield Finding("FAIL", "array", f"calibration needs {lab.probe.name}'s angle_deg")
        return
    try:
        if not (yield from _triggers(controller)):
            return
        found = survey(rig)
        if found.fault and found.views[0].flaw:
            raise found.views[0].flaw
    except CalibrationError as error:
        yield Finding("FAIL", "array", str(error))
        return
    text = f"all {lab.tx.elements} elements are alive, on one clock and aligned"
    yield Finding("ok", "array", text)
    yield _port_order(lab, found)
    yield from (Finding("ok", "room", text) for text in found.remarks if not found.fault)
    yield from (Finding("warn", "calibration", text) for text in found.warnings)


def _triggers(controller: Controller) -> Generator[Finding, None, bool]:
    if not controller.array.is_triggered:
        return True
    try:
        controller.watch_triggers(_TRIGGERS)
    except SlipError as error:
        yield Finding("FAIL", "trigger", str(error).removeprefix("trigger: "))
        return False
    yield Finding("ok", "trigger", f"no radio's start moved in {_TRIGGERS} triggers")
    return True


def _port_order(lab: Lab, found: Survey) -> Finding:
    subject, probes = "port order", [view.probe for view in found.used]
    if found.fault:
        return Finding("FAIL", subject, str(found.fault))
    if len(probes) < 2:
        return Finding("warn", subject, "not checked; give a second receiver an angle_deg")
    if not shows_miswiring(lab, probes):
        advice = "the probes' angles would hide some swaps; try them about 20° apart"
        return Finding("warn", subject, advice)
    return Finding("ok", subject, "the elements are where the lab file says")


def _level(rig: Rig, spec: ReceiverSpec, evidence: Evidence) -> Finding:
    subject = f"level {spec.name}"
    comb, capture = rig.hear_elements(spec)
    evidence.captures[spec.name] = capture
    try:
        responses = demodulate(comb, capture, PERIODS, acquire(rig.lab, spec, comb, capture))
    except CalibrationError as error:
        return Finding("FAIL", subject, str(error).removeprefix("calibration: "))
    evidence.offsets_ppm[spec.name] = ppm = 1e6 * float(responses.offset_hz) / capture.lo_hz
    text = (
        f"SNR {responses.snr_db:.0f} dB, peak {to_db(capture.peak**2):.0f} dBFS at a gain of "
        f"{capture.gain_db:g} dB, clock {ppm:+.1f} ppm"
    )
    if abs(responses.offset_hz) > 1.05 * rig.lab.max_offset_hz:
        advice = "beyond ±50 ppm, so correct the radio's xo_correction"
        return Finding("FAIL", subject, f"{text}; {advice}")
    if responses.snr_db < _LOW_SNR_DB:
        return Finding("warn", subject, f"{text}; raise transmitter.gain_db or move closer")
    return Finding("ok", subject, text)
