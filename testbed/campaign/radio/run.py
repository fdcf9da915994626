"""Running points on radios, through faults, retunes and calibration checks."""

from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import takewhile
from sqlite3 import OperationalError

from hil.errors import EquipmentError, SetupError
from testbed.campaign.draw.scoring import score
from testbed.campaign.ledger import Ledger
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.array_keeper import ArrayKeeper
from testbed.campaign.radio.connection import Connection
from testbed.campaign.radio.station import BaseStation
from testbed.campaign.radio.tracked_draws import tracked_draw
from testbed.campaign.store.records import DrawOutput
from testbed.campaign.store.service import extend, take_on
from testbed.nodes.controller import Controller


class RadioRun:
    """Points that share their equipment. After any fault, everything is opened afresh."""

    def __init__(self, points: list[Point], ledger: Ledger) -> None:
        self._points, self._ledger, self._journal = points, ledger, ledger.folder.journal
        run_id, number = ledger.folder.manifest.run_id, self._journal.next_number()
        self._connection = Connection(points, run_id, ledger.tell, number)
        self._spoilt = 0  # checks in a row

    def run(self) -> None:
        try:
            with closing(self._connection):
                self._run_through_faults()
        except BaseException:
            with suppress(OSError, OperationalError):  # the disk may be the cause
                self._note_draws()
            raise
        self._note_draws()

    def _run_through_faults(self) -> None:
        while first := self._unchecked_point() or self._next_point():
            try:
                self._measure_all(self._connection.open(first))
            except EquipmentError as error:
                self._connection.recover(error)

    def _measure_all(self, station: BaseStation) -> None:
        ledger, controller = self._ledger, station.controller
        keeper = ArrayKeeper(controller, ledger.tell, ledger.folder.keep_calibration)
        self._note_serials(controller)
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
            elif point:
                self._measure(station, keeper, point)
                unchecked = keeper.calibration is not None

    def _measure(self, station: BaseStation, keeper: ArrayKeeper, point: Point) -> None:
        """Draws of one point, until it is finished or the calibration is due for a check."""
        ledger, calibration = self._ledger, keeper.calibration
        first = ledger.next_draw(point) or 0
        draws = takewhile(
            lambda draw: (
                draw == first or not (keeper.check_is_due or ledger.next_draw(point) is None)
            ),
            range(first, point.campaign.draws),
        )
        for output in self._outputs(station, keeper, point, first, draws):
            ledger.commit([output], checked=calibration is None)
            self._connection.note_progress()
            for watcher in ledger.watchers:
                watcher.levels(station.controller.levels)

    def _outputs(
        self,
        station: BaseStation,
        keeper: ArrayKeeper,
        point: Point,
        first: int,
        draws: Iterator[int],
    ) -> Iterator[DrawOutput]:
        ledger, calibration = self._ledger, keeper.calibration
        if point.tracked:
            watched = any(watcher.wants_symbols for watcher in ledger.watchers)
            for draw in draws:
                yield tracked_draw(station, keeper, point, draw, ledger.tell, watched)
            return
        bursts = station.bursts(point, draws, calibration, ledger.history(point))
        for draw, heard in enumerate(bursts, first):
            pictured = draw == 0 and point.index in ledger.plan.showcase
            yield score(heard, calibration.identifier if calibration else "", pictured)

    def _settle(self, held: bool) -> None:
        if held:
            self._journal.confirm()
            self._spoilt = 0
            return
        self._ledger.discard_unchecked()
        self._note_draws()
        self._spoilt += 1
        if self._spoilt > self._points[0].lab.retries + 1:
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
