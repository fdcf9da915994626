"""The layout of a tracked burst, in chips. Bursts follow one another without a gap.

    user pilots | frame | user pilots | frame | … | user pilots | antenna pilot | rest

Every block is cyclic, with half of a guard on each side. The user pilots are precoded, and tell a
node how its own data arrives. The antenna pilot is not, and tells it the channel of each antenna.
In a beacon, a preamble by which nodes find the stream replaces all but the antenna pilot.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
import scipy.fft

from hil.dsp.shaping import LENGTH_STEP
from hil.numeric import Complex, Integers, turn
from testbed.phy.burst import SYNC, TONE, Preamble, sequence
from testbed.phy.grid import Grid

BURST_S = 0.005

_PILOT_SHARE = 0.1  # of a burst, at least, for the antenna pilot
_NOISE_BINS = 48  # of the antenna pilot, that no path can reach
_PILOT_CYCLE = 32  # bursts; a node that has lost count of them finds no pilot
_USER_TAPS = 8  # that each user can resolve when all are served


@dataclass(frozen=True)
class TrackedFormat:
    grid: Grid
    antennas: int
    streams: int  # the most users in a burst
    guard: int
    frames: int
    length: int
    rest: int = 0  # silent chips at the end, which make the age exact

    @classmethod
    def suited(
        cls, grid: Grid, antennas: int, streams: int, guard: int, chip_rate_hz: float, age: int
    ) -> Self:
        """Bursts of about 5 ms, such that a pilot ends `age` chips before a later burst begins.

        >>> layout = TrackedFormat.suited(Grid(32, 16), 4, 4, 16, 400e3, age=12_000)
        >>> layout.length, layout.frames, round(layout.data_share, 2)
        (2000, 3, 0.77)
        """
        for bursts in range(max(round(age / chip_rate_hz / BURST_S), 1), 0, -1):
            length = age // bursts // LENGTH_STEP * LENGTH_STEP
            empty = cls(grid, antennas, streams, guard, 0, length, age - bursts * length)
            least = max(antennas * (len(empty.lags) + 1) + _NOISE_BINS, _PILOT_SHARE * length)
            room = length - empty.rest - guard - math.ceil(least)
            frames = (room - empty.user_pilot - guard) // empty._stride
            if frames >= 1 and room >= empty.preamble.length:
                return cls(grid, antennas, streams, guard, frames, length, empty.rest)
        raise ValueError("a burst with one frame and its pilots is longer than that")

    @property
    def cells(self) -> int:
        """For each user."""
        return self.frames * self.grid.cells

    @property
    def data_share(self) -> float:
        return self.cells / self.length

    @property
    def lags(self) -> Integers:
        """The delays that the guard allows, from the one that a node has locked to."""
        return np.arange(-(self.guard // 2), self.guard // 2 + 1)

    @property
    def preamble(self) -> Preamble:
        return Preamble(1, self.guard, tone=TONE // 2, sync=SYNC // 2)

    @property
    def user_pilot(self) -> int:
        return _USER_TAPS * max(comb_spacing(self.streams), 4)

    @property
    def _stride(self) -> int:
        return self.user_pilot + self.grid.cells + 2 * self.guard

    @cached_property
    def user_pilot_starts(self) -> Integers:
        return self.guard - self.guard // 2 + self._stride * np.arange(self.frames + 1)

    @cached_property
    def frame_starts(self) -> Integers:
        return self.user_pilot_starts[:-1] + self.user_pilot + self.guard

    @cached_property
    def antenna_pilot(self) -> slice:
        """It takes all the room that is left, in equal parts for the antennas."""
        end = self.length - self.rest - self.guard // 2
        used = max(self.frames * self._stride + self.user_pilot + self.guard, self.preamble.length)
        room = end - used - (self.guard - self.guard // 2)
        return slice(end - room // self.antennas * self.antennas, end)

    def lead(self, age: int) -> int:
        """How many bursts after a pilot's own comes the one that is made from it."""
        return age // self.length + 1

    def horizon(self, age: int) -> float:
        """From the middle of a pilot to the middle of the data that is made from it, in bursts."""
        data = (self.frame_starts[0] + self.frame_starts[-1] + self.grid.cells) / 2
        pilot = (self.antenna_pilot.start + self.antenna_pilot.stop) / 2
        return float(self.lead(age) + (data - pilot) / self.length)

    def antenna_spectrum(self, number: int) -> Complex:
        """Of antenna 0's pilot. Each of the others sends the same, a part of the block later."""
        size = self.antenna_pilot.stop - self.antenna_pilot.start
        return sequence(f"antenna pilot {number % _PILOT_CYCLE}", size)

    def user_spectra(self, served: int) -> Complex:
        """(served, user_pilot). Users take turns along the band, so none hears another."""
        return _user_spectra(self.user_pilot, served)

    def assemble(self, frames: Complex, pilots: Complex, number: int) -> Complex:
        """(antennas, frames, MN) and (antennas, user_pilot) to a burst (antennas, length)."""
        blocks = [frames.reshape(self.antennas, -1), pilots, _antenna_pilots(self, number)]
        return np.concatenate(blocks, axis=1).take(self._sources, axis=1)

    def beacon(self, number: int) -> Complex:
        """Its beam is broad, and tilts from burst to burst so that nobody stays in a null."""
        elements = np.arange(self.antennas)
        beam = turn(elements**2 / (2 * self.antennas) + elements * (number * 0.382 % 1))
        silence = np.zeros((self.antennas, self.cells + self.user_pilot), dtype=np.complex64)
        burst = self.assemble(silence[:, : self.cells], silence[:, self.cells :], number)
        burst += beam[:, None] / math.sqrt(self.antennas) * self.preamble.chips(number, self.length)
        return burst

    @cached_property
    def _sources(self) -> Integers:
        """For each chip, its place among the frames, the two kinds of pilot and a last zero."""
        cells, pilot = self.grid.cells, self.antenna_pilot
        blocks = [(start, cells, frame * cells) for frame, start in enumerate(self.frame_starts)]
        blocks += [(start, self.user_pilot, self.cells) for start in self.user_pilot_starts]
        blocks += [(pilot.start, pilot.stop - pilot.start, self.cells + self.user_pilot)]
        sources = np.full(self.length, -1)
        for start, size, first in blocks:
            extended = np.arange(self.guard // 2 - self.guard, size + self.guard // 2)
            sources[start + extended] = first + extended % size
        return sources


def comb_spacing(served: int) -> int:
    return 1 << (served - 1).bit_length()


@lru_cache(maxsize=64)
def _user_spectra(size: int, served: int) -> Complex:
    spacing = comb_spacing(served)
    own = np.arange(size) % spacing == np.arange(served)[:, None]
    return np.asarray(own * sequence("user pilot", size) * np.float32(math.sqrt(spacing)))


def _antenna_pilots(layout: TrackedFormat, number: int) -> Complex:
    return _shifted_pilots(layout, number % _PILOT_CYCLE)


@lru_cache(maxsize=2 * _PILOT_CYCLE)
def _shifted_pilots(layout: TrackedFormat, number: int) -> Complex:
    """(antennas, chips + 1), with unit total power and a zero at the end."""
    chips = scipy.fft.ifft(layout.antenna_spectrum(number), norm="ortho")
    shifts = np.arange(layout.antennas) * (len(chips) // layout.antennas)
    rows = np.array([np.append(np.roll(chips, shift), 0) for shift in shifts])
    return np.asarray(rows / math.sqrt(layout.antennas), dtype=np.complex64)
