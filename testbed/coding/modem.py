"""One user's share of a coded burst: transport blocks to symbols, and symbols back to blocks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from hil.numeric import Complex, Flags, Real, mean_power
from testbed.coding.decoder import Bits
from testbed.coding.mapping import cell_order, from_cells, to_labels
from testbed.coding.repeats import FEWEST_SYMBOLS
from testbed.coding.schemes import threshold_variance
from testbed.coding.transport import TransportBlock
from testbed.phy.qam import Labels, Qam
from testbed.phy.score import Purpose, bit_source
from testbed.phy.soft_bits import soft_bits, unfolded_variance
from testbed.phy.uneven import effective_variance, measured_factor

Decoded = tuple[Bits, Flags]  # a transport block's information, and which code blocks passed

_CLEAR_PATTERN = 6  # standard errors
_CLEAR_EXCESS = 0.25  # of power; less could be an error in the tap
_AFTER_A_FAILURE = 1.12, 1.26  # the least that is reported, over the threshold: some, or all failed


def scrambling_key(draw: int, user: int) -> str:
    return f"{draw} {user}"


def random_payloads(
    seed: int, draw: int, user: int, blocks: Sequence[TransportBlock]
) -> list[Bits]:
    """Each block starts at a whole 32-bit word of the generator's."""
    ends = list(accumulate((4 * -(-block.bits // 32) for block in blocks), initial=0))
    words = bit_source(seed, Purpose.PAYLOAD, draw, user).random_raw(-(-ends[-1] // 8))
    octets, each = words.astype("<u8", copy=False).view(np.uint8), zip(blocks, ends, strict=False)
    return [np.unpackbits(octets[first:], count=block.bits) for block, first in each]


@dataclass(frozen=True)
class Modem:
    """The blocks lie end to end, and scrambled zeros fill any cells that are left."""

    blocks: tuple[TransportBlock, ...]
    qam: Qam
    modulo: bool
    cells: int
    key: str  # of the scrambling

    def __post_init__(self) -> None:
        crowded = len(self.blocks) > 1 + self.cells // FEWEST_SYMBOLS
        if crowded or sum(block.symbols for block in self.blocks) > self.cells:
            raise ValueError(f"the blocks do not fit {self.cells} cells")
        if any(block.symbol_bits != self.qam.bits for block in self.blocks):
            raise ValueError("a block is made for another modulation")

    def labels(self, payloads: Sequence[Bits]) -> Labels:
        """For each data cell, from each block's information."""
        coded = np.zeros((self.cells, self.qam.bits), dtype=np.uint8)
        for block, own, bits in zip(self.blocks, self._spans, payloads, strict=True):
            coded[own] = block.encode(bits)
        return to_labels(coded, self.key)

    def frames(self, payloads: Sequence[Bits], data_cells: Flags, frames: int) -> Labels:
        """`labels` on the grid: (frames, N, M)."""
        labels = np.zeros((frames, *data_cells.shape), dtype=np.uint8)
        labels[:, data_cells] = self.labels(payloads).reshape(frames, -1)
        return labels

    def soft_buffers(self, symbols: Complex, variance: float | Real) -> list[Real]:
        """For each block, from the equalised data cells."""
        llrs = from_cells(soft_bits(symbols, self.qam, variance, modulo=self.modulo), self.key)
        pairs = zip(self.blocks, self._spans, strict=True)
        return [block.soft_buffers(llrs[own]) for block, own in pairs]

    def blind_variance(self, symbols: Complex, noise_power: float) -> float:
        """Noise and interference together, measured with no knowledge of the payload.

        The symbols' pattern shows it until the points blur into one another, and their power
        shows it once it is large, unless there is a modulo. In between, the node knows a lower
        bound, and assumes no better than the blocks need: that is where soft bits matter.
        """
        spacing = self.qam.spacing
        blur = unfolded_variance(symbols - spacing * (0.5 + 0.5j), spacing)
        faintest = _CLEAR_PATTERN / math.sqrt(4 * len(symbols))
        visible = -math.log(min(faintest, 1)) * (spacing / math.pi) ** 2
        if blur < visible:
            return blur
        if not self.modulo and (excess := mean_power(symbols) - 1) > _CLEAR_EXCESS:
            return max(excess, noise_power)
        return max(visible, noise_power, self._threshold())

    def report(
        self,
        symbols: Complex,
        decoded: Sequence[Decoded],
        blind: float | Real,
        again: Labels | None = None,
    ) -> float:
        """The variance that the node tells the transmitter: the effective one, if cells differ.

        Blocks that passed are encoded again, which makes them known symbols, as are the cells
        that no block fills. A failure says that the channel was worse than the blocks need,
        whatever the variance looks like. `again` saves work, if their `labels` are at hand.
        """
        known = np.ones(self.cells, dtype=bool)
        for block, own, (_, passed) in zip(self.blocks, self._spans, decoded, strict=True):
            if passed.all():
                continue
            # The last code block holds the CRC of them all, so it is right only if they all are.
            right = np.append(passed[:-1], passed.all())
            known[cell_order(self.cells)[own]] = np.repeat(right, block.block_symbols)
        each = blind if isinstance(blind, np.ndarray) else None
        if self.blocks and known.sum() < FEWEST_SYMBOLS:
            seen = float(blind) if each is None else effective_variance(each)
            return max(seen, _AFTER_A_FAILURE[1] * self._threshold(each))
        again = self.labels([bits for bits, _ in decoded]) if again is None else again
        error = (symbols - self.qam.modulate(again))[known]
        width = self.qam.modulo_width if self.modulo else None
        if each is None:
            variance = unfolded_variance(error, width) if width else mean_power(error)
        else:
            left = self.qam.fold(error) if width else error
            variance = effective_variance(each * measured_factor(left, each[known], width))
        whole = all(passed.all() for _, passed in decoded)
        return max(variance, 1e-12 if whole else _AFTER_A_FAILURE[0] * self._threshold(each))

    def _threshold(self, variances: Real | None = None) -> float:
        """The sturdiest block's: a short repeat is not meant to be decoded alone."""
        each = (
            threshold_variance(own, modulo=self.modulo, variances=variances) for own in self.blocks
        )
        return max(each, default=0.0)

    @property
    def _spans(self) -> list[slice]:
        ends = accumulate(block.symbols for block in self.blocks)
        pairs = zip(self.blocks, ends, strict=True)
        return [slice(end - block.symbols, end) for block, end in pairs]
