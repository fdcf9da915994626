"""One code block of TS 38.212: encoding, rate matching and decoding."""

import operator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hil.jit import kernel
from hil.numeric import Flags, Integers, Real
from testbed.coding.decoder import Bits, propagate_beliefs
from testbed.coding.graph import (
    MAX_INFO_BITS,
    PUNCTURED_COLUMNS,
    choose_base_graph,
    choose_lifting,
    lifted,
)

SignedBits = NDArray[np.int8]  # so that 1 − 2·bits is ±1

ITERATIONS = 20

_BATCH = 8  # blocks whose soft bits stay in the cache


class Ldpc:
    """The 5G NR LDPC code for one size of block, with no CRC and no interleaving.

    >>> code = Ldpc(info_bits=100, coded_bits=300)
    >>> bits = np.random.default_rng(0).integers(0, 2, (4, 100))
    >>> llrs = 4.0 - 8.0 * code.encode(bits)
    >>> llrs[:, ::7] *= -1
    >>> bool((code.decode(llrs) == bits).all())
    True
    """

    def __init__(
        self,
        info_bits: int,
        coded_bits: int,
        *,
        redundancy_version: int = 0,
        base_graph: int | None = None,
    ) -> None:
        """The base graph is the standard's choice for this size and rate, unless one is given."""
        info_bits, coded_bits = operator.index(info_bits), operator.index(coded_bits)
        if coded_bits < 1:
            raise ValueError(f"coded_bits must be at least 1, not {coded_bits}")
        if redundancy_version not in range(4):
            raise ValueError(f"redundancy_version is 0, 1, 2 or 3, not {redundancy_version!r}")
        if base_graph is None:
            # A lone block that is too long for graph 2 cannot be split, whatever its rate.
            fits = info_bits <= MAX_INFO_BITS[2]
            base_graph = choose_base_graph(info_bits, info_bits / coded_bits) if fits else 1
            if coded_bits < info_bits:
                raise ValueError(f"{coded_bits} coded bits cannot carry {info_bits} info bits")
        if base_graph not in MAX_INFO_BITS:
            raise ValueError(f"base_graph is 1 or 2, not {base_graph!r}")
        if not 1 <= info_bits <= MAX_INFO_BITS[base_graph]:
            most = MAX_INFO_BITS[base_graph]
            raise ValueError(f"info_bits must be from 1 to {most}, not {info_bits}")
        self.info_bits, self.coded_bits = info_bits, coded_bits
        self.redundancy_version, self.base_graph = redundancy_version, base_graph
        self.lifting = choose_lifting(base_graph, info_bits)
        self._graph = lifted(base_graph, self.lifting)

    def __repr__(self) -> str:
        return (
            f"Ldpc({self.info_bits}, {self.coded_bits}, "
            f"redundancy_version={self.redundancy_version}, base_graph={self.base_graph})"
        )

    def encode(self, bits: ArrayLike) -> SignedBits:
        """(blocks, info_bits) to (blocks, coded_bits), 0 and 1."""
        graph, bits = self._graph, _blocks(bits, "bits", self.info_bits)
        if (bits != bits.astype(bool)).any():
            raise ValueError("bits must be 0 or 1")
        words = np.zeros((len(bits), graph.width * self.lifting), dtype=np.uint8)
        words[:, : self.info_bits] = bits
        by_column = words.reshape(len(bits), graph.width, self.lifting)
        _add_parities(by_column, self._steps, graph.columns, graph.shifts)
        return np.concatenate([words[:, run] for run in self._runs], axis=1).view(np.int8)

    def decode(self, llrs: ArrayLike, iterations: int = ITERATIONS) -> SignedBits:
        """log P(0)/P(1), (blocks, coded_bits), to the likeliest bits, (blocks, info_bits)."""
        llrs = _blocks(llrs, "llrs", self.coded_bits)
        bits = np.empty((len(llrs), self.info_bits), dtype=np.int8)
        for first in range(0, len(llrs), _BATCH):
            batch = slice(first, first + _BATCH)
            bits[batch], _ = self.decode_buffer(self.soft_buffer(llrs[batch]), iterations)
        return bits

    def soft_buffer(self, llrs: ArrayLike) -> Real:
        """Each LLR at its bit of the whole codeword. Buffers of one block's repeats add up."""
        llrs = _blocks(llrs, "llrs", self.coded_bits)
        if np.isnan(llrs).any():
            raise ValueError("llrs must be numbers, and some are NaN")
        buffer = np.zeros((len(llrs), self._graph.width * self.lifting), dtype=np.float32)
        llrs, first = llrs.clip(-1e6, 1e6), 0  # so that opposite certainties cancel
        for run in self._runs:
            buffer[:, run] += llrs[:, first : first + run.stop - run.start]
            first += run.stop - run.start
        buffer[:, self.info_bits : self._graph.info_columns * self.lifting] = 1e6  # fillers are 0
        return buffer

    def decode_buffer(self, buffer: Real, iterations: int = ITERATIONS) -> tuple[Bits, Flags]:
        """The bits, and for each block whether the decoder reached a codeword."""
        buffer = _blocks(buffer, "buffer", self._graph.width * self.lifting)
        bits, sound = propagate_beliefs(self._graph, buffer, iterations)
        return bits[:, : self.info_bits], sound

    @cached_property
    def _steps(self) -> Integers:
        """Only as far as the last parity that is sent."""
        steps = self._graph.encoding_steps()
        return np.asarray(steps[steps[:, 2] * self.lifting < max(run.stop for run in self._runs)])

    @cached_property
    def _runs(self) -> list[slice]:
        """Section 5.4.2.1: the stretches of the codeword that are sent, in order.

        They go round and round it, and skip the punctured columns and the fillers.
        """
        graph, size = self._graph, self.lifting
        first = PUNCTURED_COLUMNS * size
        places = np.arange(first, graph.width * size)
        places = np.roll(places, -graph.version_starts[self.redundancy_version] * size)
        places = places[(places < self.info_bits) | (places >= graph.info_columns * size)]
        sent = np.resize(places, self.coded_bits)
        runs = np.split(sent, np.flatnonzero(np.diff(sent) != 1) + 1)
        return [slice(int(run[0]), int(run[-1]) + 1) for run in runs]


def _blocks(values: ArrayLike, name: str, length: int) -> Real:
    array = np.asarray(values)
    if array.ndim != 2 or array.shape[1] != length:
        raise ValueError(f"{name} must have shape (blocks, {length}), not {array.shape}")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be real numbers, not {array.dtype}")
    return array


@kernel
def _add_parities(words: Bits, steps: Integers, columns: Integers, shifts: Integers) -> None:
    """Fill the parity columns of `words` (blocks, width, Z), which start as zeros."""
    size = words.shape[2]
    total = np.empty(size, dtype=np.uint8)
    for word in words:
        for step in range(len(steps)):
            total[:] = 0
            for edge in range(steps[step, 0], steps[step, 1]):
                column, shift = word[columns[edge]], shifts[edge]
                tail, wrapped = column[shift:], total[size - shift :]
                for z in range(size - shift):
                    total[z] ^= tail[z]
                for z in range(shift):
                    wrapped[z] ^= column[z]
            parity, shift = word[steps[step, 2]], steps[step, 3]
            for z in range(size):
                parity[z + shift - size] = total[z]
