"""Inverting a channel in the time domain, where it is banded."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from scipy.special import log_ndtr

from hil.numeric import Complex, Integers, Real, mean_power, to_db, turn
from testbed.phy.channel import Channel, tapped_line
from testbed.phy.gram import Gram
from testbed.phy.tapped_line import TappedLine
from testbed.precoding.banded import RingSolver
from testbed.precoding.base import COSTLY_POWER_DB, SolveReport
from testbed.precoding.beams import Beams
from testbed.precoding.cholesky import RingCholesky

MAX_POWER_DB = 60.0  # an exact answer that needs more power than this is no answer
REGULARISATION = 1e-3  # λ, against unit taps, where the SNR is not known

_LEAST_LOADING = 1e-8
_WORTH_A_TRIAL_DB = 6.0  # regularising a cheaper inverse than this saves too little to matter
_MAX_RESIDUAL_DB = -70.0
_SINGLE_PRECISION_POWER_DB = 20.0  # beyond this, rounding to 24 bits starts to show


def channel_matrix(channel: Channel) -> scipy.sparse.csr_array:
    """The sparse map from chips (input, chip) to chips (user, chip)."""
    return tapped_line(channel).matrix()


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


def roll_frames(frames: Complex, shifts: Integers) -> Complex:
    """Each frame's chips moved round the ring by its own shift."""
    if not shifts.any():
        return frames
    return np.array([np.roll(x, shift, axis=-1) for x, shift in zip(frames, shifts, strict=True)])


@dataclass(frozen=True, eq=False)
class Trial:
    """A few frames on which to compare solves, and the noise that they will meet."""

    targets: Complex  # (frames, users, MN)
    beams: Beams
    noise: Real  # at each user's tap, for unit transmit power
    spacing: float  # of the constellation

    def log_error_rate(self, line: TappedLine, chips: Complex) -> float:
        """If `chips` are sent for the targets. What is left of the interference counts as noise."""
        residual = np.mean(np.abs(line(chips) - self.targets) ** 2, axis=(0, 2))
        sent = self.beams.form(chips)
        variance = residual + self.noise * mean_power(sent) * sent.shape[1]
        return float(np.logaddexp.reduce(log_ndtr(-self.spacing / np.sqrt(2 * variance))))


class ChannelInverse:
    """Finds the chips x that arrive as v: Hx = v, for a square channel with unit taps."""

    def __init__(self, channel: Channel, trial: Trial | None = None) -> None:
        """With a `trial`, it gives up exactness where that costs more in noise than it saves."""
        self._channel, self._trial = channel, trial
        self._first = _best_inverse(tapped_line(channel), trial)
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
            inverse = _best_inverse(tapped_line(self._channel, start), self._trial)
            self.report = worst(self.report, inverse.report)
            frames.append(inverse.solve(target[None])[0])
        return np.array(frames)


@dataclass(frozen=True, eq=False)
class _FrameInverse:
    apply: Callable[[Complex], Complex]
    report: SolveReport
    delicate: bool  # it needs double precision

    def solve(self, targets: Complex) -> Complex:
        answer = self.apply(targets.astype(complex) if self.delicate else targets)
        return answer.astype(targets.dtype, copy=False)


def _best_inverse(line: TappedLine, trial: Trial | None) -> _FrameInverse:
    """The exact inverse, unless there is none or a regularised one makes fewer errors."""
    exact = _exact(line)
    if trial is None:
        return exact or _regularised(line, REGULARISATION)
    if exact and exact.report.power_db < _WORTH_A_TRIAL_DB:
        return exact
    loaded = _regularised(line, max(float(trial.noise.sum()), _LEAST_LOADING))
    if exact is None:
        return loaded
    loaded = replace(loaded, report=replace(loaded.report, costly=exact.report.costly))
    return min(
        exact, loaded, key=lambda each: trial.log_error_rate(line, each.solve(trial.targets))
    )


def _exact(line: TappedLine) -> _FrameInverse | None:
    """H⁻¹, or None where H is all but singular."""
    solver = RingSolver(line.matrix(), line.outputs)

    def apply(targets: Complex) -> Complex:
        flat = np.ascontiguousarray(targets).reshape(len(targets), line.outputs * line.length)
        return solver.solve(flat).reshape(targets.shape)

    residual_db, power_db = _probe(line, apply)
    if solver.singular or not (residual_db < _MAX_RESIDUAL_DB and power_db < MAX_POWER_DB):
        return None
    report = SolveReport(residual_db, power_db, False, power_db > COSTLY_POWER_DB)
    return _FrameInverse(apply, report, power_db > _SINGLE_PRECISION_POWER_DB)


def _regularised(line: TappedLine, loading: float) -> _FrameInverse:
    """Hᴴ(HHᴴ + λI)⁻¹."""
    solver, adjoint = RingCholesky(Gram.of_line(line), loading), line.adjoint()

    def apply(targets: Complex) -> Complex:
        return adjoint(solver.solve(targets))

    report = SolveReport(*_probe(line, apply), regularised=True, costly=True)
    return _FrameInverse(apply, report, not solver.well_conditioned)


def _probe(line: TappedLine, apply: Callable[[Complex], Complex]) -> tuple[float, float]:
    """The residual and the power, in dB, for a random target."""
    target = turn(np.random.default_rng(0).random((1, line.outputs, line.length)))
    with np.errstate(all="ignore"):
        answer = apply(target)
        residual, power = mean_power(line(answer) - target), mean_power(answer)
    return to_db(max(residual, 1e-30)), to_db(power)
