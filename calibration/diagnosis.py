"""Naming what is wrong with an array."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from calibration.comb import Comb
from calibration.demodulate import Responses, exact_offset, find_offset, strongest_delays
from calibration.fit import ArrayFit
from calibration.geometry import element_name as element_name
from calibration.placement import judge_placement, shows_miswiring
from calibration.record import Calibration
from hil.errors import SetupError
from hil.lab import Lab, ReceiverSpec
from hil.numeric import amplitude
from hil.radios.protocol import Capture

WEAK_DB, DEAD_DB = -8, -22  # against the median element
MAX_DELAY_SAMPLES = 16

_SAME_CLOCK_HZ = 3.0  # noise alone can part two elements by this much
_HEARD = 4.5  # a peak's amplitude over the noise's


class CalibrationError(SetupError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"calibration: {cause}")
        self.cause = cause


class PoorCalibrationError(CalibrationError):
    """The array works, but its errors cannot be measured well enough to steer it by angle."""


def acquire(lab: Lab, probe: ReceiverSpec, comb: Comb, capture: Capture) -> float:
    """The carrier offset of the first element that can be heard."""
    if capture.clipped:
        raise CalibrationError(
            f"{probe.name} is clipping at a gain of {capture.gain_db:g} dB; lower its gain_db or "
            "the transmitter's, or add an attenuator"
        )
    for element in range(comb.streams):
        if (offset_hz := find_offset(comb, capture, element, 1.2 * lab.max_offset_hz)) is not None:
            return offset_hz
    raise CalibrationError(
        f"too little SNR: {probe.name} hears no element; check its antenna or cable, or raise "
        "transmitter.gain_db"
    )


def check_elements(lab: Lab, responses: Responses) -> None:
    """Every element must be there, and about as strong as the rest."""
    comb, sizes = responses.comb, strongest_delays(responses)[1]
    heard = sizes > _HEARD * np.sqrt(responses.noise * comb.streams / responses.values.size)
    levels_db = 20 * np.log10(sizes / np.median(sizes[sizes > sizes.max() * amplitude(DEAD_DB)]))
    doubtful = np.flatnonzero(~heard | (levels_db < WEAK_DB)).tolist()
    faults = [
        f"{element_name(lab, element)} is weak, {-levels_db[element]:.1f} dB below the others"
        if heard[element] and levels_db[element] > DEAD_DB
        else f"{element_name(lab, element)} is dead"
        for element in doubtful
    ]
    if faults:
        kind = CalibrationError if any(f.endswith("dead") for f in faults) else PoorCalibrationError
        raise kind(f"{'; '.join(faults)}; check the cable, the port and the antenna")


@contextmanager
def suspecting_clocks(lab: Lab, comb: Comb, capture: Capture) -> Iterator[None]:
    """Boards on separate clocks can pass for any other fault, so look for that first."""
    try:
        yield
    except CalibrationError:
        elements = range(comb.streams if len(lab.tx.radios) > 1 and not capture.clipped else 0)
        found = {n: exact_offset(comb, capture, n, 1.2 * lab.max_offset_hz) for n in elements}
        offsets = sorted((hertz, element) for element, hertz in found.items() if hertz is not None)
        if offsets and (apart_hz := offsets[-1][0] - offsets[0][0]) > _SAME_CLOCK_HZ:
            raise CalibrationError(
                f"the boards do not share a clock: {element_name(lab, offsets[0][1])} and "
                f"{element_name(lab, offsets[-1][1])} are {apart_hz:.0f} Hz apart; feed them all "
                "one reference, and select the external clock on each"
            ) from None
        raise


def check_fit(lab: Lab, fit: ArrayFit) -> None:
    for index, element in enumerate(fit.elements):
        if abs(element.delay_samples) > MAX_DELAY_SAMPLES:
            raise CalibrationError(
                f"the radios are not aligned: {element_name(lab, index)} is "
                f"{element.delay_samples:+.0f} samples off; check that the trigger pulse reaches "
                "every board"
            )
    doubt_deg = max(element.phase_ci_deg or 0 for element in fit.elements)
    if doubt_deg > lab.calibration.tolerance_deg:
        raise PoorCalibrationError(
            f"too little SNR: at {fit.snr_db:.1f} dB the phases are known only to "
            f"±{doubt_deg:.1f}°; raise transmitter.gain_db or move the probe closer"
        )


def reveals_order(lab: Lab, second: ReceiverSpec) -> bool:
    """Whether these two probes can tell a reversed array, and any one swap, from the truth."""
    return shows_miswiring(lab, [lab.probe, second])


def check_order(lab: Lab, second: ReceiverSpec, fit: ArrayFit, other: ArrayFit) -> None:
    """An element's own error is the same from any angle. One in the wrong place is not."""
    seen = [Calibration(elements=own.elements).response(np.zeros(1), 1) for own in (fit, other)]
    if fault := judge_placement(lab, [lab.probe, second], np.array(seen)[..., 0]).fault:
        raise PoorCalibrationError(fault)
