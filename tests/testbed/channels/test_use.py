"""Which of a file's users a campaign serves, at what timing and scale, and what it says of it."""

import numpy as np
import pytest
from support import cli

import testbed
from hil.errors import InputError
from testbed.campaign.plan.loading import load_plan

ANGLES = np.linspace(-60, 60, 241)


@pytest.fixture
def campaign(write, tmp_path):
    def make(arrays, keys="", rest=""):
        testbed.save_channel(tmp_path / "a.npz", **arrays)
        return write("c.yaml", f"channel: {{file: a.npz, {keys}}}\nsync: exact\nframes: 1\n{rest}")

    return make


def street():
    return {"user": np.arange(len(ANGLES)), "gain": 1j, "delay_ns": 0 * ANGLES, "angle_deg": ANGLES}


def angles(point, draw):
    return [path.angle_deg for [path] in point.paths(draw)]


def test_the_first_users_of_a_pool_come_with_a_warning(campaign):
    plan = load_plan(campaign(street(), rest="users: 3"))
    assert angles(plan.points[0], 0) == angles(plan.points[0], 5) == [-60, -59.5, -59]
    assert "only the first 3 of its 241 users" in plan.notes[0]


def test_random_groups_are_even_distinct_and_the_same_for_every_precoder(campaign):
    plan = load_plan(campaign(street(), "pick: random", "users: 3\nsweep: {precoder: [rzf, thp]}"))
    first, second = ([angles(point, draw) for draw in range(300)] for point in plan.points)
    assert (first, plan.notes, plan.points[0].random_channel) == (second, [], True)
    assert {len(set(group)) for group in first} == {3}
    assert np.histogram(first, 3)[0] == pytest.approx([300] * 3, abs=45)


def test_a_scheduler_chooses_among_the_users_that_were_picked(campaign, tmp_path):
    rest = "users: 6\nantennas: 2\ndraws: 6\nprecoder: rzf\nsnr_db: 25\nscheduler: greedy"
    rates = {}
    for pick in ("first", "random"):
        file = campaign(street(), f"pick: {pick}", rest)
        [row] = testbed.run(file, out=tmp_path / pick, workers=1, progress=False).rows
        rates[pick] = row["users_served"], row["sum_rate"]
    # Neighbours cannot be told apart, so one is served. Two others share the power, on clear beams.
    assert rates["first"] == pytest.approx((1, np.log2(1 + 2 * 10**2.5)), abs=0.3)
    assert rates["random"] == pytest.approx((2, 2 * np.log2(1 + 10**2.5)), rel=0.05)


def test_only_a_users_own_spread_needs_the_prefix(campaign):
    def delays(second_ns):
        arrays = {
            "gain": 1,
            "delay_ns": [[2010, 2200], [90_000, second_ns]],
            "angle_deg": [[5], [50]],
        }
        [point] = load_plan(campaign(arrays), None, ["lab.bandwidth_hz=20 MHz"]).points
        return [[path.delay for path in own] for own in point.paths(0)]

    np.testing.assert_allclose(delays(90_100), [[0.2, 4], [0, 2]], atol=1e-6)
    with pytest.raises(InputError, match=r"raise frame\.prefix to 20"):
        delays(91_000)


@pytest.mark.parametrize(("doppler_hz", "gain"), [(0, 1 / 1.5), (100, 1 / 1.25**0.5)])
def test_paths_that_keep_their_phases_are_normalised_as_they_add(campaign, doppler_hz, gain):
    arrays = {"gain": [1, 0.5], "delay_ns": [0, 0], "doppler_hz": [0, doppler_hz], "angle_deg": 9}
    [point] = load_plan(campaign(arrays)).points
    first_frame = point.channel(0)[0].later(point.layout.frame_starts[0])
    assert first_frame.gains[:, 0] == pytest.approx([gain, gain / 2])  # with the file's phases


def test_the_check_and_the_report_say_how_a_file_was_read(write, tmp_path):
    write("a.csv", "Rx,<b>level,ToA (ns),AoD,foo\n1,-60,100,20,3.5\n1,-80,900,-40,0.2\n2,,,,\n")
    file = write("c.yaml", "channel: {file: a.csv, columns: {power_db: <b>level}}\ndraws: 1")
    checked = cli("check", file).output
    assert cli("run", file, "--out", tmp_path / "run", "--workers", 1).exit_code == 0
    page = (tmp_path / "run/report.html").read_text()
    for words in (
        "the power in dB",
        "the azimuth of departure in deg, as its values show",
        "not used",
        "1 of its 2 users had no path",
        "delays of 0.1 to 0.9 us",
        "Dopplers of 0 Hz; path powers of -80 to -60 dB",
    ):
        assert (words in checked, words in page) == (True, True), words
    assert "<b>level" not in page


def test_arrays_handed_over_are_checked_before_they_are_saved(tmp_path):
    ragged = {"gain": [[1], [2j, 3]], "delay_ns": [[0], [5, 9]], "angle_deg": [[1], [2, 3]]}
    saved = np.load(testbed.save_channel(tmp_path / "a.npz", **ragged))
    np.testing.assert_array_equal(saved["delay_ns"], [[0, np.nan], [5, 9]])
    with pytest.raises(InputError, match="has no angle"):
        testbed.save_channel(tmp_path / "b.npz", gain=[1], delay_ns=[0])
    assert not (tmp_path / "b.npz").exists()


def test_antennas_that_were_traced_apart_count_each_path_once(write, tmp_path):
    tau = 1e-7 + 2e-9 * np.arange(100) + 1e-10 * np.arange(64)[:, None]
    a = np.ones((2, 1, 1, 1, 64, 100))
    np.savez(tmp_path / "a.npz", a=a, tau=tau[None, None, None], frequency=3.5e9)
    [point] = load_plan(write("c.yaml", "channel: {file: a.npz, normalise: false}")).points
    assert point.path_table.gains == pytest.approx((1 + 1j) * np.exp(-7e9j * np.pi * tau.T))
