"""A measured frequency response, read and then evaluated again."""

import numpy as np
import pytest

import testbed
from hil.errors import InputError
from hil.numeric import complex_noise, to_db
from testbed.campaign.plan.loading import load_plan
from testbed.channels.files import read_paths
from testbed.channels.reading.context import Context

WIFI = np.r_[-28:0, 1:29] * 312.5e3
CONTEXT = Context(2.4e9, 20e6, 512, 16)


def room(hertz, paths, longest_s, shape=(2, 2, 3)):
    rng = np.random.default_rng(paths)
    delays_s = rng.uniform(0, longest_s, (*shape[:2], paths, 1))
    return complex_noise(rng, (*shape, paths)) @ np.exp(-2j * np.pi * delays_s * hertz)


def worst_error_db(table, hertz, response):
    found = np.zeros_like(response)
    each = table.gains[..., None] * np.exp(-2j * np.pi * np.outer(table.delays_s, hertz))[:, None]
    np.add.at(found, (table.draws, table.users), each)
    powers = (np.sum(abs(own) ** 2, axis=(2, 3)) for own in (found - response, response))
    return to_db(np.max(next(powers) / next(powers)))


@pytest.mark.parametrize(
    ("hertz", "centre_hz", "paths", "longest_s"),
    [
        (WIFI, 0, 1, 1e-6),
        (WIFI, 0, 100, 600e-9),
        (np.fft.fftfreq(64, 1 / 20e6), 0, 30, 3e-6),  # as an FFT orders them, and all but aliased
        (np.linspace(2.38e9, 2.42e9, 201), 2.4e9, 40, 1e-6),
        (np.linspace(5.17e9, 5.19e9, 30), 5.18e9, 8, 300e-9),
    ],
    ids=["one path", "dense", "long", "a network analyser", "another carrier"],
)
def test_the_paths_give_the_response_back(tmp_path, hertz, centre_hz, paths, longest_s):
    response = room(hertz, paths, longest_s)
    np.savez(tmp_path / "a.npz", csi=response, frequencies_hz=hertz)
    table = read_paths(tmp_path / "a.npz", CONTEXT)
    assert worst_error_db(table, hertz - centre_hz, response) < -30
    assert table.notes == ()


def test_a_sweep_too_wide_for_one_fit_is_right_around_the_labs_band(tmp_path):
    hertz = np.arange(-800, 801) * 1e6
    response = room(hertz, 50, 500e-9, (1, 1, 2))
    np.savez(tmp_path / "a.npz", response=response, frequencies_hz=2.4e9 + hertz)
    table, near = read_paths(tmp_path / "a.npz", CONTEXT), abs(hertz) < 250e6
    assert (worst_error_db(table, hertz[near], response[..., near]) < -30, table.notes) == (
        True,
        (),
    )


@pytest.mark.parametrize(("prefix", "kept"), [(16, False), (80, True)])
def test_noise_is_kept_if_the_prefix_holds_it_and_otherwise_owned_up_to(tmp_path, prefix, kept):
    clean = room(WIFI, 6, 300e-9)
    noisy = clean + complex_noise(np.random.default_rng(0), clean.shape, 6 / 100)
    np.savez(tmp_path / "a.npz", response=noisy, frequencies_hz=WIFI)
    table = read_paths(tmp_path / "a.npz", Context(2.4e9, 20e6, 512, prefix))
    if kept:
        assert (worst_error_db(table, WIFI, noisy) < -30, table.notes) == (True, ())
    else:
        assert worst_error_db(table, WIFI, clean) < worst_error_db(table, WIFI, noisy)
        assert "as noise; a frame.prefix of" in table.notes[0]


def test_a_campaign_meets_the_response_of_its_own_band(tmp_path):
    """Through the channel that the link uses, with guard bands and a user that has no signal."""
    hertz = np.arange(-32, 32) * 312.5e3
    response = room(hertz, 20, 400e-9, (1, 3, 2)) * np.isin(hertz, WIFI)
    response[0, 1] = 0
    file = testbed.save_channel(tmp_path / "a.npz", response=response, frequencies_hz=hertz)
    campaign = {"channel": {"file": str(file), "normalise": False}, "frame": {"prefix": 20}}
    (tmp_path / "c.yaml").write_text(str(campaign))
    [point] = load_plan(tmp_path / "c.yaml", None, ["lab.bandwidth_hz=20 MHz"]).points
    inner = np.r_[-22:0, 1:23]  # clear of the pulse's roll-off
    for paths, given in zip(point.channel(0), response[0, ::2], strict=True):
        impulses = np.eye(2)[..., None] * (np.arange(512) == 0)
        found = np.fft.fft(paths.propagate(impulses))[:, 8 * inner]
        errors = [
            np.mean(
                abs(found * np.exp(-2j * np.pi * chips * inner / 64) - given[:, inner + 32]) ** 2
            )
            for chips in range(-8, 9)  # a receiver keeps its own time
        ]
        assert to_db(min(errors) / np.mean(abs(given) ** 2)) < -30
    with pytest.raises(InputError, match="says nothing of the rest of the lab's 40 MHz"):
        load_plan(tmp_path / "c.yaml", None, ["lab.bandwidth_hz=40 MHz"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": np.arange(56)}, "spans 55, which is little for hertz"),
        ({"f": np.geomspace(1e6, 2e7, 56)}, "should be evenly spaced"),
        ({"H": np.ones((2, 4, 56))}, "H: is not complex"),
        ({"H": np.full((4, 56), 1j)}, "does not show its users and antennas"),
        ({"H": np.full((56, 2, 4), 1j)}, "its last axis needs 56 values"),
    ],
)
def test_a_mistake_in_a_response_is_named(tmp_path, change, message):
    np.savez(tmp_path / "a.npz", **{"H": room(WIFI, 2, 1e-7), "f": WIFI} | change)
    with pytest.raises(InputError, match=message):
        read_paths(tmp_path / "a.npz", CONTEXT)
