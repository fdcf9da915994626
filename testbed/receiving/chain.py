"""The tables of names, and a link's choice among them, as a node is told it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from testbed.phy.grid import Grid
from testbed.plugins import Plugin, PluginKind
from testbed.receiving.base import Detector, Estimator
from testbed.receiving.estimators import Threshold, Wiener
from testbed.receiving.framing import Framing, Pilot
from testbed.receiving.linear import Ep, Lmmse
from testbed.receiving.message_passing import MessagePassing
from testbed.receiving.rake import Rake
from testbed.receiving.receiver import Receiver
from testbed.receiving.waveforms import Afdm, Ofdm, Otfs, Otsm, SingleCarrier, Waveform

T = TypeVar("T")

WAVEFORM = PluginKind(
    "waveform",
    Waveform,
    {"otfs": Otfs, "ofdm": Ofdm, "afdm": Afdm, "otsm": Otsm, "single-carrier": SingleCarrier},
)
# `known` and `one-tap` need no class: the lab hands over the channel, and a burst's pilots the tap.
ESTIMATOR = PluginKind(
    "estimator", Estimator, {"wiener": Wiener, "threshold": Threshold, "known": Estimator}
)
DETECTOR = PluginKind(
    "detector",
    Detector,
    {"one-tap": Detector, "lmmse": Lmmse, "ep": Ep, "mp": MessagePassing, "mrc": Rake},
)


class UnofferedError(ValueError):
    """A message names a plug-in that nobody here has."""

    def __init__(self, key: str, identity: str) -> None:
        digest, _, self.name = identity.rpartition(":")
        super().__init__(f"the {key} {self.name} ({digest[:12]}) is a plug-in")
        self.key = key


@dataclass(frozen=True)
class Chain:
    """Each name is built in, or is a `Plugin`, or in a message is a plug-in's identity.

    An identity is only ever looked up among plug-ins that are `offered`. So no message or
    recording can make anyone run code that they did not name themselves.
    """

    waveform: str = "otfs"
    detector: str = "one-tap"
    estimator: str = "known"
    zero_padding: int = 0
    pilot: Pilot | None = None

    @property
    def equalises(self) -> bool:
        return self.detector != "one-tap"

    @property
    def plugins(self) -> list[Plugin]:
        names = self.waveform, self.detector, self.estimator
        return [name for name in names if isinstance(name, Plugin)]

    def for_message(self) -> "Chain":
        names = self.waveform, self.detector, self.estimator
        waveform, detector, estimator = (getattr(name, "identity", name) for name in names)
        return Chain(waveform, detector, estimator, self.zero_padding, self.pilot)

    def framing(self, grid: Grid, offered: Sequence[Plugin] = ()) -> Framing:
        return Framing(grid, _made(WAVEFORM, self.waveform, offered), self.zero_padding, self.pilot)

    def receiver(self, grid: Grid, offered: Sequence[Plugin] = ()) -> Receiver:
        estimator = None if self.estimator == "known" else _made(ESTIMATOR, self.estimator, offered)
        detector = _made(DETECTOR, self.detector, offered)
        return Receiver(self.framing(grid, offered), detector, estimator)


def _made(kind: PluginKind[T], name: str, offered: Sequence[Plugin]) -> T:
    if name in kind.built_in or isinstance(name, Plugin):
        return kind.find(name)()
    for plugin in offered:
        if plugin.identity == name:
            return kind.find(plugin)()
    raise UnofferedError(kind.key, name)
