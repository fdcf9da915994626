"""Measuring what the links to some radios carry."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat

from hil.radios.driver import Radio

_ROUNDS = 1 << 20, 2 << 20, 3 << 20, 3 << 20  # samples; longer ones hide the host's delays


def link_rates_hz(radios: Sequence[Radio], enough_hz: float) -> list[float]:
    """The samples a second that each link carries while all are busy, as they are in a stream.

    Other work on the host only ever slows a round. So this is the best of several, and it stops
    at the first in which every link carries enough.
    """
    rounds = []
    with ThreadPoolExecutor(len(radios)) as pool:
        for samples in _ROUNDS:
            rounds.append(list(pool.map(Radio.time_link, radios, repeat(samples))))
            if min(rounds[-1]) >= enough_hz:
                break
    return max(rounds, key=min)
