"""The tables of names, and a link's choice among them, as a node is told it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from hil.errors import InputError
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


class UnofferedError(InputError):
    """A message names a plug-in that nobody here has."""

    def __init__(self, key: str, identity: str) -> None:
        digest, _, self.name = identity.rpartition(":")
        super().__init__(f"the {key} {self.name} ({digest[:12]}) is a plug-in that nobody named")
        self.key = key


@dataclass(frozen=True)
class Chain:
    """A link's waveform and receiver. Give each a built-in name, or a class of your own.

    In a message a plug-in is named by its identity, which is only ever looked up among those that
    are `offered`. So no message or recording makes anyone run code that they did not name.
    """

    waveform: str = "otfs"
    detector: str = "one-tap"
    estimator: str = "known"
    zero_padding: int = 0
    pilot: Pilot | None = None

    def __post_init__(self) -> None:
        for kind in (WAVEFORM, DETECTOR, ESTIMATOR):
            if isinstance(given := getattr(self, kind.key), type):
                object.__setattr__(self, kind.key, kind.name_of(given))
        if self.equalises and self.estimator != "known" and self.pilot is None:
            raise ValueError("an estimator needs a pilot")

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
        return Framing(
            grid, find(WAVEFORM, self.waveform, offered)(), self.zero_padding, self.pilot
        )

    def receiver(self, grid: Grid, offered: Sequence[Plugin] = ()) -> Receiver:
        """For a chain that `equalises`."""
        estimator = (
            None if self.estimator == "known" else find(ESTIMATOR, self.estimator, offered)()
        )
        detector = find(DETECTOR, self.detector, offered)()
        return Receiver(self.framing(grid, offered), detector, estimator)


def read_plugin(name: str) -> Plugin:
    """`file.py:Class`, of any of the three kinds."""
    if ":" not in name:
        raise ValueError(f"expected file.py:Class, found {name!r}")
    plugin = DETECTOR.read(name)
    found = PluginKind("plug-in", object, {}).find(plugin)
    if not issubclass(found, Waveform | Estimator | Detector):
        raise ValueError(f"{name} is not a testbed.Waveform, Estimator or Detector")
    return plugin


def find(kind: PluginKind[T], name: str, offered: Sequence[Plugin]) -> type[T]:
    if name in kind.built_in or isinstance(name, Plugin):
        return kind.find(name)
    for plugin in offered:
        if plugin.identity == name:
            return kind.find(plugin)
    if ":" not in name:
        raise ValueError(f"unknown {kind.key} {name!r}; choose from {', '.join(kind.built_in)}")
    raise UnofferedError(kind.key, name)


@contextmanager
def blaming(plugins: Sequence[Plugin]) -> Iterator[None]:
    """A fault in one of these plug-ins, or a wrong answer from one, is bad input."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        place = next(filter(None, (plugin.place_of(error) for plugin in plugins)), None)
        if place or (plugins and isinstance(error, ValueError | NotImplementedError)):
            raise InputError(f"{place or ', '.join(plugins)}: {error!r}") from error
        raise
