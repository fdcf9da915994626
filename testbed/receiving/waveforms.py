"""Waveforms: unitary maps between symbols and chips, both (..., N, M)."""

import math
from functools import lru_cache
from typing import ClassVar, Literal

import numpy as np
import scipy.fft
import scipy.linalg

from hil.numeric import Complex, Real, turn

Spread = Literal["frame", "delay", "subcarrier", "chip"]


class Waveform:
    """Subclass it with a `modulate` that keeps the energy, and its inverse.

    Chips are indexed [block, chip in the block], and sent a block at a time. Empty rows and the
    pilot are added afterwards, so M counts only the columns that carry data.
    """

    spread: ClassVar[Spread] = "frame"
    """Where symbol [k, l] lies, from which a detector works out how reliable it is.

    Over the whole `frame`; at `delay` l of every block; on `subcarrier` l of block k; or in one
    `chip`. The first is safe for any waveform, since it gives every symbol the frame's mean.
    """

    def modulate(self, symbols: Complex) -> Complex:
        raise NotImplementedError(f"{type(self).__name__} needs a `modulate` method")

    def demodulate(self, chips: Complex) -> Complex:
        raise NotImplementedError(f"{type(self).__name__} needs a `demodulate` method")


class Otfs(Waveform):
    """x[n, l] = N^(-1/2) Σ_k X[k, l] exp(j2πnk/N)."""

    spread = "delay"

    def modulate(self, symbols: Complex) -> Complex:
        return np.asarray(scipy.fft.ifft(symbols, axis=-2, norm="ortho"))

    def demodulate(self, chips: Complex) -> Complex:
        return np.asarray(scipy.fft.fft(chips, axis=-2, norm="ortho"))


class Ofdm(Waveform):
    """A symbol of M subcarriers in each block. Empty rows, if any, are its guard interval."""

    spread = "subcarrier"

    def modulate(self, symbols: Complex) -> Complex:
        return np.asarray(scipy.fft.ifft(symbols, norm="ortho"))

    def demodulate(self, chips: Complex) -> Complex:
        return np.asarray(scipy.fft.fft(chips, norm="ortho"))


class Afdm(Waveform):
    """x[n] = K^(-1/2) Σ_m X[m] exp(j2π(c₁n² + c₂m² + nm/K)), over all K = NM chips.

    After Bemani, Ksairi and Kountouris, "Affine Frequency Division Multiplexing for Next
    Generation Wireless Communications". 2Kc₁ is the largest odd number up to N, which keeps
    paths apart over the same Dopplers as OTFS does.
    """

    def modulate(self, symbols: Complex) -> Complex:
        in_time, in_symbols = _chirps(*symbols.shape[-2:], symbols.dtype)
        spread = scipy.fft.ifft(symbols.reshape(-1, len(in_time)) * in_symbols, norm="ortho")
        return np.asarray(spread * in_time).reshape(symbols.shape)

    def demodulate(self, chips: Complex) -> Complex:
        in_time, in_symbols = _chirps(*chips.shape[-2:], chips.dtype)
        gathered = scipy.fft.fft(chips.reshape(-1, len(in_time)) * in_time.conj(), norm="ortho")
        return np.asarray(gathered * in_symbols.conj()).reshape(chips.shape)


class Otsm(Waveform):
    """OTFS with the Walsh-Hadamard transform, in order of sequency, in place of Fourier's.

    After Thaj, Viterbo and Hong, "Orthogonal Time Sequency Multiplexing Modulation".
    """

    spread = "delay"

    def modulate(self, symbols: Complex) -> Complex:
        return np.asarray(_walsh(symbols.shape[-2]).astype(symbols.dtype) @ symbols)

    def demodulate(self, chips: Complex) -> Complex:
        return self.modulate(chips)


class SingleCarrier(Waveform):
    spread = "chip"

    def modulate(self, symbols: Complex) -> Complex:
        return symbols

    def demodulate(self, chips: Complex) -> Complex:
        return chips


@lru_cache(maxsize=8)
def _chirps(blocks: int, columns: int, dtype: np.dtype) -> tuple[Complex, Complex]:
    size = blocks * columns
    squares = np.arange(size, dtype=float) ** 2
    first, second = (blocks - 1 + blocks % 2) / (2 * size), 1 / (math.pi * size)
    return turn(first * squares).astype(dtype), turn(second * squares).astype(dtype)


@lru_cache(maxsize=8)
def _walsh(size: int) -> Real:
    if size & (size - 1):
        raise ValueError(f"OTSM needs a power of two for its Doppler bins, not {size}")
    rows = scipy.linalg.hadamard(size)
    sign_changes = np.count_nonzero(np.diff(rows), axis=1)
    return np.asarray(rows[np.argsort(sign_changes)] / math.sqrt(size))
