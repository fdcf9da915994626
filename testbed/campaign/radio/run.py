"""Running points on radios, through faults, retunes and calibration checks."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from sqlite3 import OperationalError

from calibration.measure import probes
from hil.errors import EquipmentError, SetupError
from hil.stream import UnderflowError
from testbed.campaign.ledger import Ledger
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.array_keeper import ArrayKeeper
from testbed.campaign.radio.exchange import Exchange
from testbed.campaign.store.service import extend, take_on
from testbed.nodes.controller import Controller

_FIRST_PAUSE_S = 0.5  # before reconnecting; it doubles each time
_UNDERFLOWS = 8  # in a row; restarting a stream is cheap

log = logging.getLogger(__name__)


def controller_for(
    points: list[Point],
    run: str,
    first: Point | None = None,
    warn: Callable[[str], None] = log.warning,
) -> Controller:
    """With the nodes of every user, and the probes."""
    lab = (first or points[0]).lab
    users = [name for point in points for name in point.receivers]
    return Controller(lab, users + [spec.name for spec in probes(lab)], run, warn)


class RadioRun:
    """Points that share their equipment. After any fault, everything is opened afresh."""

    def __init__(self, points: list[Point], ledger: Ledger) -> None:
        self._points, self._ledger, self._journal = points, ledger, ledger.folder.journal
        self._retries = points[0].lab.retries
        # Each counts its own kind of failure since the last progress.
        self._faults = self._underflows = self._spoilt = 0

    def run(self) -> None:
        try:
            self._run_through_faults()
        except BaseException:
            with suppress(OSError, OperationalError):  # the disk may be the cause
                self._note_draws()
            raise
        self._note_draws()

    def _run_through_faults(self) -> None:
        run_id, warn = self._ledger.folder.manifest.run_id, partial(self._ledger.tell, "warning")
        while first := self._unchecked_point() or self._next_point():
            try:
                with controller_for(self._points, run_id, first, warn) as controller:
                    self._note_serials(controller)
                    self._work(controller)
            except EquipmentError as error:
                self._faults += 1
                if isinstance(error, SetupError) or self._faults > self._retries:
                    self._ledger.tell("fault", f"{error}; stopped")
                    raise
                attempt = f"{self._faults} of {self._retries}"
                self._ledger.tell("fault", f"{error}; reconnecting ({attempt})")
                time.sleep(_FIRST_PAUSE_S * 2 ** min(self._faults - 1, 6))

    def _work(self, controller: Controller) -> None:
        ledger = self._ledger
        exchange = Exchange(controller, self._journal.next_number())
        while True:
            keeper = ArrayKeeper(controller, ledger.tell, ledger.folder.keep_calibration)
            try:
                self._measure_all(controller, exchange, keeper)
            except UnderflowError as error:
                self._underflows += 1
                if self._underflows > _UNDERFLOWS:
                    raise
                ledger.tell("fault", f"{error}; starting again")
            else:
                return

    def _measure_all(self, controller: Controller, exchange: Exchange, keeper: ArrayKeeper) -> None:
        ledger = self._ledger
        if point := self._unchecked_point():
            # Left by an interruption. They stand only if their calibration still holds.
            _, result = next(self._journal.results(*self._journal.unchecked()[0]))
            self._settle(keeper.set_up(point, ledger.folder.calibration(result.calibration)))
            ledger.note_radios(controller.readbacks)
        unchecked = False
        while (point := self._next_point()) or unchecked:
            ready = point is not None and keeper.is_ready_for(point)
            if unchecked and (not ready or keeper.check_is_due):
                self._settle(keeper.check())
                unchecked = False
            elif point and not ready:
                keeper.set_up(point)
                ledger.note_radios(controller.readbacks)
            elif point and (draw := ledger.next_draw(point)) is not None:
                pictured = draw == 0 and point.index in ledger.plan.showcase
                output = exchange.measure(point, draw, keeper.calibration, pictured)
                unchecked = keeper.calibration is not None
                ledger.commit([output], checked=not unchecked)
                self._faults = self._underflows = 0
                for watcher in ledger.watchers:
                    watcher.levels(controller.levels)

    def _settle(self, held: bool) -> None:
        if held:
            self._journal.confirm()
            self._spoilt = 0
            return
        self._ledger.discard_unchecked()
        self._note_draws()
        self._spoilt += 1
        if self._spoilt > self._retries + 1:
            raise SetupError(
                "calibration: the array's phases keep changing between checks; lower "
                "calibration.interval_s, or let the radios warm up"
            )

    def _note_serials(self, controller: Controller) -> None:
        manifest, draws = self._ledger.folder.manifest, self._draws()
        if any(draws.values()) and not manifest.served:  # begun by a release that kept less
            known = {entry["name"]: entry["serial"] for entry in manifest.radios}
            take_on(manifest.served, known, dict.fromkeys(draws, 0))
        changes = take_on(manifest.served, controller.serials, draws)
        self._ledger.note_radios(controller.readbacks)
        for name, (old, new) in changes.items() if any(draws.values()) else ():
            self._ledger.tell(
                "warning",
                f"{name} is now the radio with serial {new or 'unknown'}, and was "
                f"{old or 'unknown'}; `served` in run.json lists the draws that each made",
            )

    def _note_draws(self) -> None:
        if extend(self._ledger.folder.manifest.served, self._draws()):
            self._ledger.folder.save_manifest()

    def _draws(self) -> dict[int, int]:
        counts = self._journal.counts()
        return {point.index: counts.get(point.index, (0, 0))[0] for point in self._points}

    def _next_point(self) -> Point | None:
        unfinished = (point for point in self._points if self._ledger.next_draw(point) is not None)
        return next(unfinished, None)

    def _unchecked_point(self) -> Point | None:
        indices = {index for index, _ in self._journal.unchecked()}
        return next((point for point in self._points if point.index in indices), None)
