"""All of a lab's boards, one clock, and the air between them."""

import errno
import math
import threading
from collections.abc import Mapping
from functools import partial

import numpy as np

from hil.dsp.converters import pack
from hil.emulator.air import render
from hil.emulator.board import OVERFLOW, UNDERFLOW, EmulatedBoard
from hil.emulator.clock import Clock
from hil.emulator.commands import Command, refusal
from hil.emulator.context import Context
from hil.emulator.dma import Playback, Recording
from hil.emulator.elements import ElementErrors, Elements
from hil.emulator.medium import Medium
from hil.emulator.moment import Moment
from hil.emulator.scene import Scene
from hil.lab import Lab

_USB_SAMPLES_PER_S = 5e6


class World:
    """Every change goes through here, so that blocks already captured keep the air they had."""

    def __init__(self, lab: Lab, contexts: Mapping[str, Context] | None = None) -> None:
        self.lab, self.clock, self.elements = lab, Clock(), Elements(lab)
        self.boards = {
            name: EmulatedBoard(lab, spec, self.elements.retune, (contexts or {}).get(name))
            for name, spec in lab.radios.items()
        }
        self._medium = Medium(lab, self.boards, self.elements)
        self._lock = threading.RLock()

    def set_scene(self, scene: Scene) -> None:
        with self._lock:
            self._catch_up()
            self._medium.scene = scene

    def read(self, board: EmulatedBoard, command: Command) -> str:
        with self._lock:
            self._catch_up()
            return board.read(board.context.device(command.device), command.scope, command.name)

    def write(self, board: EmulatedBoard, command: Command, text: str) -> None:
        with self._lock:
            now = self._catch_up()
            board.write(board.context.device(command.device), command.scope, command.name, text)
            if command.name == "sync_soft":
                self._pulse(now)

    def open(self, board: EmulatedBoard, command: Command) -> Playback | Recording:
        with self._lock:
            device = board.context.device(command.device)
            return board.open(device, command.size, command.mask, command.cyclic, self._catch_up())

    def close(self, board: EmulatedBoard, buffer: Playback | Recording) -> None:
        with self._lock:
            self._catch_up()
            board.close(buffer)

    def push(self, board: EmulatedBoard, playback: Playback, data: bytes) -> None:
        if playback.cyclic and playback.pushed:
            raise refusal(errno.EBUSY)
        if not playback.cyclic and math.isfinite(playback.origin):
            block_s = playback.length / playback.rate_hz
            queued = board.kernel_buffers[board.model.tx_device]
            self.clock.sleep_until(playback.end - (queued - 1) * block_s)
            self._cross_usb(board, playback)
            every = self.lab.emulation.faults.underflow_every
            if every and playback.pushed % every == 0:
                self.clock.sleep_until(playback.end + block_s / 3)
        with self._lock:
            now = self._catch_up()
            if not playback.pushed and not board.gated:
                playback.origin = board.next_tick(now + board.start_latency(), playback.rate_hz)
            elif now > playback.end:
                playback.origin += board.next_tick(now, playback.rate_hz) - playback.end
                playback.blocks = {}
            playback.append(np.frombuffer(data, dtype=np.int16).reshape(playback.length, -1, 2))

    def capture(self, board: EmulatedBoard, recording: Recording) -> memoryview:
        if recording.reads:
            self._cross_usb(board, recording)
        recording.reads += 1
        while True:
            with self._lock:
                self._catch_up()
                if recording.full:
                    start, moments = recording.full.popleft()
                    break
            self.clock.sleep_until(recording.next_end)
        with self.clock.paused():
            images = board.flaws.image(1).astype(np.complex64)
            samples = np.empty((len(moments), recording.length), dtype=np.complex64)
            for row, port, (moment, gain) in zip(samples, recording.ports, moments, strict=True):
                heard = render(moment, start, recording.length, board.rng)
                heard *= gain or board.automatic_gain(port, heard)
                row[:] = heard + images[port] * heard.conj() + np.complex64(board.flaws.dc[1, port])
            words, _ = pack(samples, 1, board.model.adc_bits)
            return (words >> 16 - board.model.adc_bits).reshape(-1).view(np.uint8).data

    def element_errors(self) -> ElementErrors:
        return self._medium.element_errors(self.clock.now())

    def _cross_usb(self, board: EmulatedBoard, buffer: Playback | Recording) -> None:
        """A Pluto's link cannot keep up with fast streams."""
        channels, is_pluto = len(buffer.ports), board.spec.model.startswith("pluto")
        if is_pluto and channels * buffer.rate_hz > 1.01 * _USB_SAMPLES_PER_S:
            self.clock.sleep_until(self.clock.now() + channels * buffer.length / _USB_SAMPLES_PER_S)

    def _pulse(self, now: float) -> None:
        for board in self.boards.values():
            if board.gated and board.playback and math.isinf(board.playback.origin):
                late = board.start_latency() if self.lab.emulation.faults.no_trigger else 0
                board.playback.origin = board.next_tick(now + late, board.playback.rate_hz)

    def _catch_up(self) -> float:
        now = self.clock.now()
        for board in self.boards.values():
            if board.playback and now > board.playback.end:
                board.status[board.model.tx_device] |= UNDERFLOW
            if board.recording and board.recording.advance(now, partial(self._freeze, board)):
                board.status[board.model.rx_device] |= OVERFLOW
        return now

    def _freeze(self, board: EmulatedBoard) -> list[tuple[Moment, float | None]]:
        """For each port that is recording: the air now, and its gain unless the AGC has it."""
        assert board.recording is not None
        ports = board.recording.ports
        moments = self._medium.freeze(board, ports, self.clock.now())
        return list(zip(moments, map(board.manual_gain, ports), strict=True))
