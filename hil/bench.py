"""A lab's radios, found and reserved, with the emulator started if the lab asks for one."""

import json
from collections.abc import Collection
from contextlib import ExitStack
from typing import Self

from hil.emulator.scene import Listeners, Scene
from hil.lab import Lab
from hil.lab.emulation import ClockKind
from hil.link.client import Client
from hil.link.wire import Done
from hil.processes import Child
from hil.radios.library import load_iio
from hil.radios.reserve import reserved

_EMULATOR_NEEDS = "hil.emulator.service", "hil.emulator.warm_up:warm_up"


def with_uris(lab: Lab, uris: dict[str, str]) -> Lab:
    """The same lab, with these radios at these addresses and their nodes on this host."""
    radios = tuple(spec.model_copy(update={"uri": uris[spec.name]}) for spec in lab.tx.radios)
    receivers = tuple(
        spec.model_copy(update={"uri": uris[spec.name], "node": None}) for spec in lab.receivers
    )
    transmitter = lab.tx.model_copy(update={"radios": radios})
    return lab.model_copy(update={"transmitter": transmitter, "receivers": receivers})


def as_real(lab: Lab) -> Lab:
    """A lab whose emulated radios have URIs, with those radios and their room taken for real."""
    snr_control = None if lab.snr_control == "channel" else lab.snr_control
    return lab.model_copy(update={"kind": "real", "snr_control": snr_control})


def on_clock(lab: Lab, clock: ClockKind) -> Lab:
    return lab.model_copy(update={"emulation": lab.emulation.model_copy(update={"clock": clock})})


class Bench:
    """The one place that knows whether the radios are emulated."""

    def __init__(self, lab: Lab, receivers: Collection[str] | None = None) -> None:
        """Of the lab's receivers, only those named are needed. Default: all."""
        self._lab = lab
        self._receivers = [s for s in lab.receivers if receivers is None or s.name in receivers]
        self._uris: dict[str, str] = {}
        self._emulator: Child | None = None
        self._air: Client | None = None

    def __enter__(self) -> Self:
        load_iio()
        lab = self._lab
        with ExitStack() as stack:
            if lab.kind == "emulated":
                text = on_clock(lab, "waiting" if lab.clock_waits else "wall").model_dump_json()
                child = Child("emulator", "hil.emulator", text=text, preload=_EMULATOR_NEEDS)
                self._emulator = stack.enter_context(child)
                addresses = json.loads(child.read_line())
                self._uris = addresses["uris"]
                air = Client("emulator", addresses["air"], lab.timeout_s, check_alive=child.check)
                self._air = stack.enter_context(air)
            else:
                # A node that runs by itself guards its own radio.
                local = [spec for spec in self._receivers if spec.node is None]
                stack.enter_context(reserved([*lab.tx.radios, *local]))
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def emulator_busy_s(self) -> float:
        """The processor time that the emulator has taken, if there is one."""
        return self._emulator.busy_s if self._emulator else 0.0

    def locate(self, lab: Lab) -> Lab:
        """`lab` with the URI of every radio."""
        return with_uris(lab, self._uris) if self._uris else lab

    def set_scene(self, scene: Scene) -> None:
        """Arrange the air, where it can be arranged. A real room is what it is."""
        if self._air:
            self._air.ask(scene, Done)

    def expect_listeners(self, radios: Collection[str]) -> None:
        """Call before asking nodes to capture: a clock that waits stands until they have begun."""
        if self._air and self._lab.clock_waits:
            self._air.ask(Listeners(list(radios)), Done)
