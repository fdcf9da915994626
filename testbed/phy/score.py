"""Payloads, and the counting of errors against them."""

from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

import numpy as np

from hil.numeric import Complex, Flags, Real, mean_power
from testbed.phy.grid import Grid
from testbed.phy.qam import Labels, Qam
from testbed.phy.soft_bits import information, unfolded_variance
from testbed.phy.uneven import effective_variance, measured_factor


class Purpose(IntEnum):
    CHANNEL = 0
    PAYLOAD = 1
    NOISE = 2


def generator(seed: int, purpose: Purpose, draw: int, user: int = 0) -> np.random.Generator:
    """Draw n depends on nothing before it, so any worker can make it, in any order."""
    return np.random.Generator(bit_source(seed, purpose, draw, user))


def bit_source(seed: int, purpose: Purpose, draw: int, user: int) -> np.random.PCG64:
    return np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(purpose, draw, user)))


@lru_cache(maxsize=8)
def payload(seed: int, draw: int, user: int, frames: int, grid: Grid, qam: Qam) -> Labels:
    return qam.random_labels(generator(seed, Purpose.PAYLOAD, draw, user), (frames, *grid.shape))


@dataclass(frozen=True)
class BlockCounts:
    """What a code adds to a tally. The raw bits are the coded ones, decided before decoding."""

    blocks: int
    block_errors: int
    raw_bits: int
    raw_bit_errors: int


@dataclass(frozen=True)
class Tally:
    """One user's frames of one draw, on the data cells. With a code, bits are information bits."""

    bits: int
    bit_errors: int
    good_bits: int  # in frames, or code blocks, with no error
    error_variance: float  # of the soft symbols, which have unit energy; effective, if uneven
    noise_power: float  # in the same units, without interference
    information: float | None = None  # bits that the soft bits carry in all; format 1 has none
    code: BlockCounts | None = None

    @property
    def raw_bits(self) -> int:
        """In the symbols that were measured, whether or not they held a block."""
        return self.code.raw_bits if self.code else self.bits


def score(
    equalised: Complex,
    sent: Labels,
    data_cells: Flags,
    qam: Qam,
    *,
    modulo: bool,
    noise_power: float,
    variances: Real | None = None,
) -> Tally:
    """Decide the symbols (frames, N, M), then compare them with what was sent.

    `variances` are what the receiver believes of each symbol's error, where the cells differ.
    """
    cells = np.flatnonzero(data_cells)
    soft = equalised.reshape(len(sent), -1).take(cells, axis=1)
    sent = sent.reshape(len(sent), -1).take(cells, axis=1)
    if not np.isfinite(soft.sum()):
        raise ValueError("the received symbols are not finite")
    error: Complex = soft - qam.modulate(sent)
    if modulo:
        soft, error = qam.fold(soft), qam.fold(error)
    wrong = np.bitwise_count(qam.decide(soft) ^ sent).sum(axis=1)
    spread: float | Real
    if variances is None or not soft.size:
        error_variance = mean_power(error)
        spread = unfolded_variance(error, qam.modulo_width) if modulo else error_variance
    else:
        own = np.broadcast_to(variances, equalised.shape)[:, data_cells]
        # Shrinking the symbols would lessen their error, and that is no gain in rate.
        points = qam.modulate(sent)
        gain = 1 + np.vdot(points / own, error).real / np.vdot(points / own, points).real
        unbiased = error if modulo or gain >= 1 else soft / max(gain, 1e-3) - points
        error_variance = effective_variance(own * measured_factor(unbiased, own))
        spread = own * measured_factor(error, own, qam.modulo_width if modulo else None)
    frame_bits = len(cells) * qam.bits
    return Tally(
        bits=len(sent) * frame_bits,
        bit_errors=int(wrong.sum()),
        good_bits=int((wrong == 0).sum()) * frame_bits,
        error_variance=error_variance,
        noise_power=float(noise_power),
        information=soft.size * information(soft, sent, qam, spread, modulo=modulo),
    )
