"""From a lock to frames that still hold the channel, for a receiver that will estimate it.

`phy.tracking` follows one steady tap, which a fading channel does not have. Here the frequency
and the timing are set once for the burst, and all that is left counts as channel.
"""

from dataclasses import replace

import numpy as np
import scipy.fft

from hil.numeric import Complex, turn
from testbed.phy.acquisition import Baseband, Lock, vertex
from testbed.phy.burst import BurstFormat

_PHASES = 3  # samples a chip: the fewest that show a cycle a chip in the signal's power
_TIMING_CHIPS = 4096


def settle(baseband: Baseband, layout: BurstFormat, user: int, lock: Lock) -> Lock:
    return _retimed(baseband, layout, _retuned(baseband, layout, user, lock))


def frames_at(baseband: Baseband, layout: BurstFormat, lock: Lock) -> Complex:
    """(frames, MN), with a phase that runs on from each to the next."""
    starts = lock.start + layout.frame_starts * lock.step
    cells, frequency = layout.grid.cells, lock.frequency
    return baseband.chips(starts, lock.step, cells, frequency, frequency * starts)


def _retuned(baseband: Baseband, layout: BurstFormat, user: int, lock: Lock) -> Lock:
    """To the strongest line in the slot's head, which is longer than the tone that found it."""
    head, start = layout.preamble.head(user, lock.number), layout.preamble.head_start(user)
    [heard] = baseband.chips(lock.start + start * lock.step, lock.step, len(head), lock.frequency)
    size = 4 * len(head)
    reach = size // (2 * layout.preamble.tone)
    lines = np.abs(scipy.fft.fft(heard * head.conj(), size)[np.arange(-reach - 1, reach + 2)])
    best = int(lines[1:-1].argmax())
    offset = (best - reach + vertex(lines[best : best + 3])) / size
    frequency = lock.frequency + offset / lock.step
    return replace(lock, frequency=frequency, step=baseband.step(frequency))


def _retimed(baseband: Baseband, layout: BurstFormat, lock: Lock) -> Lock:
    """To the instant in each chip at which the frames have the most power.

    That is Oerder and Meyr's estimate. The sync word's peak can lie between two paths, where
    samples gather less of both and spread each over more lags.
    """
    count = min(layout.grid.cells, max(_TIMING_CHIPS // layout.frames, layout.grid.delay_bins))
    starts = lock.start + layout.frame_starts * lock.step
    heard = baseband.chips(starts, lock.step / _PHASES, count * _PHASES, lock.frequency)
    powers = (heard.real**2 + heard.imag**2).reshape(-1, _PHASES).sum(axis=0)
    late = np.angle(powers @ turn(np.arange(_PHASES) / _PHASES)) / (2 * np.pi)
    return replace(lock, start=lock.start + float(late) * lock.step)
