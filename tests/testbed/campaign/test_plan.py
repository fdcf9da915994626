import json

import jsonschema
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from support import cli, sets

from hil.errors import InputError
from testbed.campaign.plan.library import CONFIGS, load_lab, shipped
from testbed.campaign.plan.loading import load_plan

CLEAN = """name: no
frame: {modulation: 16qam}
snr_db: -10
draws: 1000
lab: emulated-pluto
sweep:
  lab.carrier_hz: [2400000000, 915000000]
expect:
  - {below: 0.001, at: {lab.carrier_hz: 2400000000}}
"""
TYPED = """# réglages
x-shared: &frame {modulation: 16-QAM}
name: no
frame: {<<: *frame}
snr_db:\t−10 dB
draws: 1e3
lab: Emulated-Pluto
sweep:
    lab: {carrier_hz: [2.4e9, 915\u00a0MHz]}
expect:
- {below: 1e-3, at: {lab.carrier_hz: 2.4 GHz}}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_as_people_write_it_equals_the_clean_one(write, encoding):
    clean = load_plan(write("clean.yaml", CLEAN))
    typed = load_plan(write("typed.yaml", TYPED.replace("\n", "\r\n").encode(encoding)))
    assert (typed.fingerprint, typed.limits) == (clean.fingerprint, clean.limits)
    assert typed.campaign.name == "no"
    assert [point.lab.carrier_hz for point in typed.points] == [2.4e9, 915e6]


def test_an_empty_file_is_a_campaign_named_after_itself(write):
    [point] = load_plan(write("2026-01-05.yaml", "")).points
    assert point.campaign.name == "2026-01-05"
    assert point.antennas == 8
    assert point.users == 4
    assert point.lab.kind == "ideal"


def test_paths_start_from_the_file_that_names_them(write, tmp_path, monkeypatch):
    write("labs/mine.yaml", "kind: ideal\nbandwidth_hz: 4 MHz\n")
    text = "lab: ..\\labs\\mine.yaml\nchannel: {users: [[{delay: 250 ns, doppler: -15.625 kHz}]]}\n"
    campaign = write("campaigns/c.yaml", text)
    monkeypatch.chdir(tmp_path)
    for plan in (load_plan(campaign), load_plan(campaign, "labs/mine.yaml")):
        [[path]] = plan.points[0].paths(0)
        assert (path.delay, path.doppler) == (1, -2)


def test_lists_ranges_and_linked_keys(write):
    text = (
        "sweep:\n  users, antennas: [[2, 4], [4, 8]]\n  snr_db: {from: 0 dB, to: 0.3, step: 0.1}\n"
    )
    points = load_plan(write("c.yaml", text)).points
    assert [tuple(p.values.values()) for p in points] == [
        (k, 2 * k, s) for k in (2, 4) for s in (0, 0.1, 0.2, 0.3)
    ]
    carriers = load_plan(
        "demo", None, ["sweep={lab.carrier_hz: {from: 900 MHz, to: 1 GHz, step: 50 MHz}}"]
    )
    assert [point.lab.carrier_hz for point in carriers.points] == [900e6, 950e6, 1e9]


def test_set_pins_a_swept_key_and_reaches_into_lists():
    plan = load_plan(
        "demo", None, ["snr_db=7", "sweep.frame.modulation=[QPSK]", "channel.users.1.0.delay=3"]
    )
    assert [tuple(point.values.values()) for point in plan.points] == [
        ("none", 7, "qpsk"),
        ("thp", 7, "qpsk"),
    ]
    assert plan.points[0].paths(0)[1][0].delay == 3


def test_a_draw_is_the_same_in_every_lab_and_for_every_precoder():
    ideal = load_plan("compare-precoders").points
    emulated = load_plan("compare-precoders", "emulated-adrv9009", ["frames=2", "draws=9"]).points
    assert ideal[0].paths(5) == ideal[-1].paths(5) == emulated[7].paths(5) != ideal[0].paths(6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nprecodr: thp\n", "c.yaml:2: precodr: unknown key; did you mean 'precoder'?"),
        ("frame:\n  modulation: 32qam\n", "c.yaml:2: frame.modulation: unknown value"),
        ("\nsnr: 3\n", "c.yaml:2: snr: unknown key; did you mean 'snr_db'?"),
        ("snr_db: 2,5\n", "c.yaml:1: snr_db: '2,5' has a comma"),
        ("snr_db: .nan\n", "c.yaml:1: snr_db: .nan is not a finite number"),
        ("snr_db: 5 MHz\n", "c.yaml:1: snr_db: unknown unit 'MHz'"),
        ("snr_db: [1, 2]\n", "several belong under `sweep`"),
        ("draws: 0\n", "c.yaml:1: draws: should be greater than or equal to 1"),
        ("sweep:\n  snr_db:\n    - 1\n    - x\n", "c.yaml:4: snr_db: expected a number"),
        ("sweep:\n  snr_bd: [1]\n", "c.yaml:2: snr_bd: unknown key; did you mean 'snr_db'?"),
        ("sweep:\n  snr_db: [1, 1.0]\n", "comes twice"),
        ("sweep:\n  snr_db: {from: 0, to: 1e9, step: 1}\n", "over the limit of 10000"),
        (
            "sweep:\n  seed: {from: 1, to: 999, step: 1}\n  terms: {from: 1, to: 99, step: 1}\n",
            "98901 points",
        ),
        ("lab: pluto\nsweep:\n  lab.transmitter.max_gain_db: [0]\n", "cannot be swept"),
        ("antennas: 2\nusers: 3\n", "c.yaml:2: users: 3 users need at least as many antennas"),
        ("users: 8\nchannel: {max_angle_deg: 20}\n", "c.yaml:1: users: found no 8 users"),
        (
            "channel:\n  users:\n    - [{delay: 17}]\n",
            "c.yaml:3: channel.users.0.0.delay: 17 bins is longer than the prefix",
        ),
        (
            "channel:\n  paths: 2\n  users: [[{}]]\n",
            "c.yaml:2: channel.paths: is for random channels",
        ),
        ("lab: emulated-adrv9009\nframes: 40\n", "c.yaml:2: frames: a burst needs"),
        (
            "lab: emulated-pluto\nantennas: 4\n",
            "c.yaml:2: antennas: the lab 'emulated-pluto' has 2",
        ),
        ("lab: emulated-pluto\nchannel: {propagation: favorable}\n", "needs the ideal lab"),
        ("lab: emulated-adrv9009\ncsi: sounded\n", "needs a gapless stream"),
        ("lab: pluto\n", "set `csi: sounded`"),
        (
            "lab: emulated-plutto\n",
            "c.yaml:1: lab: 'emulated-plutto' is neither a file nor a shipped lab; did you mean",
        ),
        ("frames: 1e7\n", "c.yaml:1: frames: one draw would take about"),
        ("precoder: gone.py:X\n", "c.yaml:1: precoder: cannot load"),
        (
            "expect: [{metric: bre, below: 1}]\n",
            "c.yaml:1: expect.0.metric: unknown column; did you mean 'ber'?",
        ),
        (
            "sweep: {snr_db: [1]}\nexpect: [{below: 1, at: {snr_db: 2}}]\n",
            "c.yaml:2: expect.0.at.snr_db: matches no point",
        ),
        ("- a\n", "c.yaml:1: expected keys and values"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_input_gets_exit_2_with_file_line_and_key(write, tmp_path, text, message):
    result = cli("run", write("c.yaml", text), "--out", tmp_path / "out")
    assert result.exit_code == 2, result.output
    assert message in result.output
    assert not (tmp_path / "out").exists()


def test_a_bad_override_is_blamed_on_the_command_line():
    assert (
        "--set lab.carrier_hz: carrier_hz: carrier 9 GHz"
        in cli("check", "demo", *sets("lab.carrier_hz=9GHz")).output
    )
    assert "expected KEY=VALUE" in cli("check", "demo", *sets("snr_db")).output


KEYS = [
    "seed", "frame", "frame.delay_bins", "frame.prefix", "channel", "channel.users",
    "channel.users.0", "channel.users.0.0.delay", "channel.paths", "precoder",
    "precoder_options.a", "calibration", "sweep", "sweep.terms", "sweep.channel.users",
    "sweep.x-a", "stop", "expect", "lab", "lab.transmitter", "lab.receivers", "lab.receivers.0",
    "lab.array.spacing", "lab.bandwidth_hz", "sweep.lab.emulation.seed", "sweep.users, antennas",
    "name.x", "antennas",
]  # fmt: skip
VALUES = [
    "", "0", "-1", "3", "1e99", "1e-99", "x", "a.py:B",
    "[]", "[1]", "[[]]", "[[1, 2]]", "[~]", "{}", "{from: 1}", "[{}]", "[[{}]]",
]  # fmt: skip


@given(st.lists(st.tuples(st.sampled_from(KEYS), st.sampled_from(VALUES)), min_size=1, max_size=3))
def test_any_settings_give_a_plan_or_a_message(pairs):
    result = cli("check", "demo", *sets("snr_db=1", *(f"{key}={value}" for key, value in pairs)))
    assert result.exit_code in (0, 2), result.output


@pytest.mark.parametrize("kind", ["lab", "campaign"])
def test_every_shipped_file_is_valid_and_fits_the_published_schema(kind):
    schema = json.loads(cli("schema", kind).stdout)
    paths = [
        *shipped(kind).values(),
        *(CONFIGS.glob("examples/*.yaml") if kind == "campaign" else ()),
    ]
    for path in paths:
        assert load_lab(str(path)).name == path.stem if kind == "lab" else load_plan(path).points
        jsonschema.validate(yaml.safe_load(path.read_text()), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"nmae": "x"}, schema)


def test_only_what_changes_the_measurement_changes_the_fingerprint():
    def fingerprint(*settings):
        return load_plan("still-room", "pluto", settings).fingerprint

    assert fingerprint() == fingerprint(
        "notes=x", "lab.receivers.0.uri=usb:1.2.5", "lab.timeout_s=5"
    )
    changes = "seed=2", "lab.carrier_hz=1e9", "snr_db=10"
    assert len({fingerprint(), *map(fingerprint, changes)}) == 4


def test_the_fingerprint_stays_what_run_folders_have_stored():
    assert load_plan("compare-precoders", None, ["draws=20"]).fingerprint.startswith("658f7efdce66")


def test_a_calibration_file_for_another_carrier_is_refused_up_front(write):
    path = write("cal.yaml", "format_version: 1\ncarrier_hz: 1 GHz\nelements: [{}, {}]\n")
    with pytest.raises(InputError, match="was made for carrier 1 GHz"):
        load_plan("demo", None, [f"calibration={path}"])
