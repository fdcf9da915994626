"""`channel.profile` and `channel.file` in a campaign."""

import pickle

import numpy as np
import pytest

from hil.errors import InputError
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.runner import run_plan
from testbed.channels import files

TABLE = """draw,user,gain_0,gain_1,gain_2,delay_ns,doppler_hz
0,0,1e-3,1e-3j,0,0,0
0,1,2e-4,-2e-4j,0,800,100
1,0,1e-3,1e-3,0,0,0
1,1,2e-4,-2e-4,0,1600,100
"""


@pytest.fixture
def plan(tmp_path):
    (tmp_path / "paths.csv").write_text(TABLE)

    def load(channel, *settings, lab=None):
        (tmp_path / "c.yaml").write_text(f"channel: {{{channel}}}\ndraws: 2\nframes: 1\n")
        return load_plan(tmp_path / "c.yaml", lab, settings)

    return load


@pytest.mark.parametrize("speed", ["108 km/h", "30 m/s", "108"])
def test_a_profile_is_in_the_labs_bins(plan, speed):
    keys = f"profile: TDL_D, delay_spread: 320 ns, speed: {speed}"
    [point] = plan(keys, "lab.carrier_hz=2.99792458 GHz").points
    rays = point.paths(0)[0]
    assert max(ray.delay for ray in rays) == pytest.approx(12.525 * 0.2)
    assert rays[0].doppler == pytest.approx(0.7 * 300 * 512 / 625e3)
    assert point.paths(0) == point.paths(0) != point.paths(1)


def test_eva_keeps_its_own_delays(plan):
    [point] = plan("profile: eva").points
    assert max(ray.delay for ray in point.paths(0)[0]) == pytest.approx(2510e-9 * 625e3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("profile: cdl-f", "channel.profile: unknown value"),
        ("profile: cdl-c, delay_spread: 300", "channel.delay_spread: .* as in 300 ns"),
        ("profile: cdl-e, delay_spread: 2 us", "raise frame.prefix to 26, or .* to 1240 ns"),
        ("profile: eva, speed: 5000", "channel.speed: .* lower frame.delay_bins.* 4391 km/h"),
        ("profile: eva, speed: 3 Hz", "channel.speed: unknown unit"),
        ("profile: cdl-c, angle_spread_deg: 3", "cdl-c has angles of its own"),
        ("profile: eva, paths: 5", "channel.paths: is for random channels"),
        ("profile: eva, file: paths.csv", "channel.file: cannot go with `channel.profile`"),
        ("speed: 30", "channel.speed: needs `channel.profile`"),
        ("normalise: false", "channel.normalise: needs `channel.file`"),
        ("file: absent.csv", "c.yaml:1: channel.file: .*absent.csv: cannot be read"),
    ],
)
def test_a_channel_that_cannot_be_names_the_key_to_change(plan, keys, message):
    with pytest.raises(InputError, match=message):
        plan(keys)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("users=3", "users: is 3, but paths.csv has 2"),
        ("antennas=4", "antennas: is 4, but paths.csv has 3"),
        ("frame.prefix=0", "channel.file: .* raise frame.prefix to 1"),
    ],
)
def test_a_file_must_cover_the_campaign(plan, setting, message):
    with pytest.raises(InputError, match=message):
        plan("file: paths.csv", setting)


def test_a_real_room_cannot_be_given_a_profile(plan):
    with pytest.raises(InputError, match="channel: injected"):
        plan("profile: eva", "csi=sounded", lab="pluto")


def test_a_file_sets_the_sizes_and_is_normalised_on_the_antennas_in_use(plan):
    [whole] = plan("file: paths.csv").points
    [part] = plan("file: paths.csv", lab="emulated-pluto").points
    [raw] = plan("file: paths.csv, normalise: false", "antennas=2").points
    assert (whole.users, whole.antennas, part.antennas) == (2, 3, 2)
    assert [own.power for own in whole.channel(0) + part.channel(1)] == pytest.approx([1] * 4)
    np.testing.assert_allclose(raw.channel(0)[1].gains, [[2e-4, -2e-4j]])


def test_draws_that_repeat_are_owned_up_to(plan, tmp_path):
    assert plan("file: paths.csv").notes == []
    run_plan(plan("file: paths.csv", "draws=3"), tmp_path / "run", workers=1)
    assert b"its 2 draws repeat to make 3" in (tmp_path / "run/journal.sqlite").read_bytes()


def test_a_run_resumes_only_on_the_same_paths(plan, tmp_path):
    first = plan("file: paths.csv")
    run_plan(first, tmp_path / "run", workers=1)
    (tmp_path / "copy.csv").write_text(TABLE.replace(",", ";"))
    assert plan("file: copy.csv").fingerprint == first.fingerprint
    (tmp_path / "paths.csv").write_text(TABLE.replace("800", "801"))
    with pytest.raises(InputError, match="different campaign"):
        run_plan(plan("file: paths.csv"), tmp_path / "run", workers=1)


def test_a_worker_refuses_a_file_that_changed_during_the_run(plan, tmp_path):
    sent = pickle.dumps(plan("file: paths.csv").points[0])
    (tmp_path / "paths.csv").write_text(TABLE.replace("800", "801"))
    files._read_once.cache_clear()  # as in a new process
    with pytest.raises(InputError, match="has changed since the run began"):
        pickle.loads(sent).paths(0)


def test_a_file_on_the_command_line_starts_from_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "paths.csv").write_text(TABLE)
    monkeypatch.chdir(tmp_path)
    for setting in ("channel={file: paths.csv}", "channel.file=paths.csv"):
        assert (
            load_plan("compare-precoders", None, ["users=2", "antennas=3", setting])
            .points[0]
            .path_table
        )
