"""Captures that other tools saved, made from a run's own so that the right counts are known."""

import json
import shutil
import tarfile
import zipfile

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, cli, read_csv, sets

from hil.errors import InputError
from testbed.campaign.store.iq_files import read_tracks
from testbed.campaign.store.records import FORMAT_VERSION

DRAWS = 6


class Run:
    def __init__(self, path):
        self.path = path
        names = [f"point0000-draw{n:06}-user{user}" for user in (0, 1) for n in range(DRAWS)]
        files = [sigmf.fromfile(f"{path}/recordings/{name}.sigmf-meta") for name in names]
        self.samples = np.reshape([file.read_samples() for file in files], (2, DRAWS, -1))
        self.rate = files[0].get_global_field("core:sample_rate")
        self.centre = files[0].get_captures()[0]["core:frequency"]

    def save(self, base, samples, captures=None):
        """`samples` is (samples, channels)."""
        samples.astype("<c8").tofile(base.with_suffix(".sigmf-data"))
        top = {"core:datatype": "cf32_le", "core:sample_rate": self.rate, "core:version": "1.0.0"}
        top["core:num_channels"] = samples.size // len(samples)
        captures = captures or [{"core:sample_start": 0, "core:frequency": self.centre}]
        meta = base.with_suffix(".sigmf-meta")
        meta.write_text(json.dumps({"global": top, "captures": captures}))
        return meta

    def replay(self, out, *more):
        return cli("replay", self.path, "--out", out, "--no-report", "--capture", *more)

    def served(self, out, *more):
        """The output, and {(draw, user): part} of the captures, which must give the same EVM."""
        result = self.replay(out, *more)
        assert result.exit_code == 0, result.output
        new, old = (read_csv(folder / "results-by-user.csv") for folder in (out, self.path))
        for ours, theirs in zip(new, old, strict=True):
            assert ours["bits"] == theirs["bits"]
            assert float(ours["evm_db"]) == pytest.approx(float(theirs["evm_db"]), abs=0.3)
        rows = [row for row in read_csv(out / "sources.csv") if row["origin"] == "capture"]
        return result.output, {(int(row["draw"]), int(row["user"])): row["part"] for row in rows}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    settings = sets("record=all", "snr_db=15", "precoder=thp", f"draws={DRAWS}", "frames=2")
    result = cli("run", "demo", "--lab", "emulated-pluto", "--out", out, "--no-report", *settings)
    assert result.exit_code == 0, result.output
    return Run(out)


def test_every_channel_of_a_long_capture_serves_every_draw(run, tmp_path):
    levels = 10.0 ** -(np.arange(DRAWS) // 4)[:, None]  # as if the receivers' gain was changed
    paused = np.pad(run.samples * levels, [(0, 0), (0, 0), (0, run.samples.shape[2] // 2)])
    both = paused.reshape(2, -1)[::-1].T
    output, parts = run.served(tmp_path / "out", run.save(tmp_path / "both", both))
    assert parts == {(n, user): f"channel {1 - user}" for n in range(DRAWS) for user in (0, 1)}
    assert "own recordings" not in output


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.zip", ".sigmf-collection"])
def test_every_recording_of_an_archive_is_read(run, tmp_path, suffix):
    for user, name in enumerate("ab"):
        run.save(tmp_path / name, run.samples[user, 1])
    files, archive = sorted(tmp_path.iterdir()), tmp_path / f"two{suffix}"
    if suffix == ".sigmf-collection":
        streams = [{"name": name} for name in "ab"]
        archive.write_text(json.dumps({"collection": {"core:streams": streams}}))
    elif suffix == ".sigmf.zip":
        with zipfile.ZipFile(archive, "w") as zipped:
            for file in files:
                zipped.write(file, file.name)
    else:
        with tarfile.open(archive, "w:gz" if suffix.endswith("gz") else "w") as tar:
            for file in files:
                tar.add(file, f"two/{file.name}")
    output, parts = run.served(tmp_path / "out", archive)
    assert set(parts) == {(1, 0), (1, 1)}
    assert f"{2 * DRAWS - 2} of the {2 * DRAWS} recorded bursts are in no capture" in output


def test_retunes_are_followed(run, tmp_path):
    first, second = run.samples[0, :2]
    second = second * np.exp(-2j * np.pi * 2e5 / run.rate * np.arange(len(second)))
    starts, centres = [0, 5000, 5000 + len(first)], [915e6, run.centre, run.centre + 2e5]
    captures = [
        {"core:sample_start": start, "core:frequency": centre}
        for start, centre in zip(starts, centres, strict=True)
    ]
    meta = run.save(tmp_path / "hops", np.r_[np.zeros(5000), first, second], captures)
    output, parts = run.served(tmp_path / "out", meta)
    assert parts == {(0, 0): "from sample 5000", (1, 0): f"from sample {starts[2]}"}
    assert "from sample 0 was not used: it is centred on 915 MHz" in output


@pytest.mark.parametrize("shift_hz", [None, 3e5, 6e5])
def test_a_missing_frequency_is_found_or_asked_for(run, tmp_path, shift_hz):
    samples = run.samples[1, 0]
    samples = samples * np.exp(-2j * np.pi * (shift_hz or 0) / run.rate * np.arange(len(samples)))
    meta, more = run.save(tmp_path / "bare", samples, [{"core:sample_start": 0}]), []
    if shift_hz == 6e5:
        assert "give --frequency" in run.replay(tmp_path / "out", meta).output
        more = ["--frequency", run.centre + shift_hz]
    output, parts = run.served(tmp_path / "out", meta, *more)
    assert set(parts) == {(0, 1)}
    assert ("was found to be on" in output) == (not more)


def test_raw_files_need_their_rate_and_nothing_in_a_folder_goes_unmentioned(run, tmp_path):
    (theirs := tmp_path / "theirs").mkdir()
    (theirs / "rx.wav").write_bytes(b"RIFF" + bytes(100))
    assert "holds no capture" in run.replay(tmp_path / "out", theirs).output
    run.samples[0, 2].astype("<c8").tofile(theirs / "rx0.cfile")
    (run.samples[1, 2].view(np.float32) * 2**15).astype("<i2").tofile(theirs / "rx1.sc16")
    refused = run.replay(tmp_path / "out", theirs)
    assert (refused.exit_code, "--sample-rate" in refused.output) == (2, True)
    assert not (tmp_path / "out").exists()
    stated = "--sample-rate", f"{run.rate / 1e6} MS/s", "--frequency", run.centre
    output, parts = run.served(tmp_path / "out", theirs, *stated)
    assert set(parts) == {(2, 0), (2, 1)}
    assert "rx.wav was not used" in output


def test_two_captures_of_one_burst_are_both_named(run, tmp_path):
    a, b = (run.save(tmp_path / name, run.samples[0, 0]) for name in "ab")
    output, _ = run.served(tmp_path / "out", a, "--capture", b, "--sample-rate", "3 MHz")
    assert f"{a} and {b} both hold point 0 draw 0 user 0; the latter is used" in output
    assert "which was used instead of --sample-rate" in output


def test_a_noisier_capture_changes_the_result(run, tmp_path):
    samples, rng = run.samples[0].ravel(), np.random.default_rng(0)
    noise = rng.normal(0, samples.std() / 2, (len(samples), 2)) @ [1, 1j]
    assert run.replay(tmp_path / "out", run.save(tmp_path / "a", samples + noise)).exit_code == 0
    new, old = (read_csv(folder / "results-by-user.csv") for folder in (tmp_path / "out", run.path))
    assert float(new[0]["evm_db"]) > float(old[0]["evm_db"]) + 3
    assert new[1]["evm_db"] == old[1]["evm_db"]


def test_bursts_too_faint_for_their_numbers_to_be_read_are_found(run, tmp_path):
    samples = (run.samples[0] / run.samples[0].std(axis=1, keepdims=True)).ravel()
    noise = np.random.default_rng(0).normal(0, 5, (len(samples), 2)) @ [1, 1j]
    assert run.replay(tmp_path / "out", run.save(tmp_path / "a", samples + noise)).exit_code == 0
    rows = [row for row in read_csv(tmp_path / "out/sources.csv") if row["origin"] == "capture"]
    assert len({row["draw"] for row in rows}) >= DRAWS - 1  # about one of them can be read


def test_a_capture_with_no_burst_is_refused(run, tmp_path):
    result = run.replay(tmp_path / "out", run.save(tmp_path / "a", run.samples[0, 0].conj()))
    assert (result.exit_code, "I and Q are not swapped" in result.output) == (2, True)


def test_the_replay_of_a_format_1_run_is_in_the_current_format(tmp_path):
    old = shutil.copytree(ROOT / "tests/data/format-1", tmp_path / "old")
    result = cli("replay", old, "--out", tmp_path / "new", "--no-report")
    assert " CSI; SNR from " in result.output
    assert json.loads((tmp_path / "new/run.json").read_text())["format_version"] == FORMAT_VERSION


@given(
    st.sampled_from(["cf32_le", "cf64_be", "ci32_le", "ci16_be", "cu16_le", "ci8", "cu8"]),
    st.integers(1, 3),
    st.lists(st.tuples(st.integers(1, 9), st.integers(0, 5), st.booleans()), min_size=1),
)
def test_any_layout_gives_its_samples_back(tmp_path_factory, datatype, channels, segments):
    """Each segment has a length, some header bytes, and maybe a new frequency."""
    kind, bits = datatype[1], int(datatype[2:].partition("_")[0])
    word = f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}"
    scale, rng = 1 if kind == "f" else 2 ** (bits - 1), np.random.default_rng(0)
    data, captures, expected, start, hertz = b"", [], {}, 700, 1e9
    for length, header, retunes in segments:
        hertz += 1e6 * retunes
        parts = rng.integers(-100, 100, (length, channels, 2)) / 128
        data += bytes(header) + ((parts + (kind == "u")) * scale).astype(word).tobytes()
        captures.append({"sample_start": start, "header_bytes": header, "frequency": hertz})
        expected.setdefault(hertz, []).append(parts @ [1, 1j])
        start += length
    top = {"datatype": datatype, "num_channels": channels, "offset": 700, "trailing_bytes": 40}
    top, *captures = ({f"core:{k}": v for k, v in own.items()} for own in (top, *captures))
    meta = tmp_path_factory.mktemp("layout") / "x.sigmf-meta"
    meta.write_text(json.dumps({"global": top, "captures": captures}))
    meta.with_suffix(".sigmf-data").write_bytes(data + bytes(40))
    assert [(track.frequency_hz, track.samples().tolist()) for track in read_tracks(meta)] == [
        (hertz, channel.tolist()) for hertz, own in expected.items() for channel in np.vstack(own).T
    ]


@pytest.mark.parametrize(
    ("top", "message"),
    [
        ({"core:datatype": "rf32_le"}, "not complex"),
        ({"core:datatype": "complex64"}, "not a datatype"),
        ({"core:datatype": "ci8", "core:num_channels": 0}, "core:num_channels"),
        ({"core:datatype": "ci8", "core:dataset": "gone.bin"}, "gone.bin, is missing"),
        ({"core:datatype": "ci8", "otfs:format_version": 99}, "later release"),
        ({}, "core:datatype"),
    ],
)
def test_bad_metadata_is_named(write, top, message):
    write("x.sigmf-data", bytes(64))
    with pytest.raises(InputError, match=f"x.sigmf-meta: cannot be read as SigMF: .*{message}"):
        read_tracks(write("x.sigmf-meta", json.dumps({"global": top})))
