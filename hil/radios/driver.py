"""What the drivers of all boards share: gains, buffers and transmit safety."""

import errno
import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any, Literal, Self, TypeVar

import numpy as np

from hil.dsp.converters import Words, pack, sign_extend
from hil.errors import EquipmentError, SetupError
from hil.files.units import format_hertz
from hil.lab.schema import RadioSpec
from hil.numeric import Complex
from hil.radios.board_io import BoardIo
from hil.radios.boards import BYTES_PER_SAMPLE, MAX_BUFFER_BYTES
from hil.radios.leftovers import put_right
from hil.radios.protocol import Capture, Readback, Tuning
from hil.signals import around_suspension, terminate_like_interrupt, uninterrupted

Direction = Literal["in", "out"]
T = TypeVar("T")

KERNEL_BUFFERS = 4
LO_TOLERANCE_HZ = 8
RATE_TOLERANCE_HZ = 4

_UNDERFLOW, _OVERFLOW = 1, 4
_BUSY_WAIT_S = 10  # after a dropped link, a board holds the dead client's buffer for seconds
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.001, 0.5
_PARTING_WAIT_S = 0.2

log = logging.getLogger(__name__)


class Radio(ABC):
    """A board that is silent when opened and silent again when left, whatever happens between.

    With `owns_transmitter` false, another process transmits on this board, and its transmit
    side is left alone.
    """

    def __init__(
        self, spec: RadioSpec, timeout_s: float = 5, *, owns_transmitter: bool = True
    ) -> None:
        self.spec, self.board = spec, spec.board
        self._timeout_s, self._owns_transmitter = timeout_s, owns_transmitter
        self._ports: tuple[int, ...] = ()
        self._rx_port = 0
        self.repairs: list[str] = []  # what other programs had left wrong
        self.suspensions = 0  # times that Ctrl-Z has silenced it
        self._receiving: Readback | None = None
        self._tx_buffer: Any = None
        self._rx_buffer: Any = None
        self._kernel_buffers: dict[str, int] = {}  # by device: the count last asked for

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(terminate_like_interrupt())
            self.io = BoardIo(self.spec, self._timeout_s)
            stack.callback(self.io.close)
            self.board, self.repairs, self._kernel_buffers = self.io.board, [], {}
            if self._owns_transmitter:
                self._zero_dds()
                self.repairs = put_right(self.io, self._attenuate)
                stack.enter_context(around_suspension(self._silenced))
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._cleanup, uninterrupted():
            try:
                if self._owns_transmitter:
                    self._attenuate()
            except EquipmentError:
                if self._ports:
                    log.warning(
                        "%s: could not be attenuated, and may still be sending", self.spec.name
                    )
                raise
            finally:
                # A buffer that outlives its context crashes the interpreter.
                self._tx_buffer = self._rx_buffer = None
                with suppress(EquipmentError):  # a board that has gone keeps them until a reboot
                    self.io.give_back()
                    self._restore_kernel_buffers()

    @abstractmethod
    def _tune(self, tuning: Tuning, direction: Direction) -> None:
        """Set the rate, the filters and the LO of every chip, leaving alone what is right."""

    @abstractmethod
    def _lo_channel(self, direction: Direction) -> str: ...

    def tune_transmitter(self, tuning: Tuning, ports: tuple[int, ...]) -> Readback:
        self.stop()
        self._attenuate()
        self._checked_tune(tuning, "out")
        step = self.board.tx_gain_step_db
        steps = math.floor(tuning.gain_db / step + 1e-6)  # never above the request
        gain_db = round(steps * step, 2)
        for port in ports:
            self.io.ensure(*self._port(port, "out"), "hardwaregain", gain_db, step / 2)
        self._ports = ports
        return self.readback(ports[0], "out")

    def pack(self, samples: Complex, scale: float) -> tuple[Words, int]:
        # A buffer holds ports in the board's order, and may have to hold spare ones.
        if (held := self.board.buffer_ports(self._ports)) != self._ports:
            given, samples = samples, np.zeros((len(held), samples.shape[1]), dtype=np.complex64)
            samples[[held.index(port) for port in self._ports]] = given
        return pack(samples, scale, self.board.dac_bits)

    def loop(self, words: Words) -> None:
        self.stop()
        self._send(words, cyclic=True)

    def open_stream(self, block: int, depth: int) -> None:
        if not self.board.reports_underflow:
            raise SetupError(
                f"{self.spec.name}: a {self.board.title} cannot report a gap, so it does not stream"
            )
        self.stop()
        with self.io.doing("transmit"):
            self._open_transmitter(block, depth, cyclic=False)

    def push(self, words: Words) -> None:
        if self._tx_buffer is None:
            self.open_stream(len(words), KERNEL_BUFFERS)
        self._send(words, cyclic=False)

    def time_link(self, samples: int) -> float:
        """The samples a second, over all channels, at which a buffer of silence gets across."""
        ports = len(self.board.buffer_ports(self._ports))
        silence = np.zeros((samples // ports, ports, 2), dtype=np.int16)
        self.stop()
        with self.io.doing("transmit"):
            self._fill(silence, cyclic=True)
            began = time.perf_counter()
            self._tx_buffer.push()
        seconds = time.perf_counter() - began
        self.stop()
        return samples / seconds

    def underflowed(self) -> bool:
        # A board that cannot tell sends only cyclic buffers, which repeat from its own memory.
        return self.board.reports_underflow and self.io.take_flag(self.board.tx_device, _UNDERFLOW)

    def stop(self) -> None:
        self._tx_buffer = None

    def tune_receiver(self, tuning: Tuning, port: int) -> Readback:
        self._checked_tune(tuning, "in")
        self._rx_port = port
        self.io.write(*self._port(port, "in"), "gain_control_mode", "manual")  # AGC ignores gains
        self._receiving = self.readback(port, "in")
        self.set_receive_gain(tuning.gain_db)
        return self._receiving

    def set_receive_gain(self, gain_db: float) -> float:
        low, high = self.board.rx_gain_range_db(self._tuned.lo_hz)
        gain_db = float(min(max(round(gain_db), low), high))
        self.io.ensure(*self._port(self._rx_port, "in"), "hardwaregain", gain_db, 0.26)
        self._receiving = replace(self._tuned, gain_db=gain_db)
        return gain_db

    def capture(self, samples: int) -> Capture:
        try:
            self._open_receiver(-(-samples // 4) * 4, kernel_buffers=1)
            return self._read()
        finally:
            self._rx_buffer = None

    def stream(self, block: int, depth: int = KERNEL_BUFFERS) -> Generator[Capture, None, None]:
        try:
            self._open_receiver(block, depth)
            self.io.take_flag(self.board.rx_device, _OVERFLOW)
            doubtful = 0
            # Each look costs a round trip, and a deep queue gives long notice of a gap.
            for look in cycle([True] + [False] * (depth // 4 - 1)):
                capture = self._read()
                overflow = look and self.io.take_flag(self.board.rx_device, _OVERFLOW)
                yield replace(capture, overflow=overflow, after_gap=doubtful > 0)
                # The flag rises at once, but the gap comes after the blocks that were waiting.
                doubtful = depth + 1 if overflow else doubtful - 1
        finally:
            self._rx_buffer = None

    def readback(self, port: int, direction: Direction) -> Readback:
        io, (chip, channel) = self.io, self._port(port, direction)
        return Readback(
            name=self.spec.name,
            model=self.spec.model,
            serial=io.serial,
            firmware=io.firmware,
            lo_hz=io.read(chip, self._lo_channel(direction), "frequency"),
            sample_rate_hz=io.read(chip, channel, "sampling_frequency"),
            gain_db=io.read(chip, channel, "hardwaregain"),
            bandwidth_hz=io.read(chip, channel, "rf_bandwidth"),
            temperature_c=io.read(chip, "in_temp0", "input") / 1000,
            emulated=io.emulated,
            repaired=", ".join(dict.fromkeys(self.repairs)),
        )

    @property
    def _tuned(self) -> Readback:
        if self._receiving is None:
            raise SetupError(f"{self.spec.name}: the receiver has not been tuned")
        return self._receiving

    def _port(self, port: int, direction: Direction) -> tuple[str, str]:
        return self.board.chips[port // 2], f"{direction}_voltage{port % 2}"

    def _checked_tune(self, tuning: Tuning, direction: Direction) -> None:
        for name, value, (low, high) in (
            ("LO", tuning.lo_hz, self.board.lo_hz),
            ("sample rate", tuning.sample_rate_hz, self.board.sample_rate_hz),
        ):
            if not low <= value <= high:
                raise SetupError(
                    f"{self.spec.name}: {name} {format_hertz(value)} is outside this "
                    f"{self.board.title}'s {format_hertz(low)} to {format_hertz(high)}"
                )
        self._tune(tuning, direction)
        self._bypass_fpga_filter(direction)
        for chip in self.board.chips:
            passed = self.io.read(chip, f"{direction}_voltage0", "rf_bandwidth")
            if passed < tuning.bandwidth_hz:
                raise SetupError(
                    f"{self.spec.name}: its filters pass {format_hertz(passed)}, and the signal "
                    f"needs {format_hertz(tuning.bandwidth_hz)}; lower bandwidth_hz"
                )

    def _bypass_fpga_filter(self, direction: Direction) -> None:
        """Another program may have left it dividing the chip's rate by 8."""
        board, io = self.board, self.io
        core = board.tx_device if direction == "out" else board.rx_device
        first = next(own for own in io.find(core).channels if own.scan_element)
        setting = core, f"{direction}_{first.id}", "sampling_frequency"
        chip_rate = io.read(board.chips[0], f"{direction}_voltage0", "sampling_frequency")
        if io.has(*setting) and io.ensure(*setting, chip_rate, RATE_TOLERANCE_HZ):
            self.repairs.append("the FPGA's divide-by-8 filter was on")

    def _set_lo(self, lo_hz: float, direction: Direction) -> bool:
        """True if any chip was retuned, which gives it a new phase."""
        channel = self._lo_channel(direction)
        retuned = [
            self.io.ensure(chip, channel, "frequency", round(lo_hz), LO_TOLERANCE_HZ)
            for chip in self.board.chips
        ]
        return any(retuned)

    def _zero_dds(self) -> None:
        """The DAC falls back to these tones whenever it has no buffer, disabled or not."""
        for core in (self.board.tx_device, *self.board.other_dds_devices):
            for channel in self.io.find(core).channels:
                if channel.id.startswith("altvoltage"):
                    self.io.ensure(core, f"out_{channel.id}", "scale", 0, 0)

    def _attenuate(self) -> None:
        lowest_db = self.board.min_tx_gain_db
        for port in range(self.board.channels):
            self.io.ensure(*self._port(port, "out"), "hardwaregain", lowest_db, 0.01)

    @contextmanager
    def _silenced(self) -> Iterator[None]:
        """Fully attenuated inside, and as it was afterwards."""
        gains_db = {}
        try:
            ports = [self._port(port, "out") for port in range(self.board.channels)]
            gains_db = {port: self.io.read(*port, "hardwaregain") for port in ports}
            self._attenuate()
        except EquipmentError:
            log.warning("%s: could not be attenuated, and may still be sending", self.spec.name)
        self.suspensions += 1
        yield
        with suppress(EquipmentError):  # a radio that has gone is reported at its next use
            for port, gain_db in gains_db.items():
                self.io.write(*port, "hardwaregain", gain_db)

    def _new_buffer(
        self, device: str, names: list[str], samples: int, kernel_buffers: int, cyclic: bool = False
    ) -> Any:
        if samples * len(names) // 2 * BYTES_PER_SAMPLE > MAX_BUFFER_BYTES:
            raise SetupError(
                f"{self.spec.name}: {samples} samples do not fit a buffer of "
                f"{MAX_BUFFER_BYTES >> 20} MiB; use fewer frames"
            )
        core = self.io.find(device)
        for channel in core.channels:
            if channel.scan_element:
                channel.enabled = channel.id in names  # also turns off those enabled before
        self._kernel_buffers[device] = kernel_buffers
        patience_s = min(self._timeout_s, _BUSY_WAIT_S)
        _when_free(lambda: core.set_kernel_buffers_count(kernel_buffers), patience_s)
        return _when_free(lambda: self.io.iio.Buffer(core, samples, cyclic), patience_s)

    def _restore_kernel_buffers(self) -> None:
        """iiod keeps our count for the next program, which would stream with gaps."""
        for device, count in self._kernel_buffers.items():
            if count != KERNEL_BUFFERS:
                with self.io.doing("restore its count of buffers"):
                    set_count = self.io.find(device).set_kernel_buffers_count
                    _when_free(partial(set_count, KERNEL_BUFFERS), _PARTING_WAIT_S)

    def _send(self, words: Words, cyclic: bool) -> None:
        with self.io.doing("transmit"):
            self._fill(words, cyclic)
            self._tx_buffer.push()

    def _fill(self, words: Words, cyclic: bool) -> None:
        if self._tx_buffer is None:
            self._open_transmitter(len(words), KERNEL_BUFFERS, cyclic)
        # As bytes: the binding takes the length of its argument for the number of bytes.
        self._tx_buffer.write(words.reshape(-1).view(np.uint8))

    def _open_transmitter(self, samples: int, kernel_buffers: int, cyclic: bool) -> None:
        every, ports = self.io.device.tx_channel_names, self.board.buffer_ports(self._ports)
        names = [every[2 * port + part] for port in ports for part in (0, 1)]
        device = self.board.tx_device
        self._tx_buffer = self._new_buffer(device, names, samples, kernel_buffers, cyclic)

    def _open_receiver(self, samples: int, kernel_buffers: int) -> None:
        names = self.io.device.rx_channel_names[2 * self._rx_port : 2 * self._rx_port + 2]
        with self.io.doing("start a capture"):
            self._rx_buffer = self._new_buffer(self.board.rx_device, names, samples, kernel_buffers)

    def _read(self) -> Capture:
        with self.io.doing("capture"):
            self._rx_buffer.refill()
            data = self._rx_buffer.read()
            if len(data) != len(self._rx_buffer):
                raise BrokenPipeError(errno.EPIPE, "short read")
        words = np.frombuffer(data, dtype=np.int16).reshape(-1, 2)
        sign_extend(words, self.board.adc_bits)
        tuned = self._tuned
        return Capture(words, self.board.adc_bits, tuned.sample_rate_hz, tuned.lo_hz, tuned.gain_db)


def _when_free(attempt: Callable[[], T], patience_s: float) -> T:
    """Wait out EBUSY. iiod before 0.23 gives it for a moment after every buffer is closed."""
    deadline, pause_s = time.monotonic() + patience_s, _FIRST_PAUSE_S
    while True:
        try:
            return attempt()
        except OSError as error:
            if error.errno != errno.EBUSY or time.monotonic() > deadline:
                raise
        time.sleep(pause_s)
        pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)  # libiio prints each refused buffer
