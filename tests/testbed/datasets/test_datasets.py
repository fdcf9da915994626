"""Data sets, held against the run's own counts and against channels applied by hand."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import cli

import testbed

DATA = Path(__file__).parents[2] / "data"
ECHO = [{"delay": 0, "doppler": 0.3}, {"gain_db": -4, "phase_deg": 70, "delay": 2, "doppler": -1.2}]
EQUALISED = {"antennas": 1, "precoder": "none", "detector": "lmmse", "channel": {"users": [ECHO]}}


@pytest.fixture
def record(tmp_path):
    def record(campaign, **settings):
        settings = {"record": "all", "draws": 2, "frames": 2} | settings
        return testbed.run(campaign, None, tmp_path / "run", settings, workers=1, progress=False)

    return record


def decided(symbols, bits):
    """Gray-coded square QAM of unit energy, with I's bits before Q's."""
    levels = 2 ** (bits // 2)
    spacing = np.sqrt(6 / (levels**2 - 1))
    index = np.stack([symbols.real, symbols.imag], -1) / spacing + levels / 2
    index = index.clip(0, levels - 1).astype(int)
    gray = (index ^ index >> 1)[..., None] >> np.arange(bits // 2)[::-1] & 1
    return gray.reshape(*symbols.shape, bits)


def assert_counts_match(run, data):
    """Deciding `equalised` gives each point's raw BER, and deciding `symbols` gives `bits`."""
    assert len({len(data[name]) for name in ("received", "symbols", "bits", "user")}) == 1
    counts = np.zeros((len(run.rows), 2), dtype=int)
    for row in np.flatnonzero(data["status"] == "received"):
        cells, size = data["data_cells"][row], data["symbol_bits"][row]
        bits = data["bits"][row][cells][:, :size]
        assert (decided(data["symbols"][row][cells], size) == bits).all()
        wrong = decided(data["equalised"][row][cells], size) != bits
        counts[data["point"][row]] += wrong.sum(), wrong.size
    wanted = [row["raw_ber"] if row["blocks"] > 0 else row["ber"] for row in run.rows]
    assert counts[:, 0] / counts[:, 1] == pytest.approx(wanted)
    assert counts[:, 0].any()


def otfs(symbols):
    return np.fft.ifft(symbols, axis=-2, norm="ortho").reshape(len(symbols), -1)


def db(error, signal):
    return 10 * np.log10(np.mean(np.abs(error) ** 2) / np.mean(np.abs(signal) ** 2))


def through(taps, chips):
    """Taps at twice a block, interpolated in a straight line."""
    size, reach = chips.shape[1], taps.shape[1] // 2
    instants = (np.arange(taps.shape[2]) + 0.5) * size / taps.shape[2]
    gains = np.apply_along_axis(lambda own: np.interp(np.arange(size), instants, own), 2, taps)
    return sum(gains[:, reach + n] * np.roll(chips, n, axis=1) for n in range(-reach, reach + 1))


@pytest.mark.parametrize("name", ["format-1", "format-2"])
def test_radios_recordings_of_earlier_formats(name):
    run = testbed.load(DATA / name)
    data = run.dataset()
    assert_counts_match(run, data)
    assert len(data["received"]) == 2 * len(run.rows)
    paths = json.loads(data["settings"].item())["campaign"]["channel"]["users"][1]
    assert data["path_dopplers"][1].tolist() == [path["doppler"] for path in paths]
    levels_db = 20 * np.log10(np.abs(data["path_gains"][1, :, 0]))
    assert levels_db == pytest.approx([path["gain_db"] for path in paths], abs=1e-4)


def test_a_scheduler_and_rates_that_adapt(record):
    sweep = {"precoder": ["thp-mmse", "ofdm-rzf"], "code.rate": ["none", "auto"]}
    run = record({"antennas": 2, "users": 3, "scheduler": "greedy", "snr_db": 14, "sweep": sweep})
    data = run.dataset()
    assert_counts_match(run, data)
    for draw in run.draws:
        own = (data["point"] == draw["point"]) & (data["draw"] == draw["draw"])
        assert " ".join(map(str, np.unique(data["user"][own]))) == draw["served"]
    assert set(data["code.rate"][data["information_share"] < 1]) == {"auto"}
    assert len(set(data["symbol_bits"])) > 1
    assert (1 - 2 * data["bits"]).min() == -1
    plain = ~data["modulo"] & (data["precoder"] == "thp-mmse")
    chips = data["received"][plain] / data["estimate"][plain, 0, :1]
    assert db(chips - otfs(data["equalised"][plain]), chips) < -100


def test_the_true_paths_turn_what_was_sent_into_what_was_received(record):
    run = record(EQUALISED | {"csi": "sounded", "csi_age": "7 ms"}, antennas=2, snr_db=30)
    data, chip = run.dataset(), np.arange(512)
    sent = [own.samples.reshape(2, 2, -1) for own in run.recordings if own.name == "sent"]
    for row, chips in enumerate(np.concatenate(sent, axis=1).swapaxes(0, 1)):
        each = zip(
            *(data[f"path_{name}"][row] for name in ("gains", "delays", "dopplers")), strict=True
        )
        heard = sum(
            np.exp(2j * np.pi * doppler * (chip - delay) / 512) * np.roll(gains @ chips, int(delay))
            for gains, delay, doppler in each
        )
        # The receiver has taken out a Doppler, which leaves the sizes as they were.
        assert db(np.abs(data["received"][row]) - np.abs(heard), heard) < -27


@pytest.mark.parametrize("lab", ["ideal", "emulated-pluto"])
def test_an_equalisers_estimate_and_channel_explain_what_it_received(record, lab):
    run = record(EQUALISED, lab=lab, snr_db=8, draws=1, frames=4)
    data = run.dataset()
    assert_counts_match(run, data)
    error_db = db(data["estimate"] - data["channel"], data["channel"])
    assert error_db == pytest.approx(run.rows[0]["estimate_error_db"], abs=0.01)
    framing = testbed.Framing(
        testbed.Grid(), pilot=testbed.Pilot((~data["data_cells"][0, 0]).sum() // 2)
    )
    chips = framing.modulate(framing.with_pilots(data["symbols"][:, None]))[:, 0]
    left = data["received"] - through(data["channel"], chips)
    assert np.mean(np.abs(left) ** 2) / data["noise_power"].mean() == pytest.approx(1, abs=0.3)


def test_a_tracked_run_whose_users_turn(record):
    channel = {"profile": "cdl-c", "speed": 3, "turn_every": 0.38}
    campaign = {"antennas": 2, "users": 2, "csi": "tracked", "channel": channel, "bursts": 8}
    run = record(campaign | {"precoder": "rzf", "snr_db": 8}, draws=1, **{"lab.bandwidth_hz": 4e5})
    data = run.dataset()
    assert_counts_match(run, data)
    assert len(set(data["burst"])) == 8
    assert run.figures["papr"].axes[0].get_title("right") == "24 frames a curve"
    left = data["received"] - through(data["estimate"], otfs(data["symbols"]))
    assert db(left, data["received"]) < -5
    own = data["user"] == 0
    assert len(np.unique(data["path_dopplers"][own], axis=0)) == 2
    assert db(np.diff(data["path_gains"][own], axis=0), data["path_gains"][own]) < -20


def test_what_is_lost_or_missing_shows(tmp_path):
    run = shutil.copytree(DATA / "format-2", tmp_path / "run")
    (run / "recordings/point0000-draw000000-user1.sigmf-meta").unlink()
    silenced = run / "recordings/point0001-draw000000-user0.sigmf-meta"
    meta = json.loads(silenced.read_text())
    del meta["global"]["core:sha512"]
    silenced.write_text(json.dumps(meta))
    noise = np.random.default_rng(0).integers(-999, 999, 40_000, dtype="<i2")
    noise.tofile(silenced.with_suffix(".sigmf-data"))
    data = testbed.load(run).dataset()
    assert data["status"].tolist() == ["received", "unreadable", "missed", "received"]
    for name in ("received", "equalised", "estimate", "noise_power"):
        assert np.isnan(data[name]).reshape(4, -1).mean(axis=1).tolist() == [0, 1, 1, 0]
    assert data["bits"][1:3].any(axis=(1, 2, 3)).all()
    assert "1 of the 4 frames were lost" in data["warnings"][0]
    assert "user1.sigmf-meta: is missing" in data["warnings"][1]


def test_draws_that_were_not_recorded_are_listed(record):
    data = record(EQUALISED | {"sweep": {"snr_db": [0, 30]}}, record="errors").dataset()
    assert data["missing_draws"].tolist() == [[1, 0], [1, 1]]
    assert "no fair sample" in data["warnings"][0]


@pytest.mark.parametrize("name", ["data.npz", "data"])
def test_export_writes_the_same_arrays(record, tmp_path, name):
    sweep = {"detector": ["one-tap", "lmmse"], "frame.modulation": ["qpsk", "16qam"]}
    run, out = record(EQUALISED | {"sweep": sweep}, draws=1), tmp_path / "new" / name
    assert cli("export", run.path, "--out", out).exit_code == 0
    files = {path.stem: np.load(path) for path in out.glob("*")} or dict(np.load(out))
    data = run.dataset()
    np.testing.assert_equal(files, data)
    assert list(out.parent.iterdir()) == [out]
    assert np.flatnonzero(data["estimate"][0, :, 0]).tolist() == [data["estimate"].shape[1] // 2]
    assert np.isnan(data["channel"]).mean(axis=(1, 2)).tolist() == [1] * 4 + [0] * 4


def test_bad_requests_are_refused_before_anything_is_written(record, tmp_path):
    run = record(EQUALISED | {"sweep": {"frame.doppler_bins": [8, 16]}}, draws=1)
    out = tmp_path / "data.npz"
    for words, cause in [
        ((run.path, "--out", out), "32 × 8 at points [0]; 32 × 16 at points [1]"),
        ((run.path, "--out", out, "--point", 2), "from 0 to 1"),
        ((run.path, "--out", run.path), "is in use"),
        ((run.path, "--out", tmp_path / "data.mat"), "an .npz file"),
        ((DATA / "format-1-ideal", "--out", out), "record: all"),
    ]:
        result = cli("export", *words)
        assert (result.exit_code, cause in result.output) == (2, True), result.output
    assert list(tmp_path.iterdir()) == [run.path]
    assert run.dataset(points=[1])["symbols"].shape == (2, 16, 32)


def test_a_plug_in_runs_only_if_it_is_named(record):
    class Own(testbed.Detector):
        def detect(self, seen):
            shape = len(seen.chips), 16, seen.framing.columns
            return testbed.Detection(np.ones(shape, complex), np.ones(shape))

    run = record(EQUALISED | {"detector": Own}, draws=1)
    with pytest.raises(testbed.InputError, match="--set detector"):
        run.dataset()
    data = run.dataset(settings={"detector": Own})
    assert (data["equalised"] == data["data_cells"]).all()
