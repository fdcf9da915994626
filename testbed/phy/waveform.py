"""Between a grid of symbols (..., N, M) and a frame of chips (..., MN). All are unitary."""

from typing import Literal

import scipy.fft

from hil.numeric import Complex
from testbed.phy.grid import Grid

Waveform = Literal["otfs", "ofdm"]

_AXIS = {"otfs": -2, "ofdm": -1}


def modulate(symbols: Complex, waveform: Waveform = "otfs", *, overwrite: bool = False) -> Complex:
    """OTFS: x[l + Mn] = N^(-1/2) Σ_k X[k, l] exp(j2πnk/N).

    OFDM reads the grid as N symbols of M subcarriers, with no prefix between the symbols.
    """
    axis = _AXIS[waveform]
    chips: Complex = scipy.fft.ifft(symbols, axis=axis, norm="ortho", overwrite_x=overwrite)
    return chips.reshape(*symbols.shape[:-2], symbols.shape[-2] * symbols.shape[-1])


def demodulate(chips: Complex, grid: Grid, waveform: Waveform = "otfs") -> Complex:
    """The inverse of `modulate`."""
    slots = chips.reshape(*chips.shape[:-1], *grid.shape)
    symbols: Complex = scipy.fft.fft(slots, axis=_AXIS[waveform], norm="ortho")
    return symbols
