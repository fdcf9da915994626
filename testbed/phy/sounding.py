"""The sounding burst, and the channel that a node estimates from it.

A path's phase turns with its Doppler, so the controller must predict it for the moment the data
goes out. One block cannot measure Doppler that well. So the block is sent again after a long
and then a short pause. The short one resolves the whole turns of the long one, and comes last so
that it also shows where a fade is going.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from hil.dsp.pulse import HALF_LENGTH, raised_cosine
from hil.dsp.shaping import buffer_chips
from hil.numeric import Complex, Integers, Real, from_db, mean_power, turn
from testbed.phy.acquisition import Baseband, Lock
from testbed.phy.burst import NUMBERS, Preamble, sequence
from testbed.phy.channel import Multipath
from testbed.phy.faint import find_due_burst
from testbed.phy.path_fit import PathFit, PathFitter
from testbed.phy.path_tracks import HORIZONS, Tracks, track_paths

_SLOTS = 4  # with no beam to use yet, the preamble goes out on this many random ones
_PAUSES_S = 0.1, 0.02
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
    delay: float = 0.0  # of the strongest path from where the node had locked, as in `SoundedPath`
    doppler: float = 0.0
    errors: list[float] = field(default_factory=list)  # as in `Tracks`

    def expected_error(self, layout: SoundingFormat, chip: float) -> float:
        """The share of the power that is expected to be wrong, this many chips from the start."""
        blocks = (chip - layout.block_starts[-1]) / layout.block - 0.5
        stale = np.interp(blocks**2, HORIZONS**2, self.errors) if self.errors else self.drift
        return min(self.unexplained + float(stale), 1)

    def as_multipath(self, cells: int) -> Multipath:
        gains = np.array([np.array(path.real) + 1j * np.array(path.imag) for path in self.paths])
        delays = np.array([path.delay for path in self.paths])
        dopplers = cells * np.array([path.doppler for path in self.paths])
        return Multipath(gains, delays, dopplers, cells)


def heard_power(paths: Multipath, chips: int) -> float:
    """From an average antenna, over so many chips from chip 0.

    Unlike `Multipath.power`, it lets paths that lie close together add as amplitudes.
    """
    gains = paths.gains * turn(paths.dopplers * (chips / 2 - paths.delays) / paths.cells)[:, None]
    delays, which = np.unique(paths.delays, return_inverse=True)
    overlaps = raised_cosine(delays - delays[:, None])[np.ix_(which, which)]
    overlaps *= np.sinc((paths.dopplers - paths.dopplers[:, None]) * chips / paths.cells)
    return float(np.vdot(gains, overlaps @ gains).real / gains.shape[1])


def estimate_channel(baseband: Baseband, layout: SoundingFormat, number: int) -> Sounding | None:
    """None if that burst is not in the capture."""
    lock = find_due_burst(baseband, layout.preamble, range(_SLOTS), layout.length, number)
    if lock is None or lock.number != number % NUMBERS:
        return None
    fitter = PathFitter(layout.sequences, layout.prefix)

    def sampled(chips: Real) -> Complex:
        return baseband.chips(
            lock.start + chips * lock.step, lock.step, layout.block, lock.frequency
        )

    # The lock takes its path's Doppler for a clock error, and so counts chips a few ppm wrong:
    # enough to turn a fast path by tens of degrees before the data goes out. The pulse also
    # distorts such a path by an amount that depends on where it is sampled. So the last block is
    # sampled at its peak, as data will be, and the others just as the last.
    starts = layout.block_starts.astype(float)
    if layout.pauses:
        late = fitter.peak_delay(sampled(starts[-1:])[0])
        starts += late - round(late)
    blocks = sampled(starts)
    if (last := fitter.search(blocks[-1])) is None:
        return None
    if layout.pauses:
        starts[:-1] += [fitter.slide(block, last) for block in blocks[:-1]]
        blocks = sampled(starts)
    return _predict(fitter, blocks, last, layout, _noise_power(baseband, layout, lock))


def estimate_from_blocks(
    blocks: Complex, layout: SoundingFormat, noise_power: float
) -> Sounding | None:
    """For a receiver with perfect timing, from (blocks, chips). None if they hold only noise."""
    fitter = PathFitter(layout.sequences, layout.prefix)
    last = fitter.search(blocks[-1])
    return _predict(fitter, blocks, last, layout, noise_power) if last else None


def _predict(
    fitter: PathFitter, blocks: Complex, last: PathFit, layout: SoundingFormat, noise_power: float
) -> Sounding:
    """From the paths of the last block to paths that hold at later times."""
    times, noise_power = layout.block_starts + (layout.block - 1) / 2, max(noise_power, 1e-30)
    if layout.pauses:
        earlier = [fitter.gains_of(block, last.delays, last.dopplers) for block in blocks[:-1]]
        tracks = track_paths(fitter.model, [*earlier, last], times)
    else:
        still = np.full_like(last.dopplers, last.dopplers[last.powers.argmax()])
        tracks = Tracks(last.gains, last.delays, still)

    # Only differences between paths count: all that they share, the node takes out again.
    order = np.argsort(-np.linalg.norm(tracks.gains, axis=1))
    delay, doppler = float(tracks.delays[order[0]]), float(tracks.dopplers[order[0]])
    delays, dopplers = tracks.delays - delay, tracks.dopplers - doppler
    # From each path's phase at the last block to the form that `Multipath` takes.
    gains = tracks.gains * turn(dopplers * (tracks.delays - times[-1]))[:, None]
    gains /= math.sqrt(noise_power)
    columns = delays, dopplers, gains.real, gains.imag
    rows = zip(*(column[order].tolist() for column in columns), strict=True)
    # The fit has also taken some of the noise for gains.
    left = mean_power(last.residual) / max(1 - last.gains.size / layout.block, 0.5)
    return Sounding(
        [SoundedPath(*row) for row in rows],
        unpredictable=not layout.pauses and _moves(last),
        unexplained=max(left - noise_power, 0) / max(mean_power(blocks[-1]) - noise_power, left),
        drift=tracks.drift,
        delay=delay,
        doppler=doppler,
        errors=tracks.errors.tolist(),
    )


def _noise_power(baseband: Baseband, layout: SoundingFormat, lock: Lock) -> float:
    """From the middle of the longest pause, or else from the preamble's short silence."""
    if not layout.pauses or layout.pauses[0] < 2 * layout.block:
        return lock.noise_power(baseband, layout.preamble)
    first = layout.block_starts[1] - (layout.pauses[0] + layout.block) // 2
    start = lock.start + first * lock.step
    return mean_power(baseband.chips(start, lock.step, layout.block, lock.frequency))


def _moves(fit: PathFit) -> bool:
    main, least = fit.powers.argmax(), _MOVING_CYCLES / len(fit.residual)
    doubt = _MOVING_SIGMAS * np.hypot(fit.doppler_errors, fit.doppler_errors[main])
    strong = fit.powers > fit.powers[main] * from_db(_MOVING_POWER_DB)
    apart = np.abs(fit.dopplers - fit.dopplers[main]) > np.maximum(doubt, least)
    return bool((strong & apart).any())
