"""The sounding burst, and the channel that a node estimates from it.

A path's phase turns with its Doppler, so the controller must predict it for the moment the data
goes out. One block cannot measure Doppler that well. So the block is sent again after a short
and then a long pause, and each pause resolves the whole turns of the next.
"""

import math
from dataclasses import dataclass

import numpy as np

from hil.dsp.pulse import HALF_LENGTH
from hil.dsp.shaping import buffer_chips
from hil.numeric import Complex, Integers, Real, from_db, mean_power, turn
from testbed.phy.acquisition import Baseband, Lock, find_bursts
from testbed.phy.burst import Preamble, sequence
from testbed.phy.channel import Multipath
from testbed.phy.path_fit import PathFit, PathFitter

_SLOTS = 4  # with no beam to use yet, the preamble goes out on this many random ones
_PAUSES_S = 0.02, 0.1
_MOVING_SIGMAS = 6
_MOVING_CYCLES = 0.01  # over one block; the radios' flaws alone can give less
_MOVING_POWER_DB = -20


@dataclass(frozen=True)
class SoundingFormat:
    antennas: int
    prefix: int
    block: int
    pauses: tuple[int, ...] = ()  # chips between repeats of the block

    @classmethod
    def suited(
        cls, antennas: int, prefix: int, cells: int, chip_rate_hz: float, repeated: bool
    ) -> "SoundingFormat":
        block = 4096 * math.ceil(max(cells / 2048, antennas / 16))
        pauses = tuple(round(seconds * chip_rate_hz) for seconds in _PAUSES_S) if repeated else ()
        return cls(antennas, prefix, block, pauses)

    @property
    def preamble(self) -> Preamble:
        return Preamble(_SLOTS, self.prefix)

    @property
    def _guard(self) -> int:
        return self.prefix + 2 * HALF_LENGTH

    @property
    def block_starts(self) -> Integers:
        strides = [pause + self.block + 2 * self._guard for pause in self.pauses]
        return np.cumsum([self.preamble.length + self._guard, *strides])

    @property
    def length(self) -> int:
        return buffer_chips(int(self.block_starts[-1]) + self.block + 2 * self._guard)

    @property
    def sequences(self) -> Complex:
        """(antennas, block), with unit total power."""
        rows = [sequence(f"sounding {antenna}", self.block) for antenna in range(self.antennas)]
        return np.array(rows) / np.float32(math.sqrt(self.antennas))

    def chips(self, number: int) -> Complex:
        """(antennas, length)."""
        slots, elements = np.arange(_SLOTS), np.arange(self.antennas)
        # Chirped weights spread each slot over all angles; the tilt moves its ripples.
        chirp = elements[:, None] ** 2 / (2 * self.antennas)
        beams = turn(chirp + np.outer(elements, slots) / _SLOTS) / math.sqrt(self.antennas)
        burst = beams.astype(np.complex64) @ self.preamble.chips(number, self.length)
        extended = np.arange(-self._guard, self.block + self._guard)
        for start in self.block_starts:
            burst[:, start + extended] = self.sequences.take(extended, axis=1, mode="wrap")
        return burst


@dataclass(frozen=True)
class SoundedPath:
    delay: float  # chips, from the strongest path
    doppler: float  # cycles a chip, from the strongest path
    real: list[float]  # each antenna's gain, over the noise's amplitude, as of the burst's start
    imag: list[float]


@dataclass(frozen=True)
class Sounding:
    paths: list[SoundedPath]  # strongest first
    unpredictable: bool  # paths move, and one block cannot tell where they will be
    unexplained: float = 0.0  # the share of the power heard, noise aside, that no path accounts for
    drift: float = 0.0  # the share by which the blocks' gains differ, beyond Doppler and noise

    def as_multipath(self, cells: int) -> Multipath:
        gains = np.array([np.array(path.real) + 1j * np.array(path.imag) for path in self.paths])
        delays = np.array([path.delay for path in self.paths])
        dopplers = cells * np.array([path.doppler for path in self.paths])
        return Multipath(gains, delays, dopplers, cells)


def estimate_channel(baseband: Baseband, layout: SoundingFormat, number: int) -> Sounding | None:
    """None if that burst is not in the capture."""
    if (lock := _strongest_slot(baseband, layout, number)) is None:
        return None
    starts = layout.block_starts
    positions = lock.start + starts * lock.step
    blocks = baseband.chips(positions, lock.step, layout.block, lock.frequency)
    fitter = PathFitter(layout.sequences, layout.prefix)
    if (first := fitter.search(blocks[0])) is None:
        return None
    fits = [first]
    for block, position in zip(blocks[1:], positions[1:], strict=True):
        # The pulse distorts a fast path by an amount that depends on where it is sampled. So
        # each block is sampled again just as the first was, and the distortion cancels.
        slid, best = fitter.follow(block, fits[-1]), first.powers.argmax()
        late = slid.delays[best] - first.delays[best]
        again = baseband.chips(position + late * lock.step, lock.step, layout.block, lock.frequency)
        fits.append(fitter.refine(again[0], slid.delays - late, slid.dopplers))

    # Only differences between paths count: all that they share, the node takes out again.
    order = np.argsort(-sum(fit.powers for fit in fits))
    main = int(order[0])
    delays = np.mean([fit.delays - fit.delays[main] for fit in fits], axis=0)
    dopplers = np.mean([fit.dopplers - fit.dopplers[main] for fit in fits], axis=0)
    # The lock takes its path's Doppler for a clock error, and so counts chips a few ppm wrong:
    # enough to turn a fast path by tens of degrees before the data goes out. Counted from that
    # path's arrival in each block, times are on the transmitter's clock.
    times = starts + (layout.block - 1) / 2 - np.array([fit.delays[main] for fit in fits])
    unpredictable = False
    if len(fits) == 1:
        unpredictable = _moves(first, dopplers, main, layout.block)
        dopplers = np.zeros_like(dopplers)
    repeats, dopplers = _turn_back(fits, times, dopplers, main)
    # From each path's phase at the first block to the form that `Multipath` takes.
    gains = repeats.mean(axis=0) * turn(dopplers * (delays - times[0]))[:, None]
    noise = max(lock.noise_power(baseband, layout.preamble), 1e-30)
    gains /= math.sqrt(noise)
    columns = delays, dopplers, gains.real, gains.imag
    rows = zip(*(column[order].tolist() for column in columns), strict=True)
    heard, left = mean_power(blocks), float(np.mean([mean_power(fit.residual) for fit in fits]))
    return Sounding(
        [SoundedPath(*row) for row in rows],
        unpredictable,
        unexplained=max(left - noise, 0) / max(heard - noise, left),
        drift=_drift(repeats, left * layout.antennas / layout.block),
    )


def _strongest_slot(baseband: Baseband, layout: SoundingFormat, number: int) -> Lock | None:
    def lock_on(slot: int) -> Lock | None:
        found = find_bursts(baseband, layout.preamble, slot, layout.length)
        return next((lock for lock in found if lock.number == number), None)

    locks = filter(None, map(lock_on, range(_SLOTS)))
    return max(locks, key=lambda lock: lock.strength, default=None)


def _moves(fit: PathFit, dopplers: Real, main: int, block: int) -> bool:
    doubt = _MOVING_SIGMAS * np.hypot(fit.doppler_errors, fit.doppler_errors[main])
    strong = fit.powers > fit.powers[main] * from_db(_MOVING_POWER_DB)
    return bool((strong & (np.abs(dopplers) > np.maximum(doubt, _MOVING_CYCLES / block))).any())


def _turn_back(fits: list[PathFit], times: Real, dopplers: Real, main: int) -> tuple[Complex, Real]:
    """Sharpen the Dopplers with each pause in turn; give each block's gains as of the first."""
    first = fits[0].gains
    aligned = [
        fit.gains * np.exp(-1j * np.angle(np.vdot(first[main], fit.gains[main]))) for fit in fits
    ]
    for gains, elapsed in zip(aligned[1:], times[1:] - times[0], strict=True):
        surprise = np.vecdot(first, gains) * turn(-dopplers * elapsed)
        dopplers = dopplers + np.angle(surprise) / (2 * np.pi * elapsed)
    back = turn(-np.outer(times - times[0], dopplers))
    return np.array(aligned) * back[:, :, None], dopplers


def _drift(repeats: Complex, gain_noise: float) -> float:
    """The largest change in gains (blocks, paths, antennas) that their noise cannot explain."""
    change = max(mean_power(gains - repeats[0]) for gains in repeats)
    return max(change - 2 * gain_noise, 0) / mean_power(repeats)
