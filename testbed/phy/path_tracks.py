"""Carrying fitted paths forward in time, from the fits of a block that was sent several times.

A path that is one ray keeps its gains and only turns, so the pauses between the blocks give its
Doppler precisely. A path that stands for many rays fades. The earlier blocks then say nothing of
its future, and it is predicted from the last alone, which holds for a part of a fade.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from hil.numeric import Complex, Flags, Real, turn
from testbed.phy.path_fit import PathFit
from testbed.phy.path_groups import FLAWS, PathGroups
from testbed.phy.path_shapes import BlockModel

HORIZONS = np.append(0, 2.0 ** np.arange(-1, 10))  # in blocks, from the middle of the last

_WIDTHS = 0.01 * 2.0 ** np.arange(6)  # cycles a block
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
    span = (times[-1] - times[0]) / model.length
    errors = shares @ flaws + shares @ (change - flaws) * (HORIZONS / span) ** 2
    if steady.all():
        return Tracks(averaged, last.delays, dopplers, drift, errors / power)
    wide, kept = _widened(model, last, ~steady), np.flatnonzero(steady)
    wide.gains[kept], wide.dopplers[kept] = averaged[kept], dopplers[kept]
    return replace(wide, drift=drift, errors=(errors + wide.errors) / power)


def _widened(model: BlockModel, fit: PathFit, fading: Flags) -> Tracks:
    """With a path added to each side of every fading one's Doppler.

    One Doppler cannot show a fade. This is the Wiener estimate for a spread of Dopplers, of the
    width that makes the block likeliest. Its `errors` are not yet shares of the power.
    """
    count, sides = len(fit.delays), np.flatnonzero(fading).repeat(2)
    source = np.append(np.arange(count), sides)
    offsets = np.append(np.zeros(count), np.resize([-1, 1], len(sides)))
    priors = (fit.powers / model.antennas / np.where(fading, 3, 1))[source]
    delays, candidates = fit.delays[source], []
    for width in _WIDTHS:
        dopplers = fit.dopplers[source] * model.length + width * offsets
        overlaps = model.gain_overlaps(delays, dopplers)
        left = model.correlate(model.shapes(delays, dopplers), fit.residual)[0]
        heard = overlaps[:, :count] @ fit.gains + left
        system = overlaps + np.diag(fit.gain_noise / priors)
        gains = np.linalg.solve(system, heard)
        evidence = np.vdot(heard, gains).real / fit.gain_noise
        evidence -= model.antennas * np.linalg.slogdet(system).logabsdet
        candidates.append((evidence, gains, dopplers, system))
    _, gains, dopplers, system = max(candidates, key=lambda candidate: candidate[0])
    doubt = fit.gain_noise * np.linalg.inv(system).T * model.gain_overlaps(delays, 0 * dopplers)
    turns = turn(np.outer(HORIZONS, dopplers))
    errors = np.maximum.accumulate(np.vecdot(turns, turns @ doubt.T).real)
    return Tracks(gains, delays, dopplers / model.length, errors=errors)


def _is_steady(groups: PathGroups, gains: Complex) -> Flags:
    allowed = groups.chance_scatter(gains) + _STEADY_CHANGE * groups.power(gains)
    return np.asarray(groups.scatter(gains) <= allowed)


def _sharpened(groups: PathGroups, gains: Complex, times: Real, dopplers: Real, main: int) -> Real:
    """Dopplers from the main path's. Each pause resolves the whole turns of the next."""
    for later, elapsed in zip(gains[1:], times[1:] - times[0], strict=True):
        surprise = groups.inner(gains[0], later) * turn(-dopplers * elapsed)
        dopplers = dopplers + np.angle(surprise) / (2 * np.pi * elapsed)
    # A still path stays still: over a long wait, the noise in its Doppler would only do harm.
    phase_noise = groups.noise / groups.sizes / groups.power(gains) / gains.shape[-1]
    doubt = np.sqrt(phase_noise + phase_noise[main]) / (2 * np.pi * elapsed)
    return np.where(np.abs(dopplers) < _STILL_SIGMAS * doubt, 0, dopplers)
