"""The sequence's steps for known and sounded CSI."""

import time
from collections.abc import Mapping

from testbed.campaign.draw.csi import Csi, known_csi
from testbed.campaign.draw.design import design_link, frame_starts
from testbed.campaign.draw.medium import Burst, Medium, Reception
from testbed.campaign.draw.training import reports
from testbed.campaign.draw.transmission import Transmission, blaming_precoder
from testbed.campaign.draw.users import pick_users
from testbed.campaign.plan.point import Point
from testbed.coding.encoder import Encoder
from testbed.downlink import Downlink
from testbed.scheduling import History


class Transmitter:
    """A continuous stream stays with the channel, the users and the precoder of draw 0."""

    def __init__(self, point: Point, medium: Medium, encoder: Encoder | None) -> None:
        self._point, self._medium, self._encoder = point, medium, encoder
        self._csi: Csi | None = None
        self._design: tuple[dict[int, float], Downlink] | None = None
        self._design_s = 0.0

    def know(self, draw: int) -> Csi | None:
        point, place = self._point, self._place(draw)
        if self._csi is None or not point.continuous:
            known = point.campaign.csi == "known"
            self._csi = known_csi(point, place) if known else self._medium.sound(place)
        return self._csi

    def pick(self, draw: int, csi: Csi, history: History) -> dict[int, float]:
        """It also designs the precoder for them."""
        point, place = self._point, self._place(draw)
        if self._design is None or not point.continuous:
            chosen = pick_users(point, place, csi, history)
            began = time.thread_time()
            self._design = chosen, design_link(point, place, csi.of(list(chosen)))
            self._design_s = time.thread_time() - began
        return self._design[0]

    def make(self, draw: int, csi: Csi, chosen: Mapping[int, float], start: int) -> Burst:
        assert self._design is not None
        point, link, began = self._point, self._design[1], time.thread_time()
        starts = frame_starts(point, len(chosen), start - csi.origin)
        with blaming_precoder(point, draw):
            own = link if starts is None or point.continuous else link.for_frames(starts)
            sent = Transmission.of(point, draw, own, starts, self._encoder, list(chosen))
        return Burst(draw, csi, sent, start, chosen, self._design_s + time.thread_time() - began)

    def learn(self, heard: Reception) -> None:
        if self._encoder:
            self._encoder.learn(heard.burst.sent.coded, reports(heard.outcomes, heard.burst.draw))

    def _place(self, draw: int) -> int:
        return 0 if self._point.continuous else draw
