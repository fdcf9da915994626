"""What a frame holds besides data: empty rows, and an embedded pilot.

    a block of M chips = data | empty rows
    with a pilot       = data | guard, pilot, guard

A pilot with guards across all Dopplers is one impulse in each block, so it serves any waveform.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from hil.numeric import Complex, Flags, from_db
from testbed.phy.burst import sequence
from testbed.phy.grid import Grid
from testbed.receiving.waveforms import Otfs, Waveform


@dataclass(frozen=True)
class Pilot:
    guard: int  # empty delay rows on each side of it
    boost_db: float = 0.0

    @property
    def rows(self) -> int:
        return 2 * self.guard + 1

    @property
    def energy(self) -> float:
        """Of each impulse. With no boost, what its rows would have held as data."""
        return self.rows * from_db(self.boost_db)

    def impulses(self, user: int, frames: int, blocks: int) -> Complex:
        """(frames, blocks). User 0's are equal, which is the textbook's one cell.

        The others' have random phases, so that a pilot which leaks to another user is noise
        there, and does not pass for that user's channel.
        """
        count = frames * blocks
        phases = sequence(f"embedded pilot {user}", count) if user else np.ones(count, np.complex64)
        return phases.reshape(frames, blocks) * np.float32(math.sqrt(self.energy))


@dataclass(frozen=True, eq=False)
class Framing:
    """Between the cells of a grid (..., N, M) and a frame of chips (..., MN), keeping the energy.

    The first `columns` cells of each row go through the waveform. The rest are chips as they are.
    """

    grid: Grid
    waveform: Waveform = field(default_factory=Otfs)
    zero_padding: int = 0
    pilot: Pilot | None = None

    def __post_init__(self) -> None:
        if self.zero_padding < 0 or (self.pilot and self.pilot.guard < 0):
            raise ValueError("a frame cannot have a negative number of empty rows")
        if self.columns < 1:
            raise ValueError(
                f"{self.empty_rows} rows without data leave none of {self.grid.delay_bins}"
            )

    @property
    def empty_rows(self) -> int:
        """Without data. A pilot's guards count as zero padding."""
        return max(self.zero_padding, self.pilot.rows if self.pilot else 0)

    @property
    def columns(self) -> int:
        return self.grid.delay_bins - self.empty_rows

    @property
    def data_cells(self) -> Flags:
        return np.broadcast_to(np.arange(self.grid.delay_bins) < self.columns, self.grid.shape)

    @property
    def pilot_column(self) -> int:
        return self.grid.delay_bins - 1 - (self.pilot.guard if self.pilot else 0)

    @property
    def lead(self) -> int:
        """Chips from the start of a frame to its first block; the last block wraps round.

        It puts each impulse in the middle of an Nth of the frame, so that no chip is more than
        half a block from one. A channel is far harder to extrapolate than to interpolate.
        """
        return self.grid.delay_bins // 2 - self.pilot_column if self.pilot else 0

    def with_pilots(self, symbols: Complex) -> Complex:
        """A copy of (frames, users, N, M), with all but the data cells filled in."""
        cells = symbols.copy()
        cells[..., self.columns :] = 0
        for user in range(cells.shape[1] if self.pilot else 0):
            cells[:, user, :, self.pilot_column] = self.impulses(user, len(cells))
        return cells

    def impulses(self, user: int, frames: int) -> Complex:
        if self.pilot is None:
            raise ValueError("these frames have no pilot")
        return self.pilot.impulses(user, frames, self.grid.doppler_bins)

    def responses(self, chips: Complex, user: int) -> Complex:
        """What follows each impulse, over its size: (frames, lags, N), for lags −guard to guard.

        Entry [f, i, n] is the gain of lag i − guard at chip nM + M // 2 + i − guard, with noise.
        """
        impulses, size = self.impulses(user, len(chips)), self.grid.delay_bins
        guard = size - 1 - self.pilot_column
        around = chips.reshape(len(chips), -1, size)[..., size // 2 - guard : size // 2 + guard + 1]
        return np.asarray(around.swapaxes(1, 2) / impulses[:, None])

    def modulate(self, cells: Complex) -> Complex:
        blocks = cells.copy()
        blocks[..., : self.columns] = self.waveform.modulate(blocks[..., : self.columns])
        return np.roll(blocks.reshape(*cells.shape[:-2], -1), self.lead, axis=-1)

    def demodulate(self, chips: Complex) -> Complex:
        cells = np.roll(chips, -self.lead, axis=-1).reshape(*chips.shape[:-1], *self.grid.shape)
        cells[..., : self.columns] = self.waveform.demodulate(cells[..., : self.columns])
        return cells
