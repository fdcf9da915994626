"""What the transmitter keeps from draw to draw on radios: burst numbers, its level, its rates."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator

from calibration.record import Calibration
from testbed.campaign.draw.medium import Reception, Unsent
from testbed.campaign.draw.sequence import bursts
from testbed.campaign.draw.training import training_draws
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.medium import Radios
from testbed.campaign.radio.ports import CablePort, CyclicPort, StreamPort
from testbed.campaign.radio.snr import LevelControl
from testbed.coding.encoder import Encoder, Source
from testbed.nodes.controller import Controller
from testbed.scheduling import History


class BaseStation:
    def __init__(self, controller: Controller, first_number: int) -> None:
        self.controller, self.level = controller, LevelControl()
        self.numbers = itertools.count(first_number)
        self.encoders: dict[Point, Encoder | None] = {}
        self._port: CyclicPort | None = None

    def bursts(
        self,
        point: Point,
        draws: Iterable[int],
        calibration: Calibration | None,
        history: History | None = None,
        source: Source | None = None,
    ) -> Iterator[Reception | Unsent]:
        """After the bursts that must come before one can count: for the level, then the rates."""
        medium, draws = Radios(self.port(point, calibration), self.level), iter(draws)
        first = next(draws)
        looks = itertools.repeat(first, self.level.looks_needed(point))
        deque(bursts(point, looks, medium, point.new_encoder()), maxlen=0)
        if point not in self.encoders:
            self.encoders[point] = point.new_encoder()
            deque(bursts(point, training_draws(point), medium, self.encoders[point]), maxlen=0)
        encoder = self.encoders[point]
        encoder = encoder.carrying(source) if encoder and source else encoder
        return bursts(point, itertools.chain([first], draws), medium, encoder, history)

    def port(self, point: Point, calibration: Calibration | None) -> CyclicPort:
        """The same one for as long as it can be, since a stream's learns how slow the host is."""
        if not self._port or (self._port.point, self._port.calibration) != (point, calibration):
            kind = StreamPort if point.streams else CyclicPort if point.has_own_array else CablePort
            self._port = kind(self.controller, point, calibration, self.numbers)
        return self._port
