"""One burst at a time to the users and their answers back, in the ideal lab or through radios."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from typing import Protocol

from hil.errors import EquipmentError, SetupError
from hil.radios.library import load_iio
from hil.signals import uninterrupted
from hil.stream import UnderflowError
from testbed.campaign.draw.training import reports
from testbed.campaign.ideal import run as ideal
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.array_keeper import ArrayKeeper
from testbed.campaign.radio.exchange import Exchange
from testbed.campaign.radio.run import controller_for
from testbed.campaign.store.records import EventKind
from testbed.coding.encoder import Source
from testbed.coding.repeats import Combiner
from testbed.nodes.controller import Controller
from testbed.nodes.messages import Outcome

Tell = Callable[[EventKind, str], None]

_FIRST_PAUSE_S = 0.5  # before reconnecting; it doubles each time
_UNDERFLOWS = 8  # in a row; restarting a stream is cheap
_NUMBERS_A_CONNECTION = 1 << 20  # so that a burst left in a buffer is not taken for a new one


class Link(Protocol):
    def carry(self, draw: int) -> list[Outcome] | None:
        """Send one burst over the channel of this draw. None if no answer came of it."""


@contextmanager
def open_link(point: Point, source: Source, tell: Tell) -> Iterator[Link]:
    """`source` fills each user's cells."""
    if point.lab.kind == "ideal":
        yield _IdealLink(point, source)
        return
    load_iio()
    with closing(_RadioLink(point, source, tell)) as link:
        yield link


class _IdealLink:
    def __init__(self, point: Point, source: Source) -> None:
        trained = copy.deepcopy(ideal.trained_encoder(point))  # which campaigns also use
        assert trained is not None
        self._point, self._encoder = point, trained.carrying(source)
        self._combiners = [Combiner() for _ in range(point.users)]

    def carry(self, draw: int) -> list[Outcome] | None:
        if (carried := ideal.carry(self._point, draw, self._encoder, self._combiners)) is None:
            return None
        sent, outcomes = carried
        self._encoder.learn(sent.coded, reports(outcomes, draw))
        return outcomes


class _RadioLink:
    """A fault costs one burst. The next opens afresh whatever the fault has spoilt."""

    def __init__(self, point: Point, source: Source, tell: Tell) -> None:
        self._point, self._source, self._tell = point, source, tell
        self._run, self._opened = f"send-{time.time_ns()}", ExitStack()
        self._connection: tuple[Controller, Exchange] | None = None
        self._keeper: ArrayKeeper | None = None
        self._connections = self._faults = self._underflows = 0

    def carry(self, draw: int) -> list[Outcome] | None:
        try:
            outcomes = self._carry(draw)
        except EquipmentError as error:
            self._recover(error)
            return None
        self._faults = self._underflows = 0
        return outcomes

    def close(self) -> None:
        """A radio that cannot be reached must not hide what happened. Its driver warns."""
        self._connection = self._keeper = None
        with uninterrupted(), suppress(EquipmentError):
            self._opened.close()

    def _carry(self, draw: int) -> list[Outcome] | None:
        controller, exchange = self._connection = self._connection or self._connect()
        if self._keeper is None:
            self._keeper = ArrayKeeper(controller, self._tell)
            self._keeper.set_up(self._point)
        elif self._keeper.check_is_due:
            self._keeper.check()
        exchange.get_ready(self._point, draw, self._keeper.calibration)
        courier = exchange.courier(self._point, draw, self._keeper.calibration)
        assert courier.encoder is not None
        courier.encoder = courier.encoder.carrying(self._source)
        return carried[1] if (carried := exchange.carry(courier)) else None

    def _connect(self) -> tuple[Controller, Exchange]:
        self._connections += 1
        wanted = controller_for([self._point], self._run, warn=partial(self._tell, "warning"))
        controller = self._opened.enter_context(wanted)
        return controller, Exchange(controller, self._connections * _NUMBERS_A_CONNECTION)

    def _recover(self, error: EquipmentError) -> None:
        self._keeper, retries = None, self._point.lab.retries
        if isinstance(error, UnderflowError) and self._underflows < _UNDERFLOWS:
            self._underflows += 1
            self._tell("fault", f"{error}; starting again")
            return
        if isinstance(error, SetupError) or self._faults >= retries:
            raise error
        self._faults += 1
        self._tell("fault", f"{error}; reconnecting ({self._faults} of {retries})")
        self.close()
        time.sleep(_FIRST_PAUSE_S * 2 ** min(self._faults - 1, 6))
