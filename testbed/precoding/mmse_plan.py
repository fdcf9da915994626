"""Choosing the order of the users, which of them get a modulo, and their taps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from hil.numeric import Real, from_db
from testbed.phy.qam import Qam
from testbed.phy.soft_bits import soft_bits
from testbed.precoding.array import Response
from testbed.precoding.mmse_frame import Group

_SINRS_DB = np.arange(-20.0, 46.0)
_TIE_BREAK = 1e-4  # the worth of a bit that the constellation cannot carry


@dataclass(frozen=True, eq=False)
class Plan:
    """The `linear` users are served together. Each in the `chain` steers round all before it."""

    linear: Group
    chain: tuple[int, ...]
    taps: Real
    worth: float  # the bits a cell that it is expected to carry

    def group(self, user: int) -> Group:
        """For a member of the chain: itself, and the users that it steers round."""
        return tuple(sorted(self.linear + self.chain[: self.chain.index(user) + 1]))


def choose_plan(
    respond: Callable[[Group], Response], users: int, qam: Qam, snr: float, rule: str, longest: int
) -> Plan:
    """The best of the plans with up to `longest` users in the chain. With none, it is RZF.

    The chain is built from its end, where a user must steer round everyone: that place goes to the
    user who pays least for it, which leaves the weakest to be served first.
    """
    power, leakage, energy = np.empty(users), np.zeros((users, users)), np.ones(users)
    linear, chain, plans = tuple(range(users)), tuple[int, ...](), []
    while True:
        members, response = list(linear), respond(linear)
        power[members], leakage[:, members] = response.power, 0
        leakage[np.ix_(members, members)] = response.leakage
        whole = Response(power * energy, leakage * energy)
        tap_powers = whole.tap_powers(rule, snr)
        sinrs = whole.sinrs(tap_powers, snr)
        worth = sum(_worth(qam, sinr, modulo=user in chain) for user, sinr in enumerate(sinrs))
        plans.append(Plan(linear, chain, np.sqrt(tap_powers), worth))
        if len(chain) >= longest:
            return max(plans, key=lambda plan: plan.worth)
        last = linear[int(np.argmin(response.power * users / snr + response.leakage.sum(axis=0)))]
        linear, chain = tuple(user for user in linear if user != last), (last, *chain)
        energy[last] = qam.modulo_width**2 / 6  # of a symbol spread evenly by the modulo


def _worth(qam: Qam, sinr: float, *, modulo: bool) -> float:
    """Where the constellation is carried whole either way, the paper's rate breaks the tie."""
    carried = np.interp(10 * np.log10(sinr), _SINRS_DB, _carried_bits(qam, modulo))
    shaping = qam.modulo_width**2 / (np.pi * np.e) if modulo else 1
    return float(carried + _TIE_BREAK * np.log2(shaping * sinr))


@cache
def _carried_bits(qam: Qam, modulo: bool) -> Real:
    """What the soft bits carry in Gaussian noise at each of `_SINRS_DB`, by quadrature."""
    nodes, weights = np.polynomial.hermite.hermgauss(48)
    labels = np.arange(qam.levels) * (qam.levels + 1)  # I and Q are alike, so the diagonal will do
    signs = 2 * (labels[:, None, None] >> np.arange(qam.bits)[::-1] & 1) - 1
    carried = []
    for variance in map(from_db, -_SINRS_DB):
        heard = qam.points[labels, None] + (1 + 1j) * np.sqrt(variance) * nodes
        doubt = np.logaddexp(0, signs * soft_bits(heard, qam, variance, modulo=modulo))
        carried.append(
            qam.bits - doubt.sum(axis=2).mean(axis=0) @ weights / weights.sum() / np.log(2)
        )
    return np.maximum(carried, 0)
