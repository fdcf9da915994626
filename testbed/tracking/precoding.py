"""`thp-mmse` and `rzf` for a channel that barely moves in a burst: a matrix for each frequency.

Users are served in an order. The first `linear` of them steer round one another. Each later one
steers round all before it, and the modulo removes what they do to it. With H the channel to the
users round which user k steers, itself included, and each row scaled to unit noise,

    w_k = Hᴴ(HHᴴ + K·I)⁻¹ e_k

for K users. All the inverses come from one Cholesky factor, and every user gets the same power.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.fft

from hil.jit import kernel
from hil.numeric import Complex, turn
from testbed.phy.grid import Grid
from testbed.phy.qam import Qam
from testbed.tracking.burst import TrackedFormat

_UNIT_POWER_WIDTH = math.sqrt(6)  # of a modulo whose output, spread evenly, has unit power


def precode(
    symbols: Complex,
    qams: Sequence[Qam],
    taps: Complex,
    linear: int,
    layout: TrackedFormat,
    number: int,
) -> Complex:
    """Symbols (users, frames, N, M) to a burst (antennas, length) whose frames have unit power.

    `taps` is (users, antennas, lags), over the amplitude of all that each user hears as noise.
    """
    users, cells, grid = len(symbols), layout.grid.cells, layout.grid
    channel = taps.astype(np.complex64).reshape(-1, taps.shape[2]) @ _to_bins(layout)
    channel = channel.reshape(users, layout.antennas, -1)
    beams, gains = np.empty_like(channel), np.empty((users, *channel[:, 0].shape), np.complex64)
    _steer(channel, linear, cells, beams, gains)
    own = gains[range(users), range(users), :cells].real.mean(axis=1)

    twiddles, dft = _to_spectrum(grid)
    spectra = np.empty_like(symbols, dtype=np.complex64)
    spectra[:linear] = (symbols[:linear] * twiddles) @ dft
    flat, pilots = spectra.reshape(users, layout.frames, cells), beams[:, :, cells:].copy()
    for user in range(linear, users):
        scale = _UNIT_POWER_WIDTH / qams[user].modulo_width
        tap = max(float(own[user]), 1e-12) * scale
        heard = np.zeros((1, layout.frames, cells), dtype=np.complex64)
        _combine(gains[user].reshape(users, 1, -1), flat[:user], heard)
        crosstalk = heard.reshape(symbols.shape[1:]) @ dft.conj() * (twiddles.conj() / tap)
        spectra[user] = (qams[user].fold(symbols[user] - crosstalk) * (twiddles * scale)) @ dft
        # Its node must scale the crosstalk rightly too, so the pilot goes as all that it hears.
        parts = gains[user, : user + 1, None, cells:]
        total = (parts.real**2 + parts.imag**2).sum(axis=0) + 1e-30
        pilots[user] = (beams[: user + 1, :, cells:] * parts.conj()).sum(axis=0) * (tap / total)

    sent = np.zeros((layout.antennas, layout.frames, cells), dtype=np.complex64)
    scale = math.sqrt(layout.cells / max(_combine(beams, flat, sent), 1e-30))
    in_order = sent.reshape(-1, *grid.shape).swapaxes(1, 2).reshape(sent.shape)
    frames = scipy.fft.ifft(in_order, norm="ortho", overwrite_x=True)
    frames *= np.float32(scale)
    pilot = (pilots * layout.user_spectra(users)[:, None]).sum(axis=0) * np.float32(scale)
    return layout.assemble(frames, scipy.fft.ifft(pilot, norm="ortho"), number)


@lru_cache(maxsize=8)
def _to_spectrum(grid: Grid) -> tuple[Complex, Complex]:
    """OTFS and then a frame's DFT are one twiddle and one short DFT: bin k + N·m is at [k, m]."""
    dopplers, delays = np.arange(grid.doppler_bins), np.arange(grid.delay_bins)
    dft = turn(-np.outer(delays, delays) / grid.delay_bins) / math.sqrt(grid.delay_bins)
    twiddles = turn(-np.outer(dopplers, delays) / grid.cells)
    return twiddles.astype(np.complex64), dft.astype(np.complex64)


@lru_cache(maxsize=8)
def _to_bins(layout: TrackedFormat) -> Complex:
    """From lags to the bins of a frame, as `_to_spectrum` lays them out, and of a user pilot."""
    grid = layout.grid
    frame = scipy.fft.fftfreq(grid.cells).reshape(grid.delay_bins, -1).T.ravel()
    bins = np.concatenate([frame, scipy.fft.fftfreq(layout.user_pilot)])
    return turn(-np.outer(layout.lags, bins)).astype(np.complex64)


@kernel
def _steer(channel: Complex, linear: int, cells: int, beams: Complex, gains: Complex) -> None:
    """`beams` (users, antennas, bins), and `gains` (to, from, bins) on and below the diagonal.

    Gram-Schmidt on the rows of [H, √K·I] gives L⁻¹H and L⁻¹ at once, where LLᴴ = HHᴴ + K·I.
    Bins are the inner loop throughout, and I and Q lie apart, so that all of it vectorises.
    """
    users, antennas, bins = channel.shape
    rows = np.zeros((users, antennas + users, 2, bins), dtype=np.float32)
    re, im = np.empty(bins, dtype=np.float32), np.empty(bins, dtype=np.float32)
    root = np.float32(math.sqrt(users))
    for user in range(users):
        row = rows[user]
        for antenna in range(antennas):
            for n in range(bins):
                value = channel[user, antenna, n]
                row[antenna, 0, n], row[antenna, 1, n] = value.real, value.imag
        row[antennas + user, 0] = root
        for earlier in range(user + 1):
            other = rows[earlier]
            re[:], im[:] = 0, 0
            for column in range(antennas + earlier + 1):
                a, b, c, d = row[column, 0], row[column, 1], other[column, 0], other[column, 1]
                for n in range(bins):
                    re[n] += a[n] * c[n] + b[n] * d[n]
                    im[n] += b[n] * c[n] - a[n] * d[n]
            if earlier == user:
                break
            for column in range(antennas + earlier + 1):
                a, b, c, d = row[column, 0], row[column, 1], other[column, 0], other[column, 1]
                for n in range(bins):
                    x, y = c[n], d[n]
                    a[n] -= re[n] * x - im[n] * y
                    b[n] -= re[n] * y + im[n] * x
        for n in range(bins):
            re[n] = 1 / np.sqrt(re[n])
        for column in range(antennas + user + 1):
            a, b = row[column, 0], row[column, 1]
            for n in range(bins):
                a[n] *= re[n]
                b[n] *= re[n]

    for user in range(users):
        power = np.float32(1e-30)
        for antenna in range(antennas):
            re[:], im[:] = 0, 0
            for later in range(user, max(linear, user + 1)):
                a, b = rows[later, antennas + user, 0], rows[later, antennas + user, 1]
                c, d = rows[later, antenna, 0], rows[later, antenna, 1]
                for n in range(bins):
                    re[n] += a[n] * c[n] + b[n] * d[n]
                    im[n] += b[n] * c[n] - a[n] * d[n]
            for n in range(cells):
                power += re[n] * re[n] + im[n] * im[n]
            for n in range(bins):
                beams[user, antenna, n] = complex(re[n], im[n])
        parts = beams[user].reshape(-1).view(np.float32)
        parts *= np.float32(math.sqrt(cells / users / power))
        for to in range(user, users):
            gain = gains[to, user]
            gain[:] = 0
            for antenna in range(antennas if to >= linear else 0):
                path, beam = channel[to, antenna], beams[user, antenna]
                for n in range(bins):
                    gain[n] += path[n] * beam[n]


@kernel
def _combine(beams: Complex, spectra: Complex, sent: Complex) -> float:
    """Adds each user's spectra, on its beam, to `sent`. Returns the energy of the sum."""
    energy = 0.0
    for antenna in range(len(sent)):
        for frame in range(sent.shape[1]):
            total = sent[antenna, frame]
            for user in range(len(spectra)):
                beam, own = beams[user, antenna], spectra[user, frame]
                for n in range(len(total)):
                    total[n] += beam[n] * own[n]
            for n in range(len(total)):
                energy += total[n].real ** 2 + total[n].imag ** 2
    return energy
