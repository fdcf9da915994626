"""Finding the rows of a long table that belong together, with no loop over them."""

import numpy as np

from hil.numeric import Integers, Real


def run_starts(*keys: Integers | Real) -> Integers:
    """The first row of each run over which every key stays the same."""
    changes = np.zeros(len(keys[0]), dtype=bool)
    changes[:1] = True
    for key in keys:
        changes[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(changes)


def group_numbers(*keys: Integers | Real) -> Integers:
    """For each row, a number from 0 that it shares with the rows of equal keys, in their order."""
    order = np.lexsort(keys[::-1])
    starts = run_starts(*(key[order] for key in keys))
    numbers = np.empty_like(order)
    numbers[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
    return numbers
