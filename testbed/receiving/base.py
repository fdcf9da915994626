"""The interfaces that every estimator and detector has."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from hil.numeric import Complex, Real
from testbed.phy.qam import Qam
from testbed.receiving.framing import Framing
from testbed.receiving.taps import Taps
from testbed.receiving.waveforms import Waveform


class Estimate(NamedTuple):
    taps: Taps
    noise_power: float  # in a chip: all that `taps` does not explain, their own error included


class Estimator:
    """Subclass it and override `estimate`."""

    def estimate(self, chips: Complex, framing: Framing, user: int) -> Estimate:
        """From one burst's frames (frames, MN), as they were received.

        `framing.responses(chips, user)` gives what the pilot shows of each lag, once a block.
        """
        raise NotImplementedError(f"{type(self).__name__} needs an `estimate` method")


@dataclass(frozen=True, eq=False)
class Observation:
    """What a detector is given: chips = taps(framing.modulate(cells)) + noise.

    The pilot has been taken out, so all cells beyond `framing.columns` are zero, and each frame
    begins with its first block.
    """

    chips: Complex  # (frames, MN)
    taps: Taps
    noise_power: float
    framing: Framing
    qam: Qam
    energy: float = 1.0  # of a symbol; more behind a modulo, which adds multiples of its width


class Detection(NamedTuple):
    """Each symbol as what was sent plus a Gaussian error: unbiased, and not yet decided."""

    symbols: Complex  # (frames, N, columns)
    variances: Real  # of the errors, in any shape that broadcasts to that


class Detector:
    """Subclass it and override `detect`."""

    waveforms: ClassVar[tuple[type[Waveform], ...]] = (Waveform,)  # those that it can detect
    behind_modulo: ClassVar[bool] = False  # whether symbols may lie outside the constellation

    def detect(self, seen: Observation) -> Detection:
        raise NotImplementedError(f"{type(self).__name__} needs a `detect` method")
