"""Keeping a lab's radios ready between a program's calls, and silent."""

import itertools
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from calibration.apply import corrected_shaper
from calibration.record import Calibration
from hil.errors import EquipmentError, InputError, retry
from hil.files.document import SettingError
from hil.lab import Lab
from hil.link.wire import Envelope, Message
from hil.locks import giving_way
from hil.numeric import Complex
from hil.radios.boards import BYTES_PER_SAMPLE, MAX_BUFFER_BYTES
from hil.signals import uninterrupted
from hil.stream import UnderflowError
from testbed.campaign.plan.feasibility import check_calibration
from testbed.campaign.plan.loading import check_calibration_files
from testbed.campaign.plan.point import Point
from testbed.campaign.plan.schema import Campaign
from testbed.campaign.radio.array_keeper import ArrayKeeper
from testbed.campaign.store.records import EventKind
from testbed.nodes.controller import Controller
from testbed.nodes.messages import Air

T = TypeVar("T")

_ATTEMPTS = 5  # a lost burst or a gap in a stream is worth another try


class _MissedError(UnderflowError):
    """A node did not find the burst. As after a gap, it is sent again."""


class Session:
    """After any failure or interruption the radios are let go, and the next call reconnects."""

    def __init__(self, lab: Lab, campaign: Campaign) -> None:
        """`campaign` says only how to calibrate."""
        self.lab, self.run = lab, f"python-{os.urandom(8).hex()}"
        self._point = Point(0, {}, campaign, lab)
        self._names = [spec.name for spec in lab.receivers]
        self._numbers = itertools.count(1)
        self._held, self._closed = ExitStack(), ""  # and how, once it is
        self._in_use = threading.Lock()
        self._controller: Controller | None = None
        self._keeper: ArrayKeeper | None = None
        _check(self._point)

    def connect(self) -> Controller:
        if self._closed:
            raise InputError(f"{self.lab.name}: {self._closed}; open it again")
        if self._controller is None:
            controller = Controller(self.lab, self._names, self.run, partial(_warn, "warning"))
            with giving_way(self.give_way):
                self._controller = self._held.enter_context(controller)
        return self._controller

    def close(self) -> None:
        self._closed = self._closed or "has been closed"
        self._disconnect()

    def give_way(self) -> None:
        """Close, unless it is still connecting, or another thread is in the middle of a call."""
        if self._controller and not self._in_use.locked():
            self._closed = "has been closed, because a later call took over its radios"
            with suppress(EquipmentError):  # whoever comes next will hear of a radio that has gone
                self._disconnect()

    @property
    def air(self) -> Air:
        return self.connect().air

    def calibrate(self) -> Calibration | None:
        campaign = self._point.campaign.model_copy(update={"calibration": "auto"})
        _check(point := replace(self._point, campaign=campaign))
        self._point, self._keeper = point, None
        with self._transmitting() as controller:
            return retry(lambda: self._ready(controller), UnderflowError, _ATTEMPTS)

    def require_room(self, chips: int, what: str) -> None:
        """Refuse a burst that some radio's buffer cannot hold."""
        lab = self.lab
        needs = [(self._point.loop_capture_samples(name, chips), name) for name in self._names]
        needs += [(chips * lab.oversampling * len(tx.ports), tx.name) for tx in lab.tx.radios]
        samples, name = max(needs)
        if (size := samples * BYTES_PER_SAMPLE) > MAX_BUFFER_BYTES:
            raise InputError(
                f"{what} needs {size / 2**20:.1f} MiB on {name}, whose buffer holds "
                f"{MAX_BUFFER_BYTES >> 20} MiB; send less at a time, or use more bandwidth"
            )

    def broadcast(
        self,
        chips: Callable[[int], Complex],
        power: float,
        request: Callable[[int, int], Message],
        expected: Any,
        read: Callable[[int, Envelope], T | None],
        level_db: float = 0,
    ) -> dict[str, T]:
        """Repeat a burst until every node has heard it, and return what `read` made of each reply.

        Each function is given the burst's number, and `request` also the samples to capture.
        `power`, summed over the elements, comes out at the lab's nominal level.
        """

        def attempt() -> dict[str, T]:
            lab, number, calibration = self.lab, next(self._numbers), self._ready(controller)
            burst = chips(number)
            shaper = corrected_shaper(calibration, burst.shape, lab.chip_rate_hz, lab.oversampling)
            length, samples = (
                burst.shape[1] + controller.marker_chips,
                self._point.loop_capture_samples,
            )
            requests = {name: request(number, samples(name, length)) for name in self._names}
            packed = controller.array.pack(shaper(burst), power, level_db)
            replies = controller.finish(controller.begin(packed, requests, expected))
            controller.array.hush()
            found = {name: read(number, reply) for name, reply in replies.items()}
            if missed := [name for name, own in found.items() if own is None]:
                raise _MissedError(
                    f"{', '.join(missed)}: did not hear the burst; check the antenna and the levels"
                )
            for name in (name for name in replies if controller.levels[name].clipped):
                _warn("warning", f"{name}: its converter clipped; lower its gain, or the level")
            return {name: own for name, own in found.items() if own is not None}

        with self._transmitting() as controller:
            return retry(attempt, UnderflowError, _ATTEMPTS)

    def _ready(self, controller: Controller) -> Calibration | None:
        """Align the array, and calibrate it or check its calibration if that is due."""
        if self._keeper is None:
            keeper = ArrayKeeper(controller, _warn)
            keeper.set_up(self._point)
            self._keeper = keeper
        else:
            if self._point.streams:
                self._keeper.restart_stream()
            if self._keeper.check_is_due:
                self._keeper.check()
        return self._keeper.calibration

    @contextmanager
    def _transmitting(self) -> Iterator[Controller]:
        controller = self.connect()
        try:
            with self._in_use:
                yield controller
                controller.array.stop_stream()  # nobody feeds it while the program does other work
                controller.array.hush()
        except BaseException:
            with suppress(EquipmentError):  # a radio that cannot be reached must not hide the cause
                self._disconnect()
            raise

    def _disconnect(self) -> None:
        self._controller = self._keeper = None
        with uninterrupted():
            self._held.close()


def _check(point: Point) -> None:
    try:
        check_calibration(point)
    except SettingError as error:
        raise InputError(f"{point.lab.name}: {'.'.join(error.key)}: {error}") from None
    check_calibration_files([point])


def _warn(kind: EventKind, text: str) -> None:
    if kind in ("warning", "fault"):
        warnings.warn(text, RuntimeWarning, stacklevel=2)
