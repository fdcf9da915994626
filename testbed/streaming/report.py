"""A stream's totals, and what its user must be told of them."""

import copy
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from hil.bench import Bench
from hil.stream import Stream
from hil.usage import memory_mb
from testbed.nodes.controller import Controller
from testbed.nodes.messages import Followed

REPORT_EVERY_S = 0.25  # of air time

_POOR_BLER = 0.1


@dataclass
class StreamReport:
    """Totals over all of a stream's stretches. A tracked one's first warm-up is left out."""

    air_s: float = 0.0
    wall_s: float = 0.0  # restarts included
    bursts: int = 0
    late_bursts: int = 0  # not ready in time, and so not sent
    clipped: int = 0  # values
    underflows: int = 0  # looks at the radios that found one
    busy_s: float = 0.0  # the controller's processor time, its feeder threads included
    memory_mb: float = 0.0
    nodes: dict[str, Followed] = field(default_factory=dict)  # of the bursts that each scored
    emulator_busy_s: float = 0.0  # processor time, if this run started an emulator
    lost: Counter[str] = field(default_factory=Counter)  # bursts, by node; the late ones too
    due_blocks: Counter[str] = field(default_factory=Counter)  # with a code, by node
    shares: int = 0  # the users in each burst, added up
    cells: int = 0  # that a user has if it is in every burst
    restarts: int = 0  # after a fault
    # With `csi: tracked`:
    age_s: float | None = None  # from a pilot to the data that is made from it
    loop_s: float | None = None  # the most of that age that a burst needed, since the last report
    loops_ms: Counter[int] = field(default_factory=Counter)  # how many bursts needed how much
    warm_up_s: float = 0.0
    symbols: dict[str, list[float]] = field(default_factory=dict)  # each node's latest: I, Q, …
    modulo_widths: dict[str, float | None] = field(default_factory=dict)  # of those symbols

    def add_burst(self, air_s: float, cells: int, users: int, late: bool) -> None:
        self.bursts += 1
        self.air_s += air_s
        self.cells += cells
        self.shares += users
        self.late_bursts += late

    def add_loop(self, seconds: float) -> None:
        self.loop_s = max(self.loop_s or 0, seconds)
        self.loops_ms[math.ceil(1e3 * seconds)] += 1

    @property
    def warming_up(self) -> bool:
        return not self.bursts

    @property
    def good_bits(self) -> int:
        return sum(node.good_bits for node in self.nodes.values())

    @property
    def users_served(self) -> float:
        return self.shares / max(self.bursts, 1)

    @property
    def worst_loss(self) -> float:
        """The largest share of the bursts that any node lost."""
        return max(self.lost.values(), default=0) / max(self.bursts, 1)

    @property
    def real_time_factors(self) -> list[tuple[str, float]]:
        """Air time over processor time, for each process. Above 1, it keeps up on one core."""
        times = [
            ("controller", self.air_s, self.busy_s),
            *((f"node {name}", node.air_s, node.busy_s) for name, node in self.nodes.items()),
            ("emulator", self.air_s, self.emulator_busy_s),
        ]
        return [(name, air_s / busy_s) for name, air_s, busy_s in times if busy_s]

    def block_counts(self, node: str) -> tuple[int, int]:
        """The code blocks that were due, and those of them that were wrong or lost."""
        due, heard = self.due_blocks[node], self.nodes[node]
        return due, due - heard.blocks + heard.block_errors

    def loop_ms(self, share: float) -> int:
        """The time within which that share of the measured loops closed."""
        times, counts = zip(*self.loops_ms.items(), strict=True)
        return int(np.quantile(times, share, weights=counts, method="inverted_cdf"))

    def warnings(self) -> Iterator[str]:
        """Everything that makes its figures less than they seem, with the likely cause."""
        for name, node in self.nodes.items():
            if lost := self.lost[name]:
                share = f"{lost} of {self.bursts} bursts ({lost / self.bursts:.1%})"
                yield f"{name} lost {share}, which its bit errors and EVM leave out"
            if node.overflows:
                yield f"{name} fell behind its radio; give it a faster host, or a lower rate"
            elif lost > self.late_bursts and not (self.underflows or self.restarts):
                yield f"{name} missed bursts that were sent; raise snr_db, or run `testbed doctor`"
            due, wrong = self.block_counts(name)
            if wrong > _POOR_BLER * due:
                yield f"{wrong / due:.0%} of {name}'s blocks were wrong or lost"
            if not (node.bits or lost):
                yield f"{name} was sent no data"
        if self.late_bursts:
            cure = "raise csi_age" if self.age_s else "use a quicker precoder, or a lower rate"
            yield f"the host was late with {self.late_bursts} of the bursts; {cure}"
        if self.underflows:
            yield "a transmitter ran dry; a burst that an underflow cut may count as bit errors"
        if self.restarts:
            yield "the stream started again after a fault; only wall time counts the pause"
        if self.clipped:
            yield "the DACs clipped; raise the lab's transmitter.backoff_db"


class Account:
    """Adds what the equipment has counted to a stream's `totals`, and hands out copies of them."""

    def __init__(self, watch: Callable[[StreamReport], None]) -> None:
        self.totals, self._watch = StreamReport(), watch
        self._began: tuple[float, float] | None = None
        self._radios: tuple[Bench, Stream] | None = None
        self._counted = 0.0, 0

    def start_stretch(self, controller: Controller | None) -> None:
        """Call at its first counted burst, since getting ready is no part of keeping up."""
        self.totals.restarts += self._began is not None
        self._began = self._began or (time.monotonic(), time.process_time())
        if controller and controller.array.stream:
            self._read_radios()
            self._radios = bench, stream = controller.bench, controller.array.stream
            self._counted = bench.emulator_busy_s, stream.underflows

    def publish(self) -> StreamReport:
        totals = self.totals
        if self._began:
            totals.wall_s = time.monotonic() - self._began[0]
            totals.busy_s = time.process_time() - self._began[1]
        self._read_radios()
        totals.memory_mb = memory_mb()
        report, totals.loop_s = self.snapshot(), None
        self._watch(report)
        return report

    def scored(self) -> int:
        return sum(node.bursts for node in self.totals.nodes.values())

    def snapshot(self) -> StreamReport:
        return StreamReport(**{name: copy.copy(own) for name, own in vars(self.totals).items()})

    def _read_radios(self) -> None:
        if self._radios:
            (bench, stream), (busy_s, underflows) = self._radios, self._counted
            self._counted = bench.emulator_busy_s, stream.underflows
            self.totals.emulator_busy_s += self._counted[0] - busy_s
            self.totals.underflows += self._counted[1] - underflows
