"""Estimating paths off the grid from one block in which every antenna sends its own sequence.

    y[n] = Σ_p exp(j2π ν_p (n − middle)) Σ_a gains[p, a] · s_a(n − τ_p) + noise

Delays τ are in chips and Dopplers ν in cycles a chip. Where rays are too dense to be told apart,
the paths are those few that give the same block.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy  # loads its parts at their first use, which spares nodes that never sound

from hil.numeric import Complex, Flags, Real, from_db, mean_power
from testbed.phy.path_shapes import BlockModel

MAX_PATHS = 64

_FALSE_ALARM = 1e-9  # for each delay and Doppler tried
_WEAKEST_DB = -45  # of the block's power
_STEADY_PHASE = 64  # chips over which the oscillators' phase is taken as constant
_ROUND_DB = -9  # peaks this near the strongest are no sidelobes of it, and are added with it
_ROUNDS = 24
_ITERATIONS = 8
_LONGEST_STEP = 0.4  # in chips, or in cycles a block
_SLIDES = np.arange(-4, 4.1, 0.5)  # chips, from one block to another
_SLIDING_PATHS = 16  # the strongest, which show the slide
_NEAR_CHIPS = 1.5
_NEAR_CYCLES = 0.25  # a block


@dataclass(frozen=True, eq=False)
class PathFit:
    gains: Complex  # (paths, antennas)
    delays: Real
    dopplers: Real
    doppler_errors: Real  # standard deviations
    residual: Complex
    gain_noise: float = 0.0  # the variance of a lone path's gain
    gain_covariance: Complex = field(default_factory=lambda: np.zeros((0, 0), complex))  # of these

    @property
    def powers(self) -> Real:
        return np.asarray(np.vecdot(self.gains, self.gains).real)


class PathFitter:
    def __init__(self, sequences: Complex, max_delay: int) -> None:
        self.model, self._max_delay = BlockModel(sequences), max_delay
        self._antennas, self._length = sequences.shape
        # What noise alone may reach, as summed |gains|² over the variance of one gain.
        self._threshold = float(scipy.special.gammainccinv(self._antennas, _FALSE_ALARM))

    def search(self, block: Complex) -> PathFit | None:
        """Add the strongest remaining peaks and refit all paths, until only noise is left."""
        block, none = block.astype(np.complex64), np.zeros(0)
        fit = PathFit(np.zeros((0, self._antennas), complex), none, none, none, block)
        for _ in range(_ROUNDS):
            delays, dopplers = self._peaks(block, fit)
            if not len(delays):
                break
            gains = np.pad(fit.gains, ((0, len(delays)), (0, 0)))
            delays, dopplers = np.append(fit.delays, delays), np.append(fit.dopplers, dopplers)
            grown = self._pruned(block, self._descend(block, gains, delays, dopplers))
            explained = self._energy(fit.residual) - self._energy(grown.residual)
            if explained < self._threshold / 2 * self._gain_noise(block, grown.residual):
                break
            fit = grown
        return fit if len(fit.delays) else None

    def peak_delay(self, block: Complex) -> float:
        """The delay of the one path that fits best."""
        delays, dopplers, power = self.model.power_map(block.astype(np.complex64), self._max_delay)
        row, column = np.unravel_index(power.argmax(), power.shape)
        return float(self.refine(block, delays[[row]], dopplers[[column]] / self._length).delays[0])

    def follow(self, block: Complex, earlier: PathFit) -> PathFit:
        """The same paths in another block, where clock drift may have slid them all."""
        return self.gains_of(block, earlier.delays + self.slide(block, earlier), earlier.dopplers)

    def slide(self, block: Complex, earlier: PathFit) -> float:
        """By how many chips the paths are later in this block.

        Each path keeps its gains but for one factor, which it shares with its neighbours. With
        more freedom, paths that lie close together would fit as well at any slide.
        """
        block, chosen = block.astype(np.complex64), np.argsort(-earlier.powers)[:_SLIDING_PATHS]
        gains, dopplers = earlier.gains[chosen], earlier.dopplers[chosen] * self._length
        members = np.unique(neighbours(earlier.delays[chosen], dopplers), axis=0)

        def explained(slide: float) -> float:
            delays = earlier.delays[chosen] + slide
            found = self.model.correlate(self.model.shapes(delays, dopplers), block)[0]
            overlaps = self.model.gain_overlaps(delays, dopplers) * (gains.conj() @ gains.T)
            overlaps, matches = members @ overlaps @ members.T, members @ np.vecdot(gains, found)
            return float(np.vdot(matches, np.linalg.solve(overlaps, matches)).real)

        best = float(max(_SLIDES, key=explained))
        found = scipy.optimize.minimize_scalar(
            lambda slide: -explained(slide),
            bounds=(best - 0.5, best + 0.5),
            method="bounded",
            options={"xatol": 2e-3},
        )
        return float(found.x)

    def gains_of(self, block: Complex, delays: Real, dopplers: Real) -> PathFit:
        """The best fit with these very delays and Dopplers."""
        gains = np.zeros((len(delays), self._antennas), complex)
        return self._descend(block.astype(np.complex64), gains, delays, dopplers, fixed=True)

    def refine(self, block: Complex, delays: Real, dopplers: Real) -> PathFit:
        """The best fit near these delays and Dopplers."""
        gains = np.zeros((len(delays), self._antennas), complex)
        return self._descend(block.astype(np.complex64), gains, delays, dopplers)

    def _energy(self, samples: Complex) -> float:
        """On the scale of summed |gains|²."""
        return float(mean_power(samples) * self._antennas)

    def _gain_noise(self, block: Complex, residual: Complex) -> float:
        """The variance of a lone path's gain, but never so low that flaws pass for paths."""
        floor = self._energy(block) * from_db(_WEAKEST_DB) / self._threshold
        return max(self._energy(residual) / self._length, floor, 1e-60)

    def _peaks(self, block: Complex, fit: PathFit) -> tuple[Real, Real]:
        """The delays and Dopplers at which the residual most needs paths."""
        residual = _without_phase_noise(fit.residual, block - fit.residual)
        delays, dopplers, power = self.model.power_map(residual, self._max_delay)
        least = self._threshold * self._gain_noise(block, fit.residual)
        tops = power == scipy.ndimage.maximum_filter(power, 3, mode=("constant", "wrap"))
        rows, columns = np.nonzero(tops & (power > max(least, power.max() * from_db(_ROUND_DB))))
        best = np.argsort(-power[rows, columns])[: MAX_PATHS - len(fit.delays)]
        return delays[rows[best]], dopplers[columns[best]] / self._length

    def _pruned(self, block: Complex, fit: PathFit) -> PathFit:
        """Without the paths that the others can stand in for, or that noise could have made."""
        count, noise = len(fit.delays), self._gain_noise(block, fit.residual)
        overlaps = self.model.gain_overlaps(fit.delays, fit.dopplers * self._length)
        system = overlaps + _ridge(block, noise) * np.eye(count)
        kept, heard = np.arange(count), system @ fit.gains
        while True:
            inverse = np.linalg.inv(system[np.ix_(kept, kept)])
            gains = inverse @ heard[kept]
            worth = np.vecdot(gains, gains).real / inverse.diagonal().real
            if len(kept) == 1 or worth.min() > 0.7 * self._threshold * noise:
                break
            kept = np.delete(kept, worth.argmin())
        if len(kept) == count:
            return fit
        return self._descend(block, gains, fit.delays[kept], fit.dopplers[kept])

    def _descend(
        self, block: Complex, gains: Complex, delays: Real, dopplers: Real, *, fixed: bool = False
    ) -> PathFit:
        """Damped Gauss-Newton steps on gains, delays and Dopplers. `fixed` paths do not move.

        A weak prior on the gains keeps two close paths from growing huge and opposite.
        """
        model, count = self.model, len(delays)
        shifts = np.append(delays, dopplers * self._length)
        # The overlaps are wrong by more the more gains there are, and a whole step would overshoot.
        pace = 1 / (1 + count * self._antennas / self._length)
        shapes = model.shapes(shifts[:count], shifts[count:])
        arrivals = model.arrivals(shapes, gains)
        residual = block - arrivals.sum(axis=0)
        for _ in range(_ITERATIONS):
            noise = self._gain_noise(block, residual)
            ridge, overlaps = _ridge(block, noise), model.overlaps(shifts[:count], shifts[count:])
            inverse = np.linalg.inv(overlaps[:count, :count] + ridge * np.eye(count))
            cross, twice = overlaps[:count, count:], np.tile(gains, (2, 1))
            left, by_delay = model.correlate(shapes, residual)
            regain = inverse @ (left - ridge * gains)
            by_doppler = model.doppler_gradient(arrivals, residual)
            gradient = np.append(np.vecdot(gains, by_delay).real, by_doppler)
            gradient -= np.vecdot(twice, cross.conj().T @ regain).real
            unshared = overlaps[count:, count:] - cross.conj().T @ inverse @ cross
            curvature = (unshared * (twice.conj() @ twice.T)).real
            curvature += np.eye(2 * count) * noise / _LONGEST_STEP**2
            step = 0 * gradient if fixed else np.linalg.solve(curvature, gradient)
            step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
            regain -= inverse @ cross @ (step[:, None] * twice)

            cost = self._energy(residual) + ridge * np.vdot(gains, gains).real
            for share in pace * np.array([1, 0.3, 0.1]):
                new_gains, new_shifts = gains + share * regain, shifts + share * step
                new_shapes = model.shapes(new_shifts[:count], new_shifts[count:])
                new_arrivals = model.arrivals(new_shapes, new_gains)
                new_residual = block - new_arrivals.sum(axis=0)
                new_cost = self._energy(new_residual) + ridge * np.vdot(new_gains, new_gains).real
                if new_cost < cost:
                    gains, shifts, shapes = new_gains, new_shifts, new_shapes
                    arrivals, residual = new_arrivals, new_residual
                    break
            if cost - new_cost < count * noise:
                break
        errors = np.sqrt(np.linalg.inv(curvature).diagonal()[count:] * noise / 2) / self._length
        delays, dopplers = shifts[:count], shifts[count:] / self._length
        return PathFit(gains, delays, dopplers, errors, residual, noise, noise * inverse)


def neighbours(delays: Real, cycles: Real) -> Flags:
    """Which pairs of paths are joined by a chain of overlapping ones. Dopplers are a block's."""
    near = np.abs(delays - delays[:, None]) < _NEAR_CHIPS
    near &= np.abs(cycles - cycles[:, None]) < _NEAR_CYCLES
    labels = scipy.sparse.csgraph.connected_components(near, directed=False)[1]
    return np.asarray(labels == labels[:, None])


def _without_phase_noise(residual: Complex, explained: Complex) -> Complex:
    """Less what a wandering common phase makes of the paths, which would pass for more paths."""
    piece = (-1, math.gcd(len(residual), _STEADY_PHASE))
    left, signal = residual.reshape(piece), explained.reshape(piece)
    phases = np.vecdot(signal, left).imag / (np.vecdot(signal, signal).real + 1e-30)
    return np.asarray(left - 1j * phases[:, None] * signal).ravel()


def _ridge(block: Complex, gain_noise: float) -> float:
    """The weight of a prior by which each path has a quarter of the block's power."""
    return 4 * gain_noise / mean_power(block)
