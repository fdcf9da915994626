"""Precoding a burst's preamble and pilots, where no beam would deliver them as the data arrives."""

import numpy as np
from scipy import ndimage

from hil.numeric import Complex, Flags
from testbed.phy.channel import Channel, Multipath
from testbed.phy.tapped_line import TappedLine
from testbed.precoding.cholesky import RingCholesky

_MARGIN = 8  # chips to either side of a user's known chips that may be spent on equalising them


def precode_known(channel: Channel, known: Complex, start: int, free: Flags, snr: float) -> Complex:
    """(users, length) to (inputs, length), such that each user hears its own row with unit gain.

    Users take turns, so each has the array to itself, and only its own echoes and fading are
    undone. The burst begins at chip `start`, and nothing is sent outside the `free` chips.
    """
    sent = np.zeros((channel[0].gains.shape[1], known.shape[1]), dtype=known.dtype)
    busy = known != 0
    for paths, row, own in zip(channel, known, busy, strict=True):
        others = _widened(busy.any(axis=0) & ~own, _MARGIN // 2)
        allowed = own | (_widened(own, _MARGIN) & free & ~others)
        if allowed.any():
            _add_equalised(sent, paths, row, allowed, start, 1 / snr)
    return sent


def _add_equalised(
    sent: Complex, paths: Multipath, row: Complex, allowed: Flags, start: int, loading: float
) -> None:
    """Hᴴ(HHᴴ + λI)⁻¹ · row, on a ring made of the stretches that the `allowed` chips can reach."""
    reached = _widened(allowed, int(np.abs(paths.lags).max()))
    chips = np.flatnonzero(reached)
    lags, gains = paths.tap_gains(start + chips)
    gains *= np.array([np.roll(allowed[chips], lag) for lag in lags])[:, None]
    line, wanted = TappedLine.of([(lags, gains)]), row[chips].astype(complex)
    dual = RingCholesky(line.gram(), line.centres, loading).solve(wanted[None, None])
    # Regularising shrinks what arrives, and more so in a fade: make each stretch up again.
    stretch = ndimage.label(reached)[0][chips] - 1
    heard = wanted - loading * dual[0, 0]
    arrived = np.bincount(stretch, (wanted.conj() * heard).real)
    shortfall = np.bincount(stretch, np.abs(wanted) ** 2) / np.maximum(arrived, 1e-30)
    sent[:, chips] += line.adjoint()(dual)[0] * shortfall[stretch]


def _widened(chips: Flags, margin: int) -> Flags:
    return np.asarray(ndimage.maximum_filter1d(chips, 2 * margin + 1, mode="constant"))
