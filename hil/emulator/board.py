"""One emulated board: its attributes, its buffers, and the state that the air reads."""

import errno
import math
import re
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hil.emulator.attributes import Attributes
from hil.emulator.commands import refusal
from hil.emulator.context import Context, Device
from hil.emulator.dma import Playback, Recording
from hil.emulator.impairments import Filter, Flaws, seeded, stored_xo_correction_hz
from hil.emulator.models import boot
from hil.emulator.moment import FrontEnd
from hil.emulator.tdd import TddEngine
from hil.emulator.transceivers import Transceivers
from hil.lab import Lab, RadioSpec
from hil.numeric import Complex, amplitude, turn
from hil.radios.boards import BYTES_PER_SAMPLE, MAX_BUFFER_BYTES
from hil.radios.tdd import ENGINE, PINS

UNDERFLOW, OVERFLOW = 1, 4

_STATUS_REGISTER = 0x80000088
_START_LATENCY_S = 1e-3, 10e-3
_CLOSING_S = 2e-3  # for which an old iiod still holds a buffer that it has said is closed
_AGC_PEAK_DBFS = -8
_CORNER = 0.7  # of rf_bandwidth


def _prepared_rate_hz(lab: Lab, spec: RadioSpec) -> float | None:
    """A lab of kind `emulated` owns no profile files, so its ADRV9009s boot at its rates.

    So does an evaluation board in any lab, as its rate depends on the image that it boots from.
    """
    if spec.profile or not spec.board.profile_rates_hz:
        return None
    sends = lab.transmits(spec)
    rate_hz = lab.tx.sample_rate_hz if sends else lab.receive_rate_hz(lab.receiver(spec.name))
    from_an_image = spec.model == "adrv9009" and rate_hz <= spec.board.boot_rate_hz
    return rate_hz if lab.kind == "emulated" or from_an_image else None


class EmulatedBoard:
    def __init__(
        self,
        lab: Lab,
        spec: RadioSpec,
        retuned: Callable[[str, int], None],
        context: Context | None,
        now: Callable[[], float] = time.monotonic,
    ) -> None:
        self.spec, self.model = spec, spec.board
        self.rng = seeded(lab, "board", spec.name)
        serial = spec.serial or f"emulated-{self.rng.bytes(6).hex()}"
        self.context = context or boot(
            spec, serial, _prepared_rate_hz(lab, spec), stored_xo_correction_hz(lab, spec)
        )
        self.flaws = Flaws(lab, spec)
        self.playback: Playback | None = None
        self.previous_playback: Playback | None = None
        self.recording: Recording | None = None
        self.status = {self.model.tx_device: 0, self.model.rx_device: 0}
        self.kernel_buffers = dict.fromkeys(self.status, 4)
        self.transceivers = Transceivers(
            self.context, self.model, self.flaws, seeded(lab, "chips", spec.name)
        )
        self._engine = self.context.find(ENGINE)
        self.tdd = TddEngine(self._engine, self.context.find(PINS)) if self._engine else None
        self._now = now
        self._addressed: dict[str, int] = {}  # each device's register
        self._closed_at: dict[str, float] = {}  # each device's last buffer

        def on_retune(chip: int) -> None:
            retuned(spec.name, chip)
            self.transceivers.retuned(chip)

        calibrated = self.flaws.uncalibrated_chips.discard
        self._attributes = Attributes(self.context, self.model, on_retune, calibrated)

    @property
    def gated(self) -> bool:
        """Whether a transmit buffer has to wait for a pulse."""
        return self.tdd is not None and not self.tdd.lets_transmit(self._now())

    @property
    def iiod_version(self) -> tuple[int, int]:
        """Pluto firmware up to 0.33 came with an iiod from before 0.23."""
        firmware = re.match(r"v0\.(\d\d)\b", self.context.attributes.get("fw_version", ""))
        return (0, 21) if firmware and int(firmware[1]) <= 33 else (0, 25)

    def read(self, device: Device, scope: str, name: str) -> str:
        value = device.get(scope, name)
        if name == "direct_reg_access":
            return hex(self._read_register(device))
        if self.tdd and device is self._engine and name == "state":
            return str(self.tdd.state(self._now()))
        if value == "ERROR":  # how a dump records an attribute that could not be read
            raise refusal()
        return value

    def write(self, device: Device, scope: str, name: str, text: str) -> None:
        if name == "direct_reg_access":
            self._write_register(device, text)
            return
        if self.tdd and device is self._engine and self.tdd.ignores(name):
            return
        self._attributes.write(device, scope, name, text)
        if device.name in self.model.chips:
            self.transceivers.written(self.model.chips.index(device.name), name, text)
        elif self.tdd and device is self._engine:
            self.tdd.written(scope, name, self._now(), self.front_end(0, "out").sample_rate_hz)

    def set_kernel_buffers(self, device: Device, count: int) -> None:
        """iiod keeps the count from client to client, and cannot change it under a buffer."""
        buffers = {self.model.tx_device: self.playback, self.model.rx_device: self.recording}
        closing = time.monotonic() - self._closed_at.get(device.name, -math.inf) < _CLOSING_S
        if buffers.get(device.name) or (closing and self.iiod_version < (0, 23)):
            raise refusal(errno.EBUSY)
        self.kernel_buffers[device.name] = count

    def open(
        self, device: Device, samples: int, mask: str, cyclic: bool, now: float
    ) -> Playback | Recording:
        bits = int(mask, 16)
        enabled = [index for index in range(len(device.formats)) if bits >> index & 1]
        ports = sorted({index // 2 for index in enabled})
        size = samples * len(ports) * BYTES_PER_SAMPLE
        transmits = device.name == self.model.tx_device
        alignment = 16 if transmits and self.model.family == "adrv9009" else 8
        in_pairs = len(enabled) == 2 * len(ports)
        if device.name not in self.status or not size or size % alignment or not in_pairs:
            raise refusal()
        if transmits and self.model.buffer_ports(ports) != tuple(ports):
            raise refusal()
        if size > MAX_BUFFER_BYTES:
            raise refusal(errno.ENOMEM)
        if self.playback if transmits else self.recording:
            raise refusal(errno.EBUSY)
        rate = self.front_end(ports[0], "out" if transmits else "in").true_rate_hz
        if transmits:
            self.playback = Playback(ports, samples, cyclic, rate)
            return self.playback
        capacity = self.kernel_buffers[device.name]
        self.recording = Recording(ports, samples, capacity, rate, self.next_tick(now, rate))
        return self.recording

    def close(self, buffer: Playback | Recording) -> None:
        if isinstance(buffer, Playback):
            self.previous_playback, self.playback = buffer, None
            self._closed_at[self.model.tx_device] = time.monotonic()
        else:
            self.recording = None
            self._closed_at[self.model.rx_device] = time.monotonic()

    def next_tick(self, moment: float, rate_hz: float) -> float:
        """The first of this board's sampling instants after `moment`."""
        return (math.ceil(moment * rate_hz) + self.flaws.sample_phase) / rate_hz

    def start_latency(self) -> float:
        return self.rng.uniform(*_START_LATENCY_S)

    def chip(self, port: int) -> Device:
        return self.context.device(self.model.chips[port // 2])

    def gain_db(self, port: int, direction: str) -> float:
        return self.chip(port).number(f"{direction}_voltage{port % 2}", "hardwaregain")

    def front_end(self, port: int, direction: str) -> FrontEnd:
        chip, scope = self.chip(port), f"{direction}_voltage0"
        own_lo = direction == "out" and self.model.family == "ad936x"
        lo_hz = chip.number("out_altvoltage1" if own_lo else "out_altvoltage0", "frequency")
        rate = chip.number(scope, "sampling_frequency") / self._attributes.divisors[direction]
        has_fir = chip.attributes.get("in_out", {}).get("voltage_filter_fir_en") != "0"
        shape = Filter(rate, _CORNER * chip.number(scope, "rf_bandwidth"), has_fir)
        return FrontEnd(
            self.flaws, lo_hz, rate, shape if self.flaws.enabled else None, self.model.dac_bits
        )

    def tones(self, port: int) -> dict[float, complex]:
        """What a port sends besides its buffer: LO leakage, and the DDS if it has no buffer."""
        tones = {0.0: self.flaws.lo_leakage(port)}
        if self.playback and port in self.playback.ports:
            return tones
        cores = (self.model.tx_device, *self.model.other_dds_devices)
        core, channel = divmod(port, self.model.channels // len(cores))
        device = self.context.device(cores[core])
        for n in range(4):
            scope = f"out_altvoltage{4 * channel + n}"
            with suppress(OSError):  # some FPGA builds have no DDS
                # scale·sin(2πft + phase), on I for the first two tones and on Q for the others
                half = device.number(scope, "scale") / 2j * (1j if n // 2 else 1)
                phasor = complex(turn(device.number(scope, "phase") / 360e3))
                for sign, value in ((1, half * phasor), (-1, -half * phasor.conjugate())):
                    hertz = sign * device.number(scope, "frequency")
                    tones[hertz] = tones.get(hertz, 0) + value
        return tones

    def manual_gain(self, port: int) -> float | None:
        """From the antenna to the converter's full scale. None while the AGC has it."""
        mode = self.chip(port).get(f"in_voltage{port % 2}", "gain_control_mode")
        return self._receive_gain(port) if mode == "manual" else None

    def automatic_gain(self, port: int, voltage: Complex) -> float:
        """The same, where the AGC puts it for this input. It settles at once."""
        if manual := self.manual_gain(port):  # the AGC has been turned off since the capture
            return manual
        low, high = self.model.rx_gain_range_db(self.front_end(port, "in").lo_hz)
        level_db = 20 * math.log10(float(np.abs(voltage).max()) + 1e-12) + self._gain_offset_db
        gain_db = min(max(round(_AGC_PEAK_DBFS - level_db), low), high)
        self.chip(port).attributes[f"in_voltage{port % 2}"]["hardwaregain"] = f"{gain_db:.6f} dB"
        return self._receive_gain(port)

    def lag_samples(self, port: int) -> float:
        """How late a port sends, for want of an exact trigger or of multi-chip sync."""
        playback = self.playback or self.previous_playback
        return self.transceivers.lag_samples(port) + (playback.lag_samples if playback else 0)

    def _read_register(self, device: Device) -> int:
        address = self._addressed.get(device.name, 0)
        if device.name in self.model.chips:
            return self.transceivers.registers[self.model.chips.index(device.name)].get(address, 0)
        status = self.status.get(device.name, 0) if address == _STATUS_REGISTER else 0
        return status if self.model.reports_underflow else status & ~UNDERFLOW

    def _write_register(self, device: Device, text: str) -> None:
        """An address alone chooses the register for the next read."""
        try:
            address, *written = (int(word, 0) for word in text.split())
        except ValueError:
            raise refusal() from None
        self._addressed[device.name] = address
        if written and device.name in self.model.chips:
            self.transceivers.registers[self.model.chips.index(device.name)][address] = written[0]
        elif written and address == _STATUS_REGISTER and device.name in self.status:
            self.status[device.name] &= ~written[0]

    def _receive_gain(self, port: int) -> float:
        return amplitude(self.gain_db(port, "in") + self._gain_offset_db)

    @property
    def _gain_offset_db(self) -> float:
        return 20 if self.model.family == "adrv9009" else 0  # its scale starts higher
