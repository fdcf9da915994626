"""The ideal lab's medium: the true channel and the noise, by arithmetic."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from msgspec import structs

from hil.numeric import Complex, Integers, complex_noise, mean_power
from testbed.campaign.draw.csi import Csi, csi_noise, sounded_csi
from testbed.campaign.draw.medium import Burst, Reception
from testbed.campaign.draw.transmission import Transmission, worth_recording
from testbed.campaign.plan.point import Point
from testbed.campaign.plan.receiving import receiver_plugins
from testbed.campaign.store.records import IdealOrder, Recording
from testbed.channels.imperfect import sound_ideally, tracked_gains
from testbed.coding.repeats import Combiner
from testbed.nodes.decode import Equalised, judge_equalised, receive
from testbed.nodes.messages import Outcome
from testbed.phy.burst import BurstFormat
from testbed.phy.channel import Channel
from testbed.phy.score import Purpose, generator
from testbed.plugins import Plugin
from testbed.precoding.base import Precoder
from testbed.receiving.chain import blaming


class Arithmetic:
    """Each burst is heard once for each of `points`, which differ only in the size of the noise.

    With `show`, the outcomes hold some symbols for pictures.
    """

    def __init__(self, points: Sequence[Point], show: bool = False) -> None:
        self._points, self._point, self._show = points, points[0], show
        self._combiners = [Combiner() for _ in range(self._point.users)]
        self._plugins = receiver_plugins(points)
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
        arrivals, layout = [], self._point.layout_for(len(sent.users))
        for slot, user in enumerate(sent.users):
            clean, gains = _arrival(sent, truth, slot, layout)
            noise = complex_noise(generator(seed, Purpose.NOISE, burst.draw, user), clean.shape)
            receiver = sent.link.receiver(slot)
            if sent.starts is not None:  # its lock has been taken out of the channel
                receiver = replace(receiver, delay=0, doppler=0.0)
            if truth:  # the subcarriers' gains are not what the transmitter meant them to be
                receiver = replace(receiver, subcarriers=())
            [paths] = sent.link.precoder.beams.coupling([truth[slot]]) if truth else [None]
            known = sent.link.known_channel(slot, sent.beam_chips, sent.frame_starts, 0, paths)
            arrivals.append((clean, gains, noise, mean_power(noise), receiver, known))
        for point in self._points:
            noise_power, heard, outcomes = sent.power / point.snr, [], []
            for slot, (clean, gains, noise, as_drawn, receiver, known) in enumerate(arrivals):
                chips = clean + np.float32(math.sqrt(noise_power)) * noise
                if gains is not None:
                    chips /= gains
                at_the_tap = noise_power * as_drawn / sent.tap_power(slot)
                told = known and replace(known, noise_power=known.noise_power + noise_power)
                order = IdealOrder(sent.contents[slot], receiver, at_the_tap, told)
                combiner = self._combiners[order.content.user]
                heard.append((chips, order))
                outcomes.append(
                    decode_ideal(
                        chips, order, show=self._show, combiner=combiner, plugins=self._plugins
                    )
                )
            keep = worth_recording(point.campaign.record, outcomes)
            recordings = _recordings(point, sent, heard) if keep else []
            time_s = burst.start / point.lab.chip_rate_hz
            yield Reception(point, burst, outcomes, point.snr, truth, time_s, recordings)

    def _truth(self, burst: Burst) -> Channel | None:
        """The channel as the receivers see it, once each has locked to a path."""
        point, sent, csi = self._point, burst.sent, burst.csi.of(burst.sent.users)
        if not csi.error and not csi.locks:
            return None
        everyone = point.channel(burst.draw)
        truth = [everyone[user] for user in sent.users]
        if csi.locks:
            pairs = zip(truth, csi.locks, strict=True)
            return [paths.aligned(*lock).later(csi.origin) for paths, lock in pairs]
        if sent.starts is None and point.campaign.sync != "exact" and not sent.link.equalises:
            return truth  # the paper's receiver takes its lock out of the chips
        each = zip(truth, csi.channel, sent.link.precoder.problem.channel, strict=True)
        return [
            paths.aligned(
                known.delays[0] - left.delays[0],
                known.dopplers[0] - left.dopplers[0],
                left.first_chip,
            )
            for paths, known, left in each
        ]


def decode_ideal(
    chips: Complex,
    order: IdealOrder,
    *,
    show: bool = False,
    combiner: Combiner | None = None,
    plugins: Sequence[Plugin] = (),
) -> Outcome:
    began = time.thread_time()
    found = equalise_ideal(chips, order, plugins)
    busy_s = time.thread_time() - began
    outcome = judge_equalised(found, order.content, show=show, combiner=combiner)
    return structs.replace(outcome, busy_s=busy_s)


def equalise_ideal(chips: Complex, order: IdealOrder, plugins: Sequence[Plugin] = ()) -> Equalised:
    content, chain, noise = order.content, order.content.chain, order.noise_power
    if chain and chain.equalises:
        symbols, variances, (taps, _) = receive(chips, content, plugins, order.channel)
        return Equalised(symbols, noise, variances, taps, lambda: chips)
    receiver, tap = order.receiver, complex(*order.receiver.gain)
    with blaming(plugins):
        symbols = receiver.equalise(chips, chain.framing(content.grid, plugins) if chain else None)
    return Equalised(
        symbols, noise, receiver.variances(noise), tap, lambda: tap * receiver.undo(chips)
    )


def _arrival(
    sent: Transmission, truth: Channel | None, slot: int, layout: BurstFormat
) -> tuple[Complex, Complex | None]:
    """A user's chips with no noise, and the gain that its node would find in each frame."""
    link, starts = sent.link, sent.frame_starts
    if truth is None and sent.starts is None:
        return link.propagate_beams(slot, sent.beam_chips), None
    if sent.starts is None:
        heard = intended = link.channel[slot].propagate_frames(sent.chips, starts)
    else:
        heard = intended = link.precoder.coupling[slot].propagate_frames(sent.beam_chips, starts)
    if truth:
        heard = truth[slot].propagate_frames(sent.chips, starts)
    if link.equalises:  # its estimator must find the gain for itself
        return heard, None
    fading = _fading(link.precoder, slot, starts, layout)
    return heard, tracked_gains(heard, intended, fading)


def _fading(precoder: Precoder, slot: int, starts: Integers, layout: BurstFormat) -> Complex:
    """The tap over the design's, (frames, MN or 1), as a node would find it between its pilots.

    It fades where a user has one beam, which the precoder leaves as it is.
    """
    paths, beams = precoder.coupling[slot], precoder.beams
    one_beam = beams.steered and len(beams.users) == precoder.problem.users
    if not one_beam or precoder.cancels_echoes or not starts.any():
        return np.ones((len(starts), 1), dtype=complex)
    cells, pilots = layout.grid.cells, layout.pilot_starts(slot)
    times = np.append(layout.preamble.head_start(slot), pilots) + starts[0] - layout.frame_starts[0]
    taps = np.array([paths.later(time - cells // 2).tap(slot) for time in times]) / paths.tap(slot)
    sizes = np.interp(starts + cells / 2, times, np.abs(taps))
    phases = np.interp(starts[:, None] + np.arange(cells), times, np.unwrap(np.angle(taps)))
    return np.asarray(sizes[:, None] * np.exp(1j * phases))


def _recordings(
    point: Point, sent: Transmission, heard: list[tuple[Complex, IdealOrder]]
) -> list[Recording]:
    tuning = point.lab.chip_rate_hz, point.lab.carrier_hz
    return [Recording("sent", sent.joined, *tuning)] + [
        Recording(f"user{order.content.user}", chips.reshape(1, -1), *tuning, order)
        for chips, order in heard
    ]
