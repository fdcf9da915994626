"""Between a grid of symbols (..., N, M) and a frame of chips (..., MN). All keep the mean power."""

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
import scipy.fft

from hil.numeric import Complex, Integers
from testbed.phy.grid import Grid


@dataclass(frozen=True)
class PrefixedOfdm:
    """OFDM with a cyclic prefix on each symbol. Only the grid's first `symbols` rows are sent.

    They share the frame's MN chips evenly, and all that a symbol has beyond M chips is its prefix.
    """

    symbols: int
    early: int = 0  # chips by which the receiver's window opens early, for paths before its lock
    subcarrier_taps: bool = False  # each subcarrier arrives with a gain of its own

    def edges(self, grid: Grid) -> Integers:
        """Where each symbol begins, and the last one ends."""
        return np.arange(self.symbols + 1) * grid.cells // self.symbols

    def windows(self, grid: Grid) -> Integers:
        """(symbols, M): the chips that the receiver transforms, in the order that the FFT needs."""
        size = grid.delay_bins
        offsets = (np.arange(size) + self.early) % size - size - self.early
        return np.add.outer(self.edges(grid)[1:], offsets)

    def sources(self, grid: Grid) -> Integers:
        """(MN,): which sample of the symbols' inverse FFTs each chip is."""
        edges, size = self.edges(grid), grid.delay_bins
        symbol = np.repeat(np.arange(self.symbols), np.diff(edges))
        return np.asarray(symbol * size + (np.arange(grid.cells) - edges[symbol + 1]) % size)


Waveform = Literal["otfs", "ofdm"] | PrefixedOfdm


class Transform(Protocol):
    """Any other way between cells and chips."""

    def modulate(self, cells: Complex, /) -> Complex: ...

    def demodulate(self, chips: Complex, /) -> Complex: ...


def check_waveform(waveform: object) -> None:
    if not (waveform in ("otfs", "ofdm") or isinstance(waveform, PrefixedOfdm)):
        raise ValueError(
            f"a precoder's waveform is 'otfs' or 'ofdm', not {waveform!r:.60}; for any other, "
            "set the campaign's `waveform`"
        )


def modulate(
    symbols: Complex, waveform: Waveform | Transform = "otfs", *, overwrite: bool = False
) -> Complex:
    """OTFS: x[l + Mn] = N^(-1/2) Σ_k X[k, l] exp(j2πnk/N).

    OFDM reads the grid as N symbols of M subcarriers, with no prefix between the symbols.
    """
    if not isinstance(waveform, str | PrefixedOfdm):
        return waveform.modulate(symbols)
    check_waveform(waveform)
    axis, (rows, columns) = -2 if waveform == "otfs" else -1, symbols.shape[-2:]
    chips: Complex = scipy.fft.ifft(symbols, axis=axis, norm="ortho", overwrite_x=overwrite)
    chips = chips.reshape(*symbols.shape[:-2], rows * columns)
    if isinstance(waveform, PrefixedOfdm):
        return chips.take(waveform.sources(Grid(columns, rows)), axis=-1)
    return chips


def demodulate(chips: Complex, grid: Grid, waveform: Waveform | Transform = "otfs") -> Complex:
    """The inverse of `modulate`. Rows that are not sent come back as zeros."""
    if not isinstance(waveform, str | PrefixedOfdm):
        return waveform.demodulate(chips)
    check_waveform(waveform)
    slots = chips.reshape(*chips.shape[:-1], *grid.shape)
    if isinstance(waveform, PrefixedOfdm):
        slots = np.zeros_like(slots)
        slots[..., : waveform.symbols, :] = chips.take(waveform.windows(grid), axis=-1)
    symbols: Complex = scipy.fft.fft(slots, axis=-2 if waveform == "otfs" else -1, norm="ortho")
    return symbols
