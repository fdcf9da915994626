"""Checking a lab, part by part, and saying what to fix."""

import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Literal

from calibration.demodulate import demodulate
from calibration.diagnosis import CalibrationError, acquire, check_order, reveals_order
from calibration.fit import ArrayFit
from calibration.measure import fit_probe
from calibration.rig import PERIODS, Rig
from hil.bench import Bench
from hil.errors import EquipmentError
from hil.lab import Lab, ReceiverSpec
from hil.numeric import to_db
from hil.radios.library import load_iio
from hil.radios.open import open_radio
from hil.radios.protocol import Readback
from testbed.campaign.radio.array_tasks import coherently
from testbed.campaign.store.manifest import software
from testbed.nodes.controller import Controller

_EXTRAS = {"skrf": "touchstone", "distributed": "dask"}
_LOW_SNR_DB = 10


@dataclass(frozen=True)
class Finding:
    verdict: Literal["ok", "warn", "FAIL"]
    subject: str
    text: str


def examine(lab: Lab | None) -> Iterator[Finding]:
    """Stops at the first stage that fails, since the later ones depend on it."""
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
        if lab.kind == "real" and not (yield from _radios(lab)):
            return
        names = [spec.name for spec in lab.receivers]
        with Controller(lab, names, f"doctor-{time.time_ns()}") as controller:
            yield from (_state("radio", state) for state in controller.readbacks["transmit"])
            yield from (_state("node", state) for state in controller.readbacks["receive"])
            yield from coherently(controller, lambda rig: list(_signals(rig)))
    except EquipmentError as error:
        yield Finding("FAIL", "lab", str(error))


def _state(role: str, state: Readback) -> Finding:
    text = (
        f"{state.model}, serial {state.serial or 'unknown'}, "
        f"{state.sample_rate_hz / 1e6:g} MS/s, {state.temperature_c:.0f} °C"
    )
    return Finding("ok", f"{role} {state.name}", text)


def _radios(lab: Lab) -> Generator[Finding, None, bool]:
    """Each radio on this host by itself, so that every wrong URI is reported at once."""
    remote = {spec.name for spec in lab.receivers if spec.node and not lab.transmits(spec)}
    healthy = True
    with Bench(lab):
        for name in [name for name in lab.radios if name not in remote]:
            try:
                with open_radio(lab.radios[name], lab.timeout_s):
                    pass
            except EquipmentError as error:
                healthy = False
                yield Finding("FAIL", f"radio {name}", str(error))
    return healthy


def _signals(rig: Rig) -> Iterator[Finding]:
    lab = rig.lab
    levels = [_level(rig, spec) for spec in lab.receivers]
    yield from levels
    if lab.tx.elements == 1 or any(finding.verdict == "FAIL" for finding in levels):
        return
    if lab.calibration.method == "air" and lab.probe.angle_deg is None:
        yield Finding("FAIL", "array", f"calibration needs {lab.probe.name}'s angle_deg")
        return
    try:
        fit = fit_probe(rig, lab.probe)
    except CalibrationError as error:
        yield Finding("FAIL", "array", str(error))
        return
    text = f"all {lab.tx.elements} elements are alive, on one clock and aligned"
    yield Finding("ok", "array", text)
    yield _port_order(rig, fit)


def _port_order(rig: Rig, fit: ArrayFit) -> Finding:
    lab, subject = rig.lab, "port order"
    if (second := lab.second_probe) is None:
        return Finding("warn", subject, "not checked; name a receiver as calibration.second_probe")
    try:
        check_order(lab, second, fit, fit_probe(rig, second))
    except CalibrationError as error:
        return Finding("FAIL", subject, str(error))
    if not reveals_order(lab, second):
        advice = "the probes' angles would hide some swaps; try them about 20° apart"
        return Finding("warn", subject, advice)
    return Finding("ok", subject, "the elements are where the lab file says")


def _level(rig: Rig, spec: ReceiverSpec) -> Finding:
    subject = f"level {spec.name}"
    comb, capture = rig.hear_elements(spec)
    try:
        responses = demodulate(comb, capture, PERIODS, acquire(rig.lab, spec, comb, capture))
    except CalibrationError as error:
        return Finding("FAIL", subject, str(error).removeprefix("calibration: "))
    text = (
        f"SNR {responses.snr_db:.0f} dB, peak {to_db(capture.peak**2):.0f} dBFS at a gain of "
        f"{capture.gain_db:g} dB, clock {1e6 * responses.offset_hz / capture.lo_hz:+.1f} ppm"
    )
    if abs(responses.offset_hz) > 1.05 * rig.lab.max_offset_hz:
        advice = "beyond ±50 ppm, so correct the radio's xo_correction"
        return Finding("FAIL", subject, f"{text}; {advice}")
    if responses.snr_db < _LOW_SNR_DB:
        return Finding("warn", subject, f"{text}; raise transmitter.gain_db or move closer")
    return Finding("ok", subject, text)
