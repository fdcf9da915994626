"""A receiver node: one radio, answering one controller at a time."""

import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Self

from hil.errors import EquipmentError, InputError, SetupError
from hil.lab import Lab, ReceiverSpec
from hil.link.conversation import Conversation, Session
from hil.link.server import Server
from hil.link.wire import Done, Envelope
from hil.radios.driver import Radio
from hil.radios.level import adjust_gain
from hil.radios.library import load_iio
from hil.radios.open import open_radio
from hil.radios.protocol import Capture
from hil.signals import terminate_like_interrupt
from hil.stream import block_samples
from testbed.coding.repeats import Combiner
from testbed.nodes import messages
from testbed.nodes.decode import decode, to_baseband
from testbed.nodes.follower import Follower
from testbed.nodes.pulses import AwaitPulse, await_pulse
from testbed.nodes.reports import Track
from testbed.nodes.tracker import Tracker
from testbed.phy.leakage import adjacent_leakage
from testbed.phy.sounding import estimate_channel
from testbed.plugins import Plugin
from testbed.receiving.chain import UnofferedError

LEASE_S = 60  # a run that has been silent for this long loses the node to the next


class ReceiverNode:
    """Opens its radio when a run configures it, so the radio may be off until then."""

    def __init__(
        self,
        spec: ReceiverSpec,
        timeout_s: float,
        *,
        owns_transmitter: bool,
        plugins: Sequence[Plugin] = (),
    ) -> None:
        """It runs no code of a user's but `plugins`."""
        self._plugins = plugins
        self._spec, self._timeout_s, self._owns_transmitter = spec, timeout_s, owns_transmitter
        self._opened = ExitStack()
        self._radio: Radio | None = None
        self._settings: messages.Configure | None = None
        self._follower: Follower | None = None
        self._last_heard = 0.0
        self._oversampling = 1  # its radio's rate, over the one in which requests count samples
        self._gain_settled = False
        self._combiners: dict[int, Combiner] = defaultdict(Combiner)  # by user

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def handle(self, request: messages.Requests | Track | AwaitPulse) -> Envelope | Session:
        taken = self._settings is not None and self._settings.run != request.run
        if taken and time.monotonic() - self._last_heard < LEASE_S:
            raise SetupError(f"{self._spec.name}: another run is using this node")
        try:
            if isinstance(request, messages.Release):
                self._close()
                return Envelope(Done())
            if isinstance(request, messages.Configure):
                return self._configure(request)
            if taken or self._radio is None or self._settings is None:
                raise EquipmentError(f"{self._spec.name}: has restarted, and lost its settings")
            if isinstance(request, Track):
                return self._track(request, self._radio, self._settings)
            if isinstance(request, AwaitPulse):
                self._stop_following()
                return Envelope(await_pulse(self._radio, request))
            return self._serve(request, self._radio, self._settings)
        except UnofferedError as error:
            raise InputError(
                f"{error} to this node; copy its file to the node's host, and start "
                f"`testbed receiver` there with --plugin FILE.py:{error.name}"
            ) from None
        except EquipmentError:
            if not taken:
                self._close()
            raise
        finally:
            self._last_heard = time.monotonic()

    def _configure(self, request: messages.Configure) -> Envelope:
        self._close()  # a fresh connection, in case the radio has been restarted
        radio = open_radio(self._spec, self._timeout_s, owns_transmitter=self._owns_transmitter)
        self._radio = self._opened.enter_context(radio)
        readback = radio.tune_receiver(request.tuning, self._spec.channel)
        self._oversampling = round(readback.sample_rate_hz / request.tuning.sample_rate_hz)
        self._settings, self._gain_settled = request, False
        return Envelope(messages.Configured(readback))

    def _track(self, request: Track, radio: Radio, settings: messages.Configure) -> Session:
        self._stop_following()
        tracker = Tracker(radio, request, settings.automatic_gain, 2 * self._timeout_s)

        def session(link: Conversation) -> None:
            try:
                tracker(link)
            except EquipmentError:
                self._close()
                raise
            finally:
                self._last_heard = time.monotonic()

        return session

    def _serve(
        self,
        request: messages.Grab | messages.Listen | messages.Sound | messages.Follow | messages.Poll,
        radio: Radio,
        settings: messages.Configure,
    ) -> Envelope:
        rate_hz = settings.tuning.sample_rate_hz
        if isinstance(request, messages.Poll):
            totals = self._follower.totals() if self._follower else messages.Followed()
            if request.stop:
                self._stop_following()
            return Envelope(totals)
        self._stop_following()
        if isinstance(request, messages.Follow):
            _check_order(request.order, messages.MAX_CAPTURE, rate_hz)
            rate_hz *= self._oversampling
            self._follower = Follower(
                radio, request, rate_hz, block_samples(rate_hz), self._plugins
            )
            return Envelope(Done())

        capture = radio.capture(self._oversampling * request.samples)
        rate, words = capture.sample_rate_hz, capture.words.data.cast("B")
        if isinstance(request, messages.Grab):
            return Envelope(messages.Grabbed(self._level(radio, capture, found=True)), words)
        if isinstance(request, messages.Listen):
            _check_order(request.order, request.samples, rate_hz)
            heard = self._hear(radio, capture, request.order)
            return Envelope(heard, words if request.send_samples else b"")
        _check_sounding(request, rate_hz)
        baseband = to_baseband(capture.samples, rate, capture.lo_hz, request.air)
        sounding = estimate_channel(baseband, request.layout, request.number)
        return Envelope(messages.Sounded(self._level(radio, capture, bool(sounding)), sounding))

    def _hear(self, radio: Radio, capture: Capture, order: messages.BurstOrder) -> messages.Heard:
        baseband = to_baseband(capture.samples, capture.sample_rate_hz, capture.lo_hz, order.air)
        combiner, leakage = self._combiners[order.content.user], None
        outcome = decode(baseband, order, combiner, self._plugins)
        if outcome.status == "received":
            leakage = adjacent_leakage(baseband, order.layout, outcome.start, outcome.offset_hz)
        level = self._level(radio, capture, outcome.status != "missed")
        return messages.Heard(level, outcome, leakage)

    def _level(self, radio: Radio, capture: Capture, found: bool) -> messages.Level:
        """Steer the gain. Once it has settled, silence is a lost burst, not a wrong gain."""
        automatic = self._settings is not None and self._settings.automatic_gain
        wrong = automatic and adjust_gain(radio, capture)
        again = wrong and (found or capture.clipped or not self._gain_settled)
        self._gain_settled |= found and not wrong
        return messages.Level.of(capture, again)

    def _stop_following(self) -> None:
        if self._follower:
            self._follower.stop()
        self._follower = None

    def _close(self) -> None:
        self._stop_following()
        self._radio = self._settings = None
        self._combiners.clear()
        with suppress(EquipmentError):  # it is being dropped because it has gone
            self._opened.close()


def serve(lab: Lab, spec: ReceiverSpec, endpoint: str, plugins: Sequence[Plugin] = ()) -> None:
    """Answer requests until interrupted. First prints NAME MODEL ENDPOINT."""
    # Half the controller's patience, so that a dead radio is reported as one, not as a dead node.
    patience_s, alone = lab.timeout_s / 2, not lab.transmits(spec)
    node = ReceiverNode(spec, patience_s, owns_transmitter=alone, plugins=plugins)
    with terminate_like_interrupt(), Server(endpoint, lab.keys) as server, node:
        load_iio()
        print(spec.name, spec.model, server.endpoint, flush=True)
        server.serve(messages.Requests | Track | AwaitPulse, node.handle)


def _check_sounding(request: messages.Sound, rate_hz: float) -> None:
    layout = request.layout
    sane = 1 <= layout.antennas <= 256 and 0 <= layout.prefix < layout.block <= request.samples
    if not sane or len(layout.pauses) > 8 or min(layout.pauses, default=0) < 0:
        raise InputError("the sounding's format is impossible")
    _check_length(layout.length, request.air, request.samples, rate_hz)


def _check_order(order: messages.BurstOrder, samples: int, rate_hz: float) -> None:
    """A message must not make the node allocate more than its capture warrants."""
    content = order.content
    _check_length(content.frames * content.grid.cells, order.air, samples, rate_hz)
    _check_length(order.layout.length, order.air, samples, rate_hz)
    if content.slot >= order.users or 8 * len(content.packed_cells) < content.grid.cells:
        raise InputError("the order names no such user, or its map of cells is too short")
    if (chain := content.chain) and chain.equalises and chain.estimator == "known":
        raise InputError("a node cannot be told the channel; it needs an estimator")


def _check_length(chips: int, air: messages.Air, samples: int, rate_hz: float) -> None:
    if not 2 * chips <= chips * rate_hz / air.chip_rate_hz <= samples:
        raise InputError("the burst does not fit the capture")
