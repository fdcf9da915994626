"""Checking a calibration with measurements that the fit did not use: real beams, past the probe."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from calibration.demodulate import demodulate, strongest_delays, undelayed
from calibration.geometry import fixtures, line_of_sight
from calibration.measure import hear_array
from calibration.record import Calibration, Verification
from calibration.rig import PERIODS, Rig
from hil.numeric import Complex, Real, mean_power, to_db, turn

_ANGLES_DEG = np.linspace(-90, 90, 91)
_BEAMS_AT_ONCE = 23
_ECHO_FREE_ORDER = 4


@dataclass(frozen=True, eq=False)
class BeamSweep:
    """Power at the probe by steering angle, in dB over one element at the same total power."""

    angles_deg: Real
    before_db: Real
    after_db: Real
    theory_db: Real
    verification: Verification


def sweep_beam(rig: Rig, calibration: Calibration) -> BeamSweep:
    lab, count = rig.lab, rig.lab.tx.elements
    offset_hz = hear_array(rig, lab.probe).offset_hz
    places = np.arange(count) * lab.spacing_wavelengths
    beams = turn(-np.outer(np.sin(np.radians(_ANGLES_DEG)), places)) / np.sqrt(count)
    batches = np.array_split(beams, -(-len(beams) // _BEAMS_AT_ONCE))
    before, after = (
        np.concatenate([_beam_powers(rig, batch, applied, offset_hz) for batch in batches])
        for applied in (None, calibration)
    )
    path = line_of_sight(lab, lab.probe, np.array([lab.carrier_hz]))[:, 0]
    path /= path[0]
    # One beam focused on the probe, and one whose first null falls on it.
    focused = np.exp(-1j * np.angle(path)) / np.sqrt(count)
    nulled = turn(np.arange(count) / count) / path
    nulled /= np.linalg.norm(nulled)
    peak, null = _beam_powers(rig, np.array([focused, nulled]), calibration, offset_hz)
    verification = Verification(
        array_gain_db=round(to_db(peak), 3),
        ideal_gain_db=round(to_db(abs(focused @ path) ** 2), 3),
        null_depth_db=round(to_db(peak / max(null, 1e-12)), 1),
    )
    theory = np.abs(beams @ path) ** 2
    before_db, after_db, theory_db = 10 * np.log10(np.maximum([before, after, theory], 1e-12))
    return BeamSweep(_ANGLES_DEG, before_db, after_db, theory_db, verification)


def _beam_powers(
    rig: Rig, beams: Complex, calibration: Calibration | None, offset_hz: float
) -> Real:
    """Send every beam on tones of its own, beside element 0 alone as the reference."""
    lab, count = rig.lab, rig.lab.tx.elements
    comb = rig.comb(len(beams) + 1, lab.probe, reference_share=max(1, len(beams) // 4))
    hertz, carrier = lab.lo_hz + comb.hertz, np.array([lab.carrier_hz])
    # The comb is far wider than a campaign's signal, so take out the squint of the beams too.
    squint = line_of_sight(lab, lab.probe, hertz) / line_of_sight(lab, lab.probe, carrier)
    errors = fixtures(lab, hertz) * squint
    if calibration:
        errors *= calibration.response(hertz - lab.carrier_hz, lab.tx.sample_rate_hz)
    waveform = comb.waveform(np.vstack([np.eye(count)[0], beams]), errors[0] / errors)
    responses = demodulate(comb, rig.hear(comb, lab.probe, waveform), PERIODS, offset_hz)
    delay = strongest_delays(responses)[0][0]
    heard = undelayed(responses, np.full(comb.streams, delay)).mean(axis=0)
    basis = legvander(comb.bins / comb.bins[-1], _ECHO_FREE_ORDER)

    def direct(values: Complex, stream: int) -> Complex:
        """A smooth fit: it drops noise and echoes, but not an error that varies over the band."""
        own = comb.owners == stream
        return np.asarray(basis @ np.linalg.lstsq(basis[own], values[own])[0])

    relative = heard / direct(heard, 0)
    return np.array([mean_power(direct(relative, stream)) for stream in range(1, comb.streams)])
