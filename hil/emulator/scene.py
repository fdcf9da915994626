"""What lies between the transmit array and each receiver."""

import math
from typing import Annotated

from msgspec import Meta, Struct

from hil.link.wire import Message


class Ray(Struct, frozen=True):
    gain: float = 1.0
    phase_rad: float = 0.0  # at the carrier
    delay_s: Annotated[float, Meta(ge=0, le=0.1)] = 0.0
    doppler_hz: float = 0.0
    angle_deg: float = 0.0
    distance_m: float = math.inf
    # The real and imaginary gain from each place in the array, if no angle describes them.
    element_gains: list[tuple[float, float]] = []


class Scene(Message, frozen=True):
    """The order that sets the emulated air."""

    carrier_hz: Annotated[float, Meta(gt=0)]
    # By receiver. With none, each one has the room: its line of sight, and the lab's echoes.
    rays: dict[str, list[Ray]] | None = None
    # Power in a hertz, where element 0 at full scale over a ray of gain 1 gives power 1.
    noise_density: Annotated[float, Meta(ge=0)] | None = None
    # Whether Doppler phase starts afresh with the transmit buffer, or runs on as in nature.
    doppler_restarts: bool = False
    # With no calibration to level them, the noise refers to the mean gain of this many elements.
    uncorrected_elements: Annotated[int, Meta(ge=1)] = 1


class Listeners(Message, frozen=True):
    """The order that a waiting clock stand still until these radios have begun to capture."""

    radios: list[str]
