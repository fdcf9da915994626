"""Adding up a tracked stream as it goes, in constant memory."""

import math
from collections.abc import Iterator

from testbed.campaign.draw.tracked import Answer, warm_up
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.tracked import TrackedStream
from testbed.nodes.messages import Followed
from testbed.nodes.reports import Report
from testbed.streaming.report import REPORT_EVERY_S, Account


class LoopTotals:
    """Only the first warm-up is left out. One after a fault counts, for the little it delivers."""

    def __init__(self, point: Point, seconds: float, account: Account) -> None:
        self._account, self._totals, self._warm_up = account, account.totals, warm_up(point)
        self._cells, rate_hz = point.tracked_layout.cells, point.lab.chip_rate_hz
        self._burst_s = point.tracked_layout.length / rate_hz
        self._wanted = math.ceil(seconds / self._burst_s)
        self._between_reports = math.ceil(REPORT_EVERY_S / self._burst_s)
        self._age_s = self._totals.age_s = point.csi_age_chips / rate_hz
        self._totals.warm_up_s = self._warm_up * self._burst_s
        self._names = (
            point.receivers if point.lab.receivers else [f"user{n}" for n in range(point.users)]
        )
        self._totals.nodes = dict.fromkeys(self._names, Followed())

    def begin(self, medium: TrackedStream | None) -> Iterator[int]:
        """A stretch's bursts. What only the transmitter knows of each is noted once it has gone."""
        self._first = self._next = 0 if self._totals.bursts else self._warm_up
        self._medium, self._latest = medium, [Report(0)] * len(self._names)
        end = self._first + self._wanted - self._totals.bursts
        self._account.publish()
        yield from range(self._first)
        self._account.start_stretch(medium.controller if medium else None)
        for index in range(self._first, end):
            clipped = medium.clipped if medium else 0
            yield index
            if medium:
                self._totals.clipped += medium.clipped - clipped
            if medium and medium.in_real_time:
                self._totals.add_loop(self._age_s - medium.spare_s)
            if (index + 1 - self._first) % self._between_reports == 0:
                self._account.publish()

    def add(self, answer: Answer) -> None:
        burst, report, name = answer.burst, answer.report, self._names[answer.user]
        totals, before = self._totals, self._latest[answer.user]
        # A node's totals count even from a report that came too late to be used.
        latest = self._medium.nodes[answer.user].latest if self._medium else before
        self._latest[answer.user] = latest
        if burst.index < self._first:
            return
        if burst.index == self._next:  # the first of its answers
            self._next += 1
            served = 0 if answer.late else len(burst.shares)
            totals.add_burst(self._burst_s, self._cells, served, answer.late)
        share, outcome = answer.due, report.outcome if report else None
        totals.lost[name] += answer.late or not (report and report.pilot)
        totals.due_blocks[name] += share.content.code_blocks if share else 0
        totals.nodes[name] += Followed(
            overflows=latest.overflows - before.overflows,
            air_s=self._burst_s if report else 0.0,
            busy_s=latest.busy_s - before.busy_s,
            memory_mb=latest.memory_mb,
        )
        if outcome and outcome.tally:
            totals.nodes[name] += Followed.of(outcome.tally)
        if share and outcome and outcome.symbols:
            content, totals.symbols[name] = share.content, outcome.symbols
            totals.modulo_widths[name] = content.qam.modulo_width if content.modulo else None
