"""Files of paths, as programs write them and as people get them wrong."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from hil.errors import InputError
from hil.files import cells
from testbed.channels.files import ChannelFile, read_paths
from testbed.channels.reading.context import Context
from testbed.channels.soundings import KeptSounding, save_sounding, sounding_path
from testbed.channels.use import Use
from testbed.phy.channel import ChannelPath, Multipath

COLUMNS = {
    "draw": [0, 0, 0, 1, 1],
    "user": [0, 0, 1, 0, 1],
    "gain": [1, 0.5j, -2, 0.25 - 0.25j, 1j],
    "delay_s": [0, 1.6e-6, 4e-7, 0, 3.2e-6],
    "doppler_hz": [0, 1220.703125, -50.5, 10, 0],
    "angle_deg": [10, -20.5, 30, 0, 45],
}
CLEAN = """draw,user,gain,delay_s,doppler_hz,angle_deg
0,0,1,0,0,10
0,0,0.5j,1.6e-6,1220.703125,-20.5
0,1,-2,4e-7,-50.5,30
1,0,0.25-0.25j,0,10,0
1,1,1j,3.2e-6,0,45
"""
SPREADSHEET = """Measured paths, 12 May;;;;;;
;;;;;;
Draw;User;Gain (real);Gain (imag);Delay [µs];Doppler (kHz);Angle (°);Comment
2;2;0;1;3,2;0;45;wall
1;1;1;0;0;0;10;
1;1;0;0,5;1,6;1,220703125;−20,5;
1;2;-2;0;4,0E-01;-0,0505;30;
2;1;0,25;-0,25;0;0,01;0;
"""
POLAR = """draw user gain_db phase_deg delay doppler angle
0 0 0 0 0ns 0 10
0 0 -6.020599913 90 1600ns 1220.703125 -20.5
0 1 6.020599913 180 400ns -50.5 150
1 0 -9.030899870 -45 0ns 10 0
1 1 0 90 3.2us 0 45
"""
UNITS_ROW = """draw;user;gain;delay;doppler;angle_deg
-;-;linear;[ns];kHz;deg
0;0;1;0;0;10
0;0;0.5j;1 600;1.220703125;-20.5
0;1;-2;400;-0.0505;30
1;0;0.25-0.25j;0;0.01;0
1;1;1j;3 200;0;45
"""


def read(path, **columns):
    return read_paths(path, Context(2.5e9, 625e3, 512, 16, tuple(columns.items())))


def text(content, encoding="utf-8"):
    return lambda path: path.write_bytes(content.encode(encoding))


def savetxt(delimiter):
    table = np.array(list(COLUMNS.values())).T
    return lambda path: np.savetxt(path, table, delimiter=delimiter, header=delimiter.join(COLUMNS))


WRITERS = {
    "clean.csv": text(CLEAN),
    "excel.csv": text(SPREADSHEET.replace("\n", "\r\n"), "utf-8-sig"),
    "unicode.txt": text(SPREADSHEET.replace(";", "\t"), "utf-16"),
    "matlab.csv": text(CLEAN.replace("j", "i").replace("0.25-0.25i", "0.25 - 0.25i")),
    "polar.txt": text(POLAR),
    "units.csv": text(UNITS_ROW),
    "units-comment.csv": text(UNITS_ROW.replace("-;-", "# -;-")),
    "pandas.csv": lambda path: pd.DataFrame(COLUMNS).to_csv(path),
    "numpy.csv": savetxt(","),
    "numpy.txt": savetxt(" "),
    "arrays.npz": lambda path: np.savez(path, **COLUMNS),
    "records.npy": lambda path: np.save(path, pd.DataFrame(COLUMNS).to_records(index=False)),
    "rows.mat": lambda path: scipy.io.savemat(path, COLUMNS),
    "struct.mat": lambda path: scipy.io.savemat(path, {"paths": COLUMNS}, oned_as="column"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_way_of_saving_gives_the_same_paths(name, tmp_path):
    WRITERS[name](tmp_path / name)
    table = read(tmp_path / name)
    assert table.draws.tolist() == COLUMNS["draw"]
    assert table.users.tolist() == COLUMNS["user"]
    found = table.gains[:, 0], table.delays_s * 1e6, table.dopplers_hz, table.angles_deg
    expected = [np.array(column) for column in list(COLUMNS.values())[2:]]
    expected[1] = expected[1] * 1e6
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_paths_are_in_bins_and_the_draws_come_round_again(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN)
    table = read(tmp_path / "a.csv")
    assert table.paths(0, 625e3, 512)[0] == [
        ChannelPath(1, 0, 0, 10),
        ChannelPath(0.5j, 1, 1, -20.5),
    ]
    assert table.paths(3, 625e3, 512)[1] == [ChannelPath(1j, 2, 0, 45)]


def test_normalising_keeps_the_fading_between_draws(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN)
    table = ChannelFile.open(tmp_path / "a.csv", Context(2.4e9, 625e3, 512, 16)).part(
        Use(2, 2, 0.5, True, False)
    )
    assert np.abs(table.gains[table.users == 1, 0]) ** 2 == pytest.approx([1.6, 0.4])


def test_a_gain_for_each_antenna_reaches_the_channel(tmp_path):
    gains = np.array([[1, 2j, -3], [0.1j, 0.2, 0.3]])
    np.savez(tmp_path / "a.npz", gain=gains, delay_ns=[0, 1600])
    (tmp_path / "a.csv").write_text("delay_ns,gain_1,gain_2,gain_3\n0,1,2j,-3\n1600,.1j,.2,.3\n")
    for name in ("a.npz", "a.csv"):
        [paths] = read(tmp_path / name).paths(0, 625e3, 512)
        np.testing.assert_allclose(Multipath.of(paths, 3, 512, 0.5).gains, gains)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.6e-6", "1600", r"a.csv:3: delay_s: 1600 s is no radio path's delay.*delay_ns"),
        ("1.6e-6", "-1.6e-6", r":3: delay_s: .* is negative"),
        ("1.6e-6", "", r":3: delay_s: has no value"),
        ("1.6e-6", "3 Hz", r":3: delay_s: unknown unit 'Hz'"),
        ("0.5j", "NaN", r":3: gain: has no value"),
        ("0.5j", "#DIV/0!", r":3: gain: expected a number"),
        ("0.5j", "0,5", r":3: has 7 values under 6 headings"),
        ("1220.703125", '"1,220"', r":3: has a comma in a number"),
        ("-50.5", "(50.5)", r":4: doppler_hz: .* write a minus sign"),
        ("-50.5", "5j", r":4: doppler_hz: .* cannot be complex"),
        ("1,1,1j", "1,0.5,1j", r":6: user: 0.5 is not a whole number"),
        ("-50.5", "inf", r":4: doppler_hz: inf is not a finite"),
        ("delay_s", "delay_m", r'has no delay .* `columns: {delay_ns: "delay_m"}`'),
        ("doppler_hz", "dopler_hz", r"'dopler_hz' is not understood, and may be the doppler"),
        ("doppler_hz", "delay_ns", r"'delay_s' and 'delay_ns' are the same thing"),
        ("angle_deg", "remark", r"has no angle"),
        ("gain", "gain_real", r"has gain_real; a gain is"),
        (CLEAN.split("\n")[0], "", r"has no row of headings"),
        (CLEAN, "gain,delay,angle\n1,0,0.52\n", r"angle: may be in degrees or in radians"),
        (CLEAN, "gain_0,gain_2,delay\n1,1,0\n", r"antennas \[0, 2\]"),
    ],
)
def test_a_mistake_in_a_table_is_named(old, new, message, tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN.replace(old, new))
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"gain": np.ones((8, 5))},
            r"gain: has shape \(8, 5\), but 5 paths need \(5,\) or \(5, an",
        ),
        ({"user": [0, 1]}, r"user: has shape \(2,\)"),
        ({"user": list("aabab")}, r"user: holds str"),
        ({"gain": np.array([{}] * 5)}, r"pickle"),
        ({"delay_s": [0, 1, 2, 3, 4]}, r"index 1: delay_s: 1 s"),
    ],
)
def test_a_mistake_in_an_array_is_named(change, message, tmp_path):
    np.savez(tmp_path / "a.npz", **COLUMNS | change)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npz")


def test_sizes_are_limited(tmp_path, monkeypatch):
    np.savez(tmp_path / "a.npz", gain=1, delay=np.zeros(5000), angle=0)
    with pytest.raises(InputError, match="has 5000 paths, and the limit is 4096"):
        read(tmp_path / "a.npz")
    monkeypatch.setattr(cells, "MAX_BYTES", 100)
    (tmp_path / "a.csv").write_text(CLEAN)
    with pytest.raises(InputError, match="larger than the limit"):
        read(tmp_path / "a.csv")


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.integers(0, len(CLEAN)), st.integers(0, 6), st.text(',;\n "#-+.e19ji()_°', max_size=4))
def test_a_damaged_table_is_read_or_refused(tmp_path_factory, at, cut, inserted):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(CLEAN[:at] + inserted + CLEAN[at + cut :])
    try:
        outcome = np.isfinite(read(path).gains).all()
    except InputError as error:
        outcome = str(error).startswith(str(path))
    assert outcome


def traced():
    """Two receivers, three antennas and two paths, of which the second receiver has one."""
    a = np.random.default_rng(1).standard_normal((2, 1, 1, 3, 4)).view(complex) * 1e-4
    tau = np.array([[[1e-7, 2.001e-7]], [[3e-7, -1]]])
    return {"a": a, "tau": tau, "doppler": np.array([[[5.0, -7]], [[9, 0]]]), "valid": tau > 0}


@pytest.mark.parametrize("paired", [False, True])
def test_a_traced_scene_gets_the_phase_of_its_delays(paired, tmp_path):
    scene = traced()
    a = scene["a"]
    np.savez(
        tmp_path / "a.npz", frequency=2.5e9, **scene | {"a": (a.real, a.imag) if paired else a}
    )
    table = read(tmp_path / "a.npz")
    # 250, 500.25 and 750 cycles of the carrier.
    np.testing.assert_allclose(
        table.gains, [a[0, 0, 0, :, 0], -1j * a[0, 0, 0, :, 1], a[1, 0, 0, :, 0]]
    )
    assert (table.users.tolist(), table.dopplers_hz.tolist()) == ([0, 0, 1], [5, -7, 9])
    assert len(table.notes) == (not paired)  # one complex array could have come from `cir()`


def test_antennas_that_were_traced_apart_keep_their_own_delays(tmp_path):
    tau = np.array([1e-7, 3.001e-7]).reshape(1, 1, 1, 2, 1)
    np.savez(tmp_path / "a.npz", a=np.ones(tau.shape, complex), tau=tau)
    table = read(tmp_path / "a.npz", passband="a")
    np.testing.assert_allclose(table.gains, [[1, 0], [0, -1j]], atol=1e-9)
    assert "2.5 GHz" in table.notes[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": np.ones((2, 2, 1, 3, 2), complex)}, "one antenna at each receiver"),
        ({"a": np.ones((1, 2, 1, 1, 3, 2, 1), complex)}, r"Sionna 0.x.*save a=a\[0\]"),
        ({"tau": np.ones((2, 2))}, r"tau: has shape \(2, 2\)"),
        ({"tau": np.full((2, 1, 2), 80.0)}, "80 is not a path's delay in seconds"),
        ({"valid": np.zeros((2, 1, 2))}, "holds no path"),
        ({"frequency": 3.5}, "3.5 is not a carrier in hertz"),
    ],
)
def test_a_mistake_in_a_traced_scene_is_named(change, message, tmp_path):
    np.savez(tmp_path / "a.npz", **traced() | change)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npz")


def test_a_run_folder_gives_its_cleanest_soundings_and_owns_up_to_the_missed(tmp_path):
    paths = Multipath(np.array([[2, 2j], [1, 0]]), np.array([0, -1.0]), np.array([0, 2.0]), 512)
    for point, draw, channel, snr_db in [(0, 0, [paths], 5), (1, 0, [], 20), (1, 1, [paths], 20)]:
        kept = KeptSounding(channel, [0.0] * len(channel), 625e3, snr_db)
        save_sounding(sounding_path(tmp_path, point, draw), kept)
    file = ChannelFile.open(tmp_path, Context(2.4e9, 625e3, 512, 16))
    assert file.table.draw_count == 1
    assert "1 of 2 soundings were missed" in file.table.notes[1]
    again = Multipath.of(
        file.part(Use(1, 2, 0.5, False, False)).paths(0, 1250e3, 512)[0], 2, 512, 0.5
    )
    np.testing.assert_allclose(again.gains, paths.gains)
    assert (again.delays.tolist(), again.dopplers.tolist()) == ([2, 0], [0, 1])
    assert read(tmp_path / "soundings/point0000").notes == ()


def test_a_folder_with_no_soundings_says_how_to_get_some(tmp_path):
    with pytest.raises(InputError, match="csi: sounded"):
        read(tmp_path)
