"""The ideal lab's medium: the true channel and the noise, by arithmetic."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hil.numeric import Complex, complex_noise, mean_power
from testbed.campaign.draw.csi import Csi, csi_noise, sounded_csi
from testbed.campaign.draw.medium import Burst, Reception
from testbed.campaign.draw.transmission import Transmission, worth_recording
from testbed.campaign.plan.point import Point
from testbed.campaign.store.records import IdealOrder, Recording
from testbed.channels.imperfect import sound_ideally, tracked_gains
from testbed.coding.repeats import Combiner
from testbed.nodes.decode import judge
from testbed.nodes.messages import Outcome
from testbed.phy.channel import Channel
from testbed.phy.score import Purpose, generator


class Arithmetic:
    """Each burst is heard once for each of `points`, which differ only in the size of the noise.

    With `show`, the outcomes hold some symbols for pictures.
    """

    def __init__(self, points: Sequence[Point], show: bool = False) -> None:
        self._points, self._point, self._show = points, points[0], show
        self._combiners = [Combiner() for _ in range(self._point.users)]
        self._waiting: list[Burst] = []

    def sound(self, draw: int) -> Csi | None:
        point = self._point
        found = [
            sound_ideally(paths, point.sounding, point.snr, csi_noise(point, draw, user))
            for user, paths in enumerate(point.channel(draw))
        ]
        return sounded_csi(point, draw, list(filter(None, found))) if all(found) else None

    def next_start(self, due: int) -> int:
        return due

    def carry(self, burst: Burst) -> bool:
        self._waiting.append(burst)
        return True

    def receive(self, last: bool = False) -> Iterator[Reception]:
        while self._waiting:
            yield from self._hear(self._waiting.pop(0))

    def _hear(self, burst: Burst) -> Iterator[Reception]:
        sent, truth, seed = burst.sent, self._truth(burst), self._point.campaign.seed
        arrivals = []
        for user in range(len(sent.contents)):
            clean, gains = _arrival(sent, truth, user)
            noise = complex_noise(generator(seed, Purpose.NOISE, burst.draw, user), clean.shape)
            arrivals.append((clean, gains, noise, mean_power(noise), sent.link.receiver(user)))
        for point in self._points:
            noise_power, heard, outcomes = sent.power / point.snr, [], []
            for user, (clean, gains, noise, as_drawn, receiver) in enumerate(arrivals):
                chips = clean + np.float32(math.sqrt(noise_power)) * noise
                if gains is not None:
                    chips /= gains
                at_the_tap = noise_power * as_drawn / sent.tap_power(user)
                order = IdealOrder(sent.contents[user], receiver, at_the_tap)
                combiner = self._combiners[user]
                heard.append((chips, order))
                outcomes.append(decode_ideal(chips, order, show=self._show, combiner=combiner))
            keep = worth_recording(point.campaign.record, outcomes)
            recordings = _recordings(point, sent, heard) if keep else []
            time_s = burst.start / point.lab.chip_rate_hz
            yield Reception(point, burst, outcomes, point.snr, truth, time_s, recordings)

    def _truth(self, burst: Burst) -> Channel | None:
        """The channel as the receivers see it, once each has locked to a path."""
        point, csi = self._point, burst.csi
        if not csi.error and not csi.locks:
            return None
        truth, locks = point.channel(burst.draw), csi.locks
        if not locks and point.campaign.sync == "exact":
            locks = [(paths.delays[0], paths.dopplers[0]) for paths in csi.channel]
        if not locks:
            return truth
        pairs = zip(truth, locks, strict=True)
        return [paths.aligned(*lock).later(csi.origin) for paths, lock in pairs]


def decode_ideal(
    chips: Complex, order: IdealOrder, *, show: bool = False, combiner: Combiner | None = None
) -> Outcome:
    symbols = order.receiver.equalise(chips)
    return judge(symbols, order.content, order.noise_power, show=show, combiner=combiner)


def _arrival(
    sent: Transmission, truth: Channel | None, user: int
) -> tuple[Complex, Complex | None]:
    """The user's chips with no noise, and its `tracked_gains` if the CSI is imperfect."""
    if truth is None:
        return sent.link.propagate_beams(user, sent.beam_chips), None
    starts = np.zeros(len(sent.chips), dtype=int) if sent.starts is None else sent.starts
    heard = truth[user].propagate_frames(sent.chips, starts)
    intended = sent.link.channel[user].propagate_frames(sent.chips, starts)
    return heard, tracked_gains(heard, intended)


def _recordings(
    point: Point, sent: Transmission, heard: list[tuple[Complex, IdealOrder]]
) -> list[Recording]:
    tuning = point.lab.chip_rate_hz, point.lab.carrier_hz
    return [Recording("sent", sent.joined, *tuning)] + [
        Recording(f"user{order.content.user}", chips.reshape(1, -1), *tuning, order)
        for chips, order in heard
    ]
