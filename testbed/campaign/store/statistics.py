"""95% confidence intervals, from running sums over the draws."""

import math
from dataclasses import dataclass

from scipy.special import betaincinv, ndtri, stdtrit

_TAIL = 0.025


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

    def interval(self) -> tuple[float, float]:
        """Korn and Graubard's: Clopper-Pearson, for as many independent bits as would scatter
        as much as the draws do. With no error, the one-sided bound for the channels drawn.
        """
        if self.bits and not self.errors:
            return 0.0, -math.expm1(math.log(2 * _TAIL) / self.bits)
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
