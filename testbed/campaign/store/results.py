"""From draws to the columns of results.csv, in constant memory."""

import math
import operator
from collections import defaultdict
from collections.abc import Sequence

from hil.numeric import to_db
from testbed.campaign.store.records import DrawResult, UserResult
from testbed.campaign.store.statistics import ErrorRate, Mean
from testbed.precoding.beams import Arrival
from testbed.precoding.rates import measured_rate

_ARRIVALS = [f"power_{kind.name.lower()}" for kind in Arrival]
_COUNTS = [
    "draws_done",
    "draws_with_errors",
    "lost_bursts",
    "stale_bursts",
    "clipped_bursts",
    "unsolved_draws",
]


class Totals:
    """Over some users of one point: all of them, or one."""

    def __init__(self, users: Sequence[int]) -> None:
        self._users = users
        self._errors = ErrorRate()
        self._means: dict[str, Mean] = defaultdict(Mean)
        self._counts = dict.fromkeys(_COUNTS, 0)
        self._worst_residual_db = math.nan
        self.calibrations: dict[str, None] = {}

    def add(self, result: DrawResult) -> None:
        users = [result.users[user] for user in self._users]
        means, counts = self._means, self._counts
        tallies = [user.tally for user in users if user.tally]
        errors = sum(tally.bit_errors for tally in tallies)
        self._errors.add(errors, sum(tally.bits for tally in tallies))
        counts["draws_done"] += 1
        counts["draws_with_errors"] += errors > 0
        counts["lost_bursts"] += len(users) - len(tallies)
        counts["stale_bursts"] += sum(user.status == "stale" for user in users)
        counts["clipped_bursts"] += sum(user.clipped for user in users)
        means["goodput"].add(sum(tally.good_bits for tally in tallies) / result.cells)
        if result.calibration:
            self.calibrations[result.calibration] = None
        if result.transmit_power is None:
            return
        for name in ("transmit_power", "papr_db", "rate_optimal", "rate_thp_bound"):
            means[name].add(getattr(result, name))
        if result.solve:
            counts["unsolved_draws"] += result.solve.regularised
            self._worst_residual_db = max(result.solve.residual_db, self._worst_residual_db)
        rates = [self._add_user(user, result.modulo_width, result.transmit_power) for user in users]
        if len(tallies) == len(users):
            shares = [user.data_share or 0 for user in users]
            means["sum_rate"].add(sum(map(operator.mul, rates, shares)))
            means["sum_rate_no_overhead"].add(sum(rates))

    def _add_user(
        self, user: UserResult, modulo_width: float | None, transmit_power: float
    ) -> float:
        """Returns the user's rate on a data cell."""
        means = self._means
        means["overhead"].add(1 - (user.data_share or 0))
        for name, power in zip(_ARRIVALS, user.arrivals, strict=True):
            means[name].add(power)
        if user.tally is None or not user.tally.bits:
            return 0.0
        means["error"].add(user.tally.error_variance)
        means["noise"].add(user.tally.noise_power * user.tap_power / transmit_power)
        means["rx_snr_db"].add(-to_db(max(user.tally.noise_power, 1e-30)))
        return measured_rate(user.tally.error_variance, modulo_width)

    def columns(self) -> dict[str, float]:
        """NaN where nothing was measured."""
        errors, means = self._errors, self._means
        ber_low, ber_high = errors.interval()
        rate_low, rate_high = means["sum_rate"].interval()
        return {
            "bits": errors.bits,
            "bit_errors": errors.errors,
            "ber": errors.value,
            "ber_low": ber_low,
            "ber_high": ber_high,
            "evm_db": to_db(means["error"].value + 1e-30),
            "overhead": means["overhead"].value,
            "sum_rate": means["sum_rate"].value,
            "sum_rate_low": rate_low,
            "sum_rate_high": rate_high,
            "sum_rate_no_overhead": means["sum_rate_no_overhead"].value,
            "sum_rate_optimal": means["rate_optimal"].value,
            "sum_rate_thp_bound": means["rate_thp_bound"].value,
            "goodput": means["goodput"].value,
            **self._counts,
            "worst_residual_db": self._worst_residual_db,
            "measured_snr_db": -to_db(means["noise"].value + 1e-30),
            "rx_snr_db": means["rx_snr_db"].value,
            **{name: means[name].value for name in ("transmit_power", "papr_db", *_ARRIVALS)},
        }


METRICS = list(Totals([]).columns())
