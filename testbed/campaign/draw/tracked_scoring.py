"""From the answers to a tracked stream's bursts to totals, and to a draw's result."""

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np
from msgspec.structs import replace

from hil.numeric import Complex, Real, to_db
from testbed.campaign.draw.scoring import bounds_for_any_users
from testbed.campaign.draw.tracked import (
    Answer,
    TrackedTransmitter,
    burst_index,
    variance_scale,
    warm_up,
)
from testbed.campaign.draw.walk import Walk
from testbed.campaign.plan.point import Point
from testbed.campaign.store.records import (
    FORMAT_VERSION,
    CsiQuality,
    DrawOutput,
    DrawResult,
    Recording,
    Series,
    Streamed,
    TrackedOrder,
    Truth,
    UserResult,
)
from testbed.nodes.messages import Outcome
from testbed.nodes.reports import Share
from testbed.phy.channel import ChannelPath
from testbed.phy.emission import Emission
from testbed.phy.score import BlockCounts, Tally
from testbed.phy.sounding import heard_power
from testbed.precoding.rates import measured_rate
from testbed.receiving.known import KnownChannel

_Heard = tuple[int, Share, int, Complex | None]  # a burst's number, and its place in the draw


class UserTotals:
    """One user's shares in many bursts. One with no outcome is lost, with all that it held."""

    def __init__(self) -> None:
        self.counts, self.sums = Counter[str](), defaultdict[str, float](float)

    def add(self, share: Share, outcome: Outcome | None, expected: float = math.nan) -> None:
        content, tally = share.content, outcome.tally if outcome else None
        cells = content.frames * content.grid.cells
        bits = cells * content.qam.bits
        if content.blocks is not None:
            bits = sum(block.bits for block in content.blocks)
        self.counts.update(served=1, due_blocks=content.code_blocks, due_bits=bits)
        self.counts.update(symbol_bits=content.qam.bits, unserved=content.blocks == ())
        if tally is None:
            self.counts.update(lost=1, lost_bits=bits)
            return
        self.counts.update(bits=tally.bits, bit_errors=tally.bit_errors, good_bits=tally.good_bits)
        if code := tally.code:
            self.counts.update(coded=1, blocks=code.blocks, block_errors=code.block_errors)
            self.counts.update(raw_bits=code.raw_bits, raw_bit_errors=code.raw_bit_errors)
        width = content.qam.modulo_width if content.modulo else None
        self.sums["error"] += tally.error_variance
        self.sums["expected"] += expected
        self.sums["noise"] += tally.noise_power
        self.sums["information"] += tally.information or 0
        self.sums["gaussian"] += measured_rate(tally.error_variance, width)

    def result(self, bursts: int) -> UserResult:
        counts, sums = self.counts, self.sums
        if not counts["served"]:
            return UserResult("idle")
        heard, tally = counts["served"] - counts["lost"], None
        if heard:
            code = [
                counts[name] for name in ("blocks", "block_errors", "raw_bits", "raw_bit_errors")
            ]
            tally = Tally(
                counts["bits"],
                counts["bit_errors"],
                counts["good_bits"],
                error_variance=sums["error"] / heard,
                noise_power=sums["noise"] / heard,
                information=sums["information"],
                code=BlockCounts(*code) if counts["coded"] else None,
            )
        streamed = Streamed(
            **{name: counts[name] for name in ("served", "lost", "lost_bits", "unserved")},
            symbol_bits=counts["symbol_bits"] / counts["served"],
            gaussian_rate=sums["gaussian"] / bursts,
        )
        return UserResult(
            "received" if heard else "missed",
            tally,
            data_share=1.0,
            expected_error=sums["expected"] / heard if heard else None,
            blocks=counts["due_blocks"],
            info_bits=counts["due_bits"],
            streamed=streamed,
        )


class DrawScore:
    """Add each answer once the transmitter has learnt from it. The warm-up does not count."""

    def __init__(self, point: Point, draw: int) -> None:
        self._point, self._draw, self._first = point, draw, warm_up(point)
        self._layout, self.bursts = point.tracked_layout, point.campaign.bursts
        self._totals = [UserTotals() for _ in range(point.users)]
        self._delivered, self._served = np.zeros(self.bursts), np.zeros(self.bursts, dtype=int)
        self._expected = np.full(self.bursts, np.nan)
        self._misses = np.full((self.bursts, point.users), np.nan)
        self._late, self._clipped, self._unheard = set[int](), set[int](), [0] * point.users
        self._pilots = np.zeros((point.users, 2))  # sums of their power and their noise
        self._symbols: list[list[float]] = [[] for _ in range(point.users)]
        self._heard: list[list[_Heard]] = [[] for _ in self._totals]
        self._papr_db = 0.0  # of the first burst
        self._emissions: list[Emission] = []
        self._has_time = point.lab.kind == "ideal" or point.lab.clock_waits
        self._earlier = self.reached = 0  # bursts counted: before this stream, and in all

    def begin(self) -> range:
        """The bursts that a new stream must send. After a fault, it takes up the rest."""
        self._earlier = self.reached
        return range(self._first + self.bursts - self._earlier)

    def add(self, answer: Answer, transmitter: TrackedTransmitter) -> None:
        burst, user, report = answer.burst, answer.user, answer.report
        if burst.index < self._first:
            return
        place = self._earlier + burst.index - self._first
        self.reached = max(self.reached, place + 1)
        miss = transmitter.predictors[user].miss if report else math.nan
        self._expected[place], self._misses[place, user] = burst.csi_error, miss
        if answer.late:
            self._late.add(place)
        if report and report.clipped:
            self._clipped.add(user)
        if report and report.pilot:
            found = report.pilot.measurement(self._layout.antennas)
            power = found.powers.sum() - found.taps.size * found.tap_noise
            self._pilots[user] += power / self._layout.antennas, found.noise
        elif not answer.late:
            self._unheard[user] += 1
        if (share := answer.due) is None:
            return
        outcome = report.outcome if report else None
        plan = burst.plan
        expected = float(plan.expected[share.place] * variance_scale(share)) if plan else math.nan
        self._totals[user].add(share, outcome, expected)
        self._served[place] += 1
        if outcome and outcome.tally:
            self._delivered[place] += outcome.tally.good_bits / self._layout.cells
            self._symbols[user] = outcome.symbols or self._symbols[user]
        if not (answer.late or self._papr_db):
            power = abs(burst.chips) ** 2
            self._papr_db = to_db(float((power.max(axis=1) / (power.mean(axis=1) + 1e-30)).max()))
        if self._has_time and share.place == 0 and not answer.late:
            starts, cells = self._layout.frame_starts, self._layout.grid.cells
            frames = np.array([burst.chips[:, start : start + cells] for start in starts])
            self._emissions.append(Emission.of(frames))
        if self._point.campaign.record != "none":
            chips = answer.chips if outcome else None
            self._heard[user].append((burst.number, share, place, chips))

    def output(self, calibration: str = "", backoff_db: float | None = None) -> DrawOutput:
        point, layout, rate_hz = self._point, self._layout, self._point.lab.chip_rate_hz
        users = [self._user(user) for user in range(point.users)]
        misses = _mean(self._misses)
        series = Series(
            layout.length / rate_hz,
            self._first,
            self._delivered.round(3).tolist(),
            self._served.tolist(),
            _stored(misses),
            _stored(self._expected),
            sorted(self._late),
            self._unheard,
        )
        quality = CsiQuality(
            point.csi_age_chips / rate_hz, 0, 0, float(np.nan_to_num(_mean(self._expected), nan=1))
        )
        result = DrawResult(
            users,
            self.bursts * layout.cells,
            transmit_power=1.0,
            papr_db=self._papr_db,
            calibration=calibration,
            air_chips=self.bursts * layout.length,
            csi=quality,
            format_version=FORMAT_VERSION,
            backoff_db=backoff_db,
            series=series,
            emission=Emission.joined(self._emissions) if self._emissions else None,
            **self._bounds(),
        )
        recordings = self._recordings() if self._is_worth_recording(users) else []
        if recordings and point.lab.sets_channel:
            users = [replace(own, truth=self._truth(user)) for user, own in enumerate(users)]
            result = replace(result, users=users)
        return DrawOutput(point.index, self._draw, result, self._symbols, recordings=recordings)

    def _user(self, user: int) -> UserResult:
        """`tap_power` refers its noise to the transmitter, by what its pilots say of the SNR."""
        point, result = self._point, self._totals[user].result(self.bursts)
        if not result.tally:
            return result
        power, noise = self._pilots[user]
        snr = power / noise
        if point.lab.kind == "ideal":
            snr = point.snr
        elif point.lab.sets_channel:
            snr /= self._mean_gain(user)
        tap_power = 1 / max(snr, 1e-3) / result.tally.noise_power
        return replace(result, tap_power=float(tap_power), clipped=user in self._clipped)

    def _mean_gain(self, user: int) -> float:
        paths = self._point.channel(self._draw)[user].later(self._first * self._layout.length)
        return heard_power(paths, self.bursts * self._layout.length)

    def _bounds(self) -> dict[str, Any]:
        """For the channel as the first counted burst meets it. A room's is not known."""
        point = self._point
        if not point.lab.sets_channel:
            return {}
        channel = [
            own.later(self._first * self._layout.length) for own in point.channel(self._draw)
        ]
        return bounds_for_any_users(point, channel, point.snr)

    def _is_worth_recording(self, users: list[UserResult]) -> bool:
        flawed = any(
            own.streamed and (own.streamed.lost or (own.tally and own.tally.bit_errors))
            for own in users
        )
        record = self._point.campaign.record
        return record == "all" or (record == "errors" and flawed)

    def _truth(self, user: int) -> Truth:
        """A leg for each of the user's headings. A stream that starts again walks again."""
        point, layout = self._point, self._layout
        walk, reached = Walk(point, self._draw), 0
        legs: list[tuple[list[ChannelPath], list[int]]] = []
        for _, share, *_ in self._heard[user]:
            if (index := burst_index(share)) < reached:
                walk, reached = Walk(point, self._draw), 0
            for passed in range(reached, index + 1):
                walk.turn_by(passed * layout.length)
            reached = index + 1
            if not legs or legs[-1][0] is not walk.paths[user]:
                legs.append((walk.paths[user], []))
            legs[-1][1].extend(index * layout.length + layout.frame_starts)
        return Truth([KnownChannel.of(point.multipath(own), np.array(at)) for own, at in legs])

    def _recordings(self) -> list[Recording]:
        """Each user's own bursts, end to end, as its node had locked to them."""
        lab, size, recordings = self._point.lab, self._layout.antenna_pilot.stop, []
        for user, heard in enumerate(self._heard):
            if not heard:
                continue
            numbers, shares, places, each = zip(*heard, strict=True)
            chips = np.zeros((len(each), size), dtype=np.complex64)
            for row, own in zip(chips, each, strict=True):
                row[:] = 0 if own is None else own[:size]
            order = TrackedOrder(self._layout, list(numbers), list(shares), list(places))
            tuning = lab.chip_rate_hz, lab.carrier_hz
            recordings.append(Recording(f"user{user}", chips.reshape(1, -1), *tuning, order))
        return recordings


def _stored(values: Real) -> list[float | None]:
    return [None if math.isnan(value) else float(f"{value:.3g}") for value in values]


def _mean(values: Real) -> Real:
    """Along the last axis, of those that are numbers."""
    known = np.isfinite(values).sum(axis=-1)
    return np.where(known, np.nansum(values, axis=-1) / np.maximum(known, 1), np.nan)
