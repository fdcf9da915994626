"""Weighing up the views from several positions: which to trust, and what they say of the room."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from calibration.diagnosis import PoorCalibrationError
from calibration.geometry import probe_name
from calibration.placement import disagreement, judge_placement
from calibration.record import Calibration
from calibration.views import Combined, View, combine, lines_of
from hil.lab import Lab
from hil.numeric import to_db

_NO_ECHOES_DB = -45  # they would turn a phase by less than a quarter of a degree
_HIDES_MISTAKES_DB = -17
_MORE_POSITIONS = "give more receivers an angle_deg, or use `testbed calibrate --move-to`"


@dataclass(frozen=True, eq=False)
class Survey:
    """A calibration, with the measurements behind it and what they showed."""

    calibration: Calibration
    views: list[View]
    used: list[View]  # those that went into the fit
    combined: Combined
    remarks: list[str]  # on the fixtures and the room
    warnings: list[str]
    fault: PoorCalibrationError | None  # if so, only the first view was used

    def trusted(self) -> Self:
        """Itself, unless the array cannot be steered by it."""
        if self.fault:
            raise self.fault
        return self


def weigh_up(
    lab: Lab, views: list[View], warnings: Sequence[str] = (), remarks: Sequence[str] = ()
) -> Survey:
    """The first view is the lab's probe's. `warnings` and `remarks` are those made so far."""
    try:
        used, doubts = _reconciled(lab, views)
        fault = None
    except PoorCalibrationError as error:
        used, doubts, fault = views[:1], [], error
    combined = combine(lab, used)
    room, too_wide = _on_the_room(lab, combined, blame_echoes=not doubts)
    remarks, warnings = [*remarks, *room], [*warnings, *doubts, *too_wide]
    bare = Calibration(elements=combined.elements)
    calibration = Calibration(
        snr_db=round(used[0].fit.snr_db, 1),
        elements=combined.elements,
        notes=(*([f"not fit to steer by: {fault.cause}"] if fault else []), *remarks, *warnings),
        positions=tuple(view.position(bare, lab, used=view in used) for view in views),
    )
    return Survey(calibration, views, used, combined, remarks, warnings, fault)


def _reconciled(lab: Lab, views: list[View]) -> tuple[list[View], list[str]]:
    """The views that can be averaged, and warnings about the others."""
    sound = [view for view in views if not view.flaw]
    warnings = []
    for view in views:
        # An element that is weak at only a few positions has faded there, by an echo.
        if (
            view.flaw
            and view.probe in (lab.probe, lab.second_probe)
            and 2 * len(sound) <= len(views)
        ):
            raise view.flaw
        if view.flaw:
            warnings.append(
                f"{probe_name(lab, view.probe)} was left out: there, but not at every position, "
                f"{view.flaw.cause.rpartition(';')[0]}; move it, or clear its line of sight"
            )
    probes = [view.probe for view in sound]
    placement = judge_placement(lab, probes, np.exp(lines_of(sound).seen[0]))
    if placement.fault:
        raise PoorCalibrationError(placement.fault)
    warnings += [f"{probes[n].name} was left out: {why}" for n, why in placement.misplaced.items()]
    used = [view for n, view in enumerate(sound) if n not in placement.misplaced]
    return used, warnings + ([placement.doubt] if placement.doubt else [])


def _on_the_room(
    lab: Lab, combined: Combined, *, blame_echoes: bool
) -> tuple[list[str], list[str]]:
    """Remarks, and warnings."""
    lines, consensus = combined.lines, combined.consensus
    if lab.calibration.method == "cabled":
        return [], []
    if consensus is None:
        return [
            "from one position the room's part is unknown, and the intervals hold noise only: an "
            f"echo 20 dB down puts elements up to 11° off; {_MORE_POSITIONS}"
        ], []
    phases, gains = disagreement(np.exp(lines.seen[0]))
    count, noise = lines.seen.shape[1], 2 * float(lines.noise[0].mean())
    power = phases**2 + gains**2
    doubt_deg = max(element.phase_ci_deg or 0 for element in combined.elements)
    if power < 4 * noise or to_db(power) < _NO_ECHOES_DB:
        room = f"{count} positions agree, so the room adds no echo that shows"
    elif blame_echoes and lab.tx.elements > 2:
        room = f"{count} positions differ as they would with echoes of about {to_db(power):.0f} dB"
    else:
        room = f"{count} positions differ by {np.degrees(phases):.1f}° RMS"
    if doubt_deg <= lab.calibration.tolerance_deg:
        fitted = "; the strongest echoes were fitted and taken out" if len(consensus.echoes) else ""
        return [room + fitted], []
    hidden = "; echoes so strong can also hide a swap or a wrong position"
    return [], [
        f"{room}, which leaves the phases known only to ±{doubt_deg:.1f}°; {_MORE_POSITIONS}, "
        "bring the probes closer, damp the walls and floor, or calibrate through a combiner"
        + (hidden if to_db(power) > _HIDES_MISTAKES_DB else "")
    ]
