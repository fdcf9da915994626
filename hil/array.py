"""One or more radios as a single transmit array."""

import math
import time
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from hil.buffering import Buffering
from hil.dsp.converters import Words, peak
from hil.errors import EquipmentError, SetupError
from hil.lab import Lab
from hil.numeric import Complex, amplitude
from hil.radios.open import open_radio
from hil.radios.protocol import Readback, Transmits, Tuning
from hil.radios.trigger import SharedTrigger
from hil.stream import Stream, UnderflowError

_HEADROOM = 0.95  # the interpolation filters overshoot a little
_WIDEST_CORRECTION = 200e-6  # that the kernel takes
_START_LATENCY_S = 0.011  # a pushed buffer reaches the air within this


@dataclass(frozen=True, eq=False)
class Packed:
    """A signal ready for the radios."""

    words: list[Words]  # for each radio
    scale: float  # from the caller's units to full scale
    clipped: int  # values


class TransmitArray:
    """Opens the lab's transmit radios, and leaves them fully attenuated."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.stream: Stream | None = None
        self.readbacks: list[Readback] = []
        self.stored_references_hz: dict[str, float] = {}  # each xo_correction, if they share one
        self._radios = [open_radio(spec, lab.timeout_s) for spec in lab.tx.radios]
        self._trigger: SharedTrigger | None = None
        self._streaming = ExitStack()
        self._suspensions_checked = 0

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            for radio in self._radios:
                stack.enter_context(radio)
            if self.lab.tx.shared_clock:
                self._equalise_references()
            if self.lab.tx.alignment == "tdd":
                self._trigger = SharedTrigger([radio.io for radio in self._radios])
                stack.callback(self._release_trigger)
            stack.callback(self.stop_stream)
            self.tune(self.lab)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def tune(self, lab: Lab) -> None:
        """Take the carrier, rate and gain of `lab`, which has the same radios."""
        tx = lab.tx
        if tx.gain_db > min(tx.max_gain_db, self.lab.tx.max_gain_db):
            raise SetupError(f"transmitter: a gain of {tx.gain_db:g} dB is above the power cap")
        self.stop_stream()
        self.lab = lab
        tuning = Tuning(lab.lo_hz, tx.sample_rate_hz, tx.gain_db, lab.rf_bandwidth_hz)
        self.readbacks = [
            radio.tune_transmitter(tuning, spec.ports)
            for radio, spec in zip(self._radios, tx.radios, strict=True)
        ]

    def read_back(self) -> list[Readback]:
        pairs = zip(self._radios, self.lab.tx.radios, strict=True)
        return [radio.readback(spec.ports[0], "out") for radio, spec in pairs]

    @property
    def is_triggered(self) -> bool:
        """Whether each signal is started on several radios by a pulse of its own."""
        return self._trigger is not None and self.stream is None and len(self._radios) > 1

    @property
    def suspensions(self) -> int:
        """Grows whenever Ctrl-Z has silenced the array for a while."""
        return self._radios[0].suspensions

    @property
    def nominal_power(self) -> float:
        """The total over all elements at the lab's back-off, where full scale is 1."""
        return self.lab.tx.elements * amplitude(-self.lab.tx.backoff_db) ** 2

    def pack(
        self, samples: Complex, power: float, level_db: float = 0, headroom_db: float = 0
    ) -> Packed:
        """Scale (elements, samples) so that a total `power` comes out at the nominal level.

        `level_db` lowers that level. So does a peak within `headroom_db` of clipping.
        """
        wanted = math.sqrt(self.nominal_power / power) * amplitude(min(level_db, 0))
        highest = _HEADROOM * amplitude(-headroom_db)
        packed = self.pack_at(samples, min(wanted, highest / max(peak(samples), 1e-30)))
        if packed.clipped:
            raise SetupError("transmitter: the signal has samples that are not finite")
        return packed

    def pack_at(self, samples: Complex, scale: float) -> Packed:
        """With a scale that is already chosen, so peaks may clip."""
        words, first, clipped = [], 0, 0
        for radio, spec in zip(self._radios, self.lab.tx.radios, strict=True):
            own = samples[first : first + len(spec.ports)]
            first += len(spec.ports)
            if len(own) < len(spec.ports):  # a campaign may use only the first elements
                own = np.pad(own, ((0, len(spec.ports) - len(own)), (0, 0)))
            packed, count = radio.pack(own, scale)
            words.append(packed)
            clipped += count
        return Packed(words, scale, clipped)

    def loop(self, signal: Packed) -> None:
        """Repeat a signal. Returns once it is on the air."""
        if self.stream:
            self.stream.loop(signal.words)
            return
        with self._trigger.holding() if self._trigger else nullcontext():
            for radio, words in zip(self._radios, signal.words, strict=True):
                radio.loop(words)
        time.sleep(_START_LATENCY_S)
        for radio in self._radios:
            radio.underflowed()  # it ran dry while it had no buffer

    def check(self) -> None:
        """Raise UnderflowError if what has been sent since the last check had a gap."""
        if self.stream:
            before, self._suspensions_checked = self._suspensions_checked, self.suspensions
            if before != self.suspensions:
                raise UnderflowError("transmitter: was silent while the program was stopped")
            self.stream.check()
        elif dry := [radio.spec.name for radio in self._radios if radio.underflowed()]:
            raise UnderflowError(f"{', '.join(dry)}: the DAC ran dry; lower the sample rate")

    def check_alignment(self) -> None:
        """As `check`, but a lone radio may have gaps: nodes lose its stream, and find it again."""
        try:
            self.check()
        except UnderflowError:
            if len(self._radios) > 1:
                raise

    def hush(self) -> None:
        """Send nothing, and stay ready."""
        if self.stream:
            self.stream.hush()
            return
        for radio in self._radios:
            radio.stop()

    def start_stream(self, buffering: Buffering | None = None) -> Stream:
        """Switch from cyclic buffers to a fresh gapless stream."""
        self.stop_stream()
        self.hush()
        if self._trigger:
            self._trigger.release()
        tx = self.lab.tx
        radios: dict[str, Transmits] = {radio.spec.name: radio for radio in self._radios}
        ports = [len(spec.buffer_ports) for spec in tx.radios]
        buffering = buffering or Buffering.of(self.lab)
        stream = Stream(radios, ports, tx.sample_rate_hz, buffering, self.lab.clock_waits)
        self._suspensions_checked = self.suspensions
        self.stream = self._streaming.enter_context(stream)
        return stream

    def stop_stream(self) -> None:
        self.stream = None
        self._streaming.close()

    def _equalise_references(self) -> None:
        """A board applies its own crystal's correction even to an external reference."""
        chips = [
            (radio.io, chip)
            for radio in self._radios
            for chip in radio.board.chips
            if radio.io.has(chip, "", "xo_correction")
        ]
        values = [io.text(chip, "", "xo_correction") for io, chip in chips]
        for (io, chip), value in zip(chips, values, strict=True):
            self.stored_references_hz[io.spec.name] = float(value)
            if abs(float(value) / float(values[0]) - 1) > _WIDEST_CORRECTION:
                raise SetupError(
                    f"{io.spec.name}: takes its reference to be {value} Hz, and "
                    f"{chips[0][0].spec.name} {values[0]} Hz; set ad936x_ext_refclk_override on "
                    "every board to the shared reference's frequency"
                )
            io.borrow(chip, "", "xo_correction", values[0])

    def _release_trigger(self) -> None:
        with suppress(EquipmentError):  # a radio that is gone is reported when it is closed
            if self._trigger:
                self._trigger.release()
