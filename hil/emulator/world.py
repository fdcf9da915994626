"""All of a lab's boards, one clock, and the air between them."""

import errno
import math
import os
import threading
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from hil.emulator.adc import digitise
from hil.emulator.air import render
from hil.emulator.board import OVERFLOW, UNDERFLOW, EmulatedBoard
from hil.emulator.clock import Clock, WaitingClock
from hil.emulator.commands import Command, refusal
from hil.emulator.context import Context
from hil.emulator.dma import Playback, Recording
from hil.emulator.dumps import saved_contexts
from hil.emulator.elements import ElementErrors, Elements
from hil.emulator.medium import Medium
from hil.emulator.moment import Moment
from hil.emulator.scene import Scene
from hil.emulator.transceivers import DIGITAL_LOOPBACK
from hil.emulator.usb import arrival
from hil.lab import Lab
from hil.radios.boards import EMULATOR_ATTRIBUTE
from hil.radios.tdd import TX_GATE

_FOLLOWER_LAG_SAMPLES = 2  # a pulse from the pin crosses into the sample clock's domain
_SENDERS_TIME_OUTS = 30  # that a transmit stream may hold the clock for: it may be compiling

Reassure = Callable[[], None]  # tells a client that its radio is alive, while time stands still


class World:
    """Every change goes through here, so that blocks already captured keep the air they had."""

    def __init__(self, lab: Lab, contexts: Mapping[str, Context] | None = None) -> None:
        self.lab, self.elements = lab, Elements(lab)
        self.clock = WaitingClock() if lab.emulation.clock == "waiting" else Clock()
        contexts = {**saved_contexts(lab), **(contexts or {})}
        self.boards = {
            name: EmulatedBoard(lab, spec, self.elements.retune, contexts.get(name), self.clock.now)
            for name, spec in lab.radios.items()
        }
        identity = os.urandom(8).hex()
        for board in self.boards.values():
            board.flaws.rated_hz = self.boards[board.flaws.crystal].flaws.xo_correction_hz
            board.context.attributes[EMULATOR_ATTRIBUTE] = identity
        self._medium = Medium(lab, self.boards, self.elements)
        self._lock = threading.RLock()

    def set_scene(self, scene: Scene) -> None:
        with self._lock:
            self._catch_up()
            self._medium.set_scene(scene)

    def expect_listeners(self, radios: list[str]) -> None:
        for name in radios:
            self.clock.hold(self.boards[name], self.clock.now(), self.lab.timeout_s)

    def read(self, board: EmulatedBoard, command: Command) -> str:
        with self._lock:
            self._catch_up()
            return board.read(board.context.device(command.device), command.scope, command.name)

    def write(self, board: EmulatedBoard, command: Command, text: str) -> None:
        with self._lock:
            now = self._catch_up()
            if command.name != "direct_reg_access":  # which is how a stream's status is read
                self._medium.forget_settings()
            board.write(board.context.device(command.device), command.scope, command.name, text)
            if command.name == "sync_soft":
                self._pulse(board, now)
            self._start_unless_gated(board, now)

    def open(self, board: EmulatedBoard, command: Command) -> Playback | Recording:
        with self._lock:
            device = board.context.device(command.device)
            now = self._catch_up()
            buffer = board.open(device, command.size, command.mask, command.cyclic, now)
            self._medium.forget_settings()
            self._wait_for_client(buffer, now)
            if isinstance(buffer, Recording):
                self.clock.release(board)
            return buffer

    def close(self, board: EmulatedBoard, buffer: Playback | Recording) -> None:
        with self._lock:
            self._catch_up()
            board.close(buffer)
            self._medium.forget_settings()
            self.clock.release(buffer)

    def push(
        self,
        board: EmulatedBoard,
        playback: Playback,
        data: bytes,
        reassure: Reassure = lambda: None,
    ) -> None:
        if playback.cyclic and playback.pushed:
            raise refusal(errno.EBUSY)
        queued = board.kernel_buffers[board.model.tx_device]
        if math.isinf(playback.origin):
            if playback.pushed >= queued:
                raise refusal(errno.ETIMEDOUT)  # the gate is shut, so no block comes free
            self._cross_usb(board, playback, 0, reassure)
        else:
            block_s = playback.length / playback.rate_hz
            self._cross_usb(board, playback, playback.end - (queued - 1) * block_s, reassure)
            every = self.lab.emulation.faults.underflow_every
            if every and playback.pushed % every == 0:
                self.clock.sleep_until(playback.end + block_s / 3, playback, reassure)
        with self._lock:
            now = self._catch_up()
            if now > playback.end:
                playback.origin += board.next_tick(now, playback.rate_hz) - playback.end
                playback.blocks = {}
            playback.append(np.frombuffer(data, dtype=np.int16).reshape(playback.length, -1, 2))
            self._start_unless_gated(board, now)
            self._wait_for_client(playback, now)

    def capture(
        self, board: EmulatedBoard, recording: Recording, reassure: Reassure = lambda: None
    ) -> memoryview:
        if board.tdd and not board.tdd.lets_receive(self.clock.now()):
            raise refusal(errno.ETIMEDOUT)
        start, moments = self._next_block(board, recording, reassure)
        with self.clock.paused():
            columns, bits = [], board.model.adc_bits
            for port, (moment, gain) in zip(recording.ports, moments, strict=True):
                if board.playback and board.transceivers.loopback(port) == DIGITAL_LOOPBACK:
                    words = board.playback.played(port, start, recording.length) >> 16 - bits
                else:
                    heard = render(moment, start, recording.length, board.rng)
                    scale = gain or board.automatic_gain(port, heard)
                    words = digitise(heard, scale, board.flaws, port, bits)
                columns.append(words.view(np.int32))
            return np.hstack(columns).reshape(-1).view(np.uint8).data

    def element_errors(self) -> ElementErrors:
        with self._lock:
            return self._medium.element_errors(self.clock.now())

    def _next_block(
        self, board: EmulatedBoard, recording: Recording, reassure: Reassure
    ) -> tuple[float, list[tuple[Moment, float | None]]]:
        """Wait for a block to fill and to cross the link. Only then is its memory free again."""
        while not recording.full:
            self.clock.sleep_until(recording.next_end, recording, reassure)
            with self._lock:
                self._catch_up()
        filled = recording.full[0][0] + recording.length / recording.rate_hz
        self._cross_usb(board, recording, filled, reassure)
        with self._lock:
            now, block = self._catch_up(), recording.full.popleft()
            recording.reads += 1
            self._wait_for_client(recording, now)
            return block

    def _wait_for_client(self, buffer: Playback | Recording, now: float) -> None:
        """Hold a waiting clock for a stream's next call.

        A sender is waited for at once, so that its queue is always full, and a loop as long as
        the kernel makes it. A reader is waited for only before it would lose samples.
        """
        if isinstance(buffer, Playback) and not buffer.cyclic:
            self.clock.hold(buffer, now, _SENDERS_TIME_OUTS * self.lab.timeout_s)
        elif isinstance(buffer, Recording) and buffer.capacity > 1:
            self.clock.hold(buffer, buffer.nearly_full_at, self.lab.timeout_s)
        else:
            self.clock.release(buffer)

    def _cross_usb(
        self, board: EmulatedBoard, buffer: Playback | Recording, ready: float, reassure: Reassure
    ) -> None:
        """Wait until the board is `ready` for a block, and on a Pluto until it is across."""
        if board.spec.model.startswith("pluto"):
            reading = buffer is board.recording
            # On a waiting clock hosts take no time, so a reader has asked by then.
            asked = ready if reading and self.clock.waits else self.clock.now()
            rate_hz = self.lab.emulation.usb_rate_hz
            ready = arrival(buffer, ready, asked, rate_hz, board.playback if reading else None)
        self.clock.sleep_until(ready, buffer, reassure)

    def _start_unless_gated(self, board: EmulatedBoard, now: float) -> None:
        playback = board.playback
        if playback and playback.pushed and math.isinf(playback.origin) and not board.gated:
            playback.origin = board.next_tick(now + board.start_latency(), playback.rate_hz)

    def _pulse(self, source: EmulatedBoard, now: float) -> None:
        """A pulse from software. The first radio's goes on by wire to the other transmitters."""
        faults = self.lab.emulation.faults
        leader, *followers = (self.boards[spec.name] for spec in self.lab.tx.radios)
        started = self._trigger(source, now, 0)
        if not (started and source is leader and leader.tdd and leader.tdd.drives_pin):
            return
        for board in followers:
            name = board.spec.name
            if board.tdd and board.tdd.listens_to_pin and name not in faults.cut_trigger:
                slips = board.rng.random() < faults.trigger_slip.get(name, 0)
                late = board.start_latency() if faults.no_trigger else 0
                self._trigger(board, now + late, _FOLLOWER_LAG_SAMPLES + slips)

    def _trigger(self, board: EmulatedBoard, moment: float, lag_samples: int) -> bool:
        tdd, playback = board.tdd, board.playback
        if tdd is None or not tdd.start(moment, board.front_end(0, "out").sample_rate_hz):
            return False
        if playback and playback.pushed and math.isinf(playback.origin) and tdd.pulses(TX_GATE):
            playback.origin = board.next_tick(moment, playback.rate_hz)
            playback.lag_samples, playback.shut_in = lag_samples, board.gated
        return True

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
