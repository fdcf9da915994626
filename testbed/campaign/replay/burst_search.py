"""Finding a run's bursts in a track of samples, and whose receiver heard each."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from hil.dsp.pulse import LO_OFFSET, ROLL_OFF
from hil.errors import InputError
from hil.files.units import format_hertz
from testbed.campaign.store.folder import RunFolder
from testbed.campaign.store.iq_files import Track
from testbed.nodes.decode import decode_locked, to_baseband
from testbed.nodes.messages import Air, BurstOrder
from testbed.phy.acquisition import Baseband, Lock, find_bursts
from testbed.phy.burst import NUMBERS, BurstFormat
from testbed.phy.faint import find_faint_burst

Key = tuple[int, int, int]  # point, draw, user

# In bursts. A search tries the strongest tones only, so a long track is searched in windows, in
# which a weak burst does not have to compete with all the strong ones.
_WINDOW, _OVERLAP, _LONG = 1.6, 1.1, 3
_MOST_DOPPLER = 1 / 8  # of the chip rate
_FAINT_TRIES = 16  # in each window, since most of a long track may be silence
_RIVAL = 0.5  # another user's slot with this share of the amplitude may be the right one
_CLEARLY = 0.7  # and is, if its symbols leave less than this share of the error


@dataclass(frozen=True)
class Sighting:
    """Where in a track a burst is."""

    centre_hz: float
    first: int
    count: int
    lock: Lock  # within that span of samples

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.count)

    @property
    def start(self) -> float:
        return self.first + self.lock.start

    def baseband(self, track: Track, air: Air) -> Baseband:
        assert track.sample_rate_hz
        return to_baseband(track.samples(self.span), track.sample_rate_hz, self.centre_hz, air)


@dataclass(frozen=True)
class Found:
    bursts: dict[Key, Sighting]
    remark: str  # why there are none, or else what was assumed or passed over


def usual_centre_hz(air: Air) -> float:
    """Where the run's own receivers are tuned."""
    return air.carrier_hz - LO_OFFSET * air.chip_rate_hz


def misfit(sample_rate_hz: float | None, centre_hz: float, air: Air) -> str | None:
    """Why samples at this rate and centre cannot hold the signal, if they cannot."""
    least_hz = (1 + ROLL_OFF) * air.chip_rate_hz
    if not sample_rate_hz:
        return "has no core:sample_rate; give --sample-rate"
    if sample_rate_hz < least_hz:
        rate, least = format_hertz(sample_rate_hz), format_hertz(least_hz)
        return f"has a sample rate of {rate}, and the signal is {least} wide"
    if abs(air.carrier_hz - centre_hz) > sample_rate_hz / 2:
        centre, carrier = format_hertz(centre_hz), format_hertz(air.carrier_hz)
        return f"is centred on {centre}, too far from the carrier at {carrier}"
    return None


class BurstSearch:
    def __init__(self, run: RunFolder) -> None:
        self._journal = run.journal
        # For each kind of burst: its draws by the number that they carry, and its slots.
        self._draws = defaultdict[tuple[Air, BurstFormat], dict[int, tuple[int, int]]](dict)
        self._slots = defaultdict[tuple[Air, BurstFormat], set[int]](set)
        for point, draw, _ in list(run.journal.recorded()):
            for order in self._orders(point, draw).values():
                self._draws[order.air, order.layout][order.number % NUMBERS] = point, draw
                self._slots[order.air, order.layout].add(order.content.slot)

    @property
    def is_ideal(self) -> bool:
        return not self._draws

    def in_track(self, track: Track, user: int | None = None) -> Found:
        """The bursts that the run recorded. `user` is whose receiver it was, if that is known."""
        if self.is_ideal:
            raise InputError(
                f"{track.path}: cannot be matched to a draw, since the ideal lab sends no bursts, "
                "and tracked ones carry no number; name it like the recording that it stands for"
            )
        bursts, remarks, misfits, numbers = dict[Key, Sighting](), [], [], set[int]()
        for (air, layout), draws in self._draws.items():
            guesses = (
                [track.frequency_hz]
                if track.frequency_hz
                else [usual_centre_hz(air), air.carrier_hz]
            )
            centres = [hertz for hertz in guesses if not misfit(track.sample_rate_hz, hertz, air)]
            misfits.append(None if centres else misfit(track.sample_rate_hz, guesses[-1], air))
            slots = self._slots[air, layout]
            seen = _likeliest(
                track, air, [_scan(track, c, air, layout, slots, draws) for c in centres]
            )
            numbers |= set(seen)
            for number in sorted(seen.keys() & draws.keys()):
                sightings = {
                    own: seen[number][order.content.slot]
                    for own, order in self._orders(*draws[number]).items()
                    if order.content.slot in seen[number] and user in (None, own)
                }
                if not sightings:
                    continue
                heard_by = self._listener(track, draws[number], sightings)
                bursts[*draws[number], heard_by] = sighting = sightings[heard_by]
                if not track.frequency_hz:
                    centre = format_hertz(sighting.centre_hz)
                    remarks.append(f"it states no frequency, and was found to be on {centre}")
        others = numbers - {sighting.lock.number for sighting in bursts.values()}
        if not bursts:
            return Found({}, _why_none(track, misfits, len(others)))
        if others:
            remarks.append(f"{len(others)} more are soundings, or draws with no recording")
        return Found(bursts, "; ".join(dict.fromkeys(remarks)))

    def _orders(self, point: int, draw: int) -> dict[int, BurstOrder]:
        orders = self._journal.orders(point, draw)
        return {order.content.user: order for order in orders if isinstance(order, BurstOrder)}

    def _listener(self, track: Track, draw: tuple[int, int], slots: dict[int, Sighting]) -> int:
        """The user whose slot is strongest. Where beams overlap, the data decide."""
        strongest = max(slots, key=lambda user: slots[user].lock.strength)
        least = _RIVAL * slots[strongest].lock.strength
        rivals = [user for user in slots if slots[user].lock.strength >= least]
        if len(rivals) == 1:
            return strongest
        orders = self._orders(*draw)

        def error(user: int) -> float:
            order, sighting = orders[user], slots[user]
            tally = decode_locked(sighting.baseband(track, order.air), order, sighting.lock).tally
            assert tally is not None
            return tally.error_variance * (_CLEARLY if user == strongest else 1)

        return min(rivals, key=error)


Seen = dict[int, dict[int, Sighting]]  # by burst number, then by slot


def _scan(
    track: Track,
    centre_hz: float,
    air: Air,
    layout: BurstFormat,
    slots: set[int],
    due: Collection[int],
) -> Seen:
    assert track.sample_rate_hz
    seen: Seen = {}
    burst = layout.length * track.sample_rate_hz / air.chip_rate_hz
    windows, taken_until = list(_windows(len(track), burst)), 0.0
    for first, count in windows:
        samples = track.samples(slice(first, first + count))
        baseband = to_baseband(samples, track.sample_rate_hz, centre_hz, air)
        most = max(1, int(count / burst))
        search = {slot: (baseband, layout.preamble, slot, layout.length) for slot in sorted(slots)}
        locks = {slot: list(find_bursts(*search[slot], bursts=most)) for slot in search}
        if not any(locks.values()) and first + count - burst >= taken_until:
            effort = due, _FAINT_TRIES, len(windows) * len(slots)
            locks = {s: list(filter(None, [find_faint_burst(*search[s], *effort)])) for s in search}
        for slot in locks:
            for lock in locks[slot]:
                taken_until = max(taken_until, first + lock.start + burst)
                # In a long track the next buffer may have cut the last repeat short, so the
                # earliest is kept. In a short one, the first found is what a node would score.
                found = seen.setdefault(lock.number, {})
                is_earlier = slot in found and first + lock.start < found[slot].start - burst / 2
                if slot not in found or (is_earlier and count < len(track)):
                    found[slot] = Sighting(centre_hz, first, count, lock)
    return seen


def _windows(samples: int, burst: float) -> Iterator[tuple[int, int]]:
    """(first, count), such that every burst lies wholly in one."""
    size = round((_WINDOW if samples > _LONG * burst else _LONG) * burst)
    overlap = round(_OVERLAP * burst)
    for first in range(0, max(1, samples - overlap), size - overlap):
        yield first, min(size, samples - first)


def _likeliest(track: Track, air: Air, scans: list[Seen]) -> Seen:
    """Of scans that assumed different centres, the one that needs the least carrier offset.

    A burst can be found from a wrong centre, but the clock's error is then misjudged. So a centre
    that needs more offset than crystals and Doppler can give is not believed.
    """
    most_hz = air.max_offset_hz + _MOST_DOPPLER * air.chip_rate_hz

    def offset_hz(seen: Seen) -> float:
        assert track.sample_rate_hz
        sightings = [sighting for slots in seen.values() for sighting in slots.values()]
        heard_hz = [s.centre_hz + s.lock.frequency * track.sample_rate_hz for s in sightings]
        return abs(float(np.median(heard_hz)) - air.carrier_hz)

    return min((s for s in scans if s and offset_hz(s) <= most_hz), key=offset_hz, default={})


def _why_none(track: Track, misfits: list[str | None], others: int) -> str:
    if others:
        return f"holds {others} of the testbed's bursts, but none that this run recorded"
    if all(misfits):
        return str(misfits[0])
    assert track.sample_rate_hz
    rate = format_hertz(track.sample_rate_hz)
    if not track.frequency_hz:
        return (
            f"states no frequency, and at {rate} holds no whole burst if it is centred on the "
            "carrier or on the run's LO; give --frequency"
        )
    return (
        f"holds no whole burst at a sample rate of {rate} around {format_hertz(track.frequency_hz)}"
        "; check those two and its datatype, and that I and Q are not swapped"
    )
