"""Tables with the headings that people use: read rightly, or refused with the line that cures."""

import re

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from hil.errors import InputError
from testbed.channels.files import read_paths
from testbed.channels.reading.context import Context

BIN_S, BIN_HZ = 1 / 500e3, 500e3 / 256


def read(path, **columns):
    return read_paths(path, Context(2.5e9, 500e3, 256, 16, tuple(columns.items())))


@pytest.fixture
def table(write):
    """Of rows parted by `|`."""
    return lambda text, **columns: read(write("a.csv", text.replace("|", "\n")), **columns)


def beside(heading, first, second, instead_of=None):
    """Two paths, with this column and whichever others a path needs."""
    usual = ("gain", 1, 0.1), ("delay_ns", 0, 4000), ("angle_deg", 30, -45)
    columns = [(heading, first, second), *(own for own in usual if own[0] != instead_of)]
    return "|".join(",".join(map(str, row)) for row in zip(*columns, strict=True))


@pytest.mark.parametrize(
    ("heading", "values", "gains"),
    [
        ("Received Power (dBm)", (-60, -80), (1e-3, 1e-4)),
        ("Average power [dB]", (0, -20), (1, 0.1)),
        ("Power", (-60, -80), (1e-3, 1e-4)),
        ("Power", (1, 0.01), (1, 0.1)),
        ("power_mW", (4, 9), (2, 3)),
        ("Level (W)", (4, 9), (2, 3)),
        ("PathLoss", (60, 80), (1e-3, 1e-4)),
        ("Attenuation (dB)", (0, 20), (1, 0.1)),
        ("loss_linear", (4, 100), (0.5, 0.1)),
        ("gain_linear", (20, -3), (20, -3)),
        ("Amplitude", (0.5, 2), (0.5, 2)),
        ("Gain", ("0 dB", "-20 dB"), (1, 0.1)),
    ],
)
def test_the_size_of_a_gain(table, heading, values, gains):
    assert table(beside(heading, *values, "gain")).gains[:, 0] == pytest.approx(gains)


@pytest.mark.parametrize(
    ("heading", "value", "seconds"),
    [
        ("Time of Arrival (sec)", 3e-7, 3e-7),
        ("ToA [ns]", 300, 3e-7),
        ("Excess delay (µs)", 0.3, 3e-7),
        ("PropagationDelay", 3e-7, 3e-7),
        ("delay_taps", 3, 3 * BIN_S),
        ("Delay index", 1.5, 1.5 * BIN_S),
    ],
)
def test_a_delay(table, heading, value, seconds):
    assert table(beside(heading, 0, value, "delay_ns")).delays_s[1] == pytest.approx(seconds)


@pytest.mark.parametrize(
    ("heading", "value", "hertz"),
    [
        ("doppler_index", 3, 3 * BIN_HZ),
        ("Doppler (bins)", -0.5, -0.5 * BIN_HZ),
        ("doppler_taps", 40, 40 * BIN_HZ),
        ("Doppler frequency (Hz)", 3, 3),
        ("Doppler", 120, 120),
    ],
)
def test_a_doppler(table, heading, value, hertz):
    assert table(beside(heading, 0, value)).dopplers_hz == pytest.approx([0, hertz])


@pytest.mark.parametrize(
    ("headings", "values", "sine"),
    [
        ("Angle of departure (deg)", "150", 0.5),
        ("aod_rad", "-0.523598776", -0.5),
        ("AoD (deg),ZoD (deg),AoA (deg)", "30,30,77", 0.25),
        ("Departure Phi (deg),Departure Theta (deg)", "30,30", 0.25),
        ("phi_t (deg),theta_t (deg)", "30,150", 0.25),
        ("aod_az,aod_el", "30,150", 0.25),  # above 90, so from the zenith
        ("azimuth_deg,elevation_deg", "30,-60", 0.25),  # below 0, so from the horizon
    ],
)
def test_a_direction(table, headings, values, sine):
    [angle] = table(f"gain,delay_ns,{headings}|1,0,{values}").angles_deg
    assert np.sin(np.radians(angle)) == pytest.approx(sine)


@pytest.mark.parametrize(
    ("heading", "draws", "users"),
    [("RxID", 1, 2), ("UE index", 1, 2), ("Trial", 2, 1), ("Tap", 1, 1), ("Path no.", 1, 1)],
)
def test_a_column_that_counts(table, heading, draws, users):
    found = table(beside(heading, 1, 2))
    assert (found.draw_count, found.user_count, found.notes) == (draws, users, ())


def test_rows_for_each_antenna_make_one_path(table):
    found = table("user,ant,re,im,delay_ns|0,2,0,1,0|0,1,1,0,0|7,1,2,0,50|7,2,-1,0,50")
    assert (found.gains.tolist(), found.users.tolist()) == ([[1, 1j], [2, -1]], [0, 1])


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (beside("Gain", 0, -12, "gain"), "Gain: may be in dB or linear"),
        (beside("Gain", 0, 3, "gain"), "Gain: may be in dB or linear"),
        (beside("Gain", 20, 14, "gain"), "Gain: may be in dB or linear"),
        (beside("Power", 12, 3, "gain"), "Power: may be in dB or linear"),
        (beside("Path loss (dB)", -80, -90, "gain"), "they may be gains"),
        (beside("Pegelwert", -3, -9, "gain"), "has no gain that is understood"),
        (beside("t", 0, 90, "delay_ns"), "has no delay that is understood"),
        (beside("delay", 0, 3, "delay_ns"), "3 s is no radio path's delay"),
        (beside("doppler", 2, -3), "may be in hertz or in bins"),
        (beside("doppler_norm", 0.1, 0.2), "may be the doppler"),
        (beside("ang", 10.5, 170), "may be the phase"),
        (beside("aod_deg", 10, 20), "angle_deg: may be the gain's phase"),
        (beside("terminal", "a", "b"), "terminal: .* may tell apart rows"),
        (beside("rx_x", 0.5, 1.5), "rx_x: .* may tell apart rows"),
        (beside("distance_m", 10, 20), "distance_m: .* may tell apart rows"),
        (beside("Tx", 1, 2), "Tx: .* may tell apart rows"),
        (beside("rx_antenna", 0, 1), "rx_antenna: .* may tell apart rows"),
        (beside("antenna", 0, 1), "has an angle and also several gains"),
        ("gain,delay_ns,aod_deg,elevation_deg|1,0,30,60", "from the zenith or from the horizon"),
    ],
)
def test_a_doubt_is_named_with_a_line_that_settles_it(table, text, doubt):
    with pytest.raises(InputError, match=doubt) as refusal:
        table(text)
    line = yaml.safe_load(re.search("`(columns: .*?)`", str(refusal.value))[1])
    assert table(text, **line["columns"]).gains.any()


def test_columns_overrule_headings_and_keep_their_units(table):
    text = "Rx level,t (us),gain,who,angle_deg|-20,2,7,b,5|-40,4,7,a,6"
    found = table(text, gain_db="rx level", delay="t (us)", user="who")
    assert found.gains[:, 0] == pytest.approx([0.1, 0.01])
    assert (found.delays_s.tolist(), found.user_count) == ([2e-6, 4e-6], 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gain_rx1,gain_rx2,delay_ns|1,0.5,0", "for one receiver of several"),
        ("freq_hz,real,imag|1e9,1,0|1.1e9,0,1", "seems to be a frequency response"),
        ("gain_db,delay_ns,angle_deg|-6,9,9|0,0,0|0,0,0", "may be padding, or paths of 0 dB"),
        ('{"links": [1, 2]}', "seems to be JSON.*save_channel"),
        ("version https://git-lfs.github.com/spec/v1", "Git LFS pointer"),
    ],
)
def test_what_no_line_can_cure_is_named(table, text, message):
    with pytest.raises(InputError, match=message):
        table(text)


@pytest.mark.parametrize("padding", ["NaN,NaN,NaN", ",,", "-inf,0,0", "-999,-999,-999", "0,0,0"])
def test_padding_and_users_with_no_path_are_skipped_with_a_note(table, padding):
    rows = f"0,-80,5,10|0,{padding}|1,{padding}|1,{padding}|2,-60,7,20|2,-100,9,30"
    found = table(f"user,gain_db,delay_ns,angle_deg|{rows}")
    assert found.gains[:, 0] == pytest.approx([1e-4, 1e-3, 1e-5])
    assert found.users.tolist() == [0, 1, 1]
    assert found.notes[0].startswith("1 of its 3 users had no path")
    assert found.notes[1] == "skipped 1 of its 6 entries as padding"


def test_arrays_of_users_by_paths(tmp_path):
    gains = np.array([[1, 2j, np.nan], [np.nan] * 3, [3, 4, 5j]])
    np.savez(tmp_path / "a.npz", gain=gains, delay_ns=abs(gains), angle_deg=10 * abs(gains))
    found = read(tmp_path / "a.npz")
    assert (found.users.tolist(), found.gains[:, 0].tolist()) == (
        [0, 0, 1, 1, 1],
        [1, 2j, 3, 4, 5j],
    )
    turned = gains[::2].T
    np.savez(tmp_path / "a.npz", gain=turned, delay_ns=abs(turned), angle_deg=5)
    with pytest.raises(InputError, match=r"save it as \(users, paths\)"):
        read(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("shape", "others"),
    [
        ((3, 4), {"delay_ns": [0, 10, 20, 30]}),
        ((4, 4), {"delay_ns": [0, 10, 20, 30]}),
        ((4, 2), {"delay_ns": [0, 10, 20, 30], "angle_deg": [5, 6, 7, 8]}),
        ((4, 8), {"delay_ns": 0}),
    ],
)
def test_a_matrix_of_users_is_not_taken_for_antennas(tmp_path, shape, others):
    np.savez(tmp_path / "a.npz", gain=np.full(shape, 1j), **others)
    with pytest.raises(InputError, match="one of its axes may be of users"):
        read(tmp_path / "a.npz")


SIZES = {
    "Power (dBm)": lambda amplitude: 20 * np.log10(amplitude),
    "path_loss_db": lambda amplitude: -20 * np.log10(amplitude),
    "Power (mW)": lambda amplitude: amplitude**2,
    "amplitude_linear": lambda amplitude: amplitude,
}
PATH = st.tuples(*(st.integers(*span) for span in ((0, 3), (1, 999), (-180, 180), (0, 9000))))


@settings(max_examples=40)
@given(st.lists(PATH, min_size=1, max_size=6), st.sampled_from(list(SIZES)), st.randoms())
def test_any_paths_come_back_in_any_units_and_order(tmp_path_factory, paths, size, random):
    users, amplitudes, phases, delays = np.array(sorted(paths, key=lambda path: path[0])).T
    gains = amplitudes / 1e3 * np.exp(1j * np.radians(phases))
    columns = [
        ("UE", users),
        (size, SIZES[size](abs(gains))),
        random.choice([("Phase (deg)", phases), ("phaseRad", np.radians(phases))]),
        random.choice([("ToA [ns]", delays), ("delay_bins", delays * 1e-9 / BIN_S)]),
        ("AoD (°)", 0 * users + 20),
    ]
    random.shuffle(columns)
    names, values = zip(*columns, strict=True)
    path = tmp_path_factory.getbasetemp() / "any.csv"
    np.savetxt(path, np.array(values).T, delimiter=";", header=";".join(names), encoding="utf-8")
    found = read(path)
    assert found.gains[:, 0] == pytest.approx(gains)
    assert found.delays_s * 1e9 == pytest.approx(delays)
    assert found.users.tolist() == np.unique(users, return_inverse=True)[1].tolist()
