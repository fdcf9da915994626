"""The radios' medium: a burst becomes a signal and orders, and the nodes' replies a reception."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from hil.errors import SetupError
from hil.link.wire import Envelope
from hil.numeric import Complex, Real, to_db
from testbed.campaign.draw.csi import Csi, sounded_csi
from testbed.campaign.draw.medium import Burst, Reception
from testbed.campaign.draw.transmission import worth_recording
from testbed.campaign.radio.ports import CyclicPort, OnAir, Signal
from testbed.campaign.radio.snr import LevelControl, reference_gains
from testbed.campaign.store.records import Recording
from testbed.nodes import messages
from testbed.phy.burst import BurstFormat
from testbed.phy.channel import Channel


class Radios:
    """With known CSI, a burst is left on the air until the next one is ready."""

    def __init__(self, port: CyclicPort, level: LevelControl) -> None:
        self.port, self._point, self._level = port, port.point, level
        self._on_air: tuple[Burst, OnAir] | None = None
        self._heard: list[Reception] = []

    def sound(self, draw: int) -> Csi | None:
        point, on_air = self._point, None
        while on_air is None:
            signal = self.sounding_signal(draw, self.next_start(0))
            on_air = self.port.send(signal, self._level.level_db(point))
        soundings = [reply.message.sounding for reply in self.port.collect(on_air)]
        if not all(soundings):
            return None
        for name, sounding in zip(point.receivers, soundings, strict=True):
            if sounding.unpredictable and not point.lab.sets_channel:
                raise SetupError(
                    f"{name}: its paths move, and a cyclic buffer starts at no known time; lower "
                    "the sample rate until the transmitter can stream"
                )
        return sounded_csi(point, draw, soundings, signal.start, on_air.time_s)

    def next_start(self, due: int) -> int:
        return self.port.next_start(due)

    def carry(self, burst: Burst) -> bool:
        signal = self.data_signal(burst, burst.sent.pilot_gains(self._layout(burst)))
        self._collect()
        if on_air := self.port.send(signal, self._level.level_db(self._point)):
            self._on_air = burst, on_air
        return on_air is not None

    def receive(self, last: bool = False) -> Iterator[Reception]:
        # A stream's bursts are heard as they go, and a sounding needs the air to itself.
        if last or self._point.streams or self._point.campaign.csi != "known":
            self._collect()
        while self._heard:
            yield self._heard.pop(0)

    def sounding_signal(self, draw: int, start: int) -> Signal:
        port, layout = self.port, self._point.sounding
        run, air = port.controller.run, port.controller.air
        numbers = port.take_numbers(range(self._point.users))
        requests = {
            user: messages.Sound(
                run, port.capture_samples(user, layout.length), air, layout, number
            )
            for user, number in numbers.items()
        }
        samples = self.samples(layout.chips, numbers, draw, start, power=1.0)
        return Signal(draw, start, samples, 1.0, requests, messages.Sounded)

    def data_signal(self, burst: Burst, pilot_gains: Real) -> Signal:
        port, point, sent, layout = self.port, self._point, burst.sent, self._layout(burst)
        numbers, requests = port.take_numbers(sent.users), {}
        gains = self._reference_gains(burst) if point.lab.snr_method == "added-noise" else None
        for slot, (user, number) in enumerate(numbers.items()):
            order = messages.BurstOrder(
                port.controller.air,
                sent.contents[slot],
                layout.users,
                layout.prefix,
                number,
                pilot_gain=float(pilot_gains[slot]),
                reference=layout.reference,
                reference_snr=point.snr * gains[slot] if gains else None,
            )
            length, recorded = port.capture_samples(user, layout.length), point.campaign.record
            requests[user] = messages.Listen(port.controller.run, length, order, recorded != "none")
        chips = partial(sent.burst, layout, pilot_gains=pilot_gains)
        samples = self.samples(chips, numbers, burst.draw, burst.start, sent.power)
        return Signal(burst.draw, burst.start, samples, sent.power, requests, messages.Heard)

    def samples(
        self,
        chips: Callable[[int], Complex],
        numbers: dict[int, int],
        draw: int,
        start: int,
        power: float,
    ) -> list[Complex]:
        """One signal for each different number, since users who share a number share a signal."""
        turns = {number: user for user, number in numbers.items()}
        return [self.port.shape(chips(n), draw, user, start, power) for n, user in turns.items()]

    def _collect(self) -> None:
        """Wait for the answers to the burst that is on the air, if any is."""
        if self._on_air is None:
            return
        (burst, on_air), self._on_air = self._on_air, None
        point, lab, replies = self._point, self._point.lab, self.port.collect(on_air)
        outcomes = [reply.message.outcome for reply in replies]
        gains = self._reference_gains(burst) if point.layout.reference else []
        driven = point.antennas if point.has_own_array else 1  # these share the whole array's power
        keep = worth_recording(point.campaign.record, outcomes)
        reception = Reception(
            point,
            burst,
            outcomes,
            self._level.burst_snr(point, on_air.level_db, outcomes, gains),
            self._truth(burst),
            on_air.time_s,
            self._recordings(on_air, replies) if keep else [],
            [reply.message for reply in replies],
            on_air.signal.samples[0],
            backoff_db=lab.tx.backoff_db - on_air.level_db - to_db(lab.tx.elements / driven),
        )
        self._heard.append(reception)

    def _layout(self, burst: Burst) -> BurstFormat:
        return self._point.layout_for(len(burst.sent.users))

    def _truth(self, burst: Burst) -> Channel:
        """In a real room, what was sounded has to stand for it."""
        if not self._point.lab.sets_channel:
            return burst.sent.link.channel
        truth = self._point.channel(0 if self._point.continuous else burst.draw)
        return [truth[user].later(burst.csi.origin) for user in burst.sent.users]

    def _reference_gains(self, burst: Burst) -> list[float]:
        elapsed = burst.start - burst.csi.origin + self._layout(burst).reference_start
        return reference_gains(self._truth(burst), elapsed)

    def _recordings(self, on_air: OnAir, replies: list[Envelope]) -> list[Recording]:
        lab, signal, recordings = self._point.lab, on_air.signal, []
        for user, samples, packed in zip(
            signal.requests, signal.samples, on_air.packed, strict=False
        ):
            name = "sent" if self._point.has_own_array or self._point.users == 1 else f"sent{user}"
            scaled = samples * np.float32(packed.scale)
            recordings.append(Recording(name, scaled, lab.tx.sample_rate_hz, lab.lo_hz))
        for (user, request), reply in zip(signal.requests.items(), replies, strict=True):
            assert isinstance(request, messages.Listen)
            heard = reply.message.level.with_samples(reply.payload)
            tuning = heard.sample_rate_hz, heard.lo_hz
            recordings.append(
                Recording(f"user{user}", heard.words, *tuning, request.order, heard.bits)
            )
        return recordings
