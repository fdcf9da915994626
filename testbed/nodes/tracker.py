"""A node's side of a tracked stream: find it, stay locked, and report each burst unasked."""

import math
import time
from contextlib import closing
from dataclasses import replace

import numpy as np
from msgspec import structs

from hil.dsp.resample import matched_filter, resample
from hil.errors import InputError
from hil.link.conversation import Conversation
from hil.link.wire import Done, Envelope
from hil.numeric import Complex, amplitude, complex_noise
from hil.radios.protocol import Capture, Receives
from hil.usage import memory_mb
from testbed.nodes.listener import Listener
from testbed.nodes.messages import MAX_CAPTURE
from testbed.nodes.reports import Grant, Report, Share, Track
from testbed.nodes.stream_gain import StreamGain
from testbed.phy.acquisition import SEARCH_MARGIN, Baseband
from testbed.phy.burst import unwrap_number
from testbed.tracking.lock import StreamLock, find_beacon
from testbed.tracking.reception import Measurement, measure

_GRANT_WAIT_S = 0.002  # in real time; it was sent long before its burst, or it is too late
_MOST_GRANTS = 1024  # that wait for their bursts
_DC_SETTLING = 0.05
_POWER_SETTLING = 0.002  # of the mean power of the pilots: some seconds
_MEMORY_BURSTS = 100  # between looks at it


class Tracker:
    """Call it with the conversation that `request` began."""

    def __init__(
        self, radio: Receives, request: Track, automatic_gain: bool, patience_s: float
    ) -> None:
        _check(request)
        self._radio, self._request, self._layout = radio, request, request.layout
        self._gain, self._patience_s = StreamGain(radio, automatic_gain), patience_s
        self._listener, self._rng = Listener(request.layout), np.random.default_rng(request.first)
        self._samples: Complex = np.zeros(0, dtype=np.complex64)
        self._first_sample = 0  # of those that are held
        self._lock: StreamLock | None = None
        self._grants: dict[int, Share | None] = {}
        self._granted = request.first - 1  # the latest burst that the controller has spoken of
        self._earliest = request.first  # to be sent after the gain last changed
        self._totals, self._fresh = Report(0), True
        self._dc, self._power, self._pilots = 0j, 0.0, 0
        self._listener.rehearse(every_code=request.in_real_time)
        resample(np.zeros(64, dtype=np.complex64), matched_filter(2.0), 0.0, 2.0, 1)

    def __call__(self, link: Conversation) -> None:
        self._link, self._began = link, time.process_time()
        link.tell(Envelope(Done()))
        with closing(self._radio.stream(self._request.block, self._request.depth)) as captures:
            for capture in captures:
                baseband = self._take(capture)
                if not self._lock and (capture.overflow or capture.after_gap):
                    # A beacon in what has queued up is too old to use, so catch up first.
                    self._drop(self._first_sample + len(self._samples))
                    self._collect_grants(0)
                    continue
                while self._follow(baseband) if self._lock else self._search(baseband):
                    baseband = replace(baseband, samples=self._samples)

    def _take(self, capture: Capture) -> Baseband:
        mean = complex(capture.samples.mean())
        self._dc += (mean - self._dc) * (_DC_SETTLING if self._dc else 1)
        self._samples = np.concatenate([self._samples, capture.samples - np.complex64(self._dc)])
        if capture.overflow:
            self._totals = structs.replace(self._totals, overflows=self._totals.overflows + 1)
        self._gain.note(capture)
        air = self._request.air
        tuning = capture.sample_rate_hz, capture.lo_hz
        return Baseband(self._samples, *tuning, air.carrier_hz, air.chip_rate_hz, air.max_offset_hz)

    def _search(self, baseband: Baseband) -> bool:
        """Look for a beacon in one burst's worth. False if more samples are needed."""
        layout, rate = self._layout, baseband.samples_per_chip
        window = int((layout.length + layout.preamble.length + SEARCH_MARGIN) * rate)
        if len(self._samples) < window:
            return False
        self._collect_grants(0)
        if lock := find_beacon(replace(baseband, samples=self._samples[:window]), layout):
            number = unwrap_number(lock.number, near=self._granted)
            if self._earliest <= number <= self._granted:
                self._lock = StreamLock(replace(lock, number=number), layout, self._first_sample)
                self._fresh = True
                return True
        self._drop(self._first_sample + int(layout.length * rate))
        self._steer_gain(may_raise=False)
        return True

    def _follow(self, baseband: Baseband) -> bool:
        """Report the next burst. False if more samples are needed."""
        assert self._lock is not None
        lock, number = self._lock, self._lock.number
        if lock.span[1] > self._first_sample + len(self._samples):
            return False
        chips = lock.chips(baseband, self._first_sample)
        found = measure(chips, self._layout, number)
        clipped = self._gain.clipped
        whole = self._gain.follow(found, sent_since=number >= self._earliest)
        scale = amplitude(-self._gain.burst_db)  # so that a change of gain changes no channel
        chips, found = chips * np.float32(scale), found.scaled(scale)
        lock.advance(found if found.heard and whole else None)
        if self._request.snr and found.heard:
            chips, found = self._noisier(chips, found, number, self._request.snr)
        report = self._listener.report(chips, number, found, self._share(number))
        if number % _MEMORY_BURSTS == 0 or self._fresh:
            self._totals = structs.replace(self._totals, memory_mb=memory_mb())
        report = structs.replace(
            self._totals,
            number=number,
            pilot=report.pilot if whole else None,
            outcome=report.outcome,
            fresh=self._fresh,
            last=lock.lost,
            clipped=clipped,
            busy_s=time.process_time() - self._began,
        )
        self._link.tell(Envelope(report, chips.tobytes() if self._request.send_chips else b""))
        self._lock, self._fresh = None if lock.lost else lock, False
        self._drop(lock.span[0])
        self._steer_gain(may_raise=found.heard)
        return True

    def _noisier(
        self, chips: Complex, found: Measurement, number: int, snr: float
    ) -> tuple[Complex, Measurement]:
        """The antenna pilot serves as the power reference, since no beam can change it."""
        self._pilots += 1
        power = (found.powers.sum() - found.taps.size * found.tap_noise) / self._layout.antennas
        self._power += max(1 / self._pilots, _POWER_SETTLING) * (float(power) - self._power)
        if (lacking := self._power / snr - found.noise) <= 0:
            return chips, found
        chips = chips + complex_noise(self._rng, chips.shape, lacking)
        return chips, measure(chips, self._layout, number)

    def _share(self, number: int) -> Share | None:
        self._collect_grants(0)
        if self._granted < number:
            self._collect_grants(_GRANT_WAIT_S if self._request.in_real_time else 0.1, number)
        return self._grants.pop(number, None)

    def _collect_grants(self, wait_s: float, until: float = math.inf) -> None:
        while self._granted < until and (
            grant := self._link.listen(Grant, wait_s, self._patience_s)
        ):
            self._granted, self._grants[grant.number] = grant.number, _checked(grant, self._request)
            if len(self._grants) > _MOST_GRANTS:
                del self._grants[next(iter(self._grants))]

    def _drop(self, before: int) -> None:
        count = min(max(before - self._first_sample, 0), len(self._samples))
        self._samples, self._first_sample = self._samples[count:], self._first_sample + count

    def _steer_gain(self, *, may_raise: bool) -> None:
        if self._gain.steer(may_raise=may_raise):
            self._collect_grants(0)
            self._earliest = self._granted + 1


def _check(request: Track) -> None:
    """A message must not make the node allocate more than a capture would."""
    layout = request.layout
    sizes = layout.antennas, layout.streams, layout.frames, layout.guard + 1, layout.rest + 1
    sane = min(sizes) >= 1 and max(layout.antennas, layout.streams) <= 256
    if not (sane and layout.cells < layout.length <= MAX_CAPTURE // 16):
        raise InputError("the stream's format is impossible")
    if layout.antenna_pilot.stop - layout.antenna_pilot.start <= layout.antennas * len(layout.lags):
        raise InputError("the stream's format leaves no room for its pilots")


def _checked(grant: Grant, request: Track) -> Share | None:
    share, layout = grant.share, request.layout
    if share and not (
        share.place < share.served <= layout.streams
        and (share.content.grid, share.content.frames) == (layout.grid, layout.frames)
    ):
        raise InputError("a grant does not fit the stream's format")
    return share
