"""Decoding a tracked draw again, from each user's bursts as its node had locked to them."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from hil.errors import InputError
from testbed.campaign.draw.tracked_scoring import UserTotals
from testbed.campaign.store.iq_files import Track
from testbed.campaign.store.records import DrawResult, TrackedOrder
from testbed.nodes.listener import Listener
from testbed.tracking.reception import measure


def decode_tracked(
    result: DrawResult, recordings: Sequence[tuple[TrackedOrder, Track]]
) -> DrawResult:
    """What the transmitter chose and expected stays as it was."""
    assert result.series is not None
    users, goodput = list(result.users), np.zeros(len(result.series.goodput))
    for order, track in recordings:
        layout, user, totals = order.layout, order.content.user, UserTotals()
        if len(track) != (size := len(order.shares) * layout.antenna_pilot.stop):
            raise InputError(f"{track.name}: has {len(track)} samples, not {size}")
        listener, rows = Listener(layout), track.samples().reshape(len(order.shares), -1)
        each = zip(rows, order.numbers, order.shares, order.places, strict=True)
        for chips, number, share, place in each:
            outcome = listener.report(chips, number, measure(chips, layout, number), share).outcome
            totals.add(share, outcome)
            if outcome and outcome.tally:
                goodput[place] += outcome.tally.good_bits / layout.cells
        found = totals.result(len(goodput))
        users[user] = replace(
            users[user], status=found.status, tally=found.tally, streamed=found.streamed
        )
    series = replace(result.series, goodput=goodput.round(3).tolist())
    return replace(result, users=users, series=series)
