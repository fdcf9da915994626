"""Steering a receiver's gain during a tracked stream, so that no change shows in its reports."""

import numpy as np

from hil.numeric import to_db
from hil.radios.protocol import Capture, Receives
from testbed.tracking.reception import Measurement

_LEVEL_BURSTS = 16  # over which the peak is taken
_PEAK_DB, _LOWEST_PEAK_DB = -15, -30  # of full scale; fading and beams need the headroom
_CUT_DB = 6  # a pilot that is further from what either gain would give has had some of each


class StreamGain:
    """A change comes at an unknown sample, behind those in the queue, so pilots must show it.

    Each capture is labelled with the gain at the time that it was read, which may be too new.
    """

    def __init__(self, radio: Receives, automatic: bool) -> None:
        self._radio, self._automatic = radio, automatic
        self.burst_db = self._latest_db = np.nan  # the gains of the burst in hand, and of the radio
        self._levels_db = np.full(2, np.nan)  # of the last whole pilot, and of its noise
        self._peak, self._bursts = 0.0, 0

    @property
    def clipped(self) -> bool:
        return self._peak >= 1

    def note(self, capture: Capture) -> None:
        self._peak, self._latest_db = max(self._peak, capture.peak), capture.gain_db
        if np.isnan(self.burst_db):
            self.burst_db = capture.gain_db

    def follow(self, found: Measurement, *, sent_since: bool) -> bool:
        """Set `burst_db`, from a burst's pilot as captured. False if a change spoilt the pilot.

        A burst that was `sent_since` the last change is sure to have the new gain.
        """
        levels_db = np.array([to_db(found.powers.sum() + 1e-30), to_db(found.noise)])
        rises_db, step_db = levels_db - self._levels_db, self._latest_db - self.burst_db
        if step_db and sent_since:
            self._settle()
        elif step_db and found.heard:
            if rises_db.mean() / step_db > 0.5:
                self._settle()
                rises_db -= step_db
            if abs(rises_db).max() > _CUT_DB:
                return False
        if found.heard:
            self._levels_db = levels_db
        return True

    def steer(self, *, may_raise: bool) -> bool:
        """Call once a burst. True if it has changed the gain."""
        self._bursts += 1
        changing = self._latest_db != self.burst_db
        if self._bursts < (2 if self.clipped and not changing else _LEVEL_BURSTS):
            return False
        peak_db = to_db(self._peak**2 + 1e-18)
        wrong = self.clipped or (may_raise and peak_db < _LOWEST_PEAK_DB)
        self._settle()
        if change := self._automatic and wrong and not changing:
            self._radio.set_receive_gain(self.burst_db + _PEAK_DB - peak_db)
        return change

    def _settle(self) -> None:
        self.burst_db, self._peak, self._bursts = self._latest_db, 0.0, 0
