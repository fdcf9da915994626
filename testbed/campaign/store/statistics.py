"""95% confidence intervals, from running sums over the draws."""

import math
from dataclasses import dataclass

from scipy.special import betaincinv, ndtri, stdtrit

_TAIL = 0.025
_ENOUGH_DRAWS = 10  # that share the errors, for their scatter to be trusted
_UNSEEN_DRAW = 20  # times the mean: how bad a draw is still allowed for once it is


@dataclass
class Mean:
    """Welford's running mean."""

    count: int = 0
    _mean: float = 0.0
    _squares: float = 0.0

    def add(self, value: float) -> None:
        self.count += 1
        step = value - self._mean
        self._mean += step / self.count
        self._squares += step * (value - self._mean)

    @property
    def value(self) -> float:
        return self._mean if self.count else math.nan

    def interval(self) -> tuple[float, float]:
        """Student's."""
        if self.count < 2:
            return math.nan, math.nan
        standard_error = math.sqrt(self._squares / (self.count - 1) / self.count)
        half = float(stdtrit(self.count - 1, 1 - _TAIL)) * standard_error
        return self._mean - half, self._mean + half

    def bounded_interval(self, top: float) -> tuple[float, float]:
        """For values from 0 to `top`, of which the rare extreme ones may not have come up yet."""
        squares = self._squares + self.count * self._mean**2
        return gaffke_interval(self.count, self.count * self._mean, squares, top, top)

    def interval_from_zero(self) -> tuple[float, float]:
        """For values that have no ceiling, and of which a rare one may be as low as 0."""
        low, high = self.interval()
        if math.isnan(low) or not self._mean:
            return low, high
        # The ceiling only shapes the beta distribution, so any that the values allow will do.
        top = 2 * self._mean + self._squares / self.count / self._mean
        return min(max(low, 0), self.bounded_interval(top)[0]), high


@dataclass
class ErrorRate:
    """Errors in bits, where the bits of one draw fail together."""

    draws: int = 0
    bits: int = 0
    errors: int = 0
    _bits_squared: int = 0
    _errors_squared: int = 0
    _products: int = 0

    def add(self, errors: int, bits: int) -> None:
        self.draws += bits > 0
        self.bits += bits
        self.errors += errors
        self._bits_squared += bits * bits
        self._errors_squared += errors * errors
        self._products += errors * bits

    @property
    def value(self) -> float:
        return self.errors / self.bits if self.bits else math.nan

    @property
    def rests_on_few_draws(self) -> bool:
        """Whether a few draws hold most of the errors: (Σe)²/Σe² counts those that matter."""
        return not self.errors or self.errors**2 < _ENOUGH_DRAWS * self._errors_squared

    def interval_over_channels(self, worst: float = 0.5) -> tuple[float, float]:
        """Where each draw has its own channel, and one not yet drawn may have the `worst` rate."""
        if not self.bits:
            return self.interval()
        size = self.bits / self.draws
        sums = self.errors / size, self._errors_squared / size**2
        if self.rests_on_few_draws:
            low, high = gaffke_interval(self.draws, *sums, worst, top=1)
            return low, max(min(high, worst), self.value)
        # A run that has missed the bad channels scatters too little, and a stop rule picks it out.
        low, high = self.interval()
        unseen = min(worst, _UNSEEN_DRAW * self.value)
        return low, max(high, min(gaffke_interval(self.draws, *sums, unseen, top=1)[1], worst))

    def interval(self) -> tuple[float, float]:
        """Where the channel is fixed. Korn and Graubard's: Clopper-Pearson, for as many
        independent bits as would scatter as much as the draws do. With no error, one-sided.
        """
        if self.bits and not self.errors:
            return 0.0, error_free_bound(self.bits)
        if self.draws < 2:
            return math.nan, math.nan  # one draw says nothing of how draws differ
        rate, bits, errors = self.value, self.bits, self.errors
        # Σ(e − rate·b)², in whole numbers so that nothing cancels.
        scatter = (
            self._errors_squared * bits**2
            - 2 * errors * bits * self._products
            + errors**2 * self._bits_squared
        ) / bits**2
        variance = scatter * self.draws / (self.draws - 1) / bits**2
        variance *= (stdtrit(self.draws - 1, _TAIL) / ndtri(_TAIL)) ** 2
        size = min(bits, rate * (1 - rate) / variance) if variance and rate < 1 else bits
        wrong, right = rate * size, (1 - rate) * size
        high = betaincinv(wrong + 1, right, 1 - _TAIL) if right else 1.0
        return float(betaincinv(wrong, right + 1, _TAIL)), float(high)


def error_free_bound(bits: int) -> float:
    """The one-sided bound after this many independent bits with no error: about 3/bits."""
    return -math.expm1(math.log(2 * _TAIL) / bits) if bits else math.nan


def gaffke_interval(
    count: int, total: float, squares: float, worst: float, top: float
) -> tuple[float, float]:
    """Gaffke's bounds on a mean, from the sum and the sum of squares of values from 0 to `top`.

    Each is a quantile of the mean with Dirichlet(1, …, 1) weights, taken with one more value: 0
    for the lower bound and `worst` for the upper. A beta distribution with the same mean and
    variance stands in for that mean's own, which is exact where the values are 0 or `top`.
    """

    def quantile(extra: float, probability: float) -> float:
        mean = (total + extra) / top / (count + 1)
        variance = ((squares + extra**2) / top**2 / (count + 1) - mean**2) / (count + 2)
        if variance < 1e-30 or variance >= mean * (1 - mean):
            return top * mean
        size = mean * (1 - mean) / variance - 1
        return top * float(betaincinv(mean * size, (1 - mean) * size, probability))

    return (quantile(0, _TAIL), quantile(worst, 1 - _TAIL)) if count else (math.nan, math.nan)
