"""Inverting a channel in the time domain, where it is banded."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from scipy.special import log_ndtr

from hil.numeric import Complex, Integers, Real, mean_power, to_db, turn
from testbed.phy.channel import Channel
from testbed.precoding.banded import RingSolver
from testbed.precoding.base import COSTLY_POWER_DB, SolveReport
from testbed.precoding.beams import Beams

MAX_POWER_DB = 60.0  # an exact answer that needs more power than this is no answer
REGULARISATION = 1e-3  # λ, against unit taps, where the SNR is not known

_LEAST_LOADING = 1e-6
_WORTH_A_TRIAL_DB = 6.0  # regularising a cheaper inverse than this saves too little to matter
_MAX_RESIDUAL_DB = -70.0
_SINGLE_PRECISION_POWER_DB = 20.0  # beyond this, rounding to 24 bits starts to show


def channel_matrix(channel: Channel) -> scipy.sparse.csr_array:
    """The sparse map from chips (input, chip) to chips (user, chip)."""
    cells, inputs = channel[0].cells, channel[0].gains.shape[1]
    chips = np.arange(cells, dtype=np.int32)
    rows, columns, values = [], [], []
    for user, paths in enumerate(channel):
        rotations = paths.rotations(cells)
        for path, lag, weight in paths.taps:
            for source in np.flatnonzero(paths.gains[path]).tolist():
                rows.append(user * cells + chips)
                columns.append(source * cells + (chips - lag) % cells)
                values.append(weight * paths.gains[path, source] * rotations[path])
    where = np.concatenate(rows), np.concatenate(columns)
    shape = len(channel) * cells, inputs * cells
    return scipy.sparse.csr_array((np.concatenate(values), where), shape=shape)


def with_unit_taps(channel: Channel, taps: Complex) -> Channel:
    return [paths.with_gains(paths.gains / tap) for paths, tap in zip(channel, taps, strict=True)]


def worst(first: SolveReport | None, second: SolveReport) -> SolveReport:
    if first is None:
        return second
    return SolveReport(
        max(first.residual_db, second.residual_db),
        max(first.power_db, second.power_db),
        first.regularised or second.regularised,
        first.costly or second.costly,
    )


@dataclass(frozen=True, eq=False)
class Trial:
    """A few frames on which to compare solves, and the noise that they will meet."""

    targets: Complex  # (frames, users, MN)
    beams: Beams
    noise: Real  # at each user's tap, for unit transmit power
    spacing: float  # of the constellation

    def log_error_rate(self, inverse: "_FrameInverse") -> float:
        """Up to a constant, taking what is left of the interference for Gaussian."""
        chips = inverse.solve(self.targets)
        heard = (inverse.matrix @ chips.reshape(len(chips), -1).T).T.reshape(chips.shape)
        residual = np.mean(np.abs(heard - self.targets) ** 2, axis=(0, 2))
        sent = self.beams.form(chips)
        variance = residual + self.noise * mean_power(sent) * sent.shape[1]
        return float(np.logaddexp.reduce(log_ndtr(-self.spacing / np.sqrt(2 * variance))))


class ChannelInverse:
    """Finds the chips x that arrive as v: Hx = v, for a square channel with unit taps."""

    def __init__(self, channel: Channel, trial: Trial | None = None) -> None:
        """With a `trial`, it gives up exactness where that costs more in noise than it saves."""
        self._channel, self._trial = channel, trial
        self._first = _best_inverse(channel, trial)
        self.report = self._first.report

    def solve(self, targets: Complex, starts: Integers) -> Complex:
        """(frames, users, MN) to the same; frame f meets the channel `starts[f]` chips on."""
        if not starts.any():
            return self._first.solve(targets)
        if all(paths.on_doppler_grid for paths in self._channel):
            # The channel repeats every MN chips, so a later frame meets a rotation of it.
            return roll_frames(self._first.solve(roll_frames(targets, starts)), -starts)
        frames = []
        for target, start in zip(targets, starts, strict=True):
            inverse = _best_inverse([paths.later(start) for paths in self._channel], self._trial)
            self.report = worst(self.report, inverse.report)
            frames.append(inverse.solve(target[None])[0])
        return np.array(frames)


def roll_frames(frames: Complex, shifts: Integers) -> Complex:
    """Each frame's chips moved round the ring by its own shift."""
    if not shifts.any():
        return frames
    return np.array([np.roll(x, shift, axis=-1) for x, shift in zip(frames, shifts, strict=True)])


def _best_inverse(channel: Channel, trial: Trial | None) -> "_FrameInverse":
    """The exact inverse, unless there is none or a regularised one makes fewer errors."""
    matrix, users = channel_matrix(channel), len(channel)
    exact = _FrameInverse(matrix, users)
    if trial is None:
        return exact if exact.usable else _FrameInverse(matrix, users, REGULARISATION)
    if exact.usable and exact.report.power_db < _WORTH_A_TRIAL_DB:
        return exact
    loaded = _FrameInverse(matrix, users, max(float(trial.noise.sum()), _LEAST_LOADING))
    if exact.usable and trial.log_error_rate(exact) <= trial.log_error_rate(loaded):
        return exact
    loaded.report = replace(loaded.report, costly=exact.report.costly or not exact.usable)
    return loaded


class _FrameInverse:
    """H⁻¹, or Hᴴ(HHᴴ + λI)⁻¹ for a `loading` λ. A random probe shows how well it does."""

    def __init__(self, matrix: scipy.sparse.csr_array, users: int, loading: float = 0) -> None:
        self.matrix = matrix
        self._adjoint: scipy.sparse.csr_array | None = None
        if loading:
            self._adjoint = matrix.conj().T.tocsr().astype(np.complex64)
            identity = scipy.sparse.eye_array(matrix.shape[0], format="csr")
            matrix = matrix @ self._adjoint + loading * identity
        self._solver = RingSolver(matrix, users)
        self.report = self._probe()

    @property
    def usable(self) -> bool:
        """Whether this is an exact answer."""
        exact = self.report.residual_db < _MAX_RESIDUAL_DB and self.report.power_db < MAX_POWER_DB
        return exact and not self._solver.singular

    def solve(self, targets: Complex) -> Complex:
        flat = targets.reshape(len(targets), targets.shape[1] * targets.shape[2])
        if self.report.power_db > _SINGLE_PRECISION_POWER_DB:
            flat = flat.astype(complex)
        return self._apply(flat).astype(targets.dtype, copy=False).reshape(targets.shape)

    def _apply(self, targets: Complex) -> Complex:
        answer = self._solver.solve(np.ascontiguousarray(targets))
        return answer if self._adjoint is None else (self._adjoint @ answer.T).T

    def _probe(self) -> SolveReport:
        target = turn(np.random.default_rng(0).random(self.matrix.shape[0]))
        with np.errstate(all="ignore"):
            answer = self._apply(target[None])[0]
            residual, power = mean_power(self.matrix @ answer - target), mean_power(answer)
        regularised, power_db = self._adjoint is not None, to_db(power)
        costly = regularised or not power_db < COSTLY_POWER_DB
        return SolveReport(to_db(max(residual, 1e-30)), power_db, regularised, costly)
