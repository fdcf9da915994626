"""What a probe sees of the elements from one position, and the elements that several agree on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.consensus import Consensus, find_consensus
from calibration.diagnosis import PoorCalibrationError
from calibration.fit import (
    DB_PER_NEPER,
    ArrayFit,
    Curves,
    element_of,
    in_units,
    ripples_of,
)
from calibration.geometry import line_of_sight
from calibration.placement import against, consensus_of
from calibration.record import Calibration, Element, Position
from hil.lab import Lab, ReceiverSpec
from hil.numeric import Complex, Real, mean_power

_ROWS = 5  # frequencies at which a position's room is kept
_BENDS = 4  # independent shapes in a bend; the room adds about as much as each to a level
_WIDER = 1.01  # than the narrowest probe's band, for a probe to count as wide


@dataclass(frozen=True, eq=False)
class View:
    probe: ReceiverSpec  # with the place where it stood
    curves: Curves
    fit: ArrayFit  # from this position alone
    flaw: PoorCalibrationError | None = None

    def over(self, calibration: Calibration, lab: Lab, hertz: Real) -> Complex:
        """What it saw over what `calibration` says: (elements, frequencies from the carrier)."""
        from_lo = hertz + lab.carrier_hz - lab.lo_hz
        logs = np.array([np.interp(from_lo, self.curves.hertz, own) for own in self.curves.logs])
        ratio = np.exp(logs) / calibration.response(hertz, lab.tx.sample_rate_hz)
        return np.asarray(ratio / ratio[0])

    def position(self, calibration: Calibration, lab: Lab, *, used: bool) -> Position:
        hertz = np.linspace(-0.5, 0.5, _ROWS) * lab.chip_rate_hz
        room = np.log(self.over(calibration, lab, hertz)).T
        return Position(
            receiver=self.probe.name,
            angle_deg=self.probe.angle_deg,
            distance_m=self.probe.distance_m,
            used=used,
            span_hz=lab.chip_rate_hz,
            gain_db=(np.round(room.real * DB_PER_NEPER, 3) + 0.0).tolist(),
            phase_deg=(np.round(np.degrees(room.imag), 2) + 0.0).tolist(),
        )


@dataclass(frozen=True, eq=False)
class Lines:
    """Views as a level and a slope for each element.

    A slope is how much the logarithm changes in `unit_hz`, the narrowest band's RMS width.
    """

    seen: Complex  # (level and slope, positions, elements)
    noise: Real  # (level and slope, positions)
    exposure: Real  # the same shape: how much of the echoes a wider band has not averaged away
    unit_hz: float
    has_room_bends: bool  # a wide view bends, and the narrow ones do not bear it out


@dataclass(frozen=True, eq=False)
class Combined:
    elements: tuple[Element, ...]
    lines: Lines
    consensus: Consensus | None  # None for a single view


def lines_of(views: Sequence[View]) -> Lines:
    """A wide probe resolves echoes that narrow ones cannot, so its whole band is used if possible.

    It is not if the elements' own responses bend. A bend that the narrow probes do not see too is
    taken for the room's, and counts as that view's uncertainty.
    """
    narrowest = min((view.curves.hertz for view in views), key=np.max)
    unit_hz, seen, noise, exposure = float(narrowest.std()), [], [], []
    narrow = [view.curves for view in views if view.curves.hertz[-1] < _WIDER * narrowest[-1]]
    usual = consensus_of(np.exp([own.logs.mean(axis=-1) for own in narrow]))
    has_room_bends = False
    for view in views:
        curves, hertz = view.curves, view.curves.hertz
        shared = np.abs(hertz) <= 1.001 * max(narrowest[-1], np.diff(hertz)[0])  # 3 points at least
        fitter, local = (
            np.linalg.pinv(np.stack([within, within * hertz / unit_hz], axis=1))
            for within in (np.ones(len(hertz)), shared)
        )
        width_hz, doubt = hertz.std(), np.zeros(2)
        if curves not in narrow and any(element.ripple for element in view.fit.elements):
            whole, middle = fitter @ curves.logs.T, local @ curves.logs.T
            apart = [mean_power(against(np.exp(line[0]), usual)) for line in (whole, middle)]
            if apart[1] < apart[0] / 2:
                fitter, width_hz = local, hertz[shared].std()
            else:
                bends = curves.logs - whole.T @ [np.ones(len(hertz)), hertz / unit_hz]
                scales = np.array([1 / _BENDS, (unit_hz / width_hz) ** 2])
                doubt = bends.var(axis=0).mean() / 2 * scales
                has_room_bends = True
        exposure.append(min(1, unit_hz / width_hz) ** np.array([2, 4]))
        seen.append(fitter @ curves.logs.T)
        deviations = curves.deviations @ fitter.T
        deviations -= deviations.mean(axis=1, keepdims=True)
        both = curves.variance(deviations.real) + curves.variance(deviations.imag)
        noise.append(both.sum(axis=0) / (2 * (len(curves.logs) - 1)) + doubt)
    return Lines(
        np.stack(seen, axis=1), np.transpose(noise), np.transpose(exposure), unit_hz, has_room_bends
    )


def combine(lab: Lab, views: Sequence[View]) -> Combined:
    """The elements' own errors, with intervals that include what the views disagree by."""
    lines = lines_of(views)
    if len(views) == 1:
        return Combined(views[0].fit.elements, lines, None)
    levels, rough = np.exp(lines.seen[0]), consensus_of(np.exp(lines.seen[0]))
    shared = np.exp(1j * np.angle((levels / rough).sum(axis=1, keepdims=True)))
    on_one_branch = np.stack([np.log(levels / rough / shared) + np.log(rough), lines.seen[1]])
    count = lab.tx.elements
    places = (np.arange(count) - (count - 1) / 2) * lab.spacing_wavelengths
    direct = np.array([line_of_sight(lab, v.probe, np.array([lab.lo_hz]))[:, 0] for v in views])
    consensus = find_consensus(on_one_branch, lines.noise, lines.exposure, places, direct)

    offset_hz = lab.carrier_hz - lab.lo_hz

    def parameters(levels: Complex, slopes: Complex) -> Real:
        return in_units(levels, slopes / lines.unit_hz, offset_hz, lab.tx.sample_rate_hz)

    (level, slope), nothing = consensus.intervals, np.zeros(count, dtype=complex)
    intervals = np.hypot(parameters(level, nothing), parameters(nothing, slope))
    hertz, bends, variances = _bends(views, lines)
    bends += np.outer(consensus.errors[1].real, hertz / lines.unit_hz)
    variances += (slope.real / 2 * hertz.std() / lines.unit_hz) ** 2
    ripples = ripples_of(bends * (not lines.has_room_bends), variances, hertz - offset_hz)
    elements = map(element_of, parameters(*consensus.errors), intervals, ripples)
    return Combined(tuple(elements), lines, consensus)


def _bends(views: Sequence[View], lines: Lines) -> tuple[Real, Complex, Real]:
    """What the lines leave of the widest views: its frequencies, its mean and their variance."""
    hertz = max((view.curves.hertz for view in views), key=np.max)
    widest = [n for n, view in enumerate(views) if np.isclose(view.curves.hertz[-1], hertz[-1])]
    curves, (levels, slopes) = [views[n].curves for n in widest], lines.seen[:, widest, :, None]
    bends = np.array([own.logs for own in curves]) - levels - slopes * hertz / lines.unit_hz
    weights = 1 / lines.noise[0, widest]
    mean = np.average(bends, axis=0, weights=weights)
    noise = np.array([own.deviations.var(axis=0) / len(own.deviations) for own in curves])
    scatter = np.maximum(noise, np.abs(bends - mean) ** 2).mean(axis=-1)
    return hertz, mean, np.average(scatter, axis=0, weights=weights) / max(1, len(widest) - 1)
