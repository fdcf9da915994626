"""The ideal lab's medium for a tracked stream: nodes with perfect clocks, and the same receiver."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from hil.numeric import complex_noise
from testbed.campaign.draw.tracked import Answer, TrackedBurst, TrackedTransmitter
from testbed.campaign.draw.tracked_scoring import DrawScore
from testbed.campaign.draw.walk import Walk
from testbed.campaign.plan.point import Point
from testbed.campaign.store.records import DrawOutput
from testbed.nodes.listener import Listener
from testbed.phy.score import Purpose, generator
from testbed.tracking.air import MovingAir
from testbed.tracking.reception import measure


def tracked_draw(point: Point, draw: int, show: bool = False) -> DrawOutput:
    score, transmitter = DrawScore(point, draw), TrackedTransmitter(point, draw, show=show)
    for answer in transmitter.stream(score.begin(), IdealStream(point, draw)):
        score.add(answer, transmitter)
    return score.output()


class IdealStream:
    def __init__(self, point: Point, draw: int) -> None:
        self._point, self._layout, self._walk = point, point.tracked_layout, Walk(point, draw)
        seed, users = point.campaign.seed, range(point.users)
        self._rngs = [generator(seed, Purpose.NOISE, draw, user) for user in users]
        self._listeners = [Listener(self._layout) for _ in users]
        self._answers: deque[list[Answer]] = deque()
        # As a node does, each samples at its strongest path, and takes out the mean Doppler.
        self._locks = [
            (paths.delays[0], np.average(paths.dopplers, weights=(abs(paths.gains) ** 2).sum(1)))
            for paths in map(point.multipath, self._walk.paths)
        ]
        self._air = self._air_from(0)

    def next_start(self, due: int) -> int:
        return due

    def carry(self, burst: TrackedBurst) -> bool:
        point, start = self._point, burst.index * self._layout.length
        if self._walk.turn_by(start):
            self._air = self._air_from(start)
        answers, recording = [], point.campaign.record != "none"
        for user, clean in enumerate(self._air.carry(burst.chips)):
            chips = clean + complex_noise(self._rngs[user], clean.shape, 1 / point.snr)
            found, share = measure(chips, self._layout, burst.number), burst.shares.get(user)
            report = self._listeners[user].report(chips, burst.number, found, share)
            answers.append(Answer(burst, user, report, chips=chips if recording else None))
        self._answers.append(answers)
        return True

    def receive(self, last: bool = False) -> Iterator[Answer]:
        """Only those that are as old as `csi_age` when the next burst begins."""
        on_their_way = 0 if last else self._layout.lead(self._point.csi_age_chips) - 1
        while len(self._answers) > on_their_way:
            yield from self._answers.popleft()

    def _air_from(self, chip: int) -> MovingAir:
        pairs = zip(map(self._point.multipath, self._walk.paths), self._locks, strict=True)
        channel = [paths.aligned(delay, float(mean)).later(chip) for paths, (delay, mean) in pairs]
        return MovingAir(channel, self._layout.length)
