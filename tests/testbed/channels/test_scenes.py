"""One scene, in the layouts of Sionna RT and DeepMIMO and as a table, from plain formulas."""

import numpy as np
import pytest
import scipy.io

import testbed
from hil.errors import InputError
from testbed.channels.files import read_paths
from testbed.channels.reading.context import Context
from testbed.phy.channel import steering

CARRIER_HZ, ANTENNAS, LIGHT = 3.5e9, 4, 299_792_458
CONTEXT = Context(CARRIER_HZ, 625e3, 512, 16)
# (users, paths)
BASEBAND = np.array([[1, 0.5j, -0.3], [0.8j, -0.6, 0]]) * 1e-4
TAU = np.array([[101.3, 140.1, 422.9], [230.7, 251.2, np.nan]]) * 1e-9
DOPPLER = np.array([[40.0, -25, 10], [-70, 15, 0]])
AZIMUTH, ZENITH = np.array([[20, 160, -50], [-30, -5, 0]]), np.array([[95, 120, 70], [100, 91, 0]])
IS_PATH = ~np.isnan(TAU)
SINES = np.sin(np.radians(AZIMUTH)) * np.sin(np.radians(ZENITH))
# (users, antennas, paths), half a wavelength apart along y
GAINS = BASEBAND[:, None] * np.exp(1j * np.pi * np.arange(ANTENNAS)[:, None] * SINES[:, None])
RELATIVE = TAU - TAU[:, :1]


def per_path(values):
    return np.where(IS_PATH, values, -1)[:, None]


def as_paths():
    a = (GAINS * np.exp(2j * np.pi * CARRIER_HZ * per_path(TAU)))[:, None, None]
    return {"a": (a.real, a.imag), "tau": per_path(TAU), "frequency": CARRIER_HZ}


def as_cir(steps=1, rate_hz=5e3, delays=RELATIVE):
    turned = np.exp(2j * np.pi * DOPPLER[:, None, :, None] * np.arange(steps) / rate_hz)
    return {"a": (GAINS[..., None] * turned)[:, None, None], "tau": per_path(delays)}


def as_cfr():
    hertz = (np.arange(32) - 16) * 625e3 / 32
    response = GAINS @ np.exp(-2j * np.pi * np.nan_to_num(RELATIVE)[..., None] * hertz)
    return {"h_freq": response[:, None, None, :, None], "frequencies": hertz}


def as_table():
    return {"gain": BASEBAND, "delay_s": TAU, "angle_rad": np.arcsin(SINES)}


def saved(path, arrays):
    np.savez(path, **arrays)
    return path


def assert_is_the_scene(table, delays=TAU, dopplers=DOPPLER):
    gains = table.gains
    if table.angles_deg is not None:
        gains = gains * steering(table.angles_deg, ANTENNAS)
    np.testing.assert_allclose(gains, GAINS.swapaxes(1, 2)[IS_PATH], atol=1e-9)
    np.testing.assert_allclose(table.delays_s, delays[IS_PATH], atol=1e-13)
    np.testing.assert_allclose(table.dopplers_hz, dopplers[IS_PATH], atol=1e-3)
    assert table.users.tolist() == [0, 0, 0, 1, 1]


MOVING = {"doppler": DOPPLER[:, None]}
FIRST_STEP = {"a": as_cir()["a"][..., 0], "frequency": CARRIER_HZ}


@pytest.mark.parametrize(
    ("arrays", "delays"),
    [
        (as_paths() | MOVING, TAU),
        (as_cir() | MOVING, RELATIVE),
        (as_cir(delays=TAU) | MOVING | {"frequency": CARRIER_HZ}, TAU),
        (as_cir(steps=14) | {"sampling_frequency": 5e3}, RELATIVE),
        (as_cir() | FIRST_STEP | MOVING, RELATIVE),
    ],
    ids=["paths", "cir", "absolute delays", "time steps", "the first step"],
)
def test_the_carriers_phase_is_applied_once_and_the_dopplers_are_found(tmp_path, arrays, delays):
    assert_is_the_scene(read_paths(saved(tmp_path / "a.npz", arrays), CONTEXT), delays)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (as_cir(delays=TAU) | FIRST_STEP, "may be a step of `cir..`, which is baseband"),
        (as_cir(steps=14), "nothing says how fast the steps come"),
        (as_cir(14, 150) | {"sampling_frequency": 150}, "too far apart to show the Dopplers"),
        ({"h_freq": as_cfr()["h_freq"]}, "nothing gives its frequencies"),
    ],
)
def test_what_a_scene_leaves_open_is_refused(tmp_path, arrays, message):
    with pytest.raises(InputError, match=message):
        read_paths(saved(tmp_path / "a.npz", arrays), CONTEXT)


@pytest.mark.parametrize(
    "forms",
    [
        [as_paths() | MOVING, as_cir() | MOVING, as_table() | {"doppler_hz": DOPPLER}],
        [as_paths(), as_cir(), as_table(), as_cfr()],
    ],
    ids=["moving", "still"],
)
def test_a_scene_has_one_rate_in_whatever_form_it_comes(tmp_path, forms):
    channels = [{"file": str(saved(tmp_path / f"{n}.npz", own))} for n, own in enumerate(forms)]
    campaign = {"precoder": "rzf", "sync": "exact", "snr_db": 25, "antennas": ANTENNAS}
    campaign |= {"draws": 1, "frames": 8, "sweep": {"channel": channels}}
    run = testbed.run(campaign, out=tmp_path / "run", workers=1, progress=False)
    rates = [row["sum_rate"] for row in run.rows]
    assert (np.ptp(rates) < 0.1, min(rates) > 10) == (True, True), rates


def deepmimo_matrices():
    """With a user between the two that has no path."""
    decibels = 20 * np.log10(np.where(IS_PATH, abs(BASEBAND), 1))
    own = {"phase": np.degrees(np.angle(BASEBAND)), "delay": TAU, "power": decibels}
    own |= {"aoa_az": 11, "aoa_el": 22, "aod_az": AZIMUTH, "aod_el": ZENITH}
    return {
        key: np.insert(np.where(IS_PATH, values, np.nan), 1, np.nan, axis=0)
        for key, values in own.items()
    }


def save_version_3(folder, first, last, speeds):
    rows = [*deepmimo_matrices().values(), np.zeros((3, 3))]
    rows += [np.insert(-DOPPLER * LIGHT / CARRIER_HZ, 1, 0, axis=0), np.zeros((3, 3))] * speeds
    cells = np.empty((1, last - first), dtype=object)
    cells[0] = [{"p": p[:, ~np.isnan(p[0])]} for p in np.stack(rows, axis=1)[first:last]]
    path = folder / f"BS1_UE_{first}-{last}.mat"
    scipy.io.savemat(path, {"channels": cells, "rx_locs": np.ones((last - first, 5))})
    return path


@pytest.mark.parametrize("moves", [False, True])
def test_deepmimo_version_3_as_one_file_and_as_a_folder(tmp_path, moves):
    (folder := tmp_path / "city").mkdir()
    for user in range(3):
        save_version_3(folder, user, user + 1, moves)
    for path in (folder, save_version_3(tmp_path, 0, 3, moves)):
        assert_is_the_scene(table := read_paths(path, CONTEXT), dopplers=DOPPLER * moves)
        assert table.notes[0].startswith("1 of its 3 users had no path")


@pytest.mark.parametrize(("suffix", "from_horizon"), [("npz", False), ("mat", True)])
def test_deepmimo_version_4(tmp_path, suffix, from_horizon):
    def save(station):
        for key, matrix in deepmimo_matrices().items():
            path = tmp_path / f"{key}_t001_tx00{station}_r000.{suffix}"
            arrays = {key: 90 - matrix if key == "aod_el" and from_horizon else matrix}
            (saved if suffix == "npz" else scipy.io.savemat)(path, arrays)
        return path

    save(0)
    assert_is_the_scene(read_paths(tmp_path, CONTEXT), dopplers=0 * DOPPLER)
    assert_is_the_scene(read_paths(save(1), CONTEXT), dopplers=0 * DOPPLER)
    with pytest.raises(InputError, match=r"several base stations.*power_t001_tx001_r000"):
        read_paths(tmp_path, CONTEXT)
