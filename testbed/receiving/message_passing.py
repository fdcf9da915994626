"""`mp`: message passing on the delay-Doppler grid."""

from typing import ClassVar

import numpy as np
import scipy.fft

from hil.numeric import Complex, Integers, Real, turn
from testbed.phy.waveform import demodulate
from testbed.receiving.base import Detection, Detector, Observation
from testbed.receiving.posterior import confidence, posterior
from testbed.receiving.waveforms import Otfs

_IGNORED = 0.05  # of the noise: the weakest paths, up to this power in all, count as more of it
_LEAST_NOISE = 1e-5  # against the channel's power, for single precision
_SURE = 0.99


class MessagePassing(Detector):
    """Each received cell takes all but one of its symbols as Gaussian interference.

    After Raviteja, Phan, Hong and Viterbo, "Interference Cancellation and Iterative Detection for
    Orthogonal Time Frequency Space Modulation", with their rule for stopping. The cost grows with
    the number of delay-Doppler bins that the channel fills, so fractional shifts make it slow.
    """

    waveforms = (Otfs,)
    iterations: ClassVar[int] = 200
    damping: ClassVar[float] = 0.6  # the share of each new message

    def detect(self, seen: Observation) -> Detection:
        found = [self._frame(seen, frame) for frame in range(len(seen.chips))]
        symbols, variances = (np.stack(part) for part in zip(*found, strict=True))
        shape = len(found), *seen.framing.grid.shape
        data = np.s_[..., : seen.framing.columns]
        return Detection(symbols.reshape(shape)[data], variances.reshape(shape)[data])

    def _frame(self, seen: Observation, frame: int) -> Detection:
        """Messages are (paths, symbols). Only their first two moments matter, so those are kept."""
        heard = demodulate(seen.chips[frame], seen.framing.grid).ravel()
        gains, cells, noise = _graph(seen, frame)
        edges = np.argsort(cells, axis=1) + cells.shape[1] * np.arange(len(cells))[:, None]
        powers, data = np.abs(gains) ** 2, seen.framing.data_cells.ravel()
        means, energies = np.zeros_like(gains), np.ones_like(powers)
        best, best_share = Detection(means[0], energies[0]), -1.0
        for _ in range(self.iterations):
            expected, doubts = gains * means, powers * np.maximum(energies - np.abs(means) ** 2, 0)
            unexplained = (heard - expected.take(edges).sum(axis=0)).take(cells) + expected
            trust = 1 / (np.maximum(doubts.take(edges).sum(axis=0).take(cells) - doubts, 0) + noise)
            pulls, precisions = gains.conj() * unexplained * trust, powers * trust
            pull, precision = pulls.sum(axis=0), precisions.sum(axis=0)
            found = _gaussian(pull, precision)
            share = float((confidence(found, seen.qam)[data] > _SURE).mean())
            if share > best_share or best_share == 0:
                best, best_share = found, share
            if share == 1 or (best_share > 0.95 and share < best_share - 0.2):
                break
            mean, doubt = posterior(_gaussian(pull - pulls, precision - precisions), seen.qam)
            means += self.damping * (mean - means)
            energies += self.damping * (doubt + np.abs(mean) ** 2 - energies)
        return best


def _gaussian(pull: Complex, precision: Real) -> Detection:
    variances = 1 / np.maximum(precision, 1e-9)
    return Detection(pull * variances, variances)


def _graph(seen: Observation, frame: int) -> tuple[Complex, Integers, float]:
    """Each symbol's gain over each path, and the cell that it reaches: (paths, MN). And the noise.

    A path is a lag l and a whole Doppler κ, and takes cell (k, m) to (k + κ, m + l). Where that
    passes the end of a block it is a block late, which turns it by k/N of a cycle.
    """
    (rows, columns), taps = seen.framing.grid.shape, seen.taps
    lines = scipy.fft.fft(taps.gains[frame].reshape(-1, rows, columns), axis=1, norm="forward")
    powers = (np.abs(lines) ** 2).mean(axis=2).ravel()
    noise = max(seen.noise_power, _LEAST_NOISE * float(powers.sum()))
    rising = np.argsort(powers)
    ignored = int((np.cumsum(powers[rising[:-1]]) < _IGNORED * noise).sum())
    tap, doppler = np.divmod(rising[ignored:, None, None], rows)
    row, column = np.indices((rows, columns))
    late, arrival = np.divmod(column + taps.lags[tap], columns)
    gains = lines[tap, doppler, arrival] * turn(-late * row / rows) * seen.framing.data_cells
    cells = (row + doppler) % rows * columns + arrival
    noise += float(powers[rising[:ignored]].sum())
    return gains.reshape(len(tap), -1).astype(np.complex64), cells.reshape(len(tap), -1), noise
