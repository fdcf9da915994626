"""The transmitter's side of a coded link: a scheme for each user, and the blocks that fill it."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from hil.numeric import Integers
from testbed.coding.adaptation import OuterLoop
from testbed.coding.decoder import Bits
from testbed.coding.modem import Modem, random_payloads, scrambling_key
from testbed.coding.repeats import Attempt
from testbed.coding.schemes import Scheme, best_scheme, modulo_cost
from testbed.coding.transport import TransportBlock
from testbed.downlink import Downlink
from testbed.phy.qam import Labels
from testbed.phy.uneven import effective_variance

Rate = float | Literal["auto"]

_PREDICTED_FRAMES = 8


def few_frames(starts: Integers) -> Integers:
    """Spread over a burst, they stand for all its frames in a prediction."""
    return starts.take(np.linspace(0, len(starts) - 1, _PREDICTED_FRAMES).astype(int))


@dataclass(frozen=True, eq=False)
class Cargo:
    """What one user's cells carry in one burst."""

    blocks: tuple[TransportBlock, ...]
    payloads: Sequence[Bits]
    attempts: tuple[Attempt, ...] | None = None  # for pieces of a file


Source = Callable[[int, Scheme, int], Cargo]  # from the user, its scheme and its cells


@dataclass(frozen=True, eq=False)
class CodedBurst:
    link: Downlink  # with each user's constellation
    cargo: list[Cargo]
    labels: list[Labels]  # for each user, (frames, N, M)
    predicted: dict[int, float]  # error variances by user, uncorrected; none at a fixed rate


class Encoder:
    """For one point. With `rate: auto` it learns from burst to burst."""

    def __init__(self, rate: Rate, seed: int, frames: int) -> None:
        self.rate, self._seed, self._frames = rate, seed, frames
        self._loop = OuterLoop()
        self._source: Source | None = None
        self._held: list[Scheme] | None = None
        self._latest: list[Scheme] | None = None

    def encode(
        self, link: Downlink, draw: int, starts: Integers | None = None, users: Sequence[int] = ()
    ) -> CodedBurst:
        """For `auto`, the link must have been designed for 256-QAM. It serves these `users`."""
        cells = (self._frames * link.data_cells.sum(axis=(1, 2))).tolist()
        users = users or range(len(cells))
        schemes, predicted = (
            (self._held, {}) if self._held else self._choose(link, users, cells, starts)
        )
        self._latest = schemes
        link = link.with_modulations([scheme.modulation for scheme in schemes])
        cargo, labels = [], []
        for slot, (user, scheme) in enumerate(zip(users, schemes, strict=True)):
            own, key = self._cargo(draw, user, scheme, cells[slot]), scrambling_key(draw, user)
            modem = Modem(own.blocks, scheme.qam, link.modulos[slot], cells[slot], key)
            cargo.append(own)
            labels.append(modem.frames(own.payloads, link.data_cells[slot], self._frames))
        return CodedBurst(link, cargo, labels, predicted)

    def carrying(self, source: Source) -> Self:
        """An encoder of real data, which shares all that this one learns."""
        other = copy.copy(self)
        other._source = source
        return other

    def learn(self, burst: CodedBurst | None, reports: Sequence[float | None]) -> None:
        """From the error variance that each node reported, or None if it lost the burst."""
        if burst is None:
            return
        for slot, (user, predicted) in enumerate(burst.predicted.items()):
            if (report := reports[slot]) is not None:
                cost = modulo_cost(burst.link.qams[slot]) if burst.link.modulos[slot] else 1
                self._loop.learn(user, predicted, report / cost)

    def hold(self) -> None:
        """Keep the last burst's schemes for good: a stream's nodes are told of them only once."""
        self._held = self._latest

    def _cargo(self, draw: int, user: int, scheme: Scheme, cells: int) -> Cargo:
        """With no source, one block of random bits, which the node can make too."""
        if self._source:
            return self._source(user, scheme, cells)
        blocks = (block,) if (block := scheme.filling(cells)) else ()
        return Cargo(blocks, random_payloads(self._seed, draw, user, blocks))

    def _choose(
        self, link: Downlink, users: Sequence[int], cells: list[int], starts: Integers | None
    ) -> tuple[list[Scheme], dict[int, float]]:
        if self.rate != "auto":
            return [Scheme(name, self.rate) for name in link.modulations], {}
        starts = None if starts is None else few_frames(starts)
        schemes, predicted = [], {}
        for slot, variances in enumerate(link.predicted_variances(starts, self._frames)):
            user, uneven = users[slot], variances if len(variances) > 1 else None
            predicted[user] = effective_variance(variances)
            sinr, modulo = 1 / self._loop.corrected(user, predicted[user]), link.modulos[slot]
            schemes.append(best_scheme(sinr, cells[slot], modulo=modulo, variances=uneven))
        return schemes, predicted
