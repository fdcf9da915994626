"""Radios that are made ready again after each fault, for one unbroken stretch after another."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hil.errors import EquipmentError
from hil.radios.library import load_iio
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.array_keeper import ArrayKeeper
from testbed.campaign.radio.connection import Connection, Tell
from testbed.campaign.radio.station import BaseStation


class Stretches(Connection):
    """`progress` counts what has been achieved. A few faults with none between them end it."""

    def __init__(self, point: Point, purpose: str, tell: Tell, progress: Callable[[], int]) -> None:
        load_iio()
        super().__init__([point], f"{purpose}-{time.time_ns()}", tell)
        self._point, self._progress = point, progress
        self._ready: tuple[BaseStation, ArrayKeeper] | None = None

    @contextmanager
    def next(self) -> Iterator[tuple[BaseStation, ArrayKeeper]]:
        """A fault ends the block, and is raised only if another try is of no use."""
        while True:
            try:
                ready = self._get_ready()
                break
            except EquipmentError as error:
                self.recover(error)
        before = self._progress()
        try:
            yield ready
        except EquipmentError as error:
            if self._progress() > before:
                self.note_progress()
            self.recover(error)

    def _get_ready(self) -> tuple[BaseStation, ArrayKeeper]:
        station = self.open(self._point)
        if self._ready is None or self._ready[0] is not station:
            keeper = ArrayKeeper(station.controller, self._tell)
            keeper.set_up(self._point)
            self._ready = station, keeper
        elif self._point.streams:
            self._ready[1].realign()
        return self._ready
