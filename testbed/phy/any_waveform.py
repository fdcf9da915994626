"""Carrying any waveform in a burst, whose pilots let a receiver undo its own clock and carrier.

The waveform is cut into blocks that take the place of frames. Each block's prefix and suffix are
the samples that really come before and after it, so that the blocks, joined again, are what a
still channel would have made of the uncut waveform.

The known chips leave from the first element alone. So they reach a receiver that lies in a null of
the waveform, and they give every waveform the same reference: that element's channel.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hil.numeric import Complex
from testbed.phy.acquisition import Baseband, find_bursts
from testbed.phy.burst import BurstFormat
from testbed.phy.grid import Grid
from testbed.phy.tracking import track

OVERLAP = 16  # samples: the longest echo, with its pulse, that does not feel the cuts


@dataclass(frozen=True)
class WaveformBurst:
    samples: int  # in the waveform, at one a chip
    longest_block: int

    @cached_property
    def layout(self) -> BurstFormat:
        blocks = math.ceil(self.samples / self.longest_block)
        return BurstFormat(Grid(math.ceil(self.samples / blocks), 1), 1, blocks, OVERLAP)

    def chips(self, waveform: Complex, number: int) -> Complex:
        """(elements, samples) to (elements, the burst's length). The known chips have power 1."""
        layout, block = self.layout, self.layout.grid.cells
        burst = np.zeros((len(waveform), layout.length), dtype=np.complex64)
        burst[0] = layout.known(number)[0] / layout.pilot_boost
        padded = np.pad(waveform, ((0, 0), (OVERLAP, OVERLAP + layout.frames)))
        for index, start in enumerate(layout.frame_starts - OVERLAP):
            piece = padded[:, index * block :][:, : block + 2 * OVERLAP]
            burst[:, start : start + piece.shape[1]] = piece
        return burst

    def recover(self, baseband: Baseband, number: int) -> Complex | None:
        """(samples,), over the first element's gain. None if that burst is not in the capture."""
        layout = self.layout
        # The waveform may be far stronger than the preamble, so no part of the capture is skipped.
        everywhere = len(baseband.samples)
        for lock in find_bursts(baseband, layout.preamble, 0, layout.length, bursts=everywhere):
            if lock.number == number:
                blocks = track(baseband, layout, 0, lock).frames(baseband, layout)
                return blocks.ravel()[: self.samples] / np.float32(layout.pilot_boost)
        return None
