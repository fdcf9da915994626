"""Predicting the rates of a group of users: by a model of the precoder, or by trying it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import get_args

import numpy as np
from scipy.special import expit

from hil.numeric import Integers, Real, from_db
from testbed.coding.encoder import Rate
from testbed.coding.schemes import Scheme, best_scheme, threshold_variance
from testbed.downlink import Downlink
from testbed.phy.channel import Channel
from testbed.phy.qam import Modulation, Qam
from testbed.precoding.base import Precoder
from testbed.precoding.mmse import MmseThp, Rzf
from testbed.precoding.ofdm_rzf import OfdmRzf
from testbed.precoding.rates import measured_rate
from testbed.scheduling.base import Oracle
from testbed.scheduling.narrowband import Narrowband, doppler_leakage, sample_channel

_SINRS_DB = np.arange(-30.0, 151.0)
_CODED_DB = 36  # above this SINR no scheme gains
_DOUBT_DB = 0.4  # the scale of the step from failure to success, as a prediction may be off
_TIE_BREAK = 1e-3  # the worth of a bit that the code cannot carry


@dataclass(frozen=True)
class Worth:
    """The bits a cell that an SINR is good for: Gaussian symbols' rate, or what a code delivers."""

    rate: Rate | None = None
    modulation: Modulation = get_args(Modulation)[-1]
    cells: int = 4096  # in a burst

    def __call__(self, sinrs: Real, modulo: bool) -> Real:
        sinrs_db = 10 * np.log10(np.maximum(sinrs, 1e-30))
        return np.asarray(np.interp(sinrs_db, _SINRS_DB, _bits(self, modulo)))


@cache
def _bits(worth: Worth, modulo: bool) -> Real:
    width = Qam.named(worth.modulation).modulo_width if modulo else None
    gaussian = np.array([measured_rate(from_db(-db), width) for db in _SINRS_DB])
    if worth.rate is None:
        return gaussian
    delivered = np.zeros(len(_SINRS_DB))
    if worth.rate == "auto":
        for index, db in enumerate(_SINRS_DB[_SINRS_DB <= _CODED_DB]):
            scheme = best_scheme(from_db(db), worth.cells, modulo=modulo)
            delivered[index:] = scheme.rate * scheme.qam.bits
    elif block := Scheme(worth.modulation, worth.rate).filling(worth.cells):
        margins_db = _SINRS_DB + 10 * math.log10(threshold_variance(block, modulo=modulo))
        delivered = block.bits / worth.cells * expit(margins_db / _DOUBT_DB)
    return np.asarray(delivered + _TIE_BREAK * gaussian)


def modelled(
    precoder: type[Precoder], channel: Channel, chips: int, symbol: int, snr: float, worth: Worth
) -> Oracle | None:
    """For a burst of this many `chips`, and OFDM symbols of `symbol`. None if there is no model."""
    if precoder not in _MODELS:
        return None
    samples = sample_channel(channel, chips)
    if precoder is OfdmRzf:
        # Leakage is taken to come from all sides, which hides that a few users can steer round it.
        leakage = snr * doppler_leakage(channel, symbol)
        if leakage.max() > 1 and len(channel) <= samples.shape[2]:
            return None
        samples /= np.sqrt(1 + leakage)[:, None]
    return partial(_MODELS[precoder], Narrowband(samples, snr), worth)


def by_trial(
    design: Callable[[Sequence[int]], tuple[Downlink, Integers | None]], worth: Worth
) -> Oracle:
    """Designs each group's link, for frames at some starts. It suits any precoder, and is slow."""

    @cache
    def rates(group: tuple[int, ...]) -> dict[int, float]:
        link, starts = design(group)
        each = zip(group, link.predicted_sinr(starts), link.modulos, link.data_cells, strict=True)
        return {user: worth(sinr, modulo) * cells.mean() for user, sinr, modulo, cells in each}

    def oracle(groups: Integers) -> Real:
        return np.array(
            [[rates(tuple(sorted(own)))[user] for user in own] for own in groups.tolist()]
        )

    return oracle


def _linear(model: Narrowband, worth: Worth, groups: Integers) -> Real:
    return worth(1 / model.errors(groups)[0].mean(axis=2) - 1, modulo=False)


def _by_subcarrier(model: Narrowband, worth: Worth, groups: Integers) -> Real:
    """Each subcarrier has its own tap, so it is the rates that average and not the errors."""
    return worth(np.exp(-np.log(model.errors(groups)[0]).mean(axis=2)) - 1, modulo=False)


def _successive(model: Narrowband, worth: Worth, groups: Integers) -> Real:
    """The first user needs no modulo. Where the others' would not pay, nobody has one."""
    linear, chained = (1 / errors.mean(axis=2) - 1 for errors in model.errors(groups))
    plain, folded = worth(linear, modulo=False), worth(chained, modulo=True)
    folded[:, 0] = worth(chained[:, 0], modulo=False)
    return np.where((folded.sum(axis=1) > plain.sum(axis=1))[:, None], folded, plain)


_MODELS = {Rzf: _linear, OfdmRzf: _by_subcarrier, MmseThp: _successive}
