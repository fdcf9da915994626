"""The part of a lab file that puts an emulated array in a room."""

import math
from typing import Annotated

from pydantic import Field

from hil.files.document import Settings
from hil.files.units import Count, Decibels, Metres

Distance = Annotated[Metres, Field(le=100)]


class Walls(Settings):
    """A box around the array and the receivers, which are all at one height.

    Each distance is from the middle of the array, which is parallel to the wall behind it.
    """

    left_m: Distance = 3.1
    """On the side of element 0, and of negative angles."""
    right_m: Distance = 4.2
    behind_m: Distance = 1.3
    ahead_m: Distance = 5.6
    floor_m: Distance = 1.2
    ceiling_m: Distance = 1.7
    reflection_db: Annotated[Decibels, Field(le=0)] = -10
    """The gain of one bounce."""
    bounces: Annotated[Count, Field(le=3)] = 2
    """The most that one echo makes."""
    echoes_db: Annotated[Decibels, Field(le=20)] | None = None
    """If given, each receiver's echoes are scaled to this total, against its direct path."""

    def encloses(self, angle_deg: float | None, distance_m: float | None) -> bool:
        if distance_m is None:
            return False
        angle = math.radians(angle_deg or 0)
        along, ahead = distance_m * math.sin(angle), distance_m * math.cos(angle)
        return -self.left_m < along < self.right_m and ahead < self.ahead_m
