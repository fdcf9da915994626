"""Tracked streams on radios that go on through underflows: for a draw, a stream or a transfer."""

from collections.abc import Generator, Iterable, Iterator

from hil.errors import EquipmentError
from hil.stream import UnderflowError
from testbed.campaign.draw.tracked import Answer, TrackedTransmitter
from testbed.campaign.draw.tracked_scoring import DrawScore
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.array_keeper import ArrayKeeper
from testbed.campaign.radio.connection import Tell
from testbed.campaign.radio.station import BaseStation
from testbed.campaign.radio.tracked import TrackedStream
from testbed.campaign.store.records import DrawOutput
from testbed.scheduling import History

_UNDERFLOWS = 8  # in a row, with no burst counted between them


def tracked_draw(
    station: BaseStation, keeper: ArrayKeeper, point: Point, draw: int, tell: Tell, show: bool
) -> DrawOutput:
    """What an underflow spoils is lost. The radios are then aligned again, for the rest."""
    score, fruitless = DrawScore(point, draw), 0
    while True:
        before, first = score.reached, next(station.numbers)
        transmitter = TrackedTransmitter(point, draw, first, show=show)
        medium = TrackedStream(station.controller, point, draw, keeper.calibration, first)
        try:
            for answer in answers(station, transmitter, medium, score.begin()):
                score.add(answer, transmitter)
        except UnderflowError as error:
            fruitless = 0 if score.reached > before else fruitless + 1
            if fruitless > _UNDERFLOWS:
                raise
            tell("fault", f"{error}; aligning the radios again")
            keeper.realign()
        if score.reached == score.bursts:
            name = keeper.calibration.identifier if keeper.calibration else ""
            return score.output(name, medium.backoff_db)


def answers(
    station: BaseStation,
    transmitter: TrackedTransmitter,
    medium: TrackedStream,
    indices: Iterable[int],
    history: History | None = None,
) -> Generator[Answer, None, None]:
    """Of one unbroken stream. Those that a fault leaves open come, as lost, before it is raised."""

    def numbered() -> Iterator[int]:
        for index in indices:
            yield index
            next(station.numbers)

    transmitter.rehearse(every_code=medium.in_real_time)
    try:
        with medium:
            yield from transmitter.stream(numbered(), medium, history)
    except EquipmentError:
        yield from medium.abandon()
        raise
