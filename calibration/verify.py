"""Checking a calibration with real beams, at a position that the fit has not seen.

A fit takes a close echo for errors of the elements, and its beams are then perfect at that one
place. So one position is held out: the others are fitted again, and it judges them.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander

from calibration.demodulate import demodulate, strongest_delays, undelayed
from calibration.geometry import fixtures, line_of_sight
from calibration.measure import hear_array
from calibration.record import Calibration, Verification
from calibration.rig import PERIODS, Rig
from calibration.survey import Survey
from calibration.views import View, combine
from hil.lab import Lab, ReceiverSpec
from hil.numeric import Complex, Real, mean_power, to_db, turn

_ANGLES_DEG = np.linspace(-90, 90, 91)
_BEAMS_AT_ONCE = 23
_ECHO_FREE_ORDER = 4
_DEEP_NULL_DB = 25
_NULL_SLACK_DB = 3


@dataclass(frozen=True, eq=False)
class BeamSweep:
    """Power at the probe by steering angle, in dB over one element at the same total power."""

    angles_deg: Real
    before_db: Real
    after_db: Real
    theory_db: Real
    verification: Verification


def verify(rig: Rig, survey: Survey) -> BeamSweep:
    """Sweep past a probe that the calibration was fitted without, if there is more than one."""
    lab = rig.lab
    judge = next((view for view in survey.used if view.probe in lab.receivers), None)
    others = [view for view in survey.used if view is not judge]
    if judge is None or not others:
        return sweep_beam(rig, survey.calibration)
    without = Calibration(elements=combine(lab, others).elements)
    sweep, error_deg = (
        sweep_beam(rig, without, judge.probe),
        _error_deg(lab, survey, judge, without),
    )
    # Echoes fill a null however good the calibration is, but by no more than their own power.
    ratio = judge.over(without, lab, judge.curves.hertz + lab.lo_hz - lab.carrier_hz)
    fillable_db = -to_db(mean_power(ratio / ratio.mean(axis=0) - 1)) - _NULL_SLACK_DB
    has_null = sweep.verification.null_depth_db >= min(_DEEP_NULL_DB, fillable_db)
    verdict = {
        "unseen_error_deg": round(error_deg, 2),
        "passed": has_null and error_deg <= lab.calibration.tolerance_deg,
    }
    return replace(sweep, verification=sweep.verification.model_copy(update=verdict))


def verdict_on(lab: Lab, found: Verification) -> str:
    """One or two sentences for the user."""
    if found.unseen_error_deg is None:
        blind = "the combiner and its cables" if lab.calibration.method == "cabled" else "the room"
        return (
            f"Not verified: that needs a second position. At {found.receiver}, which the fit has "
            f"seen and which cannot show errors from {blind}: {found.summary}."
        )
    result = (
        f"at {found.receiver}, which the fit had not seen: the elements are "
        f"{found.unseen_error_deg:.1f}° RMS from what the other positions say; {found.summary}."
    )
    if found.passed:
        return f"Verified {result}"
    if found.unseen_error_deg > lab.calibration.tolerance_deg:
        cause = f"That is over the {lab.calibration.tolerance_deg:g}° of calibration.tolerance_deg"
        return f"Not verified {result} {cause}, and includes that position's own echoes."
    return f"Not verified {result} So shallow a null means that the array has changed since."


def _error_deg(lab: Lab, survey: Survey, judge: View, without: Calibration) -> float:
    """The RMS error at the judge, less its own fitted echoes. Gain counts as phase would."""
    combined, index = survey.combined, survey.used.index(judge)
    assert combined.consensus is not None
    echoes = combined.consensus.echoes
    seen = np.exp(combined.lines.seen[0, index] - echoes.bends()[0][0, index])
    at_lo = np.array([lab.lo_hz - lab.carrier_hz])
    ratio = seen / without.response(at_lo, lab.tx.sample_rate_hz)[:, 0]
    # Each echo has used up three real numbers of this position's.
    freedom = max(0.5, len(seen) - 1 - 1.5 * np.count_nonzero(echoes.owners == index))
    return float(np.degrees(np.linalg.norm(ratio / ratio.mean() - 1) / np.sqrt(freedom)))


def sweep_beam(rig: Rig, calibration: Calibration, probe: ReceiverSpec | None = None) -> BeamSweep:
    """Past `probe`, or else the lab's. It gives no verdict."""
    lab, count, probe = rig.lab, rig.lab.tx.elements, probe or rig.lab.probe
    offset_hz = hear_array(rig, probe).offset_hz
    places = np.arange(count) * lab.spacing_wavelengths
    beams = turn(-np.outer(np.sin(np.radians(_ANGLES_DEG)), places)) / np.sqrt(count)
    batches = np.array_split(beams, -(-len(beams) // _BEAMS_AT_ONCE))
    before, after = (
        np.concatenate([_beam_powers(rig, probe, batch, applied, offset_hz) for batch in batches])
        for applied in (None, calibration)
    )
    path = line_of_sight(lab, probe, np.array([lab.carrier_hz]))[:, 0]
    path /= path[0]
    # One beam focused on the probe, and one whose first null falls on it.
    focused = np.exp(-1j * np.angle(path)) / np.sqrt(count)
    nulled = turn(np.arange(count) / count) / path
    nulled /= np.linalg.norm(nulled)
    peak, null = _beam_powers(rig, probe, np.array([focused, nulled]), calibration, offset_hz)
    verification = Verification(
        array_gain_db=round(to_db(peak), 3),
        ideal_gain_db=round(to_db(abs(focused @ path) ** 2), 3),
        null_depth_db=round(to_db(peak / max(null, 1e-12)), 1),
        receiver=probe.name,
    )
    theory = np.abs(beams @ path) ** 2
    before_db, after_db, theory_db = 10 * np.log10(np.maximum([before, after, theory], 1e-12))
    return BeamSweep(_ANGLES_DEG, before_db, after_db, theory_db, verification)


def _beam_powers(
    rig: Rig, probe: ReceiverSpec, beams: Complex, calibration: Calibration | None, offset_hz: float
) -> Real:
    """Send every beam on tones of its own, beside element 0 alone as the reference."""
    lab, count = rig.lab, rig.lab.tx.elements
    comb = rig.comb(len(beams) + 1, probe, reference_share=max(1, len(beams) // 4))
    hertz, carrier = lab.lo_hz + comb.hertz, np.array([lab.carrier_hz])
    # The comb is far wider than a campaign's signal, so take out the squint of the beams too.
    squint = line_of_sight(lab, probe, hertz) / line_of_sight(lab, probe, carrier)
    errors = fixtures(lab, hertz) * squint
    if calibration:
        errors *= calibration.response(hertz - lab.carrier_hz, lab.tx.sample_rate_hz)
    waveform = comb.waveform(np.vstack([np.eye(count)[0], beams]), errors[0] / errors)
    responses = demodulate(comb, rig.hear(comb, probe, waveform), PERIODS, offset_hz)
    delay = strongest_delays(responses)[0][0]
    heard = undelayed(responses, np.full(comb.streams, delay)).mean(axis=0)
    basis = legvander(comb.bins / comb.bins[-1], _ECHO_FREE_ORDER)

    def direct(values: Complex, stream: int) -> Complex:
        """A smooth fit: it drops noise and echoes, but not an error that varies over the band."""
        own = comb.owners == stream
        return np.asarray(basis @ np.linalg.lstsq(basis[own], values[own])[0])

    relative = heard / direct(heard, 0)
    return np.array([mean_power(direct(relative, stream)) for stream in range(1, comb.streams)])
