"""Carrying fitted paths forward in time, from the fits of a block that was sent several times.

A path that is one ray keeps its gains and only turns, so the pauses between the blocks give its
Doppler precisely. A path that stands for many rays fades. That is left to `fades.py`, whose
prediction holds for a part of a fade.
"""

from dataclasses import dataclass, field

import numpy as np

from hil.numeric import Complex, Flags, Real, turn
from testbed.phy.fades import fit_fade
from testbed.phy.path_fit import PathFit
from testbed.phy.path_groups import FLAWS, PathGroups
from testbed.phy.path_shapes import BlockModel

HORIZONS = np.append(0, 2.0 ** np.arange(-1, 10))  # in blocks, from the middle of the last

_STEADY_CHANGE = 0.05  # of a path's power: more than radios drift, and less than any fade
_DOPPLER_SIGMAS = 6
_DOPPLER_FLAWS = 0.02  # cycles a block, by which a block's Dopplers may be off besides
_STILL_SIGMAS = 3


@dataclass(frozen=True, eq=False)
class Tracks:
    gains: Complex  # (paths, antennas), as of the middle of the last block
    delays: Real
    dopplers: Real  # cycles a chip
    drift: float = 0.0  # the share of the power that changed in a way that no Doppler explains
    errors: Real = field(default_factory=lambda: 0 * HORIZONS)  # the shares expected to be wrong


def track_paths(model: BlockModel, fits: list[PathFit], times: Real) -> Tracks:
    """`fits` hold the same paths, in blocks whose middles are at `times` (chips)."""
    last, gains = fits[-1], np.array([fit.gains for fit in fits])
    groups = PathGroups.of(model, last, gains)
    powers, noise = groups.power(gains), groups.noise
    # Each block has a phase of its own, from the oscillators: a steady path serves as reference.
    keeps_shape = _is_steady(groups, groups.in_phase(gains))
    main = int(np.argmax(powers * keeps_shape if keeps_shape.any() else powers))
    gains *= groups.phases(gains)[:, main, None, None]

    precisions = last.doppler_errors**-2
    coarse, variances = groups.mean(last.dopplers, precisions), 1 / (groups.together @ precisions)
    fine = _sharpened(groups, gains, times, coarse - coarse[main], main)
    gains *= turn(np.outer(times[-1] - times, fine))[..., None]
    doubt = _DOPPLER_SIGMAS * np.sqrt(variances + variances[main]) + _DOPPLER_FLAWS / model.length
    steady = (np.abs(coarse[main] + fine - coarse) <= doubt) & _is_steady(groups, gains)
    # Paths that overlap share their rays, so one that looks steady beside a fade is so by chance.
    leaks = np.abs(groups.overlaps) ** 2 @ (last.powers * ~steady)
    steady &= groups.mean(leaks, last.powers) < _STEADY_CHANGE * powers

    # Where a steady path has changed by more than its noise, the older blocks count for less.
    change = np.maximum(groups.scatter(gains) - noise, 0)
    trust = steady * noise / (noise + change)
    averaged = last.gains + trust[:, None] * (gains.mean(axis=0) - last.gains)
    dopplers = np.where(steady, coarse[main] + fine, last.dopplers)
    shares, power = steady / groups.sizes, np.sum(powers / groups.sizes)
    drift = min(float(np.sum(change / groups.sizes) / power), 1)
    # A change that the radios could have made stays as it is. The rest is a slow fade, and grows.
    flaws = np.minimum(change, FLAWS * powers)
    span, apart = (times[-1] - times[[0, -2]]) / model.length
    slow = shares @ (change - flaws) * (HORIZONS / span) ** 2
    # A quick fade of a small part, as beside a line of sight, shows over the short pause.
    lately = np.maximum(groups.scatter(gains[-2:]) - 3 * noise - FLAWS * powers, 0)
    quick = 2 * np.minimum(shares @ lately * (HORIZONS / apart) ** 2, shares @ (change - flaws))
    errors = shares @ flaws + np.maximum(slow, quick)
    if steady.all():
        return Tracks(averaged, last.delays, dopplers, drift, errors / power)
    fade = fit_fade(model, fits[-2:], ~steady, apart, HORIZONS)
    return Tracks(
        np.concatenate([averaged[steady], fade.gains]),
        np.append(last.delays[steady], fade.delays),
        np.append(dopplers[steady], fade.dopplers / model.length),
        drift,
        (errors + fade.errors) / power,
    )


def _is_steady(groups: PathGroups, gains: Complex) -> Flags:
    allowed = groups.chance_scatter(gains) + _STEADY_CHANGE * groups.power(gains)
    return np.asarray(groups.scatter(gains) <= allowed)


def _sharpened(groups: PathGroups, gains: Complex, times: Real, dopplers: Real, main: int) -> Real:
    """Dopplers from the main path's. The short pause resolves the whole turns of the long."""
    for earlier, elapsed in zip(gains[-2::-1], times[-1] - times[-2::-1], strict=True):
        surprise = groups.inner(earlier, gains[-1]) * turn(-dopplers * elapsed)
        dopplers = dopplers + np.angle(surprise) / (2 * np.pi * elapsed)
    # A still path stays still: over a long wait, the noise in its Doppler would only do harm.
    phase_noise = groups.noise / groups.sizes / groups.power(gains) / gains.shape[-1]
    doubt = np.sqrt(phase_noise + phase_noise[main]) / (2 * np.pi * elapsed)
    return np.where(np.abs(dopplers) < _STILL_SIGMAS * doubt, 0, dopplers)
