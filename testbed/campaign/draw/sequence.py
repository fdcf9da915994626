"""The life of a burst, in any lab. `run`, `stream` and `send` are loops round `bursts`."""

from collections.abc import Iterable, Iterator

from testbed.campaign.draw.csi import known_csi
from testbed.campaign.draw.design import design_link, frame_starts
from testbed.campaign.draw.medium import Burst, Medium, Reception, Unsent
from testbed.campaign.draw.training import reports
from testbed.campaign.draw.transmission import Transmission, blaming_precoder
from testbed.campaign.draw.users import pick_users
from testbed.campaign.plan.point import Point
from testbed.coding.encoder import Encoder
from testbed.scheduling import History


def bursts(
    point: Point,
    draws: Iterable[int],
    medium: Medium,
    encoder: Encoder | None,
    history: History | None = None,
) -> Iterator[Reception | Unsent]:
    """Send a burst for each draw, and yield what became of each, in order.

    A medium may leave one burst on the air while the next is made, so `draws` is read ahead of
    what is yielded. When it ends, so does all transmission.
    """
    csi, history = None, history or History(point.users)
    for draw in draws:
        if csi is None or not point.continuous:
            # Know the channel. A stream stays on that of draw 0.
            place = 0 if point.continuous else draw
            csi = known_csi(point, place) if point.campaign.csi == "known" else medium.sound(place)
            if csi is None:
                history.add({})
                yield Unsent(point, draw)
                continue

            # Pick users, and design the precoder for them.
            history.add(chosen := pick_users(point, place, csi, history))
            users = list(chosen)
            link = design_link(point, place, csi.of(users))

        carried = False
        while not carried:  # a burst that misses its place in a stream is made for a later one
            # Pick rates, encode and precode, for the channel as it will be when the burst goes.
            start = medium.next_start(csi.origin)
            starts = frame_starts(point, len(users), start - csi.origin)
            with blaming_precoder(point, draw):
                own = link if starts is None or point.continuous else link.for_frames(starts)
                sent = Transmission.of(point, draw, own, starts, encoder, users)
            # Carry. Labs differ only here.
            carried = medium.carry(Burst(draw, csi, sent, start, chosen))

        # Each node receives and counts its errors. Learn from those that have answered.
        yield from _learning(encoder, medium.receive())
    yield from _learning(encoder, medium.receive(last=True))


def _learning(encoder: Encoder | None, receptions: Iterable[Reception]) -> Iterator[Reception]:
    for reception in receptions:
        if encoder:
            burst = reception.burst
            encoder.learn(burst.sent.coded, reports(reception.outcomes, burst.draw))
        yield reception
