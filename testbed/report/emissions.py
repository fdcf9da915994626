"""Figures of the signal that leaves the antennas: its peaks and its spectrum."""

from typing import Any

import numpy as np

from hil.dsp.pulse import root_raised_cosine_spectrum
from hil.numeric import Real

SPECTRUM_AXES: dict[str, Any] = {
    "xlabel": "Frequency from the carrier (bandwidths)",
    "ylabel": "Power density (dB)",
    "xlim": (-1, 1),
    "ylim": (-60, 5),
}


def after_the_pulse(powers: Real) -> tuple[Real, Real]:
    """Frequencies and levels in dB, from the chips' spectrum with its zero frequency in the middle.

    That spectrum repeats at the chip rate, and the pulse weights it. The mean in the band is 0 dB.
    """
    places, count = np.linspace(-1, 1, 801), len(powers)
    repeated = np.interp(places, (np.arange(count) - count // 2) / count, powers, period=1)
    shaped = repeated / powers.mean() * root_raised_cosine_spectrum(places) ** 2
    return places, 10 * np.log10(shaped + 1e-12)
