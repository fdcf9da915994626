"""From a burst's synchronised frames to soft symbols: estimate, take out the pilot, detect."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hil.numeric import Complex, Real, mean_power
from testbed.phy.qam import Qam
from testbed.receiving.base import Detection, Detector, Estimate, Estimator, Observation
from testbed.receiving.estimators import symbol_energy
from testbed.receiving.framing import Framing
from testbed.receiving.taps import Taps


class Received(NamedTuple):
    symbols: Complex  # (frames, N, M), before any modulo; 0 in the cells without data
    variances: Real  # of their errors, as the detector believes them to be
    estimate: Estimate  # for the frames as they came


@dataclass(frozen=True, eq=False)
class Receiver:
    framing: Framing
    detector: Detector
    estimator: Estimator | None = None  # without one, it must be told the channel

    def receive(
        self,
        chips: Complex,
        qam: Qam,
        user: int = 0,
        *,
        modulo: bool = False,
        known: Estimate | None = None,
    ) -> Received:
        """`chips` are (frames, MN), at any scale."""
        framing, chips = self.framing, chips.astype(np.complex64, copy=False)
        taps, noise_power = estimate = known or self._estimate(chips, user)
        noise_power = max(noise_power, 1e-12 * (mean_power(chips) or 1))
        energy = symbol_energy(chips, framing, taps.power) if modulo else 1.0
        if framing.pilot:
            chips = np.roll(chips, -framing.lead, axis=-1)
            taps = Taps(np.roll(taps.gains, -framing.lead, axis=-1), taps.first_lag)
            self._remove_pilot(chips, taps, user)
        found = self._detect(Observation(chips, taps, noise_power, framing, qam, energy))
        shape = len(chips), *framing.grid.shape
        symbols, variances = np.zeros(shape, np.complex64), np.ones(shape, np.float32)
        symbols[..., : framing.columns], variances[..., : framing.columns] = found
        return Received(symbols, variances, estimate)

    def _estimate(self, chips: Complex, user: int) -> Estimate:
        if self.estimator is None:
            raise ValueError("a receiver with no estimator must be given the channel")
        taps, noise_power = self.estimator.estimate(chips.copy(), self.framing, user)
        name = f"{type(self.estimator).__name__}.estimate"
        if taps.gains.ndim != 3 or taps.gains.shape[::2] != chips.shape or not taps.gains.size:
            wanted = f"({len(chips)}, lags, {chips.shape[1]})"
            raise ValueError(f"{name} returned gains of shape {taps.gains.shape}, not {wanted}")
        if not (np.isfinite(taps.power) and 0 <= noise_power < np.inf):
            raise ValueError(f"{name} returned a power of {taps.power} and noise of {noise_power}")
        gains = taps.gains.astype(np.complex64, copy=False)
        return Estimate(Taps(gains, int(taps.first_lag)), float(noise_power))

    def _remove_pilot(self, chips: Complex, taps: Taps, user: int) -> None:
        framing, grid = self.framing, self.framing.grid
        impulses = framing.impulses(user, len(chips))
        sent_at = np.arange(framing.pilot_column, grid.cells, grid.delay_bins)
        for index, lag in enumerate(taps.lags):
            heard_at = (sent_at + lag) % grid.cells
            chips[:, heard_at] -= taps.gains[:, index, heard_at] * impulses

    def _detect(self, seen: Observation) -> Detection:
        symbols, variances = self.detector.detect(seen)
        name = f"{type(self.detector).__name__}.detect"
        wanted = len(seen.chips), self.framing.grid.doppler_bins, self.framing.columns
        if np.shape(symbols) != wanted:
            raise ValueError(f"{name} returned symbols of shape {np.shape(symbols)}, not {wanted}")
        if not (np.isfinite(symbols).all() and np.isfinite(variances).all()):
            raise ValueError(f"{name} returned values that are not finite")
        if np.min(variances) < 0:
            raise ValueError(f"{name} returned a negative variance")
        return Detection(symbols, np.maximum(variances, 1e-12))
