"""Drawn rays against the figures that the standards state, which the code does not hold."""

from functools import cache
from typing import get_args

import numpy as np
import pytest
import scipy.special

from testbed.channels.profiles import ProfileModel
from testbed.channels.standards import RAY_OFFSETS, ProfileName, find_profile

NAMES = get_args(ProfileName)
CDLS = [name for name in NAMES if name.startswith("cdl")]
TAPPED = [name for name in NAMES if name not in CDLS]


@cache
def drawn(name, users=200, **settings):
    """(gains, delays, Dopplers, angles), each (users, rays), for unit spread and Doppler."""
    model = ProfileModel(name, 1, 1, max_correlation=1, **settings)
    group = model.draw(np.random.default_rng(5), users, antennas=1)
    fields = "gain", "delay", "doppler", "angle_deg"
    return [np.array([[getattr(ray, field) for ray in own] for own in group]) for field in fields]


def spread(values, weights):
    mean = np.average(values, weights=weights)
    return np.sqrt(np.average((values - mean) ** 2, weights=weights))


@pytest.mark.parametrize("name", NAMES)
def test_a_profile_has_unit_power_and_the_delay_spread_asked_for(name):
    gains, delays, _, _ = drawn(name)
    assert np.mean(np.sum(np.abs(gains) ** 2, axis=1)) == pytest.approx(1, rel=0.02)
    assert spread(delays, np.abs(gains) ** 2) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(("name", "spread_ns"), [("epa", 43), ("eva", 357), ("etu", 991)])
def test_the_lte_profiles_have_their_own_delay_spreads(name, spread_ns):
    assert find_profile(name).delay_spread_s == pytest.approx(spread_ns * 1e-9, abs=0.5e-9)


@pytest.mark.parametrize(
    ("name", "k_db"), [("cdl-d", 13.3), ("tdl-d", 13.3), ("cdl-e", 22), ("tdl-e", 22)]
)
def test_the_first_tap_has_the_standards_k_factor(name, k_db):
    gains, delays, _, _ = drawn(name)
    power = np.abs((gains * (delays == 0)).sum(axis=1)) ** 2
    steady = np.sqrt(power.mean() ** 2 - power.var())  # the method of moments
    assert 10 * np.log10(steady / (power.mean() - steady)) == pytest.approx(k_db, abs=1.2)


@pytest.mark.parametrize("name", ["cdl-a", "cdl-b", "cdl-c", "tdl-a", "tdl-c", "epa", "etu"])
def test_taps_with_no_line_of_sight_fade_as_rayleighs(name):
    taps = drawn(name)[0].reshape(200, -1, 20).sum(axis=2)
    power = np.abs(taps) ** 2 / find_profile(name).powers
    assert np.mean(power < 0.1) == pytest.approx(1 - np.exp(-0.1), abs=0.025)


@pytest.mark.parametrize("name", TAPPED)
def test_taps_have_jakes_spectrum_and_a_line_of_sight_at_seven_tenths(name):
    gains, _, dopplers, _ = drawn(name)
    direct = {"tdl-d": 0.888, "tdl-e": 0.894}.get(name, 0)
    for lag in (0.1, 0.38, 1, 3):
        measured = np.average(np.exp(2j * np.pi * dopplers * lag), weights=np.abs(gains) ** 2)
        jakes = scipy.special.j0(2 * np.pi * lag)
        expected = (1 - direct) * jakes + direct * np.exp(2j * np.pi * 0.7 * lag)
        assert abs(measured - expected) < 0.025


@pytest.mark.parametrize("name", TAPPED)
@pytest.mark.parametrize("spread_deg", [3, 10])
def test_taps_leave_with_the_spread_of_angles_asked_for(name, spread_deg):
    gains, _, _, angles = drawn(name, 60, max_angle_deg=1e-9, angle_spread_deg=spread_deg)
    first = find_profile(name).line_of_sight
    measured = spread(angles[:, first:], np.abs(gains[:, first:]) ** 2)
    assert measured == pytest.approx(spread_deg, rel=0.08)


def cluster_directions(name, azimuth, zenith, rays=None):
    """Unit vectors' x + jy, and their azimuths. Clusters are Laplacian, or have these `rays`."""
    profile, rng = find_profile(name), np.random.default_rng(1)
    rows = rng.choice(len(profile.powers), 200_000, p=profile.powers)
    shape = len(rows), 4
    offsets = rng.laplace(0, np.sqrt(0.5), shape) if rays is None else rng.choice(rays, shape)
    offsets *= profile.cluster_spreads_deg
    offsets[(rows == 0) & profile.line_of_sight] = 0
    angles = np.radians(profile.angles_deg[rows] + offsets)
    return np.sin(angles[:, zenith]) * np.exp(1j * angles[:, azimuth]), angles[:, azimuth]


def test_a_clusters_rays_have_unit_spread():
    assert RAY_OFFSETS.std() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("name", CDLS)
@pytest.mark.parametrize(("rays", "spacings"), [(None, (1, 2)), (RAY_OFFSETS, (1, 2, 4, 7))])
def test_a_cdl_gives_the_array_the_correlation_of_its_departure_angles(name, rays, spacings):
    """Elements far apart can tell the standard's 20 rays from a continuous cluster."""
    gains, _, _, angles = drawn(name, 60, max_angle_deg=1e-9)
    directions, azimuths = cluster_directions(name, azimuth=0, zenith=2, rays=rays)
    if name[-1] in "abc":
        directions *= np.exp(-1j * np.angle(np.exp(1j * azimuths).mean()))
    for apart in spacings:
        phases = np.exp(1j * np.pi * apart * np.sin(np.radians(angles)))
        measured = np.average(phases, weights=np.abs(gains) ** 2)
        assert abs(measured - np.exp(1j * np.pi * apart * directions.imag).mean()) < 0.03


@pytest.mark.parametrize("name", CDLS)
def test_a_cdl_has_the_doppler_spectrum_of_its_arrival_angles(name):
    gains, _, dopplers, _ = drawn(name)
    weights = np.abs(gains) ** 2
    directions, _ = cluster_directions(name, azimuth=1, zenith=3)
    # Over all headings, and for one user: its spread is what no receiver can take out.
    for lag in (0.2, 0.5, 1):
        measured = np.average(np.cos(2 * np.pi * dopplers * lag), weights=weights)
        expected = scipy.special.j0(2 * np.pi * lag * np.abs(directions)).mean()
        assert measured == pytest.approx(expected, abs=0.12)
    variances = [spread(*own) ** 2 for own in zip(dopplers, weights, strict=True)]
    assert np.mean(variances) == pytest.approx(directions.var() / 2, rel=0.1)


def test_users_have_their_own_bearings_and_headings():
    _, _, dopplers, angles = drawn("cdl-d")
    assert np.std(angles[:, 0]) > 40
    assert np.std(dopplers[:, 0]) == pytest.approx(np.sqrt(0.5), rel=0.1)


def test_speed_and_the_array_leave_the_fading_alone():
    slow = ProfileModel("cdl-c", 1, 0.1).draw(np.random.default_rng(2), 2, antennas=4)
    fast = ProfileModel("cdl-c", 1, 0.3).draw(np.random.default_rng(2), 2, antennas=8)
    assert [ray.gain for ray in slow[1]] == [ray.gain for ray in fast[1]]
    assert [3 * ray.doppler for ray in slow[1]] == pytest.approx([ray.doppler for ray in fast[1]])
