"""One burst at a time to the users and their answers back, in the ideal lab or through radios."""

import itertools
from collections.abc import Generator
from contextlib import closing

from testbed.campaign.draw.medium import Reception, Unsent
from testbed.campaign.draw.sequence import bursts
from testbed.campaign.ideal.medium import Arithmetic
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.connection import Tell
from testbed.coding.encoder import Source
from testbed.scheduling import History
from testbed.streaming.stretches import Stretches

Answers = Generator[Reception | Unsent, None, None]


def answers(point: Point, source: Source, history: History, tell: Tell) -> Answers:
    """Bursts without end, which `source` fills. Each is made once the last has been taken."""
    if point.lab.kind != "ideal":
        yield from _on_radios(point, source, history, tell)
    elif encoder := point.new_encoder():
        medium = Arithmetic([point])
        yield from bursts(point, itertools.count(), medium, encoder.carrying(source), history)


def _on_radios(point: Point, source: Source, history: History, tell: Tell) -> Answers:
    """A fault costs one burst."""
    draws, answered = itertools.count(), 0
    with closing(Stretches(point, "send", tell, lambda: answered)) as stretches:
        while True:
            draw = next(draws)
            with stretches.next() as (station, keeper):
                while True:
                    if keeper.check_is_due:
                        keeper.check()
                    [heard] = station.bursts(point, [draw], keeper.calibration, history, source)
                    answered, draw = answered + 1, next(draws)
                    yield heard
            yield Unsent(point, draw)
