"""Hybrid ARQ: a file in pieces, which are sent again and combined until they pass their CRC."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hil.numeric import Real
from testbed.coding.graph import choose_base_graph
from testbed.coding.schemes import Scheme
from testbed.coding.transport import TransportBlock

MAX_ATTEMPTS = 8  # then the piece is cut afresh, in case its soft bits have been spoilt
FEWEST_SYMBOLS = 32  # that are worth a piece of their own

_VERSIONS = (0, 2, 3, 1)
_MOST_BYTES = {1: 8424 // 8, 2: 3824 // 8}  # in one code block of each base graph


@dataclass(frozen=True)
class Attempt:
    """Tells a node which of its soft buffers a block adds to."""

    piece: int
    number: int = 0


@dataclass(frozen=True)
class Piece:
    offset: int  # in bytes
    block: TransportBlock  # of one code block
    attempt: Attempt

    @property
    def span(self) -> range:
        return range(self.offset, self.offset + self.block.bits // 8)


class Outbox:
    """The sender's account of one file: what is still to go, and what must go again.

    Each lane waits for the answer to one burst before it sends another, and repeats its own
    pieces. A link whose answers take several bursts uses as many lanes.
    """

    def __init__(self, size: int) -> None:
        self.size, self.delivered = size, 0
        self.blocks = self.failed = self.lost = self.combined = 0
        self._unsent = [range(size)] if size else []
        self._repeats = defaultdict[int, list[Piece]](list)
        self._on_the_way: dict[int, list[Piece]] = {}
        self._serials = itertools.count()

    @property
    def done(self) -> bool:
        return self.delivered == self.size

    def start_again(self) -> None:
        """Send the whole file once more, now that it is done. The counts of blocks go on."""
        self.delivered, self._unsent = 0, [range(self.size)]

    def pieces(self, scheme: Scheme, cells: int, lane: int = 0) -> list[Piece]:
        """What the lane's next burst should carry. It replaces any that was not settled."""
        self._take_back(lane)
        if not scheme.rate:
            return []
        if cells < FEWEST_SYMBOLS * len(self._repeats[lane]):  # this burst has little room
            self._cut_afresh(lane)
        if not (self._unsent or self._repeats[lane]):
            for other in list(self._repeats):  # a scheduler may never come back to that lane
                self._cut_afresh(other)
        repeats = self._repeats.pop(lane, [])
        pieces = [self._again(piece, scheme, cells // len(repeats)) for piece in repeats]
        self._on_the_way[lane], left = pieces, cells - sum(own.block.symbols for own in pieces)
        bytes_a_cell = scheme.rate * scheme.qam.bits / 8
        most = _MOST_BYTES[1 if scheme.rate > 0.25 else 2]
        while self._unsent and left >= FEWEST_SYMBOLS:
            unsent, symbols = self._unsent[0], left // math.ceil(left * bytes_a_cell / most)
            if (fitting := scheme.filling(symbols)) is None:
                break
            bits = 8 * min(fitting.bits // 8, len(unsent), most)
            graph = choose_base_graph(bits, scheme.rate)
            block = TransportBlock(bits, graph, symbols, scheme.qam.bits)
            pieces.append(Piece(unsent.start, block, Attempt(next(self._serials))))
            self._unsent[:1] = [rest] if (rest := unsent[bits // 8 :]) else []
            left -= symbols
        return pieces

    def settle(self, pieces: Sequence[Piece], passed: Sequence[bool] | None, lane: int = 0) -> None:
        """Take the node's answer to a burst. None if it did not hear it, and so kept nothing."""
        self.blocks += len(pieces)
        if passed is None:
            self.lost += len(pieces)
            self._take_back(lane)
            return
        self._on_the_way.pop(lane, None)
        for piece, good in zip(pieces, passed, strict=True):
            self.failed += not good
            attempt = Attempt(piece.attempt.piece, piece.attempt.number + 1)
            if good:
                self.delivered += len(piece.span)
                self.combined += piece.attempt.number > 0
            elif attempt.number < MAX_ATTEMPTS:
                self._repeats[lane].append(replace(piece, attempt=attempt))
            else:
                self._unsend(piece.span)

    def _take_back(self, lane: int) -> None:
        for piece in self._on_the_way.pop(lane, ()):
            if piece.attempt.number:
                self._repeats[lane].append(piece)
            else:
                self._unsend(piece.span)

    def _cut_afresh(self, lane: int) -> None:
        for piece in self._repeats.pop(lane):
            self._unsend(piece.span)

    def _unsend(self, span: range) -> None:
        """Neighbours are joined, so that later pieces can fill their cells."""
        spans, self._unsent = sorted([*self._unsent, span], key=lambda own: own.start), []
        for own in spans:
            if self._unsent and self._unsent[-1].stop == own.start:
                self._unsent[-1] = range(self._unsent[-1].start, own.stop)
            else:
                self._unsent.append(own)

    def _again(self, piece: Piece, scheme: Scheme, most_symbols: int) -> Piece:
        """Most failures are narrow, so the first repeat is half as long as a new block."""
        number, symbol_bits = piece.attempt.number, scheme.qam.bits
        wanted = math.ceil(piece.block.bits / scheme.rate / symbol_bits / (2 if number == 1 else 1))
        symbols = min(max(wanted, FEWEST_SYMBOLS), most_symbols)
        version = _VERSIONS[number % len(_VERSIONS)]
        block = replace(
            piece.block, symbols=symbols, symbol_bits=symbol_bits, redundancy_version=version
        )
        return replace(piece, block=block)


class Combiner:
    """A node's soft buffers. Every burst repeats all failed pieces, so it keeps no others."""

    def __init__(self) -> None:
        self._held: dict[int, dict[int, Real]] = {}

    def combine(self, attempts: Sequence[Attempt], buffers: Sequence[Real]) -> list[Real]:
        """Each buffer plus its piece's earlier ones. A second look replaces the first."""
        held = {}
        for attempt, buffer in zip(attempts, buffers, strict=True):
            held[attempt.piece] = {
                number: earlier
                for number, earlier in self._held.get(attempt.piece, {}).items()
                if attempt.number - MAX_ATTEMPTS < number < attempt.number
                and earlier.shape == buffer.shape
            } | {attempt.number: buffer}
        self._held = held
        return [np.sum(list(held[attempt.piece].values()), axis=0) for attempt in attempts]
