"""The controller's hold on a lab: the transmit array, and a link to each node."""

import logging
import math
import pickle
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple, Self

from calibration.record import Calibration
from calibration.rig import Rig
from hil.array import Packed, TransmitArray
from hil.bench import Bench
from hil.emulator.scene import Scene
from hil.errors import EquipmentError
from hil.lab import Lab
from hil.link.client import Client
from hil.link.server import ANY_LOCAL_PORT
from hil.link.wire import Envelope, Message
from hil.processes import Child
from hil.radios.leftovers import describe_repairs
from hil.radios.protocol import Capture, Readback, Tuning
from hil.radios.reserve import same_radio
from hil.signals import terminate_like_interrupt
from testbed.nodes import messages
from testbed.nodes.triggers import TriggerWatch
from testbed.plugins import Plugin

GAIN_ATTEMPTS = 6  # enough to cross a receiver's whole range

_FIRST_GAIN_DB = {"ad936x": 30, "adrv9009": 10}
_PROFILE_LOAD_S = 30
_TRIAL_TRIGGERS = 8
_NODE_NEEDS = "testbed.cli.app", "testbed.nodes.receiver", "hil.radios.library:load_iio"

log = logging.getLogger(__name__)


class Asked(NamedTuple):
    """Requests about a signal that repeats, which the nodes have yet to answer."""

    requests: Mapping[str, Message]
    expected: Any
    samples: int  # in one repeat
    suspensions: int  # of the array, when it began


def gains_are_settled(replies: Mapping[str, Envelope]) -> bool:
    return not any(reply.message.level.again for reply in replies.values())


def _local_node(lab: Lab, name: str, *more: str) -> Child:
    options = "--lab=/dev/stdin", f"--name={name}", f"--bind={ANY_LOCAL_PORT}", *more
    text = lab.model_dump_json()
    return Child(name, "testbed", "receiver", *options, text=text, preload=_NODE_NEEDS)


class Controller:
    """Starts whatever the lab needs on this host, and always stops it."""

    def __init__(
        self,
        lab: Lab,
        receivers: Sequence[str],
        run: str,
        warn: Callable[[str], None] = log.warning,
        plugins: Sequence[Plugin] = (),
    ) -> None:
        """`warn` is told of each radio on which another program's settings were put right.

        The nodes that it starts are given `plugins`. Those on other hosts are sent no code.
        """
        self._plugins = list(plugins)
        self.lab, self.run, self._warn = lab, run, warn
        self._watch: TriggerWatch | None = None
        self.nodes: dict[str, Client] = {}
        self.levels: dict[str, messages.Level] = {}
        self._names = list(dict.fromkeys(receivers))
        self._receiving: list[Readback] = []

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(terminate_like_interrupt())
            self.bench = stack.enter_context(Bench(self.lab, self._names))
            lab = self.lab = self.bench.locate(self.lab)
            handed = self._hand_over_plugins(stack)
            children = {
                name: stack.enter_context(_local_node(lab, name, *handed))
                for name in self._names
                if lab.receiver(name).node is None
            }
            for child in children.values():
                stack.callback(child.ask_to_stop)  # all at once, before waiting for any
            self.array = stack.enter_context(TransmitArray(lab))
            for name in self._names:
                self.nodes[name] = stack.enter_context(self._client(name, children.get(name)))
                stack.callback(self._release, self.nodes[name])
            self._configure_nodes()
            self._check_radios()
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        # After a failure, a radio that cannot be reached must not hide it. Its driver warns.
        with suppress(*([EquipmentError] if kind else [])):
            self._cleanup.close()

    @property
    def readbacks(self) -> dict[str, list[Readback]]:
        return {"transmit": self.array.readbacks, "receive": self._receiving}

    @property
    def serials(self) -> dict[str, str]:
        """By radio. Empty for a board that has none."""
        return {state.name: state.serial for state in (*self.array.readbacks, *self._receiving)}

    @property
    def air(self) -> messages.Air:
        lab = self.lab
        return messages.Air(lab.carrier_hz, lab.chip_rate_hz, 1.05 * lab.max_offset_hz)

    def tune(self, lab: Lab) -> None:
        """Take the settings of `lab`, which has the same equipment."""
        if (lab := self.bench.locate(lab)) != self.lab:
            self.lab, self._watch = lab, None
            self.array.tune(lab)
            self._configure_nodes()

    def rig(self) -> Rig:
        """For calibration, in the room as it is."""
        self.bench.set_scene(Scene(self.lab.carrier_hz))
        return Rig(self.array, self.grab)

    def watch_triggers(self, trials: int = _TRIAL_TRIGGERS) -> None:
        """If a pulse starts the radios, raise SlipError when it does so unevenly, now or later."""
        self._watch = TriggerWatch(self.rig(), trials) if self.array.is_triggered else None

    def note_calibration(self, calibration: Calibration | None) -> None:
        """Call when one has been made or checked, with nothing else to send."""
        if self._watch and calibration:
            self._watch.check_calibration(calibration)
            self._watch.find_carrier()

    @property
    def marker_chips(self) -> int:
        """What each repeat of a signal takes beyond the signal's own chips."""
        watch = self._watch if self.array.is_triggered else None
        return math.ceil(watch.marker_samples / self.lab.oversampling) if watch else 0

    def begin(self, signal: Packed, requests: Mapping[str, Message], expected: Any) -> Asked:
        """Repeat a signal, and set the nodes listening. Ask them nothing else before `finish`."""
        watch = self._watch if self.array.is_triggered else None
        self.array.loop(sent := watch.marked(signal) if watch else signal)
        asked = Asked(requests, expected, len(sent.words[0]), self.array.suspensions)
        for name, request in requests.items():
            self.nodes[name].send(request)
        return asked

    def finish(self, asked: Asked) -> dict[str, Envelope]:
        """Wait until the nodes have heard the signal, and check that it went out right."""
        replies = self._collect(asked.requests, asked.expected)
        if self.array.suspensions != asked.suspensions or not gains_are_settled(replies):
            replies = self.listen(asked.requests, asked.expected)
        if self._watch and self.array.is_triggered:
            self.bench.set_scene(Scene(self.lab.carrier_hz))
            self._watch.check(asked.samples)
        self.array.check()
        return replies

    def grab(self, name: str, samples: int) -> Capture:
        reply = self.listen({name: messages.Grab(self.run, samples)}, messages.Grabbed)[name]
        level: messages.Level = reply.message.level
        return level.with_samples(reply.payload)

    def listen(
        self,
        requests: Mapping[str, Message],
        expected: Any,
        meanwhile: Callable[[], None] | None = None,
    ) -> dict[str, Envelope]:
        """`ask` about a signal that repeats, again and again while a node's gain is wrong."""
        attempts = 0
        while True:
            suspensions = self.array.suspensions
            replies, meanwhile = self.ask(requests, expected, meanwhile), None
            if self.array.suspensions != suspensions:
                continue  # the nodes may have heard the silence of a Ctrl-Z
            attempts += 1
            if gains_are_settled(replies) or attempts == GAIN_ATTEMPTS:
                return replies

    def ask(
        self,
        requests: Mapping[str, Message],
        expected: Any,
        meanwhile: Callable[[], None] | None = None,
        extra_s: float = 0,
    ) -> dict[str, Envelope]:
        """Set all these nodes working at once, and collect their replies."""
        for name, request in requests.items():
            self.nodes[name].send(request)
        if meanwhile:
            meanwhile()
        return self._collect(requests, expected, extra_s)

    def _collect(
        self, names: Iterable[str], expected: Any, extra_s: float = 0
    ) -> dict[str, Envelope]:
        replies = {name: self.nodes[name].receive(expected, extra_s) for name in names}
        for name, reply in replies.items():
            if hasattr(reply.message, "level"):
                self.levels[name] = reply.message.level
        return replies

    def _hand_over_plugins(self, stack: ExitStack) -> list[str]:
        """A node's options for reading them from a private file, since a cell's class has none."""
        if not self._plugins:
            return []
        file = stack.enter_context(tempfile.NamedTemporaryFile(suffix=".pickle"))  # noqa: SIM115
        file.write(pickle.dumps(self._plugins))
        file.flush()
        return [f"--handed={file.name}"]

    def _client(self, name: str, child: Child | None) -> Client:
        lab = self.lab
        if child is None:
            return Client(name, str(lab.receiver(name).node), lab.timeout_s, lab.keys)
        return Client(name, child.read_line().split()[-1], lab.timeout_s, lab.keys, child.check)

    def _configure_nodes(self) -> None:
        lab, requests = self.lab, {}
        for name in self.nodes:
            spec = lab.receiver(name)
            gain_db = _FIRST_GAIN_DB[spec.board.family] if spec.gain_db is None else spec.gain_db
            tuning = Tuning(lab.lo_hz, lab.receive_rate_hz(spec), gain_db, lab.rf_bandwidth_hz)
            requests[name] = messages.Configure(self.run, tuning, spec.gain_db is None)
        slow = any(lab.receiver(name).profile for name in self.nodes)
        replies = self.ask(requests, messages.Configured, extra_s=_PROFILE_LOAD_S * slow)
        self._receiving = [reply.message.readback for reply in replies.values()]

    def _check_radios(self) -> None:
        radios, first_with = self.lab.radios, dict[str, str]()
        for state in (*self.array.readbacks, *self._receiving):
            if state.repaired:
                self._warn(describe_repairs(state.name, state.repaired))
            # `Bench` has compared the radios on this host, but cannot reach another's.
            first = first_with.setdefault(state.serial, state.name)
            remote = any(getattr(radios[name], "node", None) for name in (first, state.name))
            if state.serial and first != state.name and remote:
                raise same_radio(radios[first], radios[state.name], state.serial)

    def _release(self, client: Client) -> None:
        with suppress(EquipmentError):
            client.send(messages.Release(self.run))
