"""A transport block of TS 38.212, section 7.2: CRCs, segmentation and bit interleaving."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from hil.numeric import Flags, Real
from testbed.coding.crc import CRC16, CRC24A, CRC24B, Crc
from testbed.coding.decoder import Bits
from testbed.coding.graph import MAX_INFO_BITS, choose_base_graph
from testbed.coding.ldpc import Ldpc

HIGHEST_RATE = 0.95  # with the CRCs; above it, TS 38.214 lets a receiver give up

_SPARE_BITS = 8  # without them, the shortest blocks cannot recover their punctured columns
_KEPT = 512  # codes: a tracked link moves among some two hundred, burst by burst


@dataclass(frozen=True)
class TransportBlock:
    """`bits` of information on `symbols` symbols, as one or more code blocks."""

    bits: int
    base_graph: int
    symbols: int
    symbol_bits: int
    redundancy_version: int = 0

    def __post_init__(self) -> None:
        if self.base_graph not in MAX_INFO_BITS or self.redundancy_version not in range(4):
            raise ValueError("the base graph is 1 or 2, and the redundancy version 0 to 3")
        # A lone block may be a repeat, and so need not hold all that it encodes.
        too_long = self.blocks > 1 and self.bits > self.symbols * self.symbol_bits
        if min(self.bits, self.symbols, self.symbol_bits) < 1 or too_long:
            raise ValueError(f"{self.symbols} symbols cannot carry {self.bits} bits")
        if (self.bits + self._crc.length) % self.blocks:
            raise ValueError(f"{self.bits} bits do not split into {self.blocks} equal blocks")

    @classmethod
    @lru_cache(maxsize=_KEPT)
    def filling(cls, symbols: int, symbol_bits: int, rate: float) -> Self | None:
        """The largest whose information is at most `rate` of the coded bits, and at least a byte.

        Each code block is a whole number of bytes. None if there is no room for a byte.

        >>> TransportBlock.filling(4096, 6, rate=0.5).blocks
        2
        """
        room = symbols * symbol_bits
        for bits in range(max(int(rate * room) // 8 * 8, 8), 0, -8):
            graph = choose_base_graph(bits, rate)
            blocks, total = _segmentation(bits, graph)
            if total % (8 * blocks) == 0 and total + _SPARE_BITS <= HIGHEST_RATE * room:
                return cls(bits, graph, symbols, symbol_bits)
        return None

    @cached_property
    def blocks(self) -> int:
        return _segmentation(self.bits, self.base_graph)[0]

    @property
    def block_bits(self) -> int:
        """What each code block encodes, CRCs included."""
        return _segmentation(self.bits, self.base_graph)[1] // self.blocks

    @property
    def block_symbols(self) -> list[int]:
        """The last blocks take what does not divide evenly."""
        return [(self.symbols + block) // self.blocks for block in range(self.blocks)]

    @property
    def block_starts(self) -> list[int]:
        """Where each code block begins in the information."""
        return [block * self._share for block in range(self.blocks)]

    def encode(self, bits: Bits) -> Bits:
        """(bits,) to (symbols, symbol_bits)."""
        blocks = self._crc.attach(bits[None]).reshape(self.blocks, -1)
        if self.blocks > 1:
            blocks = CRC24B.attach(blocks)
        # The interleaver writes a block in rows, one for each bit of a symbol, and reads columns.
        words = (
            code.encode(blocks[own]).reshape(-1, self.symbol_bits, symbols).swapaxes(1, 2)
            for code, own, symbols in _groups(self)
        )
        return np.concatenate([word.reshape(-1, self.symbol_bits) for word in words])

    def soft_buffers(self, llrs: Real) -> Real:
        """LLRs (symbols, symbol_bits) to a buffer for each code block. Those of repeats add up."""
        buffers, first = [], 0
        for code, own, symbols in _groups(self):
            count = own.stop - own.start
            heard = llrs[first : first + count * symbols].reshape(count, symbols, -1)
            buffers.append(code.soft_buffer(heard.swapaxes(1, 2).reshape(count, -1)))
            first += count * symbols
        return np.concatenate(buffers)

    def decode(self, buffers: Real) -> tuple[Bits, Flags]:
        """The information (bits,), and which code blocks passed their checks."""
        code, _, _ = _groups(self)[0]
        blocks, passed = code.decode_buffer(buffers)
        if self.blocks > 1:
            passed &= CRC24B.holds(blocks)
        whole = blocks[:, : self._share].reshape(1, -1)
        if passed.all():  # if the whole fails now, nothing says which block is to blame
            passed &= self._crc.holds(whole)
        return whole[0, : self.bits], passed

    @property
    def _crc(self) -> Crc:
        return _crc_of(self.bits)

    @property
    def _share(self) -> int:
        return (self.bits + self._crc.length) // self.blocks


@lru_cache(maxsize=_KEPT)
def _groups(block: TransportBlock) -> list[tuple[Ldpc, slice, int]]:
    """For each length of code block: its code, the blocks that have it, and its symbols."""
    lengths, groups = block.block_symbols, []
    for symbols in sorted(set(lengths)):
        first = lengths.index(symbols)
        code = Ldpc(
            block.block_bits,
            symbols * block.symbol_bits,
            redundancy_version=block.redundancy_version,
            base_graph=block.base_graph,
        )
        groups.append((code, slice(first, first + lengths.count(symbols)), symbols))
    return groups


def _crc_of(bits: int) -> Crc:
    return CRC24A if bits > 3824 else CRC16


def _segmentation(bits: int, base_graph: int) -> tuple[int, int]:
    """Section 5.2.2: the number of code blocks, and their bits in all, with every CRC."""
    total, most = bits + _crc_of(bits).length, MAX_INFO_BITS[base_graph]
    if total <= most:
        return 1, total
    blocks = math.ceil(total / (most - CRC24B.length))
    return blocks, total + blocks * CRC24B.length
