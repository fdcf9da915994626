"""The life of a burst, in any lab. `run`, `stream` and `send` are loops round `sequence`."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Protocol, TypeVar

from testbed.campaign.draw.medium import Carrier, Medium, Reception, Unsent
from testbed.campaign.draw.transmitter import Transmitter
from testbed.campaign.plan.point import Point
from testbed.coding.encoder import Encoder
from testbed.scheduling import History


class Knowledge(Protocol):
    @property
    def origin(self) -> int:
        """The chip of the channel's time that it is for."""


K = TypeVar("K", bound=Knowledge)
B = TypeVar("B", covariant=True)
R = TypeVar("R", contravariant=True)
Made = TypeVar("Made")
Heard = TypeVar("Heard")


class Steps(Protocol[K, B, R]):
    """What `csi` changes: `transmitter.py` has known and sounded, and `tracked.py` tracked."""

    def know(self, draw: int, /) -> K | None: ...

    def pick(self, draw: int, csi: K, history: History, /) -> dict[int, float]: ...

    def make(self, draw: int, csi: K, chosen: Mapping[int, float], start: int, /) -> B: ...

    def learn(self, heard: R, /) -> None: ...


def sequence(
    point: Point,
    draws: Iterable[int],
    transmitter: Steps[K, Made, Heard],
    medium: Carrier[Made, Heard],
    history: History | None = None,
) -> Iterator[Heard | Unsent]:
    """Send a burst for each of `draws`, and yield what became of each, in order.

    A medium may leave bursts on the air while the next is made, so `draws` is read ahead of what
    is yielded. When it ends, so does all transmission.
    """

    def learning(answers: Iterable[Heard]) -> Iterator[Heard]:
        for heard in answers:
            transmitter.learn(heard)
            yield heard

    history = history or History(point.users)
    for draw in draws:
        # Know the channel.
        if (csi := transmitter.know(draw)) is None:
            history.add({})
            yield Unsent(point, draw)
            continue

        # Pick users.
        history.add(chosen := transmitter.pick(draw, csi, history))

        carried = False
        while not carried:  # a burst that misses its place in a stream may be made for a later one
            # Pick rates, encode and precode, for the channel as it will be when the burst goes.
            burst = transmitter.make(draw, csi, chosen, medium.next_start(csi.origin))
            # Carry. Labs differ only here.
            carried = medium.carry(burst)

        # Each node receives and counts its errors. Learn from those that have answered.
        yield from learning(medium.receive())
    yield from learning(medium.receive(last=True))


def bursts(
    point: Point,
    draws: Iterable[int],
    medium: Medium,
    encoder: Encoder | None,
    history: History | None = None,
) -> Iterator[Reception | Unsent]:
    """The sequence with known or sounded CSI, where each draw is one burst."""
    return sequence(point, draws, Transmitter(point, medium, encoder), medium, history)
