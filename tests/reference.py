"""The paper's equations written out directly, sharing no code with the package."""

import numpy as np
from scipy.linalg import dft
from scipy.special import erfc

from testbed import ChannelPath

DEMO_PATHS = [
    [ChannelPath(1, 0, 1, 30), ChannelPath(10 ** (-2 / 20) * 1j, 2, -3, -30)],
    [ChannelPath(1, 1, -2, -30), ChannelPath(10 ** (-2 / 20), 4, 5, 30)],
]


def otfs_matrix(m, n):
    """F_Nᴴ ⊗ I_M."""
    return np.kron(dft(n, scale="sqrtn").conj().T, np.eye(m))


def path_matrix(path, size):
    """h Π^l Δ^k."""
    shift = np.linalg.matrix_power(np.roll(np.eye(size), 1, axis=0), int(path.delay))
    return path.gain * shift @ np.diag(np.exp(2j * np.pi * path.doppler * np.arange(size) / size))


def array_response(angle_deg, antennas):
    return np.exp(1j * np.pi * np.arange(antennas) * np.sin(np.radians(angle_deg)))


def raised_cosine(t):
    return np.sinc(t) * np.cos(np.pi * t / 4) / (1 - (t / 2) ** 2) if abs(t) < 8 else 0


def over_the_air(paths, z, start=0):
    """Frames (frames, antennas, MN) with a real prefix, through a channel that does not wrap."""
    size = z.shape[-1]
    pad = 8 + size + int(max(path.delay for path in paths))
    sent = np.take(z, np.arange(-pad, size + pad), axis=-1, mode="wrap")
    n, heard = np.arange(size), np.zeros((len(z), size), complex)
    for path in paths:
        beam = np.einsum("a,fan->fn", array_response(path.angle_deg, z.shape[1]), sent)
        nearest = round(path.delay)
        taps = {nearest: 1} if nearest == path.delay else {
            lag: raised_cosine(lag - path.delay) for lag in range(nearest - 8, nearest + 9)
        }  # fmt: skip
        delayed = sum(weight * beam[:, pad + n - lag] for lag, weight in taps.items())
        heard += (
            path.gain
            * np.exp(2j * np.pi * path.doppler * (start + n - path.delay) / size)
            * delayed
        )
    return heard


def random_qam(rng, levels, shape):
    parts = 2 * rng.integers(levels, size=(2, *shape)) - levels + 1
    return (parts[0] + 1j * parts[1]) / np.sqrt(2 * (levels**2 - 1) / 3)


def worst_error(link, paths, symbols):
    """The largest error in any data cell, with no noise."""
    z = link.transmit(symbols)
    errors = [
        np.abs(link.receive(user, over_the_air(own, z)) - symbols[:, user])[
            :, link.data_cells[user]
        ]
        for user, own in enumerate(paths)
    ]
    return max(error.max(initial=0) for error in errors)


def qam_ber(bits, snr):
    """Cho and Yoon's exact BER of Gray-coded square QAM."""
    side = 2 ** (bits // 2)
    total = 0
    for k in range(1, bits // 2 + 1):
        for i in range(side - side // 2**k):
            ratio = i * 2 ** (k - 1) / side
            weight = (-1) ** int(ratio) * (2 ** (k - 1) - int(ratio + 0.5))
            total += weight * erfc((2 * i + 1) * np.sqrt(1.5 * snr / (side**2 - 1))) / side
    return total / (bits // 2)


def channel_matrix(paths, antennas, size, start=0):
    """One user's (MN, antennas · MN), column by column through `over_the_air`."""
    units = np.eye(antennas * size).reshape(-1, antennas, size)
    return over_the_air(paths, units, start).T
