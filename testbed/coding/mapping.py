"""Between a transport block's coded bits and the data cells of a burst.

The bits are scrambled, so that a file of zeros looks like any other. The symbols are scattered
over the whole burst, so that every code block meets the same mix of good and bad cells.
Recordings depend on both, so neither may change.
"""

import hashlib
import math
from functools import lru_cache

import numpy as np

from hil.numeric import Integers, Real
from testbed.coding.decoder import Bits
from testbed.phy.qam import Labels


def to_labels(coded: Bits, key: str) -> Labels:
    """(symbols, bits a symbol) to a label for each data cell. `key` chooses the scrambling."""
    weights = 1 << coded.shape[1] - 1 - _places(coded.shape[1])
    labels = np.empty(len(coded), dtype=np.uint8)
    labels[cell_order(len(coded))] = (coded ^ _scrambling(key, *coded.shape)) @ weights
    return labels


def from_cells(llrs: Real, key: str) -> Real:
    """The way back, for the LLRs (cells, bits a symbol) of the labels' bits, highest first."""
    ordered = llrs.take(cell_order(len(llrs)), axis=0).take(_places(llrs.shape[1]), axis=1)
    return np.where(_scrambling(key, *llrs.shape), -ordered, ordered)


@lru_cache(maxsize=16)
def cell_order(cells: int) -> Integers:
    """The cell of each symbol. Steps of the golden ratio spread any run of symbols evenly."""
    step = round(cells * (math.sqrt(5) - 1) / 2)
    while math.gcd(step, cells) > 1:
        step += 1
    return np.arange(cells) * step % max(cells, 1)


def _places(symbol_bits: int) -> Integers:
    """Where in a label each coded bit goes. As in TS 38.211, I and Q take turns, safest first.

    >>> _places(6).tolist()
    [0, 3, 1, 4, 2, 5]
    """
    return np.arange(symbol_bits).reshape(2, -1).T.ravel()


def _scrambling(key: str, symbols: int, symbol_bits: int) -> Bits:
    octets = hashlib.shake_128(f"scrambling {key}".encode()).digest(symbols)
    return np.unpackbits(np.frombuffer(octets, dtype=np.uint8)).reshape(-1, 8)[:, :symbol_bits]
