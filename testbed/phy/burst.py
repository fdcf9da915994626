"""The layout of a burst, in chips.

    quiet | slot 0 | slot 1 | … | prefix, frame, suffix, pilot 0, pilot 1, … | (more frames)
    slot = tone, sync word, burst number, guard

That is the full layout. In the lean one, a slot's tone and sync word are half as long, and only
some of the users have a pilot after each frame; all have one after the last.

A burst whose SNR is set by measurement ends with a power reference, which is not precoded.

Users take turns for slots and pilots, each on its own beam, so no crosstalk touches them.
A node locks to its strongest path, and others may come before it: hence the suffix.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.fft

from hil.dsp.shaping import LENGTH_STEP, buffer_chips
from hil.numeric import Complex, Flags, Integers, turn
from testbed.phy.grid import Grid

QUIET = 256  # chips of silence in which the noise is measured
TONE = 256
SYNC = 256
NUMBERS = 1 << 24
NUMBER_WORDS, WORD = 4, 64  # three bytes and a check byte, each a word of 64 chips
HEAD_BLOCKS = 16
REFERENCE = 512

_PILOT = 32  # chips in a pilot, unless the frames are long
_PILOT_SPACING = 2048  # chips of frames across which such a pilot can carry the phase


@cache
def sequence(name: str, length: int) -> Complex:
    """Pseudo-random QPSK. From a hash, so that it is the same in every release."""
    octets = np.frombuffer(hashlib.shake_128(name.encode()).digest(length), dtype=np.uint8)
    chips = (np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / math.sqrt(2)).astype(np.complex64)
    return np.asarray(chips[octets & 3])


def reference_chips(antennas: int) -> Complex:
    """(antennas, REFERENCE), with unit total power.

    Its beam steps through an orthogonal set from chip to chip. So what arrives is the sum of the
    antennas' powers, whatever their phases: no beam, good or bad, can change it.
    """
    steps = turn(np.outer(np.arange(antennas), np.arange(REFERENCE)) / antennas)
    return (steps * sequence("reference", REFERENCE) / math.sqrt(antennas)).astype(np.complex64)


def number_words() -> Complex:
    """The word for each value of a byte."""
    return sequence("number", 256 * WORD).reshape(256, WORD)


def number_bytes(number: int) -> bytes:
    octets = (number % NUMBERS).to_bytes(3)
    return octets + hashlib.shake_128(octets).digest(1)


def unwrap_number(number: int, near: int) -> int:
    """The count nearest to `near` that a burst carries as `number`.

    >>> unwrap_number(2, near=NUMBERS - 1) - NUMBERS
    2
    """
    return near + (number - near + NUMBERS // 2) % NUMBERS - NUMBERS // 2


@dataclass(frozen=True)
class Preamble:
    slots: int
    guard: int
    block: int = _PILOT  # chips in a pilot; a slot's head is `head_blocks` of them
    tone: int = TONE
    sync: int = SYNC

    @property
    def head_blocks(self) -> int:
        return HEAD_BLOCKS - (SYNC - self.sync) // _PILOT

    @property
    def quiet_start(self) -> int:
        return self.guard + 8

    @property
    def length(self) -> int:
        return self.head_start(self.slots) - self.tone

    def head_start(self, slot: int) -> int:
        """Where the sync word begins."""
        slot_length = self.tone + self.head_blocks * self.block + self.guard
        return 2 * self.quiet_start + QUIET + slot * slot_length + self.tone

    def head(self, slot: int, number: int) -> Complex:
        """The sync word and the number, then more known chips if the frames are long."""
        chips = sequence(f"head {slot}", self.head_blocks * self.block).copy()
        words = number_words()[list(number_bytes(number))].ravel()
        chips[self.sync : self.sync + len(words)] = words
        return chips

    def chips(self, number: int, length: int) -> Complex:
        """(slots, length): each slot on a row of its own, and silence elsewhere."""
        rows = np.zeros((self.slots, length), dtype=np.complex64)
        for slot, row in enumerate(rows):
            start, head = self.head_start(slot), self.head(slot, number)
            row[start - self.tone : start] = 1
            row[start : start + len(head)] = head
        return rows


@dataclass(frozen=True)
class BurstFormat:
    grid: Grid
    users: int
    frames: int
    prefix: int
    reference: bool = False
    lean: bool = False

    @cached_property
    def preamble(self) -> Preamble:
        # Longer frames need longer pilots, to carry the phase across the gap between them.
        block = _PILOT * math.ceil(self.grid.cells / _PILOT_SPACING)
        tone, sync = (TONE // 2, SYNC // 2) if self.lean else (TONE, SYNC)
        return Preamble(self.users, self.prefix, block, tone, sync)

    @property
    def pilot_boost(self) -> float:
        """A pilot has the array to itself, so it takes the power of all the users."""
        return math.sqrt(self.users)

    @property
    def _turns(self) -> int:
        """How many users have a pilot between one frame and the next."""
        enough = math.ceil(self.users * self.grid.cells / _PILOT_SPACING)
        return min(enough, self.users) if self.lean else self.users

    @property
    def _turn_length(self) -> int:
        return self.preamble.block + self.prefix

    @property
    def _stride(self) -> int:
        return self.grid.cells + 2 * self.prefix + self._turns * self._turn_length

    @cached_property
    def length(self) -> int:
        end = self.reference_start + (REFERENCE + self.prefix if self.reference else -self.prefix)
        if self.lean:  # factors of 7 and 11 transform nearly as fast, and need less padding
            return LENGTH_STEP * int(scipy.fft.next_fast_len(math.ceil(end / LENGTH_STEP) + 1))
        return buffer_chips(end + 16)

    @property
    def reference_start(self) -> int:
        """Like a frame, the reference has a prefix before it and a suffix after."""
        last_pilots = (self.users - self._turns) * self._turn_length
        return self.preamble.length + self.frames * self._stride + last_pilots + self.prefix

    def add_reference(self, burst: Complex, power: float) -> None:
        """Write the reference, at this total power, into a burst (antennas, length)."""
        extended = np.arange(-self.prefix, REFERENCE + self.prefix)
        chips = reference_chips(len(burst)).take(extended, axis=1, mode="wrap")
        burst[:, self.reference_start + extended] = math.sqrt(power) * chips

    @cached_property
    def frame_starts(self) -> Integers:
        """The first chip after each prefix."""
        return self.preamble.length + self.prefix + self._stride * np.arange(self.frames)

    def pilot_starts(self, user: int) -> Integers:
        turns = np.arange(user, (self.frames - 1) * self._turns + self.users, self.users)
        frames = np.minimum(turns // self._turns, self.frames - 1)
        # Half of a lean pilot's guard comes first, since any user's may follow a frame's echoes.
        before = self.grid.cells + self.prefix + (self.prefix // 2 if self.lean else 0)
        places = turns - frames * self._turns
        return np.asarray(self.frame_starts[frames] + before + places * self._turn_length)

    def pilots(self, user: int) -> Complex:
        """A block for each of `pilot_starts`."""
        count = len(self.pilot_starts(user))
        return sequence(f"pilots {user}", count * self.preamble.block).reshape(count, -1)

    def known(self, number: int) -> Complex:
        """(users, length): each user's slot and pilots, at their boosted size."""
        known = self.preamble.chips(number, self.length)
        for user, row in enumerate(known):
            places = np.add.outer(self.pilot_starts(user), np.arange(self.preamble.block))
            row[places] = self.pilots(user)
        return known * np.float32(self.pilot_boost)

    @cached_property
    def free(self) -> Flags:
        """(length,): where neither a frame nor its prefix or suffix lies."""
        frames = np.ones((self.frames, 1, self.grid.cells), dtype=np.complex64)
        return np.asarray(self.fill(np.zeros((1, self.length), np.complex64), frames)[0] == 0)

    def fill(self, burst: Complex, frames: Complex) -> Complex:
        """Write frames (frames, beams, MN) into a burst (beams, length), and return it."""
        extended = np.arange(-self.prefix, self.grid.cells + self.prefix)
        for first, frame in zip(self.frame_starts - self.prefix, frames, strict=True):
            burst[:, first : first + len(extended)] = frame.take(extended, axis=1, mode="wrap")
        return burst

    def assemble(self, frames: Complex, pilot_weights: Complex, number: int) -> Complex:
        """Frames (frames, beams, MN) to a burst (beams, length).

        `pilot_weights` (users, beams) makes each user's pilots arrive as its symbols do.
        """
        return self.fill(pilot_weights.T.astype(np.complex64) @ self.known(number), frames)
