"""What each modulation and rate needs of the channel, and the best pair for a given SINR."""

import math
from dataclasses import dataclass
from functools import cache
from typing import get_args

import numpy as np
from scipy.special import ndtri

from hil.numeric import Real, from_db, to_db
from testbed.coding.graph import MAX_INFO_BITS
from testbed.coding.transport import TransportBlock
from testbed.phy.qam import Modulation, Qam
from testbed.phy.soft_bits import information

_SINRS_DB = np.arange(-25.0, 36.0)
_QUANTILES = 500  # of the noise, at each level of the constellation
_RATES = np.arange(1, 466) / 512
_CRC_BITS = 24
_MARGIN_DB = 0.15  # from the BLER of 10% that `_needed` describes to about 1%
_SHORTFALL = {2: 1.05, 4: 1.0, 6: 0.95, 8: 0.85}  # by the bits in a symbol


@dataclass(frozen=True)
class Scheme:
    modulation: Modulation
    rate: float  # information bits over coded bits; the CRCs come on top

    @property
    def qam(self) -> Qam:
        return Qam.named(self.modulation)

    def filling(self, cells: int) -> TransportBlock | None:
        return TransportBlock.filling(cells, self.qam.bits, self.rate) if self.rate else None


def modulo_cost(qam: Qam) -> float:
    """How much less SINR a constellation has than 256-QAM, when both fill the same modulo."""
    return (qam.modulo_width / Qam.named("256qam").modulo_width) ** 2


def best_scheme(sinr: float, cells: int, *, modulo: bool, variances: Real | None = None) -> Scheme:
    """The one that delivers most on this many cells with a BLER under 10%.

    Behind a modulo, `sinr` is 256-QAM's. Where no scheme will do, its rate is 0. Where the
    cells differ as `variances` do, at any scale, `sinr` is the effective one.

    >>> [best_scheme(from_db(db), 4096, modulo=False).modulation for db in (0, 9, 16, 25)]
    ['qpsk', '16qam', '64qam', '256qam']
    """
    schemes = []
    for modulation in get_args(Modulation):
        qam = Qam.named(modulation)
        room = max(cells, 1) * qam.bits
        most = np.where(_RATES > 0.25, MAX_INFO_BITS[1], MAX_INFO_BITS[2])
        length = room / np.ceil(_RATES * room / most)
        needed = _needed(_RATES + _CRC_BITS / length, length, qam)
        own_db = to_db(sinr / modulo_cost(qam) if modulo else sinr)
        offered = np.interp(own_db - _MARGIN_DB, *_curve(qam, modulo, variances))
        schemes.append(Scheme(modulation, float(_RATES[needed <= offered].max(initial=0))))
    return max(schemes, key=lambda scheme: scheme.rate * scheme.qam.bits)


def threshold_variance(
    block: TransportBlock, *, modulo: bool, variances: Real | None = None
) -> float:
    """The error variance, for symbols of unit energy, at which about one block in ten fails."""
    qam, length = Qam(block.symbol_bits), block.block_symbols[0] * block.symbol_bits
    needed = min(_needed(np.array(block.block_bits / length), np.array(length), qam).item(), 0.99)
    sinrs_db, offered = _curve(qam, modulo, variances)
    return from_db(-float(np.interp(needed, offered, sinrs_db)))


def _needed(rate: Real, length: Real, qam: Qam) -> Real:
    """The information in a coded bit at which a block of `length` coded bits has a BLER of 10%.

    It has the form of the normal approximation, R + √(R(1 − R))·(a + b/√length). The constants
    are a fit to this decoder, for blocks of 250 to 8,000 bits at rates from 0.05 to 0.9.
    """
    rate = np.minimum(rate, 0.99)
    shortfall = _SHORTFALL[qam.bits] * (0.125 - 0.065 * rate + 2.7 / np.sqrt(length))
    return np.asarray(rate + np.sqrt(rate * (1 - rate)) * shortfall)


def _curve(qam: Qam, modulo: bool, variances: Real | None) -> tuple[Real, Real]:
    """Effective SINRs in dB, and the information in a coded bit at each.

    A good cell cannot carry more than its constellation holds, so uneven cells need more.
    """
    even = _information(qam, modulo)
    if variances is None:
        return _SINRS_DB, even
    relative_db = -10 * np.log10(np.quantile(variances, (np.arange(64) + 0.5) / 64))
    cells_db = np.add.outer(np.arange(-25.0, 60.0), relative_db - np.median(relative_db))
    effective = np.expm1(np.log1p(10 ** (cells_db / 10)).mean(axis=1))
    return 10 * np.log10(effective), np.interp(cells_db, _SINRS_DB, even).mean(axis=1)


@cache
def _information(qam: Qam, modulo: bool) -> Real:
    """In a coded bit, at each of `_SINRS_DB`. I and Q are alike, so the diagonal stands for all."""
    labels = np.repeat(np.arange(qam.levels) * (qam.levels + 1), _QUANTILES).astype(np.uint8)
    quantiles = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    points, noise = qam.modulate(labels), np.tile(quantiles, qam.levels) * (1 + 1j) / math.sqrt(2)
    bits = [
        information(points + math.sqrt(variance) * noise, labels, qam, variance, modulo=modulo)
        for variance in map(from_db, -_SINRS_DB)
    ]
    return np.maximum.accumulate(bits) / qam.bits
