"""`mrc`: a rake with decision feedback, one delay row at a time."""

from typing import ClassVar

import numpy as np
import scipy.fft

from hil.numeric import Complex, turn
from testbed.receiving.base import Detection, Detector, Observation
from testbed.receiving.waveforms import Otfs, Otsm


class Rake(Detector):
    """Combines each row's echoes by maximum ratio, decides it, and takes it out of what was heard.

    After Thaj and Viterbo, "Low Complexity Iterative Rake Decision Feedback Equalizer for
    Zero-Padded OTFS Systems". It starts from a tap for each subcarrier, and leaves a frame once a
    pass no longer explains more of it.
    """

    waveforms = (Otfs, Otsm)
    iterations: ClassVar[int] = 50
    damping: ClassVar[float] = 1.0  # the share of a hard decision in what is fed back

    def detect(self, seen: Observation) -> Detection:
        framing, taps, frames = seen.framing, seen.taps, len(seen.chips)
        waveform, grid = framing.waveform, framing.grid
        sent = np.zeros((frames, *grid.shape), np.complex64)
        sent[..., : framing.columns] = _decided(seen, _by_subcarrier(seen)[..., : framing.columns])
        left = seen.chips - taps(sent.reshape(frames, -1))
        # [column, lag, block]: where each chip's echoes arrive, and their gains in each frame.
        chips = np.arange(grid.cells).reshape(grid.shape).T[: framing.columns]
        places = (chips[:, None] + taps.lags[:, None]) % grid.cells
        gains = taps.gains[:, np.arange(len(taps.lags))[:, None], places]
        strengths = np.maximum((np.abs(gains) ** 2).sum(axis=2), 1e-12 * taps.power + 1e-30)
        weights = gains.conj() / strengths[:, :, None]

        combined = np.empty_like(sent[..., : framing.columns])
        result, unexplained = np.zeros_like(combined), np.full(frames, np.inf)
        improving = np.ones(frames, dtype=bool)
        for _ in range(self.iterations):
            for column, echoes in enumerate(places):
                row = sent[..., column] + (weights[:, column] * left[:, echoes]).sum(axis=1)
                fed_back = row + self.damping * (_decided(seen, row[..., None])[..., 0] - row)
                change = gains[:, column] * (fed_back - sent[..., column])[:, None]
                for first in range(0, len(echoes), grid.delay_bins):  # no chip twice in one step
                    lags = slice(first, first + grid.delay_bins)
                    left[:, echoes[lags]] -= change[:, lags]
                combined[..., column], sent[..., column] = row, fed_back
            power = np.vecdot(left, left).real / grid.cells
            result[improving] = combined[improving]
            improving &= power < unexplained
            unexplained[improving] = power[improving]
            if not improving.any():
                break
        noise = np.maximum(unexplained, seen.noise_power)[:, None, None]
        return Detection(waveform.demodulate(result), noise * (1 / strengths).mean(axis=2)[:, None])


def _decided(seen: Observation, chips: Complex) -> Complex:
    waveform = seen.framing.waveform
    return waveform.modulate(seen.qam.nearest(waveform.demodulate(chips), unbounded=False))


def _by_subcarrier(seen: Observation) -> Complex:
    """The chips (frames, N, M), equalised as if each block were still, and a ring."""
    taps, (blocks, size) = seen.taps, seen.framing.grid.shape
    means = taps.gains.reshape(*taps.gains.shape[:2], blocks, size).mean(axis=3)
    response = means.swapaxes(1, 2) @ turn(-np.outer(taps.lags, np.arange(size)) / size)
    lines = scipy.fft.fft(seen.chips.reshape(-1, blocks, size))
    equalised = lines * response.conj() / (np.abs(response) ** 2 + seen.noise_power + 1e-30)
    return np.asarray(scipy.fft.ifft(equalised), dtype=np.complex64)
