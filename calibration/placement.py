"""Telling swapped cables, a wrong spacing and a wrongly stated position from a room's echoes.

All of them make probes disagree about the elements. An echo upsets gains as much as phases, while
a mistake of geometry upsets phases alone, and in a pattern of its own. So a mistake is named only
if the phases disagree far more than the gains, and assuming it removes most of that.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from calibration.geometry import element_name, line_of_sight, probe_name
from hil.lab import Lab, ReceiverSpec
from hil.lab.schema import ArraySpec
from hil.numeric import Complex, Real, turn

# Disagreements are RMS, in radians or nepers.
_NOTICEABLE, _MISWIRED, _HOPELESS = np.radians([2, 8, 20])
_EXPLAINS = 2.5  # how many times less disagreement a mistake must leave
_NO_ECHO = 3  # how many times more the phases must disagree than the gains, to rule out echoes
_STANDS_OUT = 4  # how many times more a probe must disagree than the rest do among themselves
_LEAST_SPACING_ERROR = 0.08  # the floor's echo can pass for a smaller one
_FAR = 1e-3  # in 1/m


@dataclass(frozen=True)
class Placement:
    fault: str | None = None  # the probes cannot be reconciled
    doubt: str | None = None  # they can be averaged, but they disagree by more than echoes explain
    misplaced: dict[int, str] = field(default_factory=dict)  # probes to leave out, and why


def judge_placement(lab: Lab, probes: Sequence[ReceiverSpec], seen: Complex) -> Placement:
    """`seen` is each element's error at each probe, given where the lab says that they all are."""
    phases, gains = disagreement(seen)
    if phases < _NOTICEABLE:
        return Placement()
    if phases > max(_MISWIRED, 2 * gains):
        heard = seen * _sights(lab, probes)
        suspects = [*_miswirings(lab, probes), *_rarer_mistakes(lab, probes, seen)]
        left = {cause: disagreement(heard / sights)[0] for cause, sights in suspects}
        # The simplest come first, and yield only to one that is clearly better.
        cause = next(cause for cause in left if left[cause] <= 1.2 * min(left.values()))
        if left[cause] < phases / _EXPLAINS and not _outliers(lab, probes, seen, left[cause]):
            return Placement(fault=cause)
    if misplaced := _outliers(lab, probes, seen):
        return Placement(misplaced=misplaced)
    if phases < _NO_ECHO * gains:
        return Placement()
    cause = _unexplained(lab, probes, seen)
    return Placement(fault=cause) if phases > _HOPELESS else Placement(doubt=cause)


def shows_miswiring(lab: Lab, probes: Sequence[ReceiverSpec]) -> bool:
    """Whether these probes can tell a reversed array, and any one swap, from the truth."""
    right = _sights(lab, probes)
    wrong = (sights for _, sights in _miswirings(lab, probes))
    return all(disagreement(sights / right)[0] > 1.25 * _MISWIRED for sights in wrong)


def disagreement(seen: Complex) -> tuple[float, float]:
    """Of the phases and of the gains: one probe's RMS error, if all of them are equally wrong."""
    left, freedom = (
        against(seen, consensus_of(seen)),
        max(1, math.prod(np.subtract(seen.shape, 1))),
    )
    return math.sqrt(np.sum(left.imag**2) / freedom), math.sqrt(np.sum(left.real**2) / freedom)


def consensus_of(seen: Complex) -> Complex:
    """The errors that the probes agree on, roughly, and however their phases wrap."""
    phases = np.angle(np.linalg.svd(seen / np.abs(seen), full_matrices=False)[2][0])
    return np.asarray(np.exp(np.log(np.abs(seen)).mean(axis=0) + 1j * phases))


def against(seen: Complex, reference: Complex) -> Complex:
    """The logarithm of their ratio, less what all the elements share."""
    ratio = seen / reference
    logs = np.log(ratio * np.exp(-1j * np.angle(ratio.sum(axis=-1, keepdims=True))))
    return np.asarray(logs - logs.mean(axis=-1, keepdims=True))


def _sights(lab: Lab, probes: Sequence[ReceiverSpec]) -> Complex:
    return np.array([line_of_sight(lab, probe, np.array([lab.lo_hz]))[:, 0] for probe in probes])


def _miswirings(lab: Lab, probes: Sequence[ReceiverSpec]) -> Iterator[tuple[str, Complex]]:
    """The likely mistakes, each with the lines of sight that it would give."""
    sights, straight = _sights(lab, probes), range(lab.tx.elements)
    reversal = "the elements are in reversed order; reverse the cables, or the signs of the angles"
    yield reversal, sights[:, ::-1]
    for a, b in itertools.combinations(straight, 2):
        swap = f"the cables of {element_name(lab, a)} and {element_name(lab, b)} are swapped"
        yield swap, sights[:, [{a: b, b: a}.get(element, element) for element in straight]]


def _rarer_mistakes(
    lab: Lab, probes: Sequence[ReceiverSpec], seen: Complex
) -> Iterator[tuple[str, Complex]]:
    """A wrong spacing, and cables in any order. Two probes would fit these to anything."""
    if len(probes) < 3:
        return
    from scipy.optimize import linear_sum_assignment

    sights = _sights(lab, probes)
    heard = seen * sights

    def spaced(factor: float) -> Complex:
        array = ArraySpec(spacing=str(factor * lab.spacing_wavelengths))
        return _sights(lab.model_copy(update={"array": array}), probes)

    factors = np.geomspace(0.5, 2, 141).tolist()
    factor = min(factors, key=lambda factor: disagreement(heard / spaced(factor))[0])
    if abs(factor - 1) > _LEAST_SPACING_ERROR:
        stated_mm = 1e3 * lab.spacing_wavelengths * lab.wavelength_m
        cause = f"the elements are about {factor * stated_mm:.0f} mm apart, not {stated_mm:.0f} mm"
        yield f"{cause}; correct array.spacing", spaced(factor)
    for first in sights.T:  # each place that element 0 may be in
        match = np.abs((heard / heard[:, :1]).T @ (sights / first[:, None]).conj())
        order = linear_sum_assignment(match, maximize=True)[1]
        cause = f"the cables lead to places {', '.join(map(str, order))}; put them in order"
        yield f"{_worst_pair(lab, probes, seen)}, because {cause}", sights[:, order]


def _outliers(
    lab: Lab, probes: Sequence[ReceiverSpec], seen: Complex, to_beat: float = math.inf
) -> dict[int, str]:
    """Probes that are not where the lab says, by the word of at least two that agree.

    `to_beat` is the disagreement that another explanation leaves.
    """
    kept, found = list(range(len(probes))), dict[int, str]()
    while len(kept) > max(2, math.ceil(len(probes) / 2)):
        others = ([index for index in kept if index != without] for without in kept)
        kept = min(others, key=lambda others: disagreement(seen[others])[0])
        among, reference = disagreement(seen[kept])[0], consensus_of(seen[kept])
        # Two of four may agree by chance.
        least = max(_NOTICEABLE, _STANDS_OUT * among * (1 if 2 * len(kept) > len(probes) else 2))
        places = {
            index: _true_place(lab, probe, seen[index], reference, least)
            for index, probe in enumerate(probes)
            if index not in kept
        }
        if all(places.values()) and _EXPLAINS * among < to_beat:
            witnesses = " and ".join(probe_name(lab, probes[index]) for index in kept)
            found = {
                index: f"by {witnesses}, {place}; correct its angle_deg and distance_m"
                for index, place in places.items()
            }
    return found


def _true_place(
    lab: Lab, probe: ReceiverSpec, seen: Complex, reference: Complex, least: float
) -> str | None:
    """Where the probe is, if it is `least` from the reference and its place explains that."""
    from scipy.optimize import least_squares

    left = against(seen, reference)
    phases = float(left.imag.std())
    if phases < max(least, _NO_ECHO * float(left.real.std())):
        return None
    heard = seen * _sights(lab, [probe])[0]

    def misfit(place: Real) -> Real:
        moved = probe.model_copy(update={"angle_deg": place[0], "distance_m": 1 / place[1]})
        return np.asarray(against(heard / _sights(lab, [moved])[0], reference).imag)

    angles, nearness = np.arange(-89.5, 90, 0.5), 1 / (probe.distance_m or 1 / _FAR)
    steps = np.outer(np.sin(np.radians(angles)), np.arange(len(seen)) * lab.spacing_wavelengths)
    start = angles[np.abs(turn(-steps) @ (heard / reference)).argmax()]
    bounds = [-90, _FAR / 2], [90, max(5, 2 * nearness)]
    best = least_squares(misfit, [start, max(nearness, _FAR)], bounds=bounds)
    if best.fun.std() > phases / _EXPLAINS:
        return None
    stated, found = f"{probe.angle_deg or 0:g}°", f"{best.x[0]:.1f}°"
    if abs(best.x[0] - (probe.angle_deg or 0)) < 1 and len(seen) > 2:  # so it is the distance
        stated += f" and {probe.distance_m:g} m" if probe.distance_m else " and far away"
        found += f" and {1 / best.x[1]:.1f} m"
    return f"{probe.name} is at about {found}, not {stated}"


def _unexplained(lab: Lab, probes: Sequence[ReceiverSpec], seen: Complex) -> str:
    pair, count = _worst_pair(lab, probes, seen), lab.tx.elements
    if (len(probes) - 1) * (count - 1) < 4:
        return (
            f"{pair}, and so few elements cannot tell a wrong position from a strong echo; check "
            "the probes' angles and array.spacing, or add positions"
        )
    others = zip(probes[1:], seen[1:], strict=True)
    places = [_true_place(lab, probe, own, seen[0], _NOTICEABLE) for probe, own in others]
    if any(places):
        return (
            f"{pair}, as they would if a position were wrongly stated: if "
            f"{probe_name(lab, probes[0])} is right, {' and '.join(filter(None, places))}; check "
            "the probes' positions and array.spacing"
        )
    return (
        f"{pair} while their gains agree, so echoes are not the cause; check the order of the "
        "cables, the probes' positions and array.spacing"
    )


def _worst_pair(lab: Lab, probes: Sequence[ReceiverSpec], seen: Complex) -> str:
    """The first probe, and the next that is about as far from it as any."""
    apart = np.degrees(np.abs(against(seen, seen[0]).imag).max(axis=1))
    other = int(np.argmax(apart >= apart.max() / 2))
    first, second = probe_name(lab, probes[0]), probe_name(lab, probes[other])
    return f"{first} and {second} disagree by up to {apart[other]:.0f}°"
