"""Freezing what is on the air, with the lab's faults, for a receiver that has filled a block."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hil.emulator.board import EmulatedBoard
from hil.emulator.elements import ElementErrors, Elements
from hil.emulator.moment import Emitter, FrontEnd, Moment, Path
from hil.emulator.room import paths_to
from hil.emulator.scene import Scene
from hil.lab import Lab
from hil.numeric import amplitude, from_db

_THERMAL_DENSITY = from_db(-176)  # a 5 dB noise figure, against +7 dBm at full scale


class Medium:
    def __init__(self, lab: Lab, boards: Mapping[str, EmulatedBoard], elements: Elements) -> None:
        self._lab, self._elements = lab, elements
        self._places = [(boards[spec.name], port) for spec in lab.tx.radios for port in spec.ports]
        self._captures = 0
        self.set_scene(Scene(lab.carrier_hz))

    def set_scene(self, scene: Scene) -> None:
        self.scene = scene
        self._paths: dict[str, list[Path]] = {}
        self.forget_settings()

    def forget_settings(self) -> None:
        """Call when a board has changed. Reading them for every block of a stream is too slow."""
        self._gains_db: list[float] = []
        self._senders: list[tuple[EmulatedBoard, bool, Emitter]] = []
        self._listeners: dict[tuple[EmulatedBoard, int], tuple[FrontEnd, dict[Any, Any]]] = {}

    def element_errors(self, now: float) -> ElementErrors:
        if not self._gains_db:
            self._gains_db = [board.gain_db(port, "out") for board, port in self._places]
        errors = self._elements.at(now, np.array(self._gains_db))
        lags = [board.lag_samples(port) for board, port in self._places]
        return replace(errors, delay_samples=errors.delay_samples + lags)

    def freeze(self, receiver: EmulatedBoard, ports: list[int], now: float) -> list[Moment]:
        """One capture, as a moment for each port."""
        faults, scene = self._lab.emulation.faults, self.scene
        if (jump := faults.phase_jump) and self._captures == jump.after_captures:
            self._elements.jump(jump.element, jump.phase_deg)
        self._captures += 1
        emitters = self._emitters(stale=self._is_due(faults.stale_every))
        if (name := receiver.spec.name) not in self._paths:
            self._paths[name] = paths_to(self._lab, scene, name)
        paths = [] if self._is_due(faults.blank_every) else self._paths[name]
        errors, (origin, period) = self.element_errors(now), self._doppler_clock(emitters[0])

        def moment(port: int) -> Moment:
            if (receiver, port) not in self._listeners:
                self._listeners[receiver, port] = receiver.front_end(port, "in"), {}
            front, cache = self._listeners[receiver, port]
            noise = self._noise_density(emitters[0], front)
            heard = paths if receiver.transceivers.is_on(port, "in") else []
            return Moment(
                emitters, errors, heard, scene.carrier_hz, noise, origin, period, front, cache
            )

        return [moment(port) for port in ports]

    def _is_due(self, every: int) -> bool:
        return every > 0 and self._captures % every == 0

    def _doppler_clock(self, first: Emitter) -> tuple[float, float]:
        """When Doppler phase was zero, and how often it starts again."""
        playback = first.playback
        if not (self.scene.doppler_restarts and playback and math.isfinite(playback.origin)):
            return 0.0, math.inf
        return playback.origin, playback.length / playback.rate_hz if playback.repeats else math.inf

    def _noise_density(self, first: Emitter, receiver: FrontEnd) -> float:
        lab, settings, density = self._lab, self._lab.emulation, self.scene.noise_density
        if density is None and lab.channel == "injected":
            density = 0.0  # a cable picks nothing up
        elif density is None:
            band_hz = min(receiver.sample_rate_hz, first.front.sample_rate_hz)
            density = lab.tx.elements * from_db(-settings.room_snr_db - lab.tx.backoff_db) / band_hz
        gain = np.mean(10 ** (self._elements.gain_db[: self.scene.uncorrected_elements] / 10))
        level = first.gains[0] * amplitude(-settings.path_loss_db)
        return float(density * gain * level**2 + _THERMAL_DENSITY)

    def _emitters(self, stale: bool) -> list[Emitter]:
        self._senders = self._senders or self._read_senders()
        emitters = []
        for board, on, emitter in self._senders:
            playback = board.previous_playback if stale else board.playback
            origin = playback.origin if playback else math.inf
            emitters.append(replace(emitter, playback=playback if on else None, origin=origin))
        return emitters

    def _read_senders(self) -> list[tuple[EmulatedBoard, bool, Emitter]]:
        """Each emitter without its buffer, and whether it is on."""
        groups: dict[tuple[EmulatedBoard, float, bool], list[int]] = {}
        for element, (board, port) in enumerate(self._places):
            lo_hz, on = board.front_end(port, "out").lo_hz, board.transceivers.is_on(port, "out")
            groups.setdefault((board, lo_hz, on), []).append(element)
        return [
            (board, on, self._emitter(board, elements, on))
            for (board, _, on), elements in groups.items()
        ]

    def _emitter(self, board: EmulatedBoard, elements: list[int], on: bool) -> Emitter:
        ports = [self._places[element][1] for element in elements]
        by_port = [board.tones(port) if on else {} for port in ports]
        frequencies = dict.fromkeys(hertz for own in by_port for hertz in own)
        tones = {hertz: np.array([own.get(hertz, 0) for own in by_port]) for hertz in frequencies}
        return Emitter(
            front=board.front_end(ports[0], "out"),
            ports=ports,
            elements=elements,
            gains=np.array([amplitude(board.gain_db(port, "out")) for port in ports]),
            playback=None,
            origin=math.inf,
            tones={hertz: levels for hertz, levels in tones.items() if np.abs(levels).max() > 1e-9},
        )
