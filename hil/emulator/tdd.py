"""A Pluto's TDD engine: the gates in front of its DMAs, and the pins that join it to others."""

import math

from hil.emulator.context import Device
from hil.radios.tdd import (
    ARMED,
    IDLE,
    PINS_LABEL,
    PULSE_OUT,
    RUNNING,
    RX_GATE,
    TX_GATE,
)

_CLOCKS_PER_SAMPLE = 2
_TIMES = "frame_length", "startup_delay", "on", "off"  # each is a register with two attributes
_FROZEN_WHILE_ENABLED = *_TIMES, "burst_count", "polarity"


class TddEngine:
    """Once enabled it waits for a pulse, and then runs `burst_count` frames, or for ever.

    A DMA starts a transfer only while its gate is open, and every repeat of a cyclic buffer is a
    transfer of its own.
    """

    def __init__(self, engine: Device, pins: Device | None) -> None:
        self._engine, self._pins = engine, pins
        for name in ("frame_length_raw", "startup_delay_raw"):  # a saved context may lack them
            engine.attributes[""].setdefault(name, "0")
        self._enabled = bool(engine.number("", "enable"))
        # The gates boot open, though their polarity reads 0. They take it when first enabled.
        booted = dict.fromkeys((RX_GATE, TX_GATE), True)
        self._open_at_rest = self._polarities() if self._enabled else booted
        self._runs_until, self._frame_s = -math.inf, 0.0
        self._held_open = False

    def state(self, now: float) -> int:
        if now < self._runs_until:
            return RUNNING
        return ARMED if self._enabled else IDLE

    def ignores(self, name: str) -> bool:
        """Whether a write of this attribute succeeds, and changes nothing."""
        register = name.removesuffix("_raw").removesuffix("_ms")
        return self._enabled and register in _FROZEN_WHILE_ENABLED

    def written(self, scope: str, name: str, now: float, sample_rate_hz: float) -> None:
        """What follows from a write that it has taken."""
        values, (register, _, unit) = self._engine.attributes[scope], name.rpartition("_")
        clocks_in_1_ms = sample_rate_hz * _CLOCKS_PER_SAMPLE / 1000
        if (scope, name) == ("", "enable"):
            self.switch(bool(float(values[name])), now)
        elif register in _TIMES:
            clocks = round(float(values[name]) * (clocks_in_1_ms if unit == "ms" else 1))
            values[f"{register}_raw"] = str(clocks)
            values[f"{register}_ms"] = f"{clocks / clocks_in_1_ms:.6f}"

    def switch(self, on: bool, now: float) -> None:
        """The gates take their polarity when it is enabled, and keep it when it is disabled."""
        if self.state(now) == IDLE:
            self._held_open = False
        if on:
            self._open_at_rest = self._polarities()
        else:
            self._runs_until = min(self._runs_until, now + self._frame_s)  # it ends its frame
        self._enabled = on

    def start(self, now: float, sample_rate_hz: float) -> bool:
        """Take a pulse. False if it was not waiting for one."""
        if self.state(now) != ARMED:
            return False
        frames = self._engine.number("", "burst_count") or math.inf
        frame_clocks = self._engine.number("", "frame_length_raw")
        self._frame_s = frame_clocks / (sample_rate_hz * _CLOCKS_PER_SAMPLE)
        self._runs_until = now + frames * self._frame_s if self._frame_s else now
        never_shuts = self._engine.number(TX_GATE, "off_raw") >= frame_clocks
        self._held_open = self.pulses(TX_GATE) and (never_shuts or math.isinf(frames))
        return True

    def pulses(self, channel: str) -> bool:
        """Whether this output goes high during a frame."""
        enabled, inverted, on, off = (
            self._engine.number(channel, name)
            for name in ("enable", "polarity", "on_raw", "off_raw")
        )
        return bool(enabled) and not inverted and off > on

    def lets_transmit(self, now: float) -> bool:
        return self._open_at_rest[TX_GATE] or (self._held_open and self.state(now) != IDLE)

    def lets_receive(self, now: float) -> bool:
        return self._open_at_rest[RX_GATE] or (self.pulses(RX_GATE) and self.state(now) == RUNNING)

    @property
    def drives_pin(self) -> bool:
        """Whether its pulse comes out on L10P."""
        return self._pins_are_on and self.pulses(PULSE_OUT)

    @property
    def listens_to_pin(self) -> bool:
        """Whether a pulse on L12N reaches it."""
        return self._pins_are_on and bool(self._engine.number("", "sync_external"))

    @property
    def _pins_are_on(self) -> bool:
        channels = self._pins.attributes.values() if self._pins else ()
        return any(
            values.get("label", "").lower() == PINS_LABEL and values["raw"] == "1"
            for values in channels
        )

    def _polarities(self) -> dict[str, bool]:
        return {gate: bool(self._engine.number(gate, "polarity")) for gate in (RX_GATE, TX_GATE)}
