"""The sum rate of dirty-paper coding, which the precoders are measured against."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from hil.numeric import Complex
from testbed.phy.channel import Channel
from testbed.phy.gram import Gram
from testbed.precoding.cholesky import RingCholesky

_RUN_IN = 10  # widths of the band
_SETTLED = 5e-5  # nats a cell, between the run-in's last pivots and the same ones a lap later
_LEAST_LOADING = 1e-13  # against the strongest user: beyond 130 dB, rounding is all there is


def dpc_rate(channel: Channel, snr: float) -> float:
    """`DpcBound(channel).rate(snr)`, with no work done twice while the channel stays the same."""
    content = tuple(
        (
            own.cells,
            own.first_chip,
            own.gains.tobytes(),
            own.delays.tobytes(),
            own.dopplers.tobytes(),
        )
        for own in channel
    )
    return _bound(_Keyed(content, channel)).rate(snr)


@dataclass(frozen=True)
class _Keyed:
    content: Hashable
    channel: Channel = field(compare=False)


@lru_cache(maxsize=1)
def _bound(keyed: _Keyed) -> "DpcBound":
    return DpcBound(keyed.channel)


class DpcBound:
    """log2 det(I + SNR/K · HHᴴ) / MN in bit/cell, for the channel H from the antennas to K users.

    HHᴴ is banded round a ring, and is made once for all SNRs. Cutting the ring open makes its
    Cholesky factors five times cheaper. Their pivots soon forget the cut, so a short run-in is
    put before it and left out of the sum. Where they have not forgotten, the ring is solved whole.
    The error is at most about 0.001 bit/cell.

    >>> from testbed.phy.channel import ChannelPath, Multipath
    >>> round(DpcBound([Multipath.of([ChannelPath()], 3, 512, 0.5)]).rate(snr=5), 6)
    4.0
    """

    def __init__(self, channel: Channel) -> None:
        self._gram = Gram.of(channel)
        self._users, self._cells = len(channel), self._gram.line.length
        self._reach = self._gram.reach
        self._run_in = min(_RUN_IN * self._reach, self._cells)
        self._band = self._open_band()
        self._rates: dict[float, float] = {}

    def _open_band(self) -> Complex:
        """The lower band as LAPACK stores it, transposed: (chips · users, diagonals)."""
        gram, users, lags = self._gram.line, self._users, self._gram.lags
        to, source = gram.routes[:, 0], gram.routes[:, 1]
        diagonals = lags * users + to - source
        chips = np.arange(-self._run_in, gram.length)
        band = np.zeros((len(chips), users, diagonals.max(initial=0) + 1), dtype=complex)
        for tap in np.flatnonzero(diagonals >= 0):
            heard_at = chips + (lags[tap] + self._gram.centres[to[tap]])
            band[:, source[tap], diagonals[tap]] = gram.gains[tap].take(heard_at, mode="wrap")
        return band.reshape(-1, band.shape[2])

    def rate(self, snr: float) -> float:
        """`snr` is a power ratio: the total transmit power over each user's noise."""
        if snr not in self._rates:
            self._rates[snr] = self._rate(snr)
        return self._rates[snr]

    def _rate(self, snr: float) -> float:
        users, cells = self._users, self._cells
        loading = max(users / snr, _LEAST_LOADING * float(self._band[:, 0].real.max()))
        log_det = self._open_log_det(loading)
        if log_det is None:
            log_det = RingCholesky(self._gram, loading).log_det
        return max(log_det / cells - users * math.log(loading), 0) / math.log(2)

    def _open_log_det(self, loading: float) -> float | None:
        """None if the cut still shows."""
        users, band = self._users, self._band.copy()
        if self._cells < 2 * _RUN_IN * self._reach:
            return None
        band[:, 0] += loading
        factors, failed = lapack.zpbtrf(band.T, lower=True, overwrite_ab=True)
        if failed:
            return None
        pivots = 2 * np.log(factors[0].real).reshape(-1, users).sum(axis=1)
        first, lap = pivots[: self._run_in][::-1], pivots[::-1]
        drift = np.abs(first[: self._reach] - lap[: self._reach]).sum()
        return float(pivots[self._run_in :].sum()) if drift <= _SETTLED * self._cells else None
