"""What a burst spills into the next channel, as a receiver's capture shows it."""

import math

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from hil.dsp.pulse import LO_OFFSET, ROLL_OFF, root_raised_cosine_spectrum
from hil.numeric import Complex, Real
from testbed.phy.acquisition import Baseband
from testbed.phy.burst import QUIET, BurstFormat

_SEGMENT = 64  # chips
_KAISER_BETA = 11  # side lobes of −80 dB
_MAIN_LOBE = 4 / _SEGMENT  # chip rates, each side
_NOISE_DOUBT = 2 / math.sqrt(QUIET - _SEGMENT)  # two standard errors of the noise's power


def adjacent_leakage(
    baseband: Baseband, layout: BurstFormat, start: float, offset_hz: float
) -> float:
    """The power in the lower adjacent channel during a burst's frames, over that in their own.

    The burst begins at sample `start`. Both powers are taken through the pulse's filter, with the
    channels 1.25 chip rates apart. The upper channel is beyond what a node captures. The noise in
    the burst's silence is subtracted. Leakage too weak to be told from that noise counts as the
    most that it could be, so noise never improves the figure.
    """
    preamble, rate = layout.preamble, baseband.samples_per_chip
    size = scipy.fft.next_fast_len(round(_SEGMENT * rate))
    carrier = baseband.frequency + offset_hz / baseband.sample_rate_hz
    from_carrier = (scipy.fft.fftfreq(size) - carrier) * rate  # in chip rates
    channels = root_raised_cosine_spectrum(np.add.outer([0, 1 + ROLL_OFF], from_carrier)) ** 2

    def density(first_chip: int, end_chip: int) -> Real:
        first, end = round(start + first_chip * rate), round(start + end_chip * rate)
        return _welch(baseband.samples[first : max(end, first + size)], size)

    # The transmitter's LO leaks in the silence too, and that is no noise.
    spur_free = channels * (np.abs(from_carrier + LO_OFFSET) > _MAIN_LOBE)
    silence = density(preamble.quiet_start, preamble.quiet_start + QUIET)
    noise = spur_free @ silence * channels.sum(axis=1) / spur_free.sum(axis=1)
    own, adjacent = channels @ density(preamble.length, layout.reference_start) - noise
    leaked = max(adjacent, _NOISE_DOUBT * noise[1])
    return float(leaked / max(own, leaked, 1e-30))


def _welch(samples: Complex, size: int) -> Real:
    window = np.kaiser(size, _KAISER_BETA).astype(np.float32)
    segments = sliding_window_view(samples, size)[:: size // 4] * window
    return np.asarray(np.mean(np.abs(scipy.fft.fft(segments, overwrite_x=True)) ** 2, axis=0))
