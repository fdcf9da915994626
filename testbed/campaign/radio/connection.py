"""A lab's radios and nodes, opened afresh after each fault."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

from threadpoolctl import threadpool_limits

from calibration.measure import probes
from hil.errors import EquipmentError, SetupError
from hil.signals import uninterrupted
from hil.stream import UnderflowError
from testbed.campaign.plan.point import Point
from testbed.campaign.plan.receiving import receiver_plugins
from testbed.campaign.radio.station import BaseStation
from testbed.campaign.store.records import EventKind
from testbed.nodes.controller import Controller

Tell = Callable[[EventKind, str], None]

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
    names = users + [spec.name for spec in probes(lab)]
    return Controller(lab, names, run, warn, receiver_plugins(points))


class Connection:
    """For points that share their equipment. Close it when done."""

    def __init__(self, points: list[Point], run: str, tell: Tell, first_number: int = 1) -> None:
        self._points, self._run, self._tell, self._number = points, run, tell, first_number
        self._opened = ExitStack()
        self._station: BaseStation | None = None
        self._faults = self._underflows = 0  # since the last progress

    def open(self, first: Point) -> BaseStation:
        """If nothing is open yet, the radios are tuned for `first`."""
        if self._station is None:
            # BLAS's spare threads spin between calls, on the cores that feeders and nodes need.
            self._opened.enter_context(threadpool_limits(1))
            wanted = controller_for(self._points, self._run, first, partial(self._tell, "warning"))
            self._station = BaseStation(self._opened.enter_context(wanted), self._number)
        return self._station

    def note_progress(self) -> None:
        self._faults = self._underflows = 0

    def recover(self, error: EquipmentError) -> None:
        """Raise `error` if another try is of no use. Otherwise, set the array up and try again."""
        if isinstance(error, UnderflowError) and self._underflows < _UNDERFLOWS:
            self._underflows += 1
            self._tell("fault", f"{error}; starting again")
            return
        self.close()
        self._faults, retries = self._faults + 1, self._points[0].lab.retries
        if isinstance(error, SetupError) or self._faults > retries:
            self._tell("fault", f"{error}; stopped")
            raise error
        self._tell("fault", f"{error}; reconnecting ({self._faults} of {retries})")
        time.sleep(_FIRST_PAUSE_S * 2 ** min(self._faults - 1, 6))

    def close(self) -> None:
        """A radio that cannot be reached must not hide what happened. Its driver warns."""
        if self._station:  # a burst that is left in a buffer must not be taken for a new one
            self._number, self._station = next(self._station.numbers), None
        with uninterrupted(), suppress(EquipmentError):
            self._opened.close()
