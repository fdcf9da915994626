"""How echoes that are too close to resolve in delay bend what a probe sees of an array.

With r[n] an echo's response across the elements over the direct path's, a probe sees, on top of
the elements' own errors,

    level[n] = log(1 + Σ b·r[n])        slope[n] = Σ b′·r[n] / (1 + Σ b·r[n])

in the middle of the band and across it. b is the echo's gain, and b′ how that turns with frequency.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hil.numeric import Complex, Integers, Real, turn

# An echo's parameters: b and b′ as real and imaginary parts, the sine of its angle, and its
# wavefront's curvature, which is 1 for a source 50 wavelengths away. What a room makes likely:
LIKELY = np.array([0, 0, 0, 0, 0, 0.5])
SPREAD = np.array([0.2, 0.2, 0.1, 0.1, 0.6, 0.7])

_SINES_AN_ELEMENT = 8


@dataclass(frozen=True, eq=False)
class Echoes:
    places: Real  # of the elements, in wavelengths from the middle of the array
    direct: Complex  # (positions, elements): the line of sight
    owners: Integers  # the position that hears each echo
    parameters: Real  # (echoes, 6)

    @classmethod
    def none(cls, places: Real, direct: Complex) -> Self:
        return cls(places, direct, np.zeros(0, dtype=int), np.zeros((0, len(SPREAD))))

    def __len__(self) -> int:
        return len(self.owners)

    def moved(self, step: Real) -> Self:
        return replace(self, parameters=self.parameters + step.reshape(self.parameters.shape))

    def with_another(self, owner: int, gains: Complex, sine: float) -> Self:
        row = [*np.ascontiguousarray(gains).view(float), sine, LIKELY[-1]]
        owners, parameters = np.append(self.owners, owner), np.vstack([self.parameters, row])
        return replace(self, owners=owners, parameters=parameters)

    def bends(self) -> tuple[Complex, Complex]:
        """(level and slope, positions, elements), and its derivative by each parameter."""
        gains = np.ascontiguousarray(self.parameters[:, :4]).view(complex).T[..., None]
        responses = self._wavefronts(*self.parameters[:, 4:].T) / self.direct[self.owners]
        hears = (self.owners == np.arange(len(self.direct))[:, None]).astype(float)
        total, turning = hears @ (gains * responses)
        bends = np.stack([np.log(1 + total), turning / (1 + total)])

        share = responses / (1 + total[self.owners])
        by_gain = np.stack([share, -share * bends[1, self.owners]])
        by_turning = np.stack([np.zeros_like(share), share])
        by_cycle = 2j * np.pi * (by_gain * gains[0] + by_turning * gains[1])
        by_shape = by_cycle * self.places, by_cycle * self._bow
        each = np.stack([by_gain, 1j * by_gain, by_turning, 1j * by_turning, *by_shape], axis=-1)
        derivative = np.einsum("pe,lenk->lpnek", hears, each)
        return bends, derivative.reshape(*bends.shape, self.parameters.size)

    def candidates(self) -> tuple[Real, Complex]:
        """Sines to try, and the bend (positions, sines, elements) of a faint echo from each."""
        sines = np.linspace(-1, 1, _SINES_AN_ELEMENT * len(self.places) + 1)
        heard = self.direct * np.exp(self.bends()[0][0])
        return sines, self._wavefronts(sines, np.full(len(sines), LIKELY[-1])) / heard[:, None]

    @property
    def _bow(self) -> Real:
        return -(self.places**2) / 100

    def _wavefronts(self, sines: Real, curvatures: Real) -> Complex:
        return turn(np.outer(sines, self.places) + np.outer(curvatures, self._bow))
