"""Staying locked to a stream of tracked bursts: from a radio's samples to each burst's chips."""

import numpy as np

from hil.dsp.pulse import HALF_LENGTH
from hil.numeric import Complex
from testbed.phy.acquisition import Baseband, Lock, find_bursts
from testbed.tracking.burst import TrackedFormat
from testbed.tracking.reception import Measurement

_PATIENCE = 10  # bursts in a row that may go unheard
_FREQUENCY_GAIN = 0.05
_TIMING_GAINS = 0.02, 1e-4  # slow, so that the instants of sampling do not follow the fading
_PULSE_SLOPE = 1.9  # the next tap less the one before, for each chip of delay


def find_beacon(baseband: Baseband, layout: TrackedFormat) -> Lock | None:
    return next(find_bursts(baseband, layout.preamble, 0, layout.preamble.length), None)


class StreamLock:
    """Where the next burst lies in the stream, steered by the antenna pilots alone.

    The phase of its chips runs on at one steady frequency, whatever the steering does.
    """

    def __init__(self, lock: Lock, layout: TrackedFormat, first_sample: int) -> None:
        """`lock` is on a beacon, in samples that count from `first_sample` of the stream."""
        self.number, self.start, self.frequency = (
            lock.number,
            first_sample + lock.start,
            lock.frequency,
        )
        self._layout, self._step, self._steady = layout, lock.step, lock.frequency
        self._pilot = (layout.antenna_pilot.start + layout.antenna_pilot.stop) / 2
        self._phase = self._drift = self._power = 0.0
        self._heard = self._unheard = 0

    @property
    def lost(self) -> bool:
        return self._unheard >= _PATIENCE

    @property
    def span(self) -> tuple[int, int]:
        """The samples that the next burst needs."""
        margin = (HALF_LENGTH + 1) * self._step
        end = self.start + self._layout.antenna_pilot.stop * self._step
        return int(self.start - margin), int(end + margin)

    def chips(self, baseband: Baseband, first_sample: int) -> Complex:
        """Of the next burst, up to the end of its antenna pilot."""
        self._step = baseband.step(self.frequency)
        phase = self._phase + (self._steady - self.frequency) * self._pilot * self._step
        start, count = self.start - first_sample, self._layout.antenna_pilot.stop
        return np.asarray(baseband.chips(start, self._step, count, self.frequency, phase)[0])

    def advance(self, found: Measurement | None) -> None:
        """Move on to the burst after, given this one's pilot if that was heard."""
        late, self._unheard = 0.0, 0 if found else self._unheard + 1
        if found:
            self._heard += 1
            settling = 1 / self._heard
            self.frequency += max(settling, _FREQUENCY_GAIN) * found.rotation / self._step
            self._power += max(settling, _TIMING_GAINS[0]) * (found.powers.sum() - self._power)
            middle = len(found.taps) // 2
            if middle:
                before, own, after = found.taps[middle - 1 : middle + 2]
                error = float(np.vdot(own, after - before).real / self._power) / _PULSE_SLOPE
                self._drift += _TIMING_GAINS[1] * error
                late = min(max(max(settling, _TIMING_GAINS[0]) * error, -0.5), 0.5)
        samples = (self._layout.length + late + self._drift) * self._step
        self.number, self.start = self.number + 1, self.start + samples
        self._phase = (self._phase + self._steady * samples) % 1
