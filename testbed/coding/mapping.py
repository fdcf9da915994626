"""Between a transport block's coded bits and the data cells of a burst.

The bits are scrambled, so that a file of zeros looks like any other. The symbols are scattered
over the whole burst, so that every code block meets the same mix of good and bad cells.
Recordings depend on both, so neither may change.
"""

import hashlib
import math
from functools import cache, lru_cache

import numpy as np

from hil.jit import kernel
from hil.numeric import Integers, Real
from testbed.coding.decoder import Bits
from testbed.phy.qam import Labels


def to_labels(coded: Bits, key: str) -> Labels:
    """(symbols, bits a symbol) to a label for each data cell. `key` chooses the scrambling."""
    labels, places = np.empty(len(coded), dtype=np.uint8), _places(coded.shape[1])
    bits = np.ascontiguousarray(coded).view(np.uint8)
    _scatter(bits, _scrambling(key, len(coded)), cell_order(len(coded)), places, labels)
    return labels


def from_cells(llrs: Real, key: str) -> Real:
    """The way back, for the LLRs (cells, bits a symbol) of the labels' bits, highest first."""
    ordered, places = np.empty_like(llrs), _places(llrs.shape[1])
    _gather(llrs, _scrambling(key, len(llrs)), cell_order(len(llrs)), places, ordered)
    return ordered


@lru_cache(maxsize=16)
def cell_order(cells: int) -> Integers:
    """The cell of each symbol. Steps of the golden ratio spread any run of symbols evenly."""
    step = round(cells * (math.sqrt(5) - 1) / 2)
    while math.gcd(step, cells) > 1:
        step += 1
    return np.arange(cells) * step % max(cells, 1)


@cache
def _places(symbol_bits: int) -> Integers:
    """Where in a label each coded bit goes. As in TS 38.211, I and Q take turns, safest first.

    >>> _places(6).tolist()
    [0, 3, 1, 4, 2, 5]
    """
    return np.arange(symbol_bits).reshape(2, -1).T.ravel()


def _scrambling(key: str, symbols: int) -> Labels:
    """An octet for each symbol, whose highest bit goes with its first."""
    octets = hashlib.shake_128(f"scrambling {key}".encode()).digest(symbols)
    return np.frombuffer(octets, dtype=np.uint8)


@kernel
def _scatter(coded: Bits, octets: Labels, cells: Integers, places: Integers, out: Labels) -> None:
    for symbol in range(len(coded)):
        label = 0
        for bit in range(len(places)):
            scrambled = (coded[symbol, bit] ^ octets[symbol] >> 7 - bit) & 1
            label |= scrambled << len(places) - 1 - places[bit]
        out[cells[symbol]] = label


@kernel
def _gather(llrs: Real, octets: Labels, cells: Integers, places: Integers, out: Real) -> None:
    for symbol in range(len(llrs)):
        for bit in range(len(places)):
            sign = 1 - 2 * (octets[symbol] >> 7 - bit & 1)
            out[symbol, bit] = sign * llrs[cells[symbol], places[bit]]
