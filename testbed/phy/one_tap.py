"""The paper's receiver, which has perfect timing and knows its tap."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hil.numeric import Complex, Real, turn
from testbed.phy.grid import Grid
from testbed.phy.waveform import Transform, Waveform, demodulate


@dataclass(frozen=True)
class OneTap:
    """Undoes the strongest path: its gain, its delay and its Doppler.

    That is the paper's division by g̃ in each cell, done on the chips.
    """

    grid: Grid
    waveform: Waveform
    gain: tuple[float, float]  # real and imaginary
    delay: int
    doppler: float
    subcarriers: tuple[float, ...] = ()  # for OFDM: each one's own gain, relative to `gain`

    def undo(self, chips: Complex) -> Complex:
        """(frames, MN), as if that path had been a plain wire."""
        undo = _inverse(self, chips.dtype)
        split = self.delay % self.grid.cells
        aligned = np.empty_like(chips)
        np.multiply(chips[:, split:], undo[split:], out=aligned[:, : self.grid.cells - split])
        np.multiply(chips[:, :split], undo[:split], out=aligned[:, self.grid.cells - split :])
        return aligned

    def equalise(self, chips: Complex, framing: Transform | None = None) -> Complex:
        """(frames, MN) to symbols (frames, N, M), each in the cell that it was sent in."""
        symbols = demodulate(self.undo(chips), self.grid, framing or self.waveform)
        if self.subcarriers:
            symbols /= np.array(self.subcarriers, dtype=symbols.real.dtype)
        return symbols

    def variances(self, noise_power: float = 1.0) -> Real | None:
        """What becomes of the noise on each subcarrier, if they differ."""
        return max(noise_power, 1e-30) / np.square(self.subcarriers) if self.subcarriers else None


@lru_cache(maxsize=16)
def _inverse(tap: OneTap, dtype: np.dtype) -> Complex:
    cells = tap.grid.cells
    undo = turn(-tap.doppler * (np.arange(cells) - tap.delay) / cells) / complex(*tap.gain)
    return undo.astype(dtype)
