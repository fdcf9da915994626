"""Each shipped real lab, served from its boot state, through the steps of docs/bench.md."""

import sys

import pytest
from support import COMMAND, ROOT, read_csv, run, sets, started, wait_until

from testbed.campaign.plan.library import load_lab, shipped

REAL_LABS = [name for name in shipped("lab") if load_lab(name).kind == "real"]


@pytest.mark.long
@pytest.mark.parametrize("usb", ["4e6", "5.5e6"])
@pytest.mark.parametrize("name", REAL_LABS)
def test_a_real_lab_passes_every_step(name, usb, tmp_path):
    def step(*command):
        result = run(*command, f"--lab={lab}", cwd=ROOT)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout + result.stderr

    lab = tmp_path / "lab.yaml"
    with started("emulate", name, "--write-lab", lab, *sets(f"emulation.usb_rate_hz={usb}")):
        wait_until(lab.exists)
        print(name, usb, step(*COMMAND, "doctor"))
        if load_lab(name).tx.elements > 1:
            print(step(*COMMAND, "calibrate", "--out", tmp_path / "cal.yaml").splitlines()[-1])
        print(step(*COMMAND, "run", "still-room", "--no-report", "--out", tmp_path / "run"))
        print(step(sys.executable, "-m", "pytest", "-q", "tests/acceptance").splitlines()[-1])
    rows = read_csv(tmp_path / "run/results.csv")
    assert {(row["draws_done"], row["lost_bursts"]) for row in rows} == {("5", "0")}
    assert float(rows[-1]["ber"]) < 1e-3
