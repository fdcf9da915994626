"""Precoding a burst's preamble and pilots, where a beam would not deliver them as it does data."""

import numpy as np
from scipy import ndimage

from hil.numeric import Complex, Flags
from testbed.phy.channel import Channel, Multipath, is_still
from testbed.phy.gram import Gram
from testbed.phy.tapped_line import TappedLine
from testbed.precoding.cholesky import RingCholesky

_MARGIN = 8  # chips to either side of a user's known chips that may be spent on equalising them
_ASSUMED_SNR, _HIGHEST_SNR = 1e3, 1e6  # where none is given; and beyond any radio
_HARMLESS_ECHOES = 1e-3


class KnownEqualiser:
    """Makes each user hear its own known chips with unit gain.

    Users take turns, so each has the inputs to itself, and only its own echoes and fading are
    undone. Nothing is sent outside the chips that the frames leave free.
    """

    def __init__(self, channel: Channel, snr: float | None) -> None:
        self._channel, self._loading = channel, 1 / min(snr or _ASSUMED_SNR, _HIGHEST_SNR)
        self._burst: tuple[int, bytes, bytes] | None = None
        self._turns: list[_Turn] = []

    def __call__(self, known: Complex, start: int, free: Flags) -> Complex:
        """(users, length) to (inputs, length), for a burst that begins at chip `start`."""
        busy, start = known != 0, 0 if is_still(self._channel) else start
        if (burst := (start, busy.tobytes(), free.tobytes())) != self._burst:
            self._burst, self._turns = burst, []
            for user in np.flatnonzero(busy.any(axis=1)).tolist():
                others = _widened(busy.any(axis=0) & ~busy[user], _MARGIN // 2)
                allowed = busy[user] | (_widened(busy[user], _MARGIN) & free & ~others)
                self._turns.append(_Turn(self._channel[user], allowed, start, self._loading))
        sent = np.zeros((self._channel[0].gains.shape[1], known.shape[1]), dtype=known.dtype)
        for own, row in zip(self._turns, known[busy.any(axis=1)], strict=True):
            sent[:, own.chips] += own.equalise(row[own.chips].astype(complex))
        return sent


def own_beam_equaliser(coupling: Channel, snr: float | None) -> KnownEqualiser | None:
    """For a precoder with a beam for each user, which cancels that beam's echoes from the data.

    None where every user's echoes are too weak to disturb plain pilots.
    """
    alone = [
        paths.with_gains(paths.gains * (np.arange(len(coupling)) == user))
        for user, paths in enumerate(coupling)
    ]
    if max(map(_echo_share, alone)) < _HARMLESS_ECHOES:
        return None
    return KnownEqualiser(alone, snr)


def _echo_share(paths: Multipath) -> float:
    """Of what arrives apart from the strongest path, against what arrives with it."""
    apart = (paths.delays != paths.delays[0]) | (paths.dopplers != paths.dopplers[0])
    together = float(np.linalg.norm(paths.gains[~apart].sum(axis=0)))
    return float((np.linalg.norm(paths.gains[apart]) / max(together, 1e-15)) ** 2)


class _Turn:
    """Hᴴ(HHᴴ + λI)⁻¹ for one user, on a ring made of the stretches that `allowed` chips reach."""

    def __init__(self, paths: Multipath, allowed: Flags, start: int, loading: float) -> None:
        reached = _widened(allowed, int(np.abs(paths.lags).max()))
        self.chips = np.flatnonzero(reached)
        lags, gains = paths.tap_gains(start + self.chips)
        gains *= np.array([np.roll(allowed[self.chips], lag) for lag in lags])[:, None]
        line = TappedLine.of([(lags, gains)])
        self._solver, self._loading = RingCholesky(Gram.of_line(line), loading), loading
        self._adjoint, self._stretch = line.adjoint(), ndimage.label(reached)[0][self.chips] - 1

    def equalise(self, wanted: Complex) -> Complex:
        dual = self._solver.solve(wanted[None, None])
        # Regularising shrinks what arrives, and more so in a fade: make each stretch up again.
        heard = wanted - self._loading * dual[0, 0]
        arrived = np.bincount(self._stretch, (wanted.conj() * heard).real)
        shortfall = np.bincount(self._stretch, np.abs(wanted) ** 2) / np.maximum(arrived, 1e-30)
        return np.asarray(self._adjoint(dual)[0] * shortfall[self._stretch])


def _widened(chips: Flags, margin: int) -> Flags:
    return np.asarray(ndimage.maximum_filter1d(chips, 2 * margin + 1, mode="constant"))
