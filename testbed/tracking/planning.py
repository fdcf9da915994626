"""From forecasts and their errors to a burst's plan: the modulo, and what each user can decode.

An error in the channel is not steered, so it brings a user the others' signals as noise. And it
makes the user's own gain uncertain, which is all that matters to one who is served alone. Rates
are chosen for a bad case of both, and the nodes' verdicts correct how bad.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hil.jit import kernel
from hil.numeric import Complex, Integers, Real, from_db, turn
from testbed.coding.schemes import Scheme, best_scheme
from testbed.tracking.burst import TrackedFormat
from testbed.tracking.prediction import Forecast

_LOWEST_DB, _STEP_DB, _RUNGS = -12.0, 0.5, 88
_HIGHEST_RATE = 0.9
_TIE_BREAK = 1e-3  # the worth of a bit that a fixed scheme cannot carry
_FREQUENCIES = 16  # across the band, at which a plan is judged
# A margin's step in dB, and the share of bursts that may be worse than was planned for. A lone
# user fails in a fade, and then loses every block.
_ALONE, _TOGETHER = (0.5, 0.06), (0.25, 0.08)
_MARGIN_FADING = 0.999  # with each burst, so that a number of users that did badly is tried again
_MARGINS_DB = -4.0, 20.0
_BAD_CROSSTALK = 1.7  # times its mean
_BAD_GAIN = 1.1, 0.06  # fit Rice's 6% quantile: (|mean| − a·σ)² + b·σ²
_MOSTLY_WRONG = 0.3  # of a channel's power


@dataclass(frozen=True, eq=False)
class Ladder:
    """The scheme for each step of SINR, and the bits a cell that it delivers there."""

    schemes: list[list[Scheme]]  # without the modulo, then with
    bits: Real

    @staticmethod
    @lru_cache(maxsize=8)
    def of(cells: int, fixed: Scheme | None = None) -> "Ladder":
        sinrs = [from_db(_LOWEST_DB + _STEP_DB * rung) for rung in range(_RUNGS)]
        best = [[best_scheme(sinr, cells, modulo=bool(m)) for sinr in sinrs] for m in range(2)]
        bits = np.array([[own.rate * own.qam.bits for own in row] for row in best])
        if fixed is None:
            return Ladder(best, bits)
        needed = min(fixed.rate, _HIGHEST_RATE) * fixed.qam.bits
        return Ladder([[fixed] * _RUNGS] * 2, needed * (bits >= needed) + _TIE_BREAK * bits)

    @property
    def distinct(self) -> list[Scheme]:
        return list(dict.fromkeys(own for row in self.schemes for own in row if own.rate))


class Margins:
    """The outer loop: for each number of users served, the back-off that verdicts ask for."""

    def __init__(self) -> None:
        self._db: dict[int, float] = defaultdict(float)

    def __getitem__(self, served: int) -> float:
        return from_db(self._db[served])

    def learn(self, served: int, failed: bool) -> None:
        """From whether one of so many users found a burst worse than was planned for."""
        for count in self._db:
            self._db[count] *= _MARGIN_FADING ** (1 / served)
        step_db, target = _ALONE if served == 1 else _TOGETHER
        change = step_db * (failed - target) / math.sqrt(served)
        self._db[served] = min(max(self._db[served] + change, _MARGINS_DB[0]), _MARGINS_DB[1])


@dataclass(frozen=True, eq=False)
class Plan:
    """All but `linear` have an entry for each user that is served, in the order of precoding."""

    users: list[int]
    linear: int  # the first so many need no modulo
    taps: Complex  # as `precode` takes them
    schemes: list[Scheme]
    expected: Real  # error variances, for symbols of unit power
    allowed: Real  # those that the schemes are chosen for


class Outlook:
    """What the transmitter foresees for one burst. Users with no forecast cannot be served."""

    def __init__(
        self,
        forecasts: Sequence[Forecast | None],
        layout: TrackedFormat,
        ladder: Ladder,
        margins: Margins,
        *,
        modulo: bool,
    ) -> None:
        self._forecasts = {user: own for user, own in enumerate(forecasts) if own}
        self._layout, self._margins, self._modulo = layout, margins, modulo
        self._directions: dict[int, Complex] = {}
        self._taps = np.zeros((len(forecasts), layout.antennas, len(layout.lags)), dtype=complex)
        self._errors, self._focus = np.zeros(len(forecasts)), np.ones(len(forecasts))
        for user, own in self._forecasts.items():
            self._taps[user], self._errors[user] = own.taps.T, own.error
            if own.error >= _MOSTLY_WRONG * own.power:
                self._directions[user], self._focus[user] = _likeliest_direction(own)
        bins = (self._taps @ _to_frequencies(layout)).transpose(2, 0, 1)
        self._grams = np.ascontiguousarray(bins @ bins.conj().swapaxes(1, 2))
        self._schemes, self._bits = ladder.schemes, ladder.bits

    @property
    def known(self) -> list[int]:
        return list(self._forecasts)

    @property
    def error(self) -> float:
        """The share of the channels' power that is expected to be wrong."""
        return statistics.fmean(own.error / own.power for own in self._forecasts.values())

    def rates(self, groups: Integers) -> Real:
        """The bits a cell that each member of each group (groups, size) would get."""
        return self._judged(groups)[2][:, 2]

    def plan(self, users: Sequence[int]) -> Plan:
        orders, linears, figures = self._judged(np.array([users]))
        served, linear = [users[place] for place in orders[0]], int(linears[0])
        expected, allowed, _ = figures[0][:, orders[0]]
        rungs = ((-10 * np.log10(allowed) - _LOWEST_DB) / _STEP_DB).clip(0, _RUNGS - 1).astype(int)
        if len(served) == 1:  # however poor its channel, it gets the sturdiest scheme
            rungs[0] = max(rungs[0], np.argmax(self._bits[0] > 0))
        chosen = [self._schemes[place >= linear][rung] for place, rung in enumerate(rungs)]
        noise = 1 + self._errors[served] * (1 - 1 / len(served))
        taps = self._taps[served]
        taps /= np.sqrt(noise)[:, None, None]
        if len(served) == 1 and served[0] in self._directions:
            taps[0] = 0
            taps[0, :, len(self._layout.lags) // 2] = self._directions[served[0]]
        return Plan(served, linear, taps, chosen, expected, allowed)

    def _judged(self, groups: Integers) -> tuple[Integers, list[int], Real]:
        """For each group: its order, and the two results of `_judge`."""
        orders, figures = np.empty_like(groups), np.empty((len(groups), 3, groups.shape[1]))
        margin = self._margins[groups.shape[1]]
        given = self._grams, self._errors, self._focus, margin, self._modulo, self._bits
        each = zip(groups, orders, figures, strict=True)
        return orders, [_judge(*given, *own) for own in each], figures


def _likeliest_direction(forecast: Forecast) -> tuple[Complex, float]:
    """For a channel of which little is foreseen: the one whose matched beam will gather most.

    Also how much more of the error that beam gathers than one antenna would.
    """
    usual = forecast.covariance / forecast.covariance.diagonal().real.mean()
    _, vectors = np.linalg.eigh(forecast.taps.conj().T @ forecast.taps + forecast.error * usual)
    beam = vectors[:, -1]
    return beam.conj(), float(np.vdot(beam, usual @ beam).real)


@lru_cache(maxsize=8)
def _to_frequencies(layout: TrackedFormat) -> Complex:
    return turn(-np.outer(layout.lags, (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES - 0.5))


@kernel
def _judge(
    grams: Complex,
    errors: Real,
    focus: Real,
    margin: float,
    modulo: bool,
    bits: Real,
    users: Integers,
    order: Integers,
    figures: Real,
) -> int:
    """How many users should go without the modulo. `grams` is HHᴴ, (frequencies, all, all).

    Also fills in their `order`, and for each of `users` a column of `figures`: the expected
    variance, the one to allow for, and the rate. With B = (HHᴴ + K·I)⁻¹, the beam w_k of
    `precoding.py` has the power B_kk − K‖B_k‖², and reaches user j with the gain δ_jk − K·B_jk.
    """
    count, samples = len(users), len(grams)
    share = 1 - 1 / count
    noises = 1 + errors[users] * share
    strengths = np.array([grams[:, user, user].real.sum() for user in users])
    order[:] = np.argsort(strengths / noises)  # the first lose least by steering round others
    users, noises = users[order], noises[order]

    # Sums over frequency of B_kk and |B_jk|², for B of the first m + 1 users: [m, j, k].
    own, squares = np.zeros((count, count)), np.zeros((count, count, count))
    inverse, column = np.empty((count, count), np.complex128), np.empty(count, np.complex128)
    scales = 1 / np.sqrt(noises)
    for gram in grams:
        for m in range(count):  # the inverse grows by a row and a column at a time
            pivot = gram[users[m], users[m]].real / noises[m] + count
            for j in range(m):
                column[j] = 0
                for k in range(m):
                    column[j] += inverse[j, k] * gram[users[k], users[m]] * (scales[k] * scales[m])
                pivot -= (gram[users[m], users[j]] * column[j]).real * scales[j] * scales[m]
            column[m] = -1
            inverse[m, : m + 1], inverse[: m + 1, m] = 0, 0
            for j in range(m + 1):
                weighted = column[j] * (1 / max(pivot, count))
                for k in range(m + 1):
                    inverse[j, k] += weighted * column[k].conjugate()
                    squares[m, j, k] += (
                        inverse[j, k].real ** 2 + inverse[j, k].imag ** 2
                    ) / samples
                own[m, j] += inverse[j, j].real / samples

    best, most = count, -1.0
    signals, leaks, trial = np.empty(count), np.empty(count), np.empty((3, count))
    for linear in range(count, 0 if modulo else count - 1, -1):
        leaks[:] = 0
        for k in range(count):
            m = max(linear - 1, k)
            power = 1 / count / max(own[m, k] - count * squares[m, :, k].sum(), 1e-30)
            signals[k] = power * (1 - count * own[m, k]) ** 2
            for j in range(m + 1):
                leak = squares[m, j, k] - (own[m, k] ** 2 if j == k else 0)
                leaks[j] += power * count**2 * max(leak, 0) * (count > 1)
        for k in range(count):
            error = errors[users[k]] / noises[k]
            doubt = error / count if count > 1 else error * focus[users[k]]
            steady = 1 / noises[k] + leaks[k]
            bad = max(math.sqrt(signals[k]) - _BAD_GAIN[0] * math.sqrt(doubt), 0) ** 2
            bad += _BAD_GAIN[1] * doubt + 1e-30
            trial[0, k] = (steady + error * share) / (signals[k] + doubt / 4 + 1e-30)
            trial[1, k] = margin * (steady + _BAD_CROSSTALK * error * share) / bad
            rung = (-10 * math.log10(trial[1, k]) - _LOWEST_DB) / _STEP_DB
            row = bits[1 if k >= linear else 0]
            low = int(min(max(rung, 0), _RUNGS - 2))
            trial[2, k] = row[low] + (row[low + 1] - row[low]) * min(max(rung - low, 0), 1)
        if trial[2].sum() > most:
            best, most = linear, trial[2].sum()
            for k in range(count):
                figures[:, order[k]] = trial[:, k]
    return best
