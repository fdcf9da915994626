"""The paper's OFDM baseline: `ofdm-zf`."""

from functools import cached_property

import numpy as np

from hil.numeric import Complex, Integers, from_db, mean_power, to_db, turn
from testbed.phy.waveform import modulate
from testbed.precoding.base import COSTLY_POWER_DB, Precoder, Problem, SolveReport, beam_taps
from testbed.precoding.inverse import MAX_POWER_DB, REGULARISATION, worst


class OfdmZeroForcing(Precoder):
    """OFDM with one prefix a frame, and a KN × KN zero-forcer on each subcarrier.

    That cancels other users and neighbouring OFDM symbols. Leakage between subcarriers stays.
    """

    waveform = "ofdm"
    uses_snr = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._report: SolveReport | None = None
        self._still = self._forcers(0)

    @cached_property
    def taps(self) -> Complex:
        """Those of the strongest paths' bins, even where a receiver leaves their Doppler in."""
        return beam_taps(
            [paths.aligned(0, paths.bins[0, 1], paths.first_chip) for paths in self.coupling]
        )

    @property
    def solve_report(self) -> SolveReport | None:
        return self._report

    def precode(self, symbols: Complex, starts: Integers) -> Complex:
        frames, users, slots, carriers = symbols.shape
        stacked = symbols.reshape(frames, users * slots, carriers).T
        precoded = np.empty_like(stacked)
        for start in np.unique(starts):
            forcers = self._forcers(start) if start else self._still
            precoded[..., starts == start] = forcers @ stacked[..., starts == start]
        return modulate(precoded.T.reshape(symbols.shape), "ofdm")

    def _blocks(self, start: int) -> Complex:
        """The channel within each subcarrier, as (M, KN, KN), with unit taps."""
        users, (slots, carriers) = self.problem.users, self.problem.grid.shape
        blocks = np.zeros((carriers, users, slots, users, slots), dtype=complex)
        slot, chip = np.arange(slots), np.arange(carriers)
        for user, coupling in enumerate(self.coupling):
            lags, gains = coupling.tap_gains(start + coupling.chip_times(coupling.cells))
            for lag, own in zip(lags, gains.reshape(-1, users, slots, carriers), strict=True):
                phases = turn(-chip * lag / carriers)[:, None] / self.taps[user]
                # The first `lag` chips of an OFDM symbol come from the one before it.
                origins = (chip - lag) // carriers
                for origin in np.unique(origins):
                    share = own[:, :, origins == origin].sum(axis=2).T / carriers
                    blocks[:, user, slot, :, (slot + origin) % slots] += share[:, None] * phases
        return blocks.reshape(carriers, users * slots, users * slots)

    def _forcers(self, start: int) -> Complex:
        blocks = self._blocks(start)
        size = blocks.shape[-1]
        identity = np.eye(size, dtype=complex)
        try:
            forcers = np.linalg.inv(blocks)
            regularised = not size * mean_power(forcers) < from_db(MAX_POWER_DB)
        except np.linalg.LinAlgError:
            regularised = True
        if regularised:
            adjoint = blocks.conj().mT
            forcers = adjoint @ np.linalg.inv(blocks @ adjoint + REGULARISATION * identity)
        residual = max(size * mean_power(blocks @ forcers - identity), 1e-30)
        power_db = to_db(size * mean_power(forcers))
        costly = regularised or power_db > COSTLY_POWER_DB
        report = SolveReport(to_db(residual), power_db, regularised, costly)
        self._report = worst(self._report, report)
        return forcers
