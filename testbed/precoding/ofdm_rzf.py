"""OFDM as it is deployed: `ofdm-rzf`."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hil.numeric import Complex, Integers, Real, turn
from testbed.phy.channel import Multipath, is_still
from testbed.phy.waveform import PrefixedOfdm, Waveform, modulate
from testbed.precoding.array import ArrayPrecoder, Response, require_reachable
from testbed.precoding.base import Problem

_IGNORED_ECHOES = 1e-3  # of a user's power, early and late: the prefix need not cover them
_NULL = 1e-6  # of a user's mean power on a subcarrier


@dataclass(frozen=True, eq=False)
class _Design:
    """The weights for one frame, and the channel that they meet."""

    weights: Complex  # (symbols, subcarriers, antennas, users), for a unit gain on each subcarrier
    channel: Complex  # (symbols, subcarriers, users, antennas)
    leaks: Complex  # each user's R: (users, symbols, antennas, antennas)

    @property
    def costs(self) -> Real:
        """(users, subcarriers): the power that a unit gain takes, which in a null is vast."""
        strength = (np.abs(self.channel) ** 2).sum(axis=3).mean(axis=0)
        least = 1 / np.maximum(strength, _NULL * strength.mean(axis=0))
        return np.asarray(np.maximum((np.abs(self.weights) ** 2).sum(axis=2).mean(axis=0), least).T)

    def response(self, gains: Real) -> Response:
        """With these `subcarrier_gains`."""
        symbols, subcarriers, _, users = self.weights.shape
        weights, wanted = self.weights * gains.T[:, None], np.eye(users) * gains.T[:, None]
        power = (np.abs(weights) ** 2).sum(axis=2).mean(axis=(0, 1))
        errors = (np.abs(self.channel @ weights - wanted) ** 2).mean(axis=(0, 1))
        by_user = weights.transpose(3, 0, 2, 1)
        leaked = np.einsum("isab,jsba->ij", self.leaks, by_user @ by_user.conj().mT).real
        return Response(power, errors + leaked / (symbols * subcarriers))


class OfdmRzf(ArrayPrecoder):
    """A prefix on each symbol, and (HᴴH + R + λI)⁻¹Hᴴ from all the antennas on each subcarrier.

    R counts as noise what Doppler leaks between subcarriers and what outlasts the prefix, by the
    direction in which it is sent. A frame keeps its MN chips, so the prefixes take the place of
    symbols, whose cells carry no data.

    Every subcarrier is sent with the same power, and the receiver has a tap for each.
    """

    waveform = "ofdm"

    def __init__(self, problem: Problem, starts: tuple[int, ...] = (0,)) -> None:
        super().__init__(problem, starts)
        grid, extents = problem.grid, [_extent(paths) for paths in problem.channel]
        needed = max(1, *(math.ceil(last - first - 1e-6) for first, last in extents))
        prefix, longest = problem.options.get("prefix", needed), grid.cells - grid.delay_bins
        if "prefix" in problem.options and (type(prefix) is not int or prefix < 0):
            raise ValueError(f"precoder_options.prefix is a whole number of chips, not {prefix!r}")
        if prefix > longest:
            raise ValueError(
                f"a frame of {grid.cells} chips has no room for an OFDM symbol with a prefix of "
                f"{prefix}; raise frame.doppler_bins"
            )
        symbols = grid.cells // (grid.delay_bins + prefix)
        prefix = grid.cells // symbols - grid.delay_bins  # chips left over lengthen it
        # Each receiver puts its window where its own paths lie in the middle of the prefix.
        earliness = (math.floor((prefix - first - last) / 2 + 0.5) for first, last in extents)
        self._layouts = [
            PrefixedOfdm(symbols, min(max(early, 0), prefix), subcarrier_taps=True)
            for early in earliness
        ]
        self.data_cells[:, symbols:] = False

    @property
    def waveforms(self) -> list[Waveform]:
        return list(self._layouts)

    @cached_property
    def subcarrier_gains(self) -> Real:
        powers = 1 / np.mean([design.costs for design in self._designs.values()], axis=0)
        return np.asarray(np.sqrt(powers / powers.mean(axis=1, keepdims=True)))

    @cached_property
    def taps(self) -> Complex:
        gains = self.subcarrier_gains
        response = Response.mean([design.response(gains) for design in self._designs.values()])
        return np.sqrt(response.tap_powers(self.power_rule, self.snr)).astype(complex)

    def precode(self, symbols: Complex, starts: Integers) -> Complex:
        layout, antennas = self._layouts[0], len(self.beams.weights)
        cells = np.zeros((len(symbols), antennas, *symbols.shape[2:]), dtype=symbols.dtype)
        if is_still(self.problem.channel):
            starts = np.full_like(starts, self.starts[0])
        gains = self.subcarrier_gains.T[:, None] * self.taps
        for start in np.unique(starts):
            weights = (self._designs.get(start) or self._design(start)).weights * gains
            values = symbols[starts == start, :, : layout.symbols].transpose(2, 3, 1, 0)
            sent = weights.astype(symbols.dtype) @ values
            cells[starts == start, :, : layout.symbols] = sent.transpose(3, 2, 0, 1)
        return modulate(cells, layout)

    @cached_property
    def _designs(self) -> dict[int, _Design]:
        return {start: self._design(start) for start in self.starts}

    def _design(self, start: int) -> _Design:
        users = self.problem.users
        each = [self._subcarriers(user, start) for user in range(users)]
        channel = np.stack([gains for gains, _ in each], axis=2)
        leaks = np.stack([covariance for _, covariance in each])
        noise = leaks.sum(axis=0) + users / self.snr * np.eye(channel.shape[3])
        # The inversion lemma leaves one system of K unknowns on each subcarrier.
        whitened = channel.reshape(len(channel), -1, channel.shape[3]) @ np.linalg.inv(noise)
        whitened = whitened.reshape(channel.shape)
        inverse = np.linalg.inv(channel @ whitened.conj().mT + np.eye(users))
        gains = 1 - np.einsum("smkk->mk", inverse).real / len(inverse)
        require_reachable(np.arange(users), gains.mean(axis=0))
        unbiased = whitened.conj().mT @ inverse / np.maximum(gains, 1e-14)[:, None]
        return _Design(unbiased, channel, leaks)

    def _subcarriers(self, user: int, start: int) -> tuple[Complex, Complex]:
        """The user's channel (symbols, subcarriers, antennas), and its R for each symbol."""
        paths, layout, grid = self.problem.channel[user], self._layouts[user], self.problem.grid
        windows, edges = layout.windows(grid), layout.edges(grid)[:, None]
        lags, gains = paths.tap_gains(start + paths.chip_times(grid.cells)[windows.ravel()])
        gains = gains.reshape(len(lags), -1, *windows.shape)
        origins = windows - lags[:, None, None]
        within = (edges[:-1] <= origins) & (origins < edges[1:])
        steady = (gains * within[:, None]).mean(axis=3).transpose(2, 0, 1)
        whole = gains.transpose(2, 0, 3, 1).reshape(layout.symbols, -1, gains.shape[1])
        leaks = whole.conj().mT @ whole / grid.delay_bins - steady.conj().mT @ steady
        phases = turn(-np.outer(np.arange(grid.delay_bins), lags) / grid.delay_bins)
        return phases @ steady, leaks


def _extent(paths: Multipath) -> tuple[float, float]:
    """The earliest and the latest delay that matter."""
    shares, power = [_IGNORED_ECHOES, 1 - _IGNORED_ECHOES], (np.abs(paths.gains) ** 2).sum(axis=1)
    first, last = np.quantile(paths.delays, shares, weights=power, method="inverted_cdf")
    return float(first), float(last)
