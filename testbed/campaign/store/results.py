"""From draws to the columns of results.csv, in constant memory unless they are `timed`."""

import math
import operator
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence

from hil.dsp.pulse import ROLL_OFF
from hil.numeric import to_db
from testbed.campaign.plan.columns import METRICS as METRICS
from testbed.campaign.store.blocks import BlockErrors
from testbed.campaign.store.records import FORMAT_VERSION, DrawResult, UserResult
from testbed.campaign.store.statistics import ErrorRate, Mean
from testbed.precoding.beams import Arrival
from testbed.precoding.rates import measured_rate

_ARRIVALS = [f"power_{kind.name.lower()}" for kind in Arrival]
_MOST_SYMBOL_BITS = 8
_COUNTS = [
    "draws_done",
    "draws_with_errors",
    "lost_bursts",
    "stale_bursts",
    "clipped_bursts",
    "unsolved_draws",
    "costly_draws",
]


class Totals:
    """Over some users of one point: all of them, or one.

    `symbol_bits` is for draws in format 1, which do not say what a lost burst would have carried.
    """

    def __init__(
        self,
        users: Sequence[int],
        *,
        random_channel: bool = True,
        on_radios: bool = True,
        symbol_bits: int = 2,
        chip_rate_hz: float | None = None,
        top_speed_kmh: float | None = None,
    ) -> None:
        self._chip_rate_hz = chip_rate_hz or math.nan
        self._top_speed_kmh = math.nan if top_speed_kmh is None else top_speed_kmh
        self._users, self._symbol_bits = users, symbol_bits
        self._random_channel, self._on_radios = random_channel, on_radios
        self.errors, self._with_losses = ErrorRate(), ErrorRate()
        self._blocks = BlockErrors(only_noise_varies=not (random_channel or on_radios))
        self._means: dict[str, Mean] = defaultdict(Mean)
        self._seconds: dict[str, list[float]] = {"transmitter_s": [], "receiver_s": []}
        self._counts = dict.fromkeys(_COUNTS, 0)
        self._worst_residual_db = math.nan
        self._of_streams = Counter[str]()
        self._most_bits = 0  # that the users' constellations can carry in a cell
        self.calibrations: dict[str, None] = {}
        self.format_version = FORMAT_VERSION  # of its oldest draw

    def add(self, result: DrawResult) -> None:
        users = [result.users[user] for user in self._users]
        users = [user for user in users if user.status != "idle"]
        served = sum(user.streamed.served if user.streamed else 1 for user in users)
        bursts = len(result.series.goodput) if result.series else 1
        self._means["served"].add(0 if result.transmit_power is None else served / bursts)
        self._count(result, users)
        self._add_rates(result, users)
        self._blocks.add(users)
        self.format_version = min(self.format_version, result.format_version)
        if result.calibration:
            self.calibrations[result.calibration] = None
        if result.transmit_power is None:
            return
        means = self._means
        for name in ("transmit_power", "papr_db", "rate_optimal", "rate_thp_bound"):
            value = getattr(result, name)  # a tracked room has no bounds
            means[name].add(value if value or not result.series else math.nan)
        means["backoff_db"].add(math.nan if result.backoff_db is None else result.backoff_db)
        means["rate_dpc"].add(math.nan if result.rate_dpc is None else result.rate_dpc)
        of_soundings = () if result.series else ("unexplained", "drift")
        for name in ("age_s", "misprediction", *of_soundings) if result.csi else ():
            means[name].add(getattr(result.csi, name))
        if result.series:
            unheard = sum(result.series.unheard[user] for user in self._users)
            self._of_streams.update(late=len(result.series.late), unheard=unheard)
            if misses := [miss for miss in result.series.measured_error if miss is not None]:
                means["measured_error"].add(sum(misses) / len(misses))
        if result.transmitter_s is not None:
            self._seconds["transmitter_s"].append(result.transmitter_s)
            self._seconds["receiver_s"] += filter(None, (user.receiver_s for user in users))
        if result.solve:
            self._counts["unsolved_draws"] += result.solve.regularised
            self._counts["costly_draws"] += result.solve.costly
            self._worst_residual_db = max(result.solve.residual_db, self._worst_residual_db)
        for user in users:
            self._add_user(user, result.transmit_power)

    def _count(self, result: DrawResult, users: list[UserResult]) -> None:
        tallies = [user.tally for user in users if user.tally]
        errors, bits = sum(t.bit_errors for t in tallies), sum(t.bits for t in tallies)
        lost_bits = sum(self._bits_lost(user, result.cells) for user in users)
        self.errors.add(errors, bits)
        self._with_losses.add(errors + lost_bits // 2, bits + lost_bits)
        counts = self._counts
        counts["draws_done"] += 1
        counts["draws_with_errors"] += errors > 0
        counts["lost_bursts"] += sum(
            own.streamed.lost if own.streamed else not own.tally for own in users
        )
        counts["stale_bursts"] += sum(user.status == "stale" for user in users)
        counts["clipped_bursts"] += sum(user.clipped for user in users)

    def _bits_lost(self, user: UserResult, cells: int) -> int:
        """With those that were due, where a lost sounding kept them from being sent."""
        if user.streamed or user.tally:
            return user.streamed.lost_bits if user.streamed else 0
        if user.blocks or user.unserved:
            return user.info_bits
        share = 1 if user.data_share is None else user.data_share
        return round(share * cells) * (user.symbol_bits or self._symbol_bits)

    def _add_rates(self, result: DrawResult, users: list[UserResult]) -> None:
        """Every draw counts, and a user whose burst was lost has a rate of zero."""
        means, rates, shares, tallies = self._means, [], [], []
        for user in users:
            if user.tally and user.tally.raw_bits:
                width = (result if result.format_version == 1 else user).modulo_width
                rate = measured_rate(user.tally.error_variance, width)
                rates.append(user.streamed.gaussian_rate if user.streamed else rate)
                shares.append(user.data_share or 0)
                tallies.append(user.tally)
        means["sum_rate"].add(sum(map(operator.mul, rates, shares)))
        means["sum_rate_no_overhead"].add(sum(rates))
        delivered = sum(tally.good_bits for tally in tallies)
        means["goodput"].add(delivered / result.cells)
        # Format 1 has neither of these. A mean over the other draws would not be of this row.
        means["net_goodput"].add(delivered / (result.air_chips or math.nan))
        carried = sum(tally.information or 0 for tally in tallies) / result.cells
        means["achievable_rate"].add(carried if result.format_version > 1 else math.nan)
        most = sum(_MOST_SYMBOL_BITS if own.streamed else own.symbol_bits or 0 for own in users)
        self._most_bits = max(self._most_bits, most)

    def _add_user(self, user: UserResult, transmit_power: float) -> None:
        means = self._means
        means["overhead"].add(1 - (user.data_share or 0))
        for name, power in zip(_ARRIVALS, user.arrivals, strict=False):  # none without beams
            means[name].add(power)
        if user.tally is None or not user.tally.raw_bits:
            return
        means["leakage"].add(math.nan if user.leakage is None else user.leakage)
        means["error"].add(user.tally.error_variance)
        error, power = user.estimate_error or (math.nan, math.nan)
        means["estimate_error"].add(error)
        means["estimated_power"].add(power)
        means["expected_error"].add(
            math.nan if user.expected_error is None else user.expected_error
        )
        means["noise"].add(user.tally.noise_power * user.tap_power / transmit_power)
        means["rx_snr_db"].add(-to_db(max(user.tally.noise_power, 1e-30)))

    def _intervals(self) -> dict[str, float]:
        """A rare bad channel, or a rare lost burst, may not have come up yet: they allow for it."""
        errors, with_losses, random = self.errors, self._with_losses, self._random_channel
        # Decoded bits fail by the block, so a run with no errors says little even of one channel.
        clustered = random or self._blocks.wrong.bits > 0
        gaussian, may_fail = self._means["sum_rate"], random or self._counts["lost_bursts"] > 0

        def capped(rate: Mean) -> tuple[float, float]:
            top = self._most_bits
            return rate.bounded_interval(top) if top and may_fail else rate.interval()

        intervals = {
            "ber": errors.interval_over_channels() if clustered else errors.interval(),
            "ber_with_losses": (
                with_losses.interval_over_channels()
                if clustered or self._on_radios
                else with_losses.interval()
            ),
            "sum_rate": gaussian.interval_from_zero() if may_fail else gaussian.interval(),
            "goodput": capped(self._means["goodput"]),
            "achievable_rate": capped(self._means["achievable_rate"]),
        }
        return {
            f"{name}_{side}": bound
            for name, bounds in intervals.items()
            for side, bound in zip(("low", "high"), bounds, strict=True)
        }

    def columns(self) -> dict[str, float]:
        """NaN where nothing was measured."""
        errors, means, bounds = self.errors, self._means, self._intervals()

        def with_interval(name: str, value: float) -> dict[str, float]:
            return {name: value} | {key: bounds[key] for key in (f"{name}_low", f"{name}_high")}

        def in_db(name: str) -> float:
            return to_db(means[name].value + 1e-30)

        return {
            "bits": errors.bits,
            "bit_errors": errors.errors,
            **with_interval("ber", errors.value),
            "evm_db": in_db("error"),
            "overhead": means["overhead"].value,
            **with_interval("sum_rate", means["sum_rate"].value),
            "sum_rate_no_overhead": means["sum_rate_no_overhead"].value,
            "sum_rate_optimal": means["rate_optimal"].value,
            "sum_rate_thp_bound": means["rate_thp_bound"].value,
            "goodput": means["goodput"].value,
            **self._counts,
            "worst_residual_db": self._worst_residual_db,
            "measured_snr_db": -in_db("noise"),
            "rx_snr_db": means["rx_snr_db"].value,
            **{name: means[name].value for name in ("transmit_power", "papr_db", *_ARRIVALS)},
            **with_interval("ber_with_losses", self._with_losses.value),
            **with_interval("achievable_rate", means["achievable_rate"].value),
            "net_goodput": means["net_goodput"].value,
            "expected_evm_db": in_db("expected_error"),
            "csi_age_s": means["age_s"].value,
            "csi_unexplained": means["unexplained"].value,
            "csi_drift": means["drift"].value,
            "csi_expected_error": means["misprediction"].value,
            "sum_rate_dpc": means["rate_dpc"].value,
            "goodput_low": bounds["goodput_low"],
            "goodput_high": bounds["goodput_high"],
            **self._blocks.columns(),
            "aclr_db": -in_db("leakage"),
            "backoff_db": means["backoff_db"].value,
            "spectral_efficiency": means["net_goodput"].value / (1 + ROLL_OFF),
            "throughput_bit_s": means["net_goodput"].value * self._chip_rate_hz,
            "top_speed_kmh": self._top_speed_kmh,
            "users_served": means["served"].value,
            "estimate_error_db": in_db("estimate_error") - in_db("estimated_power"),
            "late_bursts": self._of_streams.get("late", math.nan),
            "csi_measured_error": means["measured_error"].value,
            "unheard_pilots": self._of_streams.get("unheard", math.nan),
            # Medians, since a process's first burst also loads its kernels.
            **{name: statistics.median(own or [math.nan]) for name, own in self._seconds.items()},
        }
