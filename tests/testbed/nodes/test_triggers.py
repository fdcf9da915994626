"""Boards whose start moves from one trigger to the next."""

import numpy as np
import pytest
from support import FOUR_USERS, emulated_rig, journalled, read_csv

from calibration.diagnosis import CalibrationError
from calibration.record import Calibration, Element
from hil.numeric import complex_noise
from testbed.campaign.ledger import Watcher
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.runner import run_plan
from testbed.nodes.triggers import SlipError, TriggerWatch

ARRAY = "emulated-pluto-array"


def test_a_board_that_often_slips_is_named_before_anything_is_measured():
    with (
        emulated_rig(ARRAY, "emulation.faults.trigger_slip={tx2: 0.5}") as (rig, _),
        pytest.raises(
            SlipError, match=r"^trigger: tx2 started up to 1\.\d samples off .* streaming"
        ),
    ):
        TriggerWatch(rig, 24)


def test_separate_clocks_are_not_taken_for_a_slip():
    faults = "emulation.faults.unshared_clock=true", "emulation.crystal_ppm=0.1"
    with (
        emulated_rig(ARRAY, *faults) as (rig, _),
        pytest.raises(CalibrationError, match="do not share a clock"),
    ):
        TriggerWatch(rig, 8)


@pytest.mark.parametrize(
    "settings",
    [
        ["emulation.room_snr_db=12"],
        ["emulation.preset=harsh"],
        ["transmitter.sample_rate_hz=12.8 MS/s", "bandwidth_hz=800 kHz"],
    ],
    ids=["noisy", "harsh", "a probe at a quarter of the rate"],
)
def test_one_slip_behind_a_loud_burst_is_seen_and_nothing_else_is(settings):
    with emulated_rig(ARRAY, *settings) as (rig, emulator):
        watch = TriggerWatch(rig, 4)
        burst = np.tile(complex_noise(np.random.default_rng(0), (1, 6000), 1), (8, 1))
        sent = watch.marked(rig.array.pack(burst, 8))
        for _ in range(3):
            rig.array.loop(sent)
            watch.check(len(sent.words[0]))
        for radio, slip, said in ((1, 1, "tx1 .* late"), (3, -0.5, "tx3 .* early")):
            rig.array.loop(sent)
            emulator.world.boards[f"tx{radio}"].playback.lag_samples += slip
            with pytest.raises(SlipError, match=f"^trigger: {said} at one trigger, so"):
                watch.check(len(sent.words[0]))


def test_a_calibration_made_at_a_slip_is_refused():
    def calibration(delays):
        return Calibration(elements=[Element(delay_samples=delay) for delay in delays])

    with emulated_rig(ARRAY) as (rig, emulator):
        watch = TriggerWatch(rig, 2)
        true = emulator.world.element_errors().delay_samples
    watch.check_calibration(calibration(true))
    with pytest.raises(SlipError, match=r"tx1 started 1\.0 samples late during calibration"):
        watch.check_calibration(calibration(true + np.repeat([0, 1, 0, 0], 2)))


def test_a_slip_in_the_middle_of_a_run_stops_it_by_name_and_is_not_counted(
    emulate, write, tmp_path
):
    emulator = emulate(ARRAY, "emulation.faults.trigger_slip={tx2: 0}", "calibration.probes=[]")

    class Saboteur(Watcher):
        def draw(self, point, output):  # by now the next burst is on the air
            emulator.world.lab.emulation.faults.trigger_slip["tx2"] = 1

    settings = ["csi=known", "channel.users=[[{angle_deg: 10}]]", "sweep=", "frames=2", "draws=9"]
    plan = load_plan("still-room", write("lab.yaml", emulator.lab_file()), settings)
    with pytest.raises(SlipError, match=r"tx2 started 1\.0 samples late"):
        run_plan(plan, tmp_path / "run", watchers=[Saboteur()])
    assert journalled(tmp_path / "run") == [(0, 0), (0, 1)]


@pytest.mark.long
@pytest.mark.parametrize("share", [0.5, 0.1, 0.02])
def test_a_run_with_a_slipping_board_is_right_or_refused(share, tmp_path):
    def run(name, *more):
        link = "sweep=", "snr_db=25", "precoder=thp-full", "antennas=8", "frames=2", "draws=30"
        plan = load_plan("demo", ARRAY, [*link, FOUR_USERS, *more])
        try:
            run_plan(plan, tmp_path / name)
            refusal = ""
        except SlipError as error:
            refusal = str(error)
        return refusal, read_csv(tmp_path / name / "results.csv")[0]

    _, healthy = run("healthy", "draws=4")
    slipping = f"lab.emulation.faults.trigger_slip={{tx2: {share}}}"
    refusal, row = run("tdd", slipping)
    print(
        f"{share}: {row['draws_done']} draws at {row['evm_db']}, not {healthy['evm_db']}. {refusal}"
    )
    assert "tx2" in refusal or row["draws_done"] == "30"
    if row["evm_db"]:
        assert float(row["evm_db"]) == pytest.approx(float(healthy["evm_db"]), abs=0.5)
    if share == 0.5:
        refusal, row = run("streaming", slipping, "lab.transmitter.alignment=streaming", "draws=2")
        assert (refusal, float(row["evm_db"])) == (
            "",
            pytest.approx(float(healthy["evm_db"]), abs=0.5),
        )
