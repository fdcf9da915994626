"""What the sequence hands to a lab, and what it gets back."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from hil.numeric import Complex
from testbed.campaign.draw.csi import Csi
from testbed.campaign.draw.transmission import Transmission
from testbed.campaign.plan.point import Point
from testbed.campaign.store.records import Recording
from testbed.nodes.messages import Heard, Outcome
from testbed.phy.channel import Channel


@dataclass(frozen=True, eq=False)
class Burst:
    draw: int
    csi: Csi
    sent: Transmission
    start: int  # the chip of the channel's time at which it begins
    scheduled: Mapping[int, float] = field(default_factory=dict)  # rates, for `History`
    busy_s: float = 0.0  # processor time, from the choice of its users to the antennas' chips


@dataclass(frozen=True, eq=False)
class Reception:
    """A burst that was sent, and what its users' nodes made of it. Lists follow `sent.users`."""

    point: Point
    burst: Burst
    outcomes: list[Outcome]
    snr: float  # that it had
    truth: Channel | None  # as of the CSI's origin; None if it is just what the transmitter knew
    time_s: float  # at which it began: the channel's, or the host's for a loop in a real room
    recordings: list[Recording] = field(default_factory=list)
    # On radios only:
    replies: Sequence[Heard] = ()
    samples: Complex | None = None  # that were sent, (antennas, samples)
    backoff_db: float | None = None


@dataclass(frozen=True)
class Unsent:
    """A draw with no burst, because a node did not hear its sounding or a fault came first."""

    point: Point
    draw: int


B = TypeVar("B", contravariant=True)
R = TypeVar("R", covariant=True)


class Carrier(Protocol[B, R]):
    """How a lab carries bursts: by arithmetic, a cyclic buffer, a gapless stream or a cable."""

    def next_start(self, due: int) -> int:
        """The chip at which the next burst will begin: `due`, if the lab sets the time."""

    def carry(self, burst: B) -> bool:
        """Start sending it. False if it has to be made again, for a later start."""

    def receive(self, last: bool = False) -> Iterator[R]:
        """The bursts that have been heard since the last call. With `last`, wait for them all."""


class Medium(Carrier[Burst, Reception], Protocol):
    def sound(self, draw: int) -> Csi | None:
        """Send a sounding, and collect the nodes' reports. None if one of them missed it."""
