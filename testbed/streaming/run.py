"""Streaming one point."""

import math
from collections.abc import Callable
from contextlib import closing

from hil.errors import InputError
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.connection import Tell
from testbed.streaming.closed_loop import tracked_answers
from testbed.streaming.loop_totals import LoopTotals
from testbed.streaming.open_loop import stream_open_loop
from testbed.streaming.report import Account, StreamReport


def stream_point(
    point: Point,
    seconds: float,
    tell: Tell,
    watch: Callable[[StreamReport], None] = lambda _: None,
    show: bool = False,
) -> StreamReport:
    """Stream over the channel of draw 0, for that much air time. Each burst has a new payload.

    `watch` gets the totals four times a second, and once more at the end, however that comes.
    With `show`, a tracked stream's totals hold some of each node's latest symbols.
    """
    if not 0 < seconds < math.inf:
        raise InputError(f"--seconds: {seconds} is no length of time")
    account = Account(watch)
    try:
        if point.tracked:
            totals = LoopTotals(point, seconds, account)
            with closing(tracked_answers(point, totals.begin, tell, show=show)) as answers:
                for answer in answers:
                    totals.add(answer)
        else:
            stream_open_loop(point, seconds, tell, account)
    finally:
        report = account.publish()
    return report
