"""The dirty-paper bound for a transmitter that may choose its users and their powers."""

import numpy as np

from hil.numeric import Complex, Real
from testbed.phy.channel import Channel
from testbed.precoding.capacity import dpc_rate
from testbed.scheduling.narrowband import sample_channel

_SETTLED = 2e-3  # bits a cell gained by a step
_MOST_STEPS = 60


def sum_capacity(channel: Channel, snr: float, chips: int) -> float:
    """In bit/cell, with the power water-filled over users, frequency and the first `chips`.

    `dpc_rate` shares it equally, which serving fewer users can beat. The best powers are found on
    narrowband samples. What they gain over equal powers for the users that they favour is added
    to those users' exact `dpc_rate`, so that the samples' own error cancels.
    """
    samples = sample_channel(channel, chips) * np.sqrt(snr)
    powers, best = water_fill(samples)
    favoured = np.sort(np.argsort(-powers.sum(axis=0))[: samples.shape[2]])
    equal = _rate(samples[:, favoured], np.full(len(favoured), 1 / len(favoured)))
    return dpc_rate([channel[user] for user in favoured], snr) + max(best - equal, 0)


def water_fill(samples: Complex) -> tuple[Real, float]:
    """The dual uplink's best powers (samples, users), which add up to 1 a sample, and their rate.

    After Jindal, Rhee, Vishwanath, Jafar and Goldsmith, "Sum Power Iterative Water-Filling for
    Multi-Antenna Gaussian Broadcast Channels", with a step that is halved until it gains.
    """
    powers = np.full(samples.shape[:2], 1 / samples.shape[1])
    rate, step = _rate(samples, powers), 1.0
    for _ in range(_MOST_STEPS):
        gains = np.vecdot(samples, samples @ np.linalg.inv(_covariance(samples, powers))).real
        floors = np.maximum(1 / np.maximum(gains, 1e-30) - powers, 0)  # each user's noise and rest
        ordered = np.sort(floors, axis=None)
        level = ((len(samples) + ordered.cumsum()) / np.arange(1, floors.size + 1)).min()
        towards = np.maximum(level - floors, 0) - powers
        while (gain := _rate(samples, powers + step * towards) - rate) < 0 and step > 1e-3:
            step /= 2
        if gain > 0:
            powers, rate = powers + step * towards, rate + gain
        if gain < _SETTLED * step:
            break
    return powers, rate


def _covariance(samples: Complex, powers: Real) -> Complex:
    return np.asarray(np.eye(samples.shape[2]) + samples.conj().mT @ (powers[..., None] * samples))


def _rate(samples: Complex, powers: Real) -> float:
    return float(np.linalg.slogdet(_covariance(samples, powers))[1].mean() / np.log(2))
