"""A draw's paths over a long time, in which its users may turn."""

import cmath
import math
from dataclasses import replace

from testbed.campaign.plan.point import Point
from testbed.phy.channel import ChannelPath


class Walk:
    def __init__(self, point: Point, draw: int) -> None:
        self._point, self._draw, self._turns = point, draw, 0
        self.paths = point.paths(draw)  # with their phases as of chip 0, on the present heading

    def turn_by(self, chip: int) -> bool:
        """Whether the users turn now, at this chip. No ray's phase jumps there."""
        point, every_s = self._point, self._point.campaign.channel.turn_every
        due = int(chip / point.lab.chip_rate_hz / every_s) if every_s else 0
        if due <= self._turns:
            return False

        def turned(old: ChannelPath, new: ChannelPath) -> ChannelPath:
            cycles = (old.doppler - new.doppler) * chip / point.grid.cells
            return replace(new, gain=old.gain * cmath.exp(2j * math.pi * cycles))

        users = zip(self.paths, point.paths(self._draw, turns=due), strict=True)
        self._turns, self.paths = due, [list(map(turned, old, new)) for old, new in users]
        return True
