"""The linear OTFS precoders: `zf` and `mrt`."""

from functools import cached_property

import numpy as np

from hil.numeric import Complex, Integers, turn
from testbed.phy.channel import tapped_line
from testbed.phy.tapped_line import TappedLine
from testbed.precoding.base import Precoder, Problem, SolveReport
from testbed.precoding.beams import Beams
from testbed.precoding.inverse import ChannelInverse, with_unit_taps

_MOST_BEAMS = 64  # for one user


class ZeroForcing(Precoder):
    """The solve of `thp-full` with the symbols themselves as the target, and no modulo."""

    min_batch = 64
    cancels_echoes = True
    uses_snr = False
    on_chips = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._inverse = ChannelInverse(with_unit_taps(self.coupling, self.taps))

    @property
    def solve_report(self) -> SolveReport:
        return self._inverse.report

    def precode(self, symbols: Complex, starts: Integers) -> Complex:
        return self._inverse.solve(self.modulate(symbols), starts)


class MaximumRatio(Precoder):
    """The conjugate transpose of the channel from the antennas, with equal power for each user.

    It is not held to one beam a user: it sends along every path, early and counter-rotated,
    so that all of them add up at the receiver. With too many paths for a beam each, it applies
    the same matrix as a tapped line.
    """

    uses_snr = False
    on_chips = True

    @cached_property
    def beams(self) -> Beams:
        channel = self.problem.channel
        if not self.problem.favorable and max(len(paths.gains) for paths in channel) > _MOST_BEAMS:
            return Beams.antennas(channel[0].gains.shape[1])
        targets = [
            (user, path)
            for user, paths in enumerate(channel)
            for path in np.flatnonzero(paths.gains.any(axis=1)).tolist()
        ]
        return Beams.along(channel, targets)

    @cached_property
    def _scales(self) -> Complex:
        """Each beam's amplitude: conjugate to its path, for unit power a user."""
        channel, beams = self.problem.channel, self.beams
        gains = np.array([
            channel[user].gains[path] @ weights
            for user, path, weights in zip(beams.users, beams.paths, beams.weights, strict=True)
        ])  # fmt: skip
        power = [
            self._self_gain(user, gains.conj(), favorable=False) for user in range(len(channel))
        ]
        return np.asarray(gains.conj() / np.sqrt(np.abs(power))[beams.users])

    @cached_property
    def taps(self) -> Complex:
        if not self.beams.steered:
            return np.sqrt(self._first.powers).astype(complex)
        users, favorable = range(self.problem.users), self.problem.favorable
        return np.array([self._self_gain(user, self._scales, favorable) for user in users])

    def _self_gain(self, user: int, scales: Complex, favorable: bool) -> complex:
        """The mean diagonal of channel × precoder, for one user's own symbols."""
        paths = self.beams.coupling(self.problem.channel, favorable)[user]
        own = np.flatnonzero(self.beams.users == user)
        rotations = paths.rotations(paths.cells)
        overlap = rotations @ rotations.conj().T / paths.cells
        pulses = np.zeros((len(overlap), paths.cells))
        for path, lag, weight in paths.taps:
            pulses[path, lag % paths.cells] += weight
        overlap = (overlap * (pulses @ pulses.T))[:, self.beams.paths[own]]
        return complex((paths.gains[:, own] * scales[own] * overlap).sum())

    def precode(self, symbols: Complex, starts: Integers) -> Complex:
        chips = self.modulate(symbols)
        if not self.beams.steered:
            return self._match_taps(chips, starts)
        output = np.zeros((len(chips), len(self._scales), chips.shape[-1]), dtype=chips.dtype)
        for beam, (user, path) in enumerate(zip(self.beams.users, self.beams.paths, strict=True)):
            paths = self.problem.channel[user]
            later = turn(paths.dopplers[path] * starts / paths.cells)
            undo = np.outer(later, paths.rotations(paths.cells)[path]).conj() * self._scales[beam]
            matched = chips[:, user] * undo.astype(chips.dtype)
            for tap_path, lag, weight in paths.taps:
                if tap_path == path:
                    output[:, beam] += weight * np.roll(matched, -lag, axis=-1)
        return output

    @cached_property
    def _first(self) -> TappedLine:
        return tapped_line(self.problem.channel)

    @cached_property
    def _first_adjoint(self) -> TappedLine:
        return self._first.adjoint()

    def _match_taps(self, chips: Complex, starts: Integers) -> Complex:
        """A later frame's power makes up for its fading, since a receiver has only one tap."""
        if not starts.any():
            return self._first_adjoint(chips / self.taps.astype(chips.dtype)[:, None])
        lines = (tapped_line(self.problem.channel, start) for start in starts)
        return np.concatenate([
            line.adjoint()((frame * (self.taps / line.powers)[:, None])[None])
            for line, frame in zip(lines, chips, strict=True)
        ])  # fmt: skip
