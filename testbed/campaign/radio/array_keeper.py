"""Keeping the array tuned, aligned and calibrated for a campaign."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from calibration.align import align_stream
from calibration.diagnosis import CalibrationError
from calibration.measure import calibrate
from calibration.record import Calibration, Element, load_calibrations
from calibration.staleness import disagreement_deg, refuse_foreign, same_settings
from hil.errors import retry
from testbed.campaign.point import Point
from testbed.campaign.store.records import EventKind
from testbed.nodes.controller import Controller

_ATTEMPTS = 3  # one bad capture must not end a run
_SPOILT = 2  # times the tolerance: draws since the last check cannot be trusted


class ArrayKeeper:
    def __init__(
        self,
        controller: Controller,
        tell: Callable[[EventKind, str], None],
        keep: Callable[[Calibration], None] = lambda _: None,
    ) -> None:
        self.calibration: Calibration | None = None
        self._controller, self._tell, self._keep = controller, tell, keep
        self._point: Point | None = None
        self._checked_at = 0.0
        self._wiring_checked = False

    def is_ready_for(self, point: Point) -> bool:
        def needs(point: Point) -> object:
            return point.lab, point.streams, point.needs_calibration, point.campaign.calibration

        return self._point is not None and needs(self._point) == needs(point)

    @property
    def check_is_due(self) -> bool:
        interval_s = self._controller.lab.calibration.interval_s
        return self.calibration is not None and time.monotonic() - self._checked_at >= interval_s

    def set_up(self, point: Point, in_use: Calibration | None = None) -> bool:
        """Get ready for `point`. False if draws made with `in_use` turn out to be spoilt."""
        self._controller.tune(point.lab)
        self._point, self.calibration = point, in_use or self._from_file(point)
        self._controller.array.stop_stream()
        if point.streams:
            self.restart_stream()
        if not point.needs_calibration:
            return True
        if point.campaign.calibration == "off":
            self._look_without_correcting(point)
            return True
        return self.check() or in_use is None

    def restart_stream(self) -> None:
        controller = self._controller
        controller.array.start_stream()
        if len(controller.lab.tx.radios) > 1:
            align = partial(align_stream, controller.rig(), self.calibration)
            retry(align, CalibrationError, _ATTEMPTS)

    def check(self) -> bool:
        """Measure afresh; recalibrate if need be. False if the unchecked draws are spoilt."""
        lab, used = self._controller.lab, self.calibration
        fresh, tolerance = self._measure(), lab.calibration.tolerance_deg
        error = disagreement_deg(used, fresh, lab) if used else 0.0
        if used is None:
            self._tell("calibration", f"calibrated as {fresh.identifier} at {fresh.snr_db} dB SNR")
        elif error > tolerance:
            self._tell(
                "warning",
                f"{used.identifier} was stale by {error:.1f}°; recalibrated as {fresh.identifier}",
            )
        self.calibration = used if used and error <= tolerance else fresh
        self._keep(self.calibration)
        self._checked_at = time.monotonic()
        return error <= _SPOILT * tolerance

    def _measure(self) -> Calibration:
        measure = partial(calibrate, self._controller.rig(), check_wiring=not self._wiring_checked)
        fresh = retry(measure, CalibrationError, _ATTEMPTS)
        self._wiring_checked = True
        return fresh

    def _from_file(self, point: Point) -> Calibration | None:
        if not point.needs_calibration or point.campaign.calibration in ("auto", "off"):
            return None
        path = Path(point.campaign.calibration)
        fitting = [item for item in load_calibrations(path) if same_settings(item, point.lab)]
        if fitting:
            serials = {state.name: state.serial for state in self._controller.array.readbacks}
            refuse_foreign(path, fitting, [point.lab], serials)
        return next(iter(fitting), None)

    def _look_without_correcting(self, point: Point) -> None:
        lab = point.lab
        try:
            fresh = self._measure()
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
