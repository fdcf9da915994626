"""The peaks and the spectrum of frames, as an amplifier meets them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import scipy.fft

from hil.dsp.pulse import ROLL_OFF, root_raised_cosine_spectrum
from hil.numeric import Complex, Integers, Real

BANDS = 64
PAPR_STEP_DB = 0.1

_OVERSAMPLING = 4  # the usual choice: it misses a peak by a few tenths of a dB at most
_MOST_SAMPLES = 1 << 16  # that are shaped at once, so that they stay in the cache


@dataclass(frozen=True)
class Emission:
    """In bytes, since every draw keeps one."""

    peaks: bytes  # each frame's PAPR after the pulse, at its worst antenna, in steps
    bands: bytes  # the chips' share of power in each band, as half-precision floats

    @classmethod
    def of(cls, chips: Complex) -> Self:
        """From (frames, antennas, MN). A frame is periodic, as its prefix and suffix make it."""
        frames, antennas, cells = chips.shape
        lines = scipy.fft.fft(chips.reshape(-1, cells).astype(np.complex64, copy=False))
        step = max(_MOST_SAMPLES // (_OVERSAMPLING * cells), 1)
        ratios = np.concatenate([_papr(lines[n : n + step]) for n in range(0, len(lines), step)])
        worst_db = 10 * np.log10(np.maximum(ratios.reshape(frames, antennas).max(axis=1), 1))
        bands = _in_bands(np.vecdot(lines.T, lines.T).real.astype(float))
        return cls(
            np.minimum(np.rint(worst_db / PAPR_STEP_DB), 255).astype(np.uint8).tobytes(),
            (bands / (bands.sum() + 1e-30)).astype("<f2").tobytes(),
        )

    @classmethod
    def joined(cls, bursts: Sequence[Self]) -> Self:
        bands = np.mean([np.frombuffer(own.bands, "<f2") for own in bursts], axis=0, dtype=float)
        return cls(b"".join(own.peaks for own in bursts), bands.astype("<f2").tobytes())


class Emissions:
    """The sum of many draws', in constant memory."""

    def __init__(self) -> None:
        self._has_gaps = False
        self.frames: Integers = np.zeros(256, dtype=int)  # at each step of PAPR
        self.bands: Real = np.zeros(BANDS)  # band BANDS // 2 is centred on the carrier

    @property
    def is_whole(self) -> bool:
        return bool(self.frames.any()) and not self._has_gaps

    def add(self, emission: Emission | None) -> None:
        """None for frames that were sent and not measured."""
        if emission is None:
            self._has_gaps = True
            return
        self.frames += np.bincount(np.frombuffer(emission.peaks, np.uint8), minlength=256)
        self.bands += np.frombuffer(emission.bands, "<f2")

    def ccdf(self) -> tuple[Real, Real]:
        """Levels in dB, and the share of frames whose PAPR is above each."""
        levels_db = (np.arange(256) + 0.5) * PAPR_STEP_DB
        return levels_db, 1 - np.cumsum(self.frames) / self.frames.sum()


def _papr(lines: Complex) -> Real:
    """From the spectra of chips (signals, MN)."""
    weights, size = _pulse(lines.shape[1]), _OVERSAMPLING * lines.shape[1]
    edge = len(weights)
    shaped = np.zeros((len(lines), size), dtype=np.complex64)
    shaped[:, :edge] = lines[:, :edge] * weights
    shaped[:, size - edge + 1 :] = lines[:, lines.shape[1] - edge + 1 :] * weights[:0:-1]
    sizes = np.abs(scipy.fft.ifft(shaped, overwrite_x=True))
    return np.asarray(size * sizes.max(axis=1) ** 2 / (np.vecdot(sizes, sizes) + 1e-30))


@lru_cache(maxsize=8)
def _pulse(cells: int) -> Real:
    lines = np.arange(int(cells * (1 + ROLL_OFF) / 2) + 1)
    return root_raised_cosine_spectrum(lines / cells).astype(np.float32)


def _in_bands(powers: Real) -> Real:
    """Each line's power is spread over its own width, so any number of lines will do."""
    size = len(powers)
    below = np.append(0, np.cumsum(np.tile(powers, 3)))
    edges = (np.arange(BANDS + 1) - BANDS // 2 - 0.5) * size / BANDS
    return np.asarray(np.diff(np.interp(edges, np.arange(-size, 2 * size + 1) - 0.5, below)))
