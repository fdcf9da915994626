"""What a poor calibration does to a run depends on whether the run needs angles."""

import pytest
from support import cli, read_csv, sets

SWAPPED = "lab.emulation.faults.element_order=[0, 1, 5, 3, 4, 2, 6, 7]"
WALLS = "lab.emulation.walls={echoes_db: -12}"


def run(tmp_path, *settings):
    common = "precoder=thp", "snr_db=20", "draws=2", "frames=1", "antennas=8"
    lab = "--lab", "emulated-pluto-array"
    return cli("run", "demo", *lab, "--out", tmp_path, "--no-report", *sets(*common, *settings))


def test_sounded_csi_goes_on_where_known_csi_must_stop(tmp_path):
    stopped = run(tmp_path / "known", SWAPPED)
    assert (stopped.exit_code, "are swapped" in stopped.output) == (3, True)
    result = run(tmp_path / "sounded", SWAPPED, "csi=sounded")
    assert result.exit_code == 0, result.output
    assert "are swapped; went on, since sounded CSI" in result.output
    [row] = read_csv(tmp_path / "sounded/results.csv")
    assert float(row["evm_db"]) == pytest.approx(float(row["expected_evm_db"]), abs=2)
    assert float(row["ber"]) < 1e-3


@pytest.mark.long
def test_known_csi_is_warned_of_a_room_that_spoils_the_calibration(tmp_path):
    result = run(tmp_path, WALLS)
    assert result.exit_code == 0, result.output
    assert "warning: calibration: 4 positions differ as they would with echoes" in result.output
    assert "stale" not in result.output
