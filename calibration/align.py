"""Lining up radios that stream: each started at its own moment, and keeps that lead."""

import numpy as np

from calibration.comb import SIZE
from calibration.demodulate import demodulate, strongest_delays
from calibration.measure import hear_array
from calibration.record import Calibration
from calibration.rig import Rig

_LONG_SIZE = 64 * SIZE  # ±52 ms at 2.5 MS/s


def align_stream(rig: Rig, known: Calibration | None = None) -> None:
    """Measure the whole samples between the radios, and set the stream's offsets to match.

    The fraction of a sample is the calibration's; with `known`, its delays stay valid.
    """
    lab, stream = rig.lab, rig.array.stream
    if stream is None or len(lab.tx.radios) == 1:
        return
    # The short comb repeats too soon to show the lead, but it gives the carrier offset.
    offset_hz = hear_array(rig, lab.probe).offset_hz
    firsts = np.cumsum([0, *(len(radio.ports) for radio in lab.tx.radios[:-1])])
    comb = rig.comb(len(firsts), lab.probe, _LONG_SIZE)
    one_a_radio = np.eye(lab.tx.elements, dtype=complex)[firsts]
    capture = rig.hear(comb, lab.probe, comb.waveform(one_a_radio), periods=1)
    delays = strongest_delays(demodulate(comb, capture, 1, offset_hz, refine=False))[0]
    late = ((delays - delays[0] + 0.5) % 1 - 0.5) * comb.period
    if known:
        late -= [known.elements[first].delay_samples for first in firsts]
    stream.offsets = [offset - round(lag) for offset, lag in zip(stream.offsets, late, strict=True)]
