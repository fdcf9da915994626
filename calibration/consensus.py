"""The elements' own errors, from what several positions in a room see of them.

An element's error is the same from everywhere, and an echo is not. So each position sees

    seen[p, n] = error[n] + common[p] + bend of its strongest echoes[p, n] + the rest

where the rest is noise, weaker echoes and slightly wrong positions. Its variance is estimated from
what the positions disagree by, and it is averaged away. Echoes are added one at a time, and the
fits with none, one, two and so on are blended by their evidence.

All this is done on orthogonal polynomials across the array, called modes here. The constant mode
is left out, which removes `common`. The next, the tilt, has a variance of its own: a wrong angle
and the echoes from the floor and the ceiling all land there. Real arrays are indexed
(level or slope, gain or phase, position, mode).
"""

from dataclasses import dataclass

import numpy as np
import scipy.special
from numpy.polynomial.chebyshev import chebvander

from calibration.echoes import LIKELY, SPREAD, Echoes
from hil.numeric import Complex, Real

_ECHOES_A_POSITION, _MAX_ECHOES = 2, 24
_MOST_SPENT = 0.7  # of the numbers by which positions can disagree, on echoes' parameters
_ROUNDS, _STEPS = 3, 6  # of estimating the variances; of Gauss-Newton within each
_ALIKE = 8  # how many numbers' worth of belief there is that the positions are equally good
_SURE = 30  # degrees of freedom, at most
_EXPOSED = 0.5  # a position with less exposure has resolved its strongest echoes already
_QUIET = 2  # a variance within this factor of the noise's hides no echo
# One greedy search visits few of the sets of echoes that fit, so its evidence is too low for many
# echoes, and too sharp. These two were chosen on simulated rooms, and neither is critical.
_BONUS_AN_ECHO, _TEMPERATURE = 2, 10


@dataclass(frozen=True, eq=False)
class Consensus:
    errors: Complex  # (level and slope, elements), as logarithms against element 0
    intervals: Complex  # ± at 95%, of the real parts and of the imaginary parts
    echoes: Echoes  # of the best fit


def find_consensus(
    seen: Complex, noise: Real, exposure: Real, places: Real, direct: Complex
) -> Consensus:
    """`seen` is (level and slope, positions, elements), with phases on one branch.

    `noise` is the variance of a real or imaginary part of it, for (level and slope, positions),
    and `exposure` is in proportion to the variance that echoes should add. `places` and `direct`
    are those of `Echoes`. Two positions cannot tell whose an echo is, so they are only averaged.
    """
    positions, count = direct.shape
    modes = np.linalg.qr(chebvander(places / places[-1], count - 1))[0][:, 1:]
    exposure = exposure[:, None, :, None] * np.ones((2, 2, positions, count - 1))
    problem = _Problem(_parts(seen @ modes), noise[:, None, :, None], exposure, modes)
    affordable = int(_MOST_SPENT * 4 * (positions - 1) * (count - 1) / len(SPREAD))
    most = min(affordable, _ECHOES_A_POSITION * positions, _MAX_ECHOES) if positions > 2 else 0
    fits = [problem.settle(Echoes.none(places, direct), exposure)]
    while len(fits) <= most and (fits[-1].variance > _QUIET * problem.noise).any():
        fits.append(problem.settle(problem.with_next_echo(fits[-1]), fits[-1].variance))

    merits = np.array([fit.evidence + _BONUS_AN_ECHO * len(fit.echoes) for fit in fits])
    weights = scipy.special.softmax(merits / _TEMPERATURE)
    errors, intervals = np.stack([problem.estimate(fit) for fit in fits], axis=1)
    error = np.tensordot(weights, errors, 1)
    interval = np.sqrt(np.tensordot(weights, intervals**2 + (1.96 * (errors - error)) ** 2, 1))
    return Consensus(_joined(error), _joined(interval), fits[merits.argmax()].echoes)


@dataclass(frozen=True, eq=False)
class _Fit:
    """Weighted least squares at one choice of echoes and variances, with the errors solved for."""

    echoes: Echoes
    variance: Real
    left: Real  # what is seen, less the echoes' bends
    derivative: Real  # of the bends, with the parameters on a last axis
    residual: Real  # whitened and flat, followed by each parameter's distance from the likely
    jacobian: Real

    @property
    def cost(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def covariance(self) -> Real:
        """Of the echoes' parameters."""
        return np.linalg.inv(self.jacobian.T @ self.jacobian)

    @property
    def freedom(self) -> Real:
        """The share of each number that the fit has not used up."""
        rows = self.jacobian[: self.variance.size]
        leverage = np.vecdot(rows @ self.covariance, rows).reshape(self.variance.shape)
        return np.asarray(1 - _shares(self.variance) - leverage)

    @property
    def evidence(self) -> float:
        """The log of the restricted likelihood, by Laplace's approximation."""
        volumes = np.log(self.variance).sum() + np.log((1 / self.variance).sum(axis=2)).sum()
        narrowing = np.linalg.slogdet(self.jacobian.T @ self.jacobian)[1]
        prior = len(self.echoes) * np.log(SPREAD).sum()
        return float(-(self.cost + volumes + narrowing) / 2 - prior)


@dataclass(frozen=True, eq=False)
class _Problem:
    seen: Real
    noise: Real
    exposure: Real
    modes: Real  # (elements, modes)

    def settle(self, echoes: Echoes, variance: Real) -> _Fit:
        """Fit the echoes and estimate the variances, in turn."""
        fit = self._refine(echoes, variance)
        for _ in range(_ROUNDS):
            fit = self._refine(fit.echoes, self._variance(fit))
        return fit

    def with_next_echo(self, fit: _Fit) -> Echoes:
        sines, bends = fit.echoes.candidates()
        bends, shares = bends @ self.modes, _shares(fit.variance)
        pull = _joined((fit.left - (shares * fit.left).sum(axis=2, keepdims=True)) / fit.variance)
        stiffness = ((1 - shares) / fit.variance).mean(axis=1)
        match = np.einsum("psm,lpm->lps", bends.conj(), pull)
        gains = match / (np.einsum("psm,lpm->lps", np.abs(bends) ** 2, stiffness) + SPREAD[0] ** -2)
        explained = (match.conj() * gains).real.sum(axis=0)
        explained *= self.exposure[0, 0, :, :1] > _EXPOSED
        position, sine = divmod(int(explained.argmax()), len(sines))
        return fit.echoes.with_another(position, gains[:, position, sine], sines[sine])

    def estimate(self, fit: _Fit) -> Real:
        """The errors and their intervals, each (level or slope, gain or phase, element)."""
        shares, steps = _shares(fit.variance), self.modes - self.modes[0]
        errors = (shares * fit.left).sum(axis=2) @ steps.T
        # A wide band sheds echoes, but not the tilt that a slightly wrong angle gives.
        each = fit.variance.copy()
        each[0, 1, :, 0] = (self.noise + (each - self.noise) / self.exposure)[0, 1, :, 0]
        by_mode = steps**2 * (shares**2 * each).sum(axis=2)[:, :, None]
        sway = steps @ (shares[..., None] * fit.derivative).sum(axis=2)
        variance = by_mode.sum(axis=-1) + np.vecdot(sway @ fit.covariance, sway)
        # Satterthwaite's degrees of freedom. The noise is known; only what exceeds it is estimated.
        excess = 1 - (shares * self.noise / fit.variance).sum(axis=2)[:, :, None]
        estimated, freedom = by_mode * excess / np.maximum(variance, 1e-300)[..., None], fit.freedom
        tilt, rest = estimated[..., 0], estimated[..., 1:].sum(axis=-1)
        for_tilt = np.maximum(1, freedom[..., :1].sum(axis=2))
        for_rest = np.maximum(1, freedom[..., 1:].sum(axis=(1, 2, 3)))[:, None, None]
        degrees = 1 / (tilt**2 / for_tilt + rest**2 / for_rest + 1 / _SURE)
        return np.stack([errors, scipy.special.stdtrit(degrees, 0.975) * np.sqrt(variance)])

    def _refine(self, echoes: Echoes, variance: Real) -> _Fit:
        """Levenberg and Marquardt's method. A few steps do, since `settle` comes back."""
        fit, damping = self._fit(echoes, variance), 1e-3
        for _ in range(_STEPS if len(echoes) else 0):
            normal = fit.jacobian.T @ fit.jacobian
            normal += damping * np.diag(np.diag(normal))
            step = np.linalg.solve(normal, fit.jacobian.T @ fit.residual)
            trial = self._fit(fit.echoes.moved(step), variance)
            gained = fit.cost - trial.cost
            fit, damping = (trial, damping / 10) if gained > 0 else (fit, max(10 * damping, 1e-4))
            if 0 < gained < 0.05:
                break
        return fit

    def _fit(self, echoes: Echoes, variance: Real) -> _Fit:
        bends, derivative = echoes.bends()
        left, by_mode = self.seen - _parts(bends @ self.modes), _parts(self.modes.T @ derivative)
        columns = np.concatenate([left[..., None], by_mode], axis=-1)
        columns -= (_shares(variance)[..., None] * columns).sum(axis=2, keepdims=True)
        whitened = (columns / np.sqrt(variance)[..., None]).reshape(variance.size, -1)
        residual = np.append(whitened[:, 0], (LIKELY - echoes.parameters) / SPREAD)
        jacobian = np.vstack([whitened[:, 1:], np.diag(np.tile(1 / SPREAD, len(echoes)))])
        return _Fit(echoes, variance, left, by_mode, residual, jacobian)

    def _variance(self, fit: _Fit) -> Real:
        """The noise's, and the room's: one for the tilt and one for the other modes.

        The room's comes from the residual by Fisher's scoring, and is scaled for each position.
        """
        shape, freedom = fit.variance.shape, fit.freedom
        squares = fit.residual[: freedom.size].reshape(shape) ** 2 * fit.variance
        weights = (self.exposure / fit.variance) ** 2
        terms = weights * (squares - freedom * self.noise) / self.exposure, weights * freedom

        def pooled(modes: slice, axes: tuple[int, ...]) -> Real:
            total, count = (term[..., modes].sum(axes, keepdims=True) for term in terms)
            return np.asarray(np.maximum(total, 0) / np.maximum(count, 1e-9))

        room = pooled(slice(1, None), (1, 2, 3)) * np.ones(shape)
        room[..., :1] = np.maximum(room[..., :1], pooled(slice(1), (2, 3)))
        variance = self.noise + room * self.exposure
        surprise, count = (x.sum((1, 3), keepdims=True) for x in (squares / variance, freedom))
        return np.asarray(np.maximum(variance * (_ALIKE + surprise) / (_ALIKE + count), self.noise))


def _shares(variance: Real) -> Real:
    """Each position's weight in the average."""
    return np.asarray(1 / variance / (1 / variance).sum(axis=2, keepdims=True))


def _parts(values: Complex) -> Real:
    return np.stack([values.real, values.imag], axis=1)


def _joined(parts: Real) -> Complex:
    return np.asarray(parts[:, 0] + 1j * parts[:, 1])
