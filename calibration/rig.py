"""The equipment that a calibration uses: an array that sends combs, and probes that hear them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calibration.comb import SIZE, Comb
from calibration.demodulate import capture_length
from hil.array import TransmitArray
from hil.lab import Lab, ReceiverSpec
from hil.numeric import Complex, mean_power
from hil.radios.protocol import Capture

PERIODS = 16


@dataclass(frozen=True)
class Rig:
    array: TransmitArray
    capture: Callable[[str, int], Capture]  # (receiver, samples), with its gain already settled

    @property
    def lab(self) -> Lab:
        return self.array.lab

    def comb(
        self, streams: int, probe: ReceiverSpec, size: int = SIZE, reference_share: int = 1
    ) -> Comb:
        rates = self.lab.tx.sample_rate_hz, self.lab.receive_rate_hz(probe)
        return Comb(streams, *rates, size, reference_share)

    def hear(
        self, comb: Comb, probe: ReceiverSpec, waveform: Complex, periods: int = PERIODS
    ) -> Capture:
        return self._hear_at([probe], comb, waveform, periods)[0]

    def hear_elements(self, probe: ReceiverSpec) -> tuple[Comb, Capture]:
        """Every element at once, each on its own tones."""
        return self.hear_elements_at([probe])[probe]

    def hear_elements_at(
        self, probes: Sequence[ReceiverSpec]
    ) -> dict[ReceiverSpec, tuple[Comb, Capture]]:
        """`hear_elements`, with one transmission for all the probes that share a sample rate."""
        count, heard = self.lab.tx.elements, dict[ReceiverSpec, tuple[Comb, Capture]]()
        for comb in dict.fromkeys(self.comb(count, probe) for probe in probes):
            alike = [probe for probe in probes if self.comb(count, probe) == comb]
            captures = self._hear_at(alike, comb, comb.waveform(np.eye(count, dtype=complex)))
            heard |= {probe: (comb, own) for probe, own in zip(alike, captures, strict=True)}
        return {probe: heard[probe] for probe in probes}

    def _hear_at(
        self, probes: Sequence[ReceiverSpec], comb: Comb, waveform: Complex, periods: int = PERIODS
    ) -> list[Capture]:
        self.array.loop(self.array.pack(waveform, len(waveform) * mean_power(waveform)))
        captures = [self.capture(probe.name, capture_length(comb, periods)) for probe in probes]
        self.array.check()
        self.array.hush()
        return captures
