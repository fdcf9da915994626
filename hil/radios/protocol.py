"""What the rest of the system asks of a radio."""

from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from hil.dsp.converters import Words, peak, unpack
from hil.numeric import Complex


@dataclass(frozen=True)
class Tuning:
    """What to set."""

    lo_hz: float
    sample_rate_hz: float
    gain_db: float
    bandwidth_hz: float = 0  # the least that the analogue filters must pass


@dataclass(frozen=True)
class Readback:
    """What the radio says it is doing."""

    name: str
    model: str
    serial: str
    firmware: str
    lo_hz: float
    sample_rate_hz: float
    gain_db: float
    bandwidth_hz: float
    temperature_c: float
    emulated: bool  # for the record only: nothing acts on it
    repaired: str = ""  # what another program had left wrong, and the driver put right


@dataclass(frozen=True, eq=False)
class Capture:
    words: Words  # (samples, 2)
    bits: int
    sample_rate_hz: float
    lo_hz: float
    gain_db: float
    overflow: bool = False  # of a stream: samples have been lost since the previous block was read
    after_gap: bool = False  # some may be missing between the previous block and this one

    @cached_property
    def samples(self) -> Complex:
        return unpack(self.words, self.bits)

    @cached_property
    def peak(self) -> float:
        """Of full scale."""
        return (peak(self.words) + 1) / (1 << self.bits - 1)

    @property
    def clipped(self) -> bool:
        return self.peak >= 1


class Transmits(Protocol):
    def tune_transmitter(self, tuning: Tuning, ports: tuple[int, ...]) -> Readback: ...

    def pack(self, samples: Complex, scale: float) -> tuple[Words, int]:
        """(ports, samples) as this radio's words, and how many values clipped."""

    def loop(self, words: Words) -> None:
        """Repeat these words, in place of whatever was being sent."""

    def open_stream(self, block: int, depth: int) -> None:
        """Get ready for blocks of this many samples, of which the kernel queues `depth`."""

    def push(self, words: Words) -> None:
        """Queue one block of a stream, waiting for room."""

    def underflowed(self) -> bool:
        """Whether the converter ran dry since the last call."""

    def stop(self) -> None: ...


class Receives(Protocol):
    def tune_receiver(self, tuning: Tuning, port: int) -> Readback: ...

    def set_receive_gain(self, gain_db: float) -> float:
        """Set the nearest gain that the radio has, and return it."""

    def capture(self, samples: int) -> Capture:
        """Samples that arrive after this call, never ones that were waiting."""

    def stream(self, block: int, depth: int = ...) -> Generator[Capture, None, None]: ...
