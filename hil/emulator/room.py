"""From rays and the array's geometry to each element's path to a receiver."""

import itertools
import math

import numpy as np

from hil.emulator.moment import Path
from hil.emulator.scene import Ray, Scene
from hil.lab import Lab, ReceiverSpec
from hil.lab.schema import SPEED_OF_LIGHT
from hil.lab.walls import Walls
from hil.numeric import amplitude, turn


def paths_to(lab: Lab, scene: Scene, receiver: str) -> list[Path]:
    tuned = lab.model_copy(update={"carrier_hz": scene.carrier_hz})
    if scene.rays is None:
        rays = room_rays(tuned, next((s for s in lab.receivers if s.name == receiver), None))
    else:
        rays = scene.rays.get(receiver, [])
    return [_path(tuned, ray) for ray in rays]


def room_rays(lab: Lab, spec: ReceiverSpec | None) -> list[Ray]:
    """The line of sight to a receiver that stands where `spec` says, and the room's echoes."""
    combined = lab.calibration.method == "cabled" and spec == lab.probe
    if spec is None or combined or lab.channel == "injected":
        return [Ray()]  # a cable
    direct = Ray(angle_deg=spec.angle_deg or 0, distance_m=spec.distance_m or math.inf)
    echoes = [
        Ray(amplitude(echo.gain_db), delay_s=echo.delay_s, angle_deg=echo.angle_deg)
        for echo in lab.emulation.reflections
    ]
    if walls := lab.emulation.walls:
        echoes += _wall_echoes(walls, direct, lab.wavelength_m)
    return [direct, *echoes]


def _wall_echoes(walls: Walls, direct: Ray, wavelength_m: float) -> list[Ray]:
    """By the image method: an echo is the line of sight to the receiver's image in the walls.

    A linear array sees a point by its distance, and by its angle from the plane across the
    array's axis, so a ray holds an image above or behind the array exactly.
    """
    angle, distance = math.radians(direct.angle_deg), direct.distance_m
    axes = [
        _images(distance * math.sin(angle), walls.left_m, walls.right_m, walls.bounces),
        _images(distance * math.cos(angle), walls.behind_m, walls.ahead_m, walls.bounces),
        _images(0, walls.floor_m, walls.ceiling_m, walls.bounces),
    ]
    images = np.array(list(itertools.product(*axes)))  # (images, axes, [place, bounces])
    bounces = images[..., 1].sum(axis=1)
    kept = (bounces > 0) & (bounces <= walls.bounces)
    places, bounces = images[kept, :, 0], bounces[kept]
    ranges = np.linalg.norm(places, axis=1)
    gains = amplitude(walls.reflection_db) ** bounces * distance / ranges
    if walls.echoes_db is not None:
        gains *= amplitude(walls.echoes_db) / np.linalg.norm(gains)
    phases = np.pi * bounces - 2 * np.pi * (ranges - distance) / wavelength_m
    delays_s = (ranges - distance) / SPEED_OF_LIGHT
    angles_deg = np.degrees(np.arcsin(places[:, 0] / ranges))
    rays = np.column_stack([gains, phases, delays_s, np.zeros(len(gains)), angles_deg, ranges])
    return [Ray(*row) for row in rays.tolist()]


def _images(place: float, below: float, above: float, bounces: int) -> list[tuple[float, int]]:
    """Along one axis with walls at −`below` and `above`: each image's place, and its bounces."""
    return [
        (n * (below + above) + (above - below - place if n % 2 else place), abs(n))
        for n in range(-bounces, bounces + 1)
    ]


def _path(lab: Lab, ray: Ray) -> Path:
    order = lab.emulation.faults.element_order or range(lab.tx.elements)
    along = np.array(order) * lab.spacing_wavelengths
    sine, cosine = math.sin(math.radians(ray.angle_deg)), math.cos(math.radians(ray.angle_deg))
    leads, spread = along * sine, np.ones(len(along))  # in wavelengths
    if math.isfinite(distance := ray.distance_m / lab.wavelength_m):
        ranges = np.hypot(distance * sine - (along - along.mean()), distance * cosine)
        leads, spread = distance - ranges, distance / ranges
    gain = amplitude(-lab.emulation.path_loss_db) * ray.gain * np.exp(1j * ray.phase_rad)
    if ray.element_gains:
        given = [complex(*pair) for pair in ray.element_gains] + [0j] * len(order)
        return Path(gain * np.take(given, order), 0 * leads, ray.delay_s, ray.doppler_hz)
    return Path(gain * spread * turn(leads), leads / lab.carrier_hz, ray.delay_s, ray.doppler_hz)
