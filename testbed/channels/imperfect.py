"""Imperfect knowledge of a channel, and what a receiver then makes of the signal."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hil.numeric import Complex, complex_noise
from testbed.phy.channel import ChannelPath, Multipath, steering
from testbed.phy.sounding import Sounding, SoundingFormat, estimate_from_blocks
from testbed.phy.tracking import DEEPEST_FADE


def with_errors(
    paths: Sequence[ChannelPath],
    error: float,
    antennas: int,
    spacing: float,
    rng: np.random.Generator,
) -> list[ChannelPath]:
    """With Gaussian noise on each antenna's gain, at `error` times the power of its path."""
    responses = steering([path.angle_deg for path in paths], antennas, spacing)
    noises = complex_noise(rng, responses.shape, error)
    known = []
    for path, response, noise in zip(paths, responses, noises, strict=True):
        gains = path.gain * np.array(path.antenna_gains or response) + path.strength * noise
        known.append(replace(path, gain=1, antenna_gains=tuple(gains)))
    return known


def sound_ideally(
    paths: Multipath, layout: SoundingFormat, snr: float, rng: np.random.Generator
) -> Sounding | None:
    """What a node with perfect timing and no flaws makes of a sounding that starts at chip 0."""
    sequences = layout.sequences[None]
    blocks = np.concatenate([paths.later(at).propagate(sequences) for at in layout.block_starts])
    blocks += complex_noise(rng, blocks.shape, 1 / snr)
    return estimate_from_blocks(blocks, layout, 1 / snr)


def tracked_gains(heard: Complex, intended: Complex, fading: Complex | float = 1) -> Complex:
    """The factor, (frames, 1 or MN), by which each frame arrives other than the transmitter meant.

    A node learns its tap from its pilots and decisions, so an error that all of its paths share
    does it no harm. The ideal lab sends no pilots, and gives its receivers this instead.
    It also follows any `fading` of the tap that the transmitter foresaw and let be.
    """
    shared = np.vecdot(intended, heard) / np.vecdot(intended, intended)
    gains = np.asarray(fading, heard.dtype) * shared[:, None]
    least = DEEPEST_FADE * math.sqrt(np.mean(np.abs(gains) ** 2))
    return np.asarray(np.maximum(np.abs(gains), least) * np.exp(1j * np.angle(gains)))
