"""A draw's channel and noise, as the emulated air takes them."""

import cmath
import math

from hil.emulator.scene import Ray, Scene
from testbed.campaign.plan.point import Point
from testbed.phy.channel import ChannelPath


def scene_of(
    point: Point, paths: list[list[ChannelPath]], power: float, ahead: int, calibrated: bool
) -> Scene:
    """For a signal of this power, with the channel's time `ahead` chips past the transmitter's."""
    lab, cells = point.lab, point.grid.cells

    def ray(path: ChannelPath) -> Ray:
        delay_s, doppler_hz = path.delay / lab.chip_rate_hz, path.doppler * lab.chip_rate_hz / cells
        gain = path.gain * cmath.exp(2j * math.pi * path.doppler * ahead / cells)
        each = [(own.real, own.imag) for own in path.antenna_gains or ()]
        return Ray(*cmath.polar(gain), delay_s, doppler_hz, path.angle_deg, element_gains=each)

    users = zip(point.receivers, paths, strict=True)
    return Scene(
        lab.carrier_hz,
        rays={name: list(map(ray, own)) for name, own in users},
        noise_density=power / point.snr / lab.chip_rate_hz if lab.snr_method == "channel" else None,
        doppler_restarts=True,
        uncorrected_elements=1 if calibrated else point.antennas,
    )
