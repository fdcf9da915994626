"""A tracked stream in any lab, which starts again after a fault: for `stream` and `send`."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from functools import partial

from threadpoolctl import threadpool_limits

from testbed.campaign.draw.tracked import Answer, LaneSource, TrackedTransmitter
from testbed.campaign.ideal.tracked import IdealStream
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.connection import Tell
from testbed.campaign.radio.tracked import TrackedStream
from testbed.campaign.radio.tracked_draws import answers
from testbed.scheduling import History
from testbed.streaming.stretches import Stretches

# The indices of a new stretch's bursts, from 0. Its medium is None in the ideal lab.
Begin = Callable[[TrackedStream | None], Iterable[int]]


def tracked_answers(
    point: Point,
    begin: Begin,
    tell: Tell,
    history: History | None = None,
    source: LaneSource | None = None,
    show: bool = False,
) -> Generator[Answer, None, None]:
    """Every user's answer to every burst, over the channel of draw 0, until a stretch is whole."""
    transmitter = partial(TrackedTransmitter, point, 0, source=source, show=show)
    if point.lab.kind == "ideal":
        with threadpool_limits(1):  # as in a draw
            yield from transmitter().stream(begin(None), IdealStream(point, 0), history)
        return
    transmitter().rehearse(every_code=not point.lab.clock_waits)  # while no radio can run dry
    reports = 0
    with closing(Stretches(point, "tracked", tell, lambda: reports)) as stretches:
        while True:
            with stretches.next() as (station, keeper):
                first = next(station.numbers)
                medium = TrackedStream(station.controller, point, 0, keeper.calibration, first)
                stream = answers(station, transmitter(first), medium, begin(medium), history)
                with closing(stream):
                    for answer in stream:
                        reports += answer.report is not None
                        yield answer
                return
