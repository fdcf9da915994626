"""Keeping the array tuned, aligned and calibrated for a campaign."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from calibration.align import align_stream
from calibration.diagnosis import CalibrationError
from calibration.measure import look, survey
from calibration.record import Calibration, Element, load_calibrations
from calibration.staleness import (
    disagreement_deg,
    drift_deg,
    refuse_foreign,
    same_but_for_rate,
    same_settings,
    settings_differences,
)
from calibration.survey import Survey
from hil.errors import retry
from hil.stream import UnderflowError
from testbed.campaign.plan.angles import steers_by_angle
from testbed.campaign.plan.point import Point
from testbed.campaign.store.records import EventKind
from testbed.nodes.controller import Controller

_ATTEMPTS = 3  # one bad capture must not end a run
_SPOILT = 2  # times the tolerance: draws since the last check cannot be trusted


class ArrayKeeper:
    """Calibrates at every probe, and then watches for drift at one."""

    def __init__(
        self,
        controller: Controller,
        tell: Callable[[EventKind, str], None],
        keep: Callable[[Calibration], None] = lambda _: None,
    ) -> None:
        self.calibration: Calibration | None = None
        self._controller, self._tell, self._keep = controller, tell, keep
        self._point: Point | None = None
        # The last calibration from every probe, and how far the one in use was from it then.
        self._baseline: tuple[Calibration, float] | None = None
        self._checked_at = 0.0
        self._wiring_checked = False

    def is_ready_for(self, point: Point) -> bool:
        def needs(point: Point) -> object:
            wanted = point.needs_calibration, steers_by_angle(point), point.campaign.calibration
            return point.lab, point.streams, point.buffering, wanted

        return self._point is not None and needs(self._point) == needs(point)

    @property
    def check_is_due(self) -> bool:
        interval_s = self._controller.lab.calibration.interval_s
        return self.calibration is not None and time.monotonic() - self._checked_at >= interval_s

    def set_up(self, point: Point, in_use: Calibration | None = None) -> bool:
        """Get ready for `point`. False if draws made with `in_use` turn out to be spoilt."""
        self._controller.tune(point.lab)
        self._point, self.calibration = point, in_use or self._from_file(point)
        self._baseline = None
        self._controller.array.stop_stream()
        if point.streams:
            self.restart_stream()
        if not point.needs_calibration:
            return True
        self._controller.watch_triggers()
        if point.campaign.calibration == "off":
            self._look_without_correcting(point)
            return True
        return self.check() or in_use is None

    def restart_stream(self) -> None:
        controller = self._controller
        controller.array.start_stream(self._point.buffering if self._point else None)
        if len(controller.lab.tx.radios) > 1:
            align = partial(align_stream, controller.rig(), self.calibration)
            retry(align, CalibrationError, _ATTEMPTS)

    def realign(self) -> None:
        """After an underflow, which moves the radios' streams but none of their phases."""
        retry(self.restart_stream, UnderflowError, _ATTEMPTS)

    def check(self) -> bool:
        """Measure afresh; recalibrate if need be. False if the unchecked draws are spoilt."""
        held = self._is_steady() or self._recalibrate()
        self._controller.note_calibration(self.calibration)
        self._checked_at = time.monotonic()
        return held

    def _is_steady(self) -> bool:
        """Whether one capture shows that the calibration in use is still within the tolerance."""
        if self._baseline is None:
            return False
        lab, (baseline, error) = self._controller.lab, self._baseline
        with suppress(CalibrationError):  # the full measurement will name it, if it lasts
            drift = drift_deg(baseline, [look(self._controller.rig(), lab.probe)], lab)
            return drift is not None and error + drift <= lab.calibration.tolerance_deg
        return False

    def _recalibrate(self) -> bool:
        """Measure at every probe, and keep the calibration in use only if it holds."""
        assert self._point is not None
        lab, used, steers = self._controller.lab, self.calibration, steers_by_angle(self._point)
        found = self._survey(strict=steers and not self._wiring_checked)
        self._wiring_checked |= found.fault is None
        fresh, tolerance = found.calibration, lab.calibration.tolerance_deg
        if used and (other := " and ".join(settings_differences(used, lab))):
            # Its delays and ripple are those of other filters, so it goes even if it seems to hold.
            off = f"and was off by {disagreement_deg(used, fresh, lab):.1f}°"
            again = f"recalibrated as {fresh.identifier}"
            self._tell("warning", f"{used.identifier} was made for {other}, {off}; {again}")
            used = None
        error = self._error_deg(used, found) if used else 0.0
        # A sounding takes in each element's phase and gain, though not its delay.
        harm = error if steers or not used else self._error_deg(used, found, delays_only=True)
        if used is None:
            made = f"calibrated as {fresh.identifier} at {fresh.snr_db} dB SNR"
            self._tell("calibration", "; ".join([made, *found.remarks]))
        elif error > tolerance:
            self._tell(
                "warning",
                f"{used.identifier} was stale by {error:.1f}°; recalibrated as {fresh.identifier}",
            )
        if self._baseline is None or error > tolerance:
            self._warn(found, steers)
        holds = used is not None and error <= tolerance
        self.calibration = used if used and holds else fresh
        self._baseline = fresh, error if holds else 0.0
        self._keep(self.calibration)
        return harm <= _SPOILT * tolerance

    def _error_deg(self, used: Calibration, found: Survey, *, delays_only: bool = False) -> float:
        """The most that any comparison shows `used` to be off by."""
        lab = self._controller.lab
        drift = partial(drift_deg, views=found.used, lab=lab, delays_only=delays_only)
        errors = [drift(used)]
        if (
            self._baseline
            and (since := drift(self._baseline[0])) is not None
            and not used.positions
        ):
            errors.append(since + (0 if delays_only else self._baseline[1]))
        if not delays_only and not (found.fault and used.positions):
            errors.append(disagreement_deg(used, found.calibration, lab))
        return max(error or 0.0 for error in errors)

    def _warn(self, found: Survey, steers: bool) -> None:
        for text in found.warnings:
            self._tell("warning" if steers else "calibration", f"calibration: {text}")
        if found.fault:
            sequel = (
                f"went on with {self._controller.lab.probe.name} alone"
                if steers
                else "went on, since sounded CSI and this precoder need no angles"
            )
            self._tell("warning", f"{found.fault}; {sequel}")

    def _survey(self, *, strict: bool) -> Survey:
        """`strict` refuses probes that cannot be reconciled; they may move once a run is on."""

        def attempt() -> Survey:
            assert self._point is not None
            found = survey(self._controller.rig())
            unmeasurable = steers_by_angle(self._point) and found.views[0].flaw
            return found.trusted() if strict or unmeasurable else found

        return retry(attempt, CalibrationError, _ATTEMPTS)

    def _from_file(self, point: Point) -> Calibration | None:
        if not point.needs_calibration or point.campaign.calibration in ("auto", "off"):
            return None
        path = Path(point.campaign.calibration)
        fitting = [item for item in load_calibrations(path) if same_but_for_rate(item, point.lab)]
        fitting.sort(key=lambda item: not same_settings(item, point.lab))
        if fitting:
            serials = {state.name: state.serial for state in self._controller.array.readbacks}
            refuse_foreign(path, fitting, [point.lab], serials)
        return next(iter(fitting), None)

    def _look_without_correcting(self, point: Point) -> None:
        lab = point.lab
        try:
            fresh = self._survey(strict=steers_by_angle(point)).calibration
        except CalibrationError as error:
            if len(lab.tx.radios) > 1:
                raise  # radios that are not coherent are no array
            self._tell("warning", f"calibration is off, and would have failed ({error})")
            return
        perfect = Calibration(elements=(Element(),) * lab.tx.elements)
        error_deg = disagreement_deg(perfect, fresh, lab)
        if error_deg > lab.calibration.tolerance_deg:
            self._tell(
                "warning", f"calibration is off, and the elements are up to {error_deg:.0f}° wrong"
            )
