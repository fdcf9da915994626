import json
import shutil

import numpy as np
import pytest
import sigmf
from scipy.signal import resample_poly
from support import cli, read_csv, sets

SETTINGS = sets("record=all", "snr_db=9", "precoder=thp", "draws=2", "frames=2")


def counts(folder):
    return [
        (row["bits"], row["bit_errors"], row["evm_db"])
        for row in read_csv(folder / "results-by-user.csv")
    ]


def replay(folder, out, *more):
    result = cli("replay", folder, "--out", out, "--no-report", *more)
    assert result.exit_code == 0, result.output
    return counts(out)


@pytest.fixture(scope="module", params=["ideal", "emulated-pluto"])
def recorded(request, tmp_path_factory):
    out = tmp_path_factory.mktemp("recorded")
    assert (
        cli("run", "demo", "--lab", request.param, "--out", out, "--no-report", *SETTINGS).exit_code
        == 0
    )
    return out


def test_recordings_are_valid_sigmf_and_replay_exactly(recorded, tmp_path):
    paths = sorted(recorded.glob("recordings/*.sigmf-meta"))
    assert [path.stem.rpartition("-")[2] for path in paths] == ["sent", "user0", "user1"] * 2
    for path in paths:
        sigmf.fromfile(str(path)).validate()
    assert sigmf.fromfile(str(paths[0])).read_samples().shape[1] == 2
    assert replay(recorded, tmp_path) == counts(recorded)
    assert all(int(errors) for _, errors, _ in counts(recorded))


def test_damaged_and_missing_recordings_are_named(recorded, tmp_path):
    folder = shutil.copytree(recorded, tmp_path / "run")
    data = folder / "recordings/point0000-draw000001-user1.sigmf-data"
    data.write_bytes(data.read_bytes()[::-1])
    for cause in ("hash", "is missing"):
        result = cli("replay", folder, "--out", tmp_path / cause)
        assert result.exit_code == 2
        assert data.stem in result.output
        assert cause in result.output
        data.with_suffix(".sigmf-meta").unlink(missing_ok=True)


def test_only_draws_with_errors_are_recorded_and_the_rest_carry_over(tmp_path):
    settings = sets("record=errors", "snr_db=25", "draws=2", "frames=1")
    cli("run", "demo", "--lab", "ideal", "--out", tmp_path / "run", "--no-report", *settings)
    assert {path.name[:9] for path in tmp_path.glob("run/recordings/*")} == {"point0000"}
    assert replay(tmp_path / "run", tmp_path / "again") == counts(tmp_path / "run")


@pytest.mark.parametrize("recorded", ["emulated-pluto"], indirect=True)
@pytest.mark.parametrize(
    "form", ["cf32_le", "ci16_be", "ci8", "archive", "another rate and centre"]
)
def test_captures_saved_by_other_tools(recorded, tmp_path, form):
    """Under names of their own, with none of the run's metadata."""
    folder, theirs = shutil.copytree(recorded, tmp_path / "run"), tmp_path / "theirs"
    theirs.mkdir()
    for index, path in enumerate(folder.glob("recordings/*user*.sigmf-meta")):
        ours = sigmf.fromfile(str(path))
        samples, rate, centre = ours.read_samples(), 2.5e6, ours.get_captures()[0]["core:frequency"]
        if form == "another rate and centre":
            samples = resample_poly(samples, 8, 5, window=("kaiser", 9))
            rate = 4e6
            centre = centre + 3e5
            samples = samples * np.exp(-2j * np.pi * 3e5 / rate * np.arange(len(samples)))
        parts = np.stack([samples.real, samples.imag], axis=1)
        datatype, data = {
            "ci16_be": (form, (parts * 2**15).astype(">i2")),
            "ci8": (form, np.rint(parts * 127 / np.abs(parts).max()).astype("i1")),
        }.get(form, ("cf32_le", parts.astype("<f4")))
        base = (tmp_path if form == "archive" else theirs) / f"capture{index}"
        data.tofile(base.with_suffix(".sigmf-data"))
        meta = {
            "global": {
                "core:datatype": datatype,
                "core:sample_rate": rate,
                "core:version": "1.0.0",
            },
            "captures": [{"core:sample_start": 0, "core:frequency": centre}],
            "annotations": [],
        }
        base.with_suffix(".sigmf-meta").write_text(
            json.dumps(meta), "utf-8-sig" if form == "ci8" else "utf-8"
        )
        if form == "archive":
            sigmf.fromfile(f"{base}.sigmf-meta").archive(str(theirs / f"{base.name}.sigmf"))
        del ours
        path.unlink()
    again = replay(folder, tmp_path / "again", "--capture", theirs)
    slack = 6 if form in ("ci8", "another rate and centre") else 0
    for (bits, errors, _), (old_bits, old_errors, _) in zip(again, counts(recorded), strict=True):
        assert (bits, int(errors)) == (old_bits, pytest.approx(int(old_errors), abs=slack))
