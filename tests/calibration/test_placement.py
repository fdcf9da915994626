"""Echoes, misplaced probes and swapped cables, told apart in rooms made from plain geometry."""

import re
from collections import Counter

import numpy as np
import pytest

from calibration.placement import judge_placement
from testbed.campaign.plan.library import load_lab

LAB = load_lab("emulated-pluto-array")
PLACES = (np.arange(8) - 3.5) * LAB.spacing_wavelengths
ROOMS = {"none": (0, 0), "one at -20 dB": (1, -20), "one at -10 dB": (1, -10), "walls": (12, -12)}


def sight(angle_deg, places=PLACES):
    distance, angle = 3 / LAB.wavelength_m, np.radians(angle_deg)
    ranges = np.abs(distance * np.exp(1j * (np.pi / 2 - angle)) - places)
    return distance / ranges * np.exp(-2j * np.pi * ranges)


def verdict(rng, room, mistake):
    """`right`, `silent` or `wrong`, by what is said of this mistake."""
    count, total_db = ROOMS[room]
    places, angles = PLACES.copy(), [probe.angle_deg for probe in LAB.receivers]
    a, b = sorted(rng.choice(8, 2, replace=False))
    moved = int(rng.integers(4))
    if mistake == "swap":
        places[[a, b]] = places[[b, a]]
    if mistake == "position":
        angles[moved] += rng.choice([-1, 1]) * rng.uniform(5, 15)
    errors, seen = np.exp(rng.normal(0, 0.1, 8) + 2j * np.pi * rng.random(8)), []
    for probe, angle in zip(LAB.receivers, angles, strict=True):
        gains = rng.random(count) * np.exp(2j * np.pi * rng.random(count))
        gains *= 10 ** (total_db / 20) / (np.linalg.norm(gains) or 1)
        echoes = np.exp(2j * np.pi * np.outer(places, np.sin(rng.uniform(-1.57, 1.57, count))))
        heard = sight(angle, places) + echoes @ gains + rng.normal(0, 1e-3, 8)
        seen.append(errors * heard / sight(probe.angle_deg))
    found = judge_placement(LAB, LAB.receivers, np.array(seen))
    said = found.fault or "".join(found.misplaced.values()) or found.doubt
    if not said:
        return "silent"
    if mistake == "swap" and re.search(f"element {a} .* and element {b} .* swapped", said):
        return "right"
    if mistake == "position" and (at := re.search(rf"rx{moved} is at about (\S+)°", said)):
        return "right" if abs(float(at[1]) - angles[moved]) < 2.5 else "wrong"
    return "wrong" if found.fault or found.misplaced else "doubt"


@pytest.mark.parametrize("trials", [4, pytest.param(200, marks=pytest.mark.long)])
@pytest.mark.parametrize("mistake", ["none", "swap", "position"])
@pytest.mark.parametrize("room", ROOMS)
def test_the_cause_is_named_and_echoes_are_not_taken_for_one(room, mistake, trials):
    rng = np.random.default_rng(trials)
    counts = Counter(verdict(rng, room, mistake) for _ in range(trials))
    print(f"{room}, {mistake}: {dict(counts)}")
    assert counts["wrong"] <= 0.04 * trials
    if mistake != "none" and ROOMS[room] in ((0, 0), (1, -20)):
        assert counts["right"] >= 0.95 * trials
