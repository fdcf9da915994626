"""One burst at a time to the users and their answers back, in the ideal lab or through radios."""

import itertools
import time
from collections.abc import Generator
from contextlib import closing

from hil.errors import EquipmentError
from hil.radios.library import load_iio
from testbed.campaign.draw.medium import Reception, Unsent
from testbed.campaign.draw.sequence import bursts
from testbed.campaign.ideal.medium import Arithmetic
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.array_keeper import ArrayKeeper
from testbed.campaign.radio.connection import Connection, Tell
from testbed.coding.encoder import Source
from testbed.scheduling import History

Answers = Generator[Reception | Unsent, None, None]


def answers(point: Point, source: Source, history: History, tell: Tell) -> Answers:
    """Bursts without end, which `source` fills. Each is made once the last has been taken."""
    if point.lab.kind != "ideal":
        yield from _on_radios(point, source, history, tell)
    elif encoder := point.new_encoder():
        medium = Arithmetic([point])
        yield from bursts(point, itertools.count(), medium, encoder.carrying(source), history)


def _on_radios(point: Point, source: Source, history: History, tell: Tell) -> Answers:
    """A fault costs one burst. The next opens afresh whatever the fault has spoilt."""
    load_iio()
    keeper = None
    with closing(Connection([point], f"send-{time.time_ns()}", tell)) as connection:
        for draw in itertools.count():
            try:
                station = connection.open(point)
                if keeper is None:
                    keeper = ArrayKeeper(station.controller, tell)
                    keeper.set_up(point)
                elif keeper.check_is_due:
                    keeper.check()
                [heard] = station.bursts(point, [draw], keeper.calibration, history, source)
                connection.note_progress()
            except EquipmentError as error:
                connection.recover(error)
                keeper, heard = None, Unsent(point, draw)
            yield heard
