"""Making sure that a shared trigger starts each radio at the same sample every time.

Some boards start a sample early or late at one trigger in many, which turns their elements by
tens of degrees. No number of trials rules that out, so every burst is checked: its buffer ends with
a marker, in which each radio sends tones of its own, and the probe times them.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.fft

from calibration.comb import Comb
from calibration.demodulate import Responses, capture_length, delay_profile, demodulate
from calibration.measure import fit_probe, hear_array
from calibration.record import Calibration
from calibration.rig import Rig
from hil.array import Packed
from hil.errors import EquipmentError, SetupError, retry
from hil.numeric import Complex, Real, mean_power
from testbed.phy.acquisition import vertex

_SAMPLES_A_RADIO = 128  # in a period of the marker
_PERIODS = 3  # so that a capture's own periods, wherever they fall, hold a whole one
_HEARD = 20  # a peak's power over the noise's; noise alone reaches about 12
_SLIP_SAMPLES = 0.35  # the engine counts half samples
_MISCALIBRATED_SAMPLES = 0.75  # echoes move a calibration's delays too, but by less
_ATTEMPTS = 3  # one bad capture must not end a run


class SlipError(SetupError):
    """A radio's start moves between triggers, so no calibration holds for the next burst."""

    def __init__(self, faults: list[str]) -> None:
        super().__init__(
            f"trigger: {'; '.join(faults)}, so the radios are not aligned from burst to burst. "
            "Set `transmitter.alignment: streaming`, which needs no trigger, or reboot that board "
            "and check its trigger wire"
        )


class TriggerWatch:
    """Learns each radio's usual lag from some `triggers`, and raises SlipError if one differs."""

    def __init__(self, rig: Rig, triggers: int) -> None:
        lab, self._rig = rig.lab, rig
        self._names = [radio.name for radio in lab.tx.radios]
        self._firsts = np.cumsum([0, *(len(radio.ports) for radio in lab.tx.radios[:-1])])
        self._comb = rig.comb(len(self._names), lab.probe, _SAMPLES_A_RADIO * len(self._names))
        period = self._comb.waveform(np.eye(lab.tx.elements, dtype=complex)[self._firsts])
        power = lab.tx.elements * mean_power(period[self._firsts])
        self._marker = rig.array.pack(np.tile(period, _PERIODS), power)
        self.find_carrier()
        try:
            self._usual = self._learn(triggers)
        except EquipmentError:
            fit_probe(rig, lab.probe)  # separate clocks can pass for a slip, and this names them
            raise

    @property
    def marker_samples(self) -> int:
        return _PERIODS * self._comb.period

    def find_carrier(self) -> None:
        """Measure the probe's carrier offset, which drifts. This takes over the transmitter."""
        rig = self._rig
        heard = retry(lambda: hear_array(rig, rig.lab.probe), SetupError, _ATTEMPTS)
        self._offset_hz = heard.offset_hz

    def marked(self, signal: Packed) -> Packed:
        pairs = zip(signal.words, self._marker.words, strict=True)
        return replace(signal, words=[np.concatenate(pair) for pair in pairs])

    def check(self, samples: int) -> None:
        """For the `marked` signal of this length that is on the air."""
        for _ in range(_ATTEMPTS):  # noise does not repeat, and a slip does
            moves = self._lags(samples) - self._usual
            if np.abs(moves).max() <= _SLIP_SAMPLES:
                return
        raise self._slipped(moves, _SLIP_SAMPLES, "at one trigger")

    def check_calibration(self, calibration: Calibration) -> None:
        """It was measured at a trigger too."""
        delays = np.array([calibration.elements[first].delay_samples for first in self._firsts])
        moves = delays - delays[0] - self._usual
        if np.abs(moves).max() > _MISCALIBRATED_SAMPLES:
            raise self._slipped(moves, _MISCALIBRATED_SAMPLES, "during calibration")

    def _learn(self, triggers: int) -> Real:
        lags = np.empty((triggers, len(self._names)))
        for row in lags:
            self._rig.array.loop(self._marker)
            row[:] = self._lags(self._comb.period)
        self._rig.array.hush()
        usual: Real = np.quantile(lags, 0.5, axis=0, method="lower")
        faults = [
            f"{name} started up to {moves.max():.1f} samples off at {count} of {triggers} triggers"
            for name, moves in zip(self._names, np.abs(lags - usual).T, strict=True)
            if (count := np.count_nonzero(moves > _SLIP_SAMPLES))
        ]
        if faults:
            raise SlipError(faults)
        return usual

    def _lags(self, samples: int) -> Real:
        """The samples by which each radio is behind the first, in a buffer of this length."""
        comb, probe = self._comb, self._rig.lab.probe.name
        periods = math.ceil(samples / comb.period) + 1
        for _ in range(_ATTEMPTS):
            capture = self._rig.capture(probe, capture_length(comb, periods) + comb.period // 4)
            heard = demodulate(comb, capture, periods, self._offset_hz, refine=False)
            if (delays := _marker_delays(heard)) is not None:
                return np.asarray(((delays - delays[0] + 0.5) % 1 - 0.5) * comb.period)
        raise EquipmentError(
            f"trigger: {probe} does not hear every radio well enough to time its start; raise "
            "transmitter.gain_db, or move it closer"
        )

    def _slipped(self, moves: Real, limit: float, when: str) -> SlipError:
        return SlipError(
            [
                f"{name} started {abs(move):.1f} samples {'late' if move > 0 else 'early'} {when}"
                for name, move in zip(self._names, moves, strict=True)
                if abs(move) > limit
            ]
        )


def _marker_delays(heard: Responses) -> Real | None:
    """Each stream's delay in periods, from the period most like the marker, if any is like it."""
    comb = heard.comb
    likeness = np.min([_likeness(comb, heard.values, s) for s in range(comb.streams)], axis=0)
    if likeness.max() < _HEARD:
        return None
    delays = []
    for stream in range(comb.streams):
        profile = delay_profile(comb, heard.values[likeness.argmax()], stream)
        peak = int(profile.argmax())
        around = profile.take([peak - 1, peak, peak + 1], mode="wrap")
        delays.append((peak + vertex(around)) / len(profile))
    return np.array(delays)


def _likeness(comb: Comb, values: Complex, stream: int) -> Real:
    """For each period, the peak of a stream's impulse response over its mean, in power."""
    own = comb.owners == stream
    spectra = np.zeros((len(values), 2 * comb.size), dtype=np.complex64)
    spectra[:, comb.bins[own]] = values[:, own]
    power = np.abs(scipy.fft.ifft(spectra, overwrite_x=True)) ** 2
    return np.asarray(power.max(axis=1) / (power.mean(axis=1) + 1e-30))
