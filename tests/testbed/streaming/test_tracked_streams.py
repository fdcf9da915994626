"""`testbed stream` and `testbed send` with `csi: tracked`."""

import gc

import numpy as np
import pytest
from support import cli, sets
from threadpoolctl import threadpool_info, threadpool_limits

from hil.errors import EquipmentError
from hil.stream import short_pauses
from testbed.campaign.ideal.tracked import tracked_draw
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.radio.tracked import TrackedStream
from testbed.streaming.run import stream_point
from testbed.transfer.send import Transfer

WALKING = (
    "channel={profile: tdl-a, delay_spread: 100 ns, speed: 3 km/h, max_correlation: 1}",
    *("sweep=", "users=2", "snr_db=25", "precoder=thp-mmse", "code=auto", "csi=tracked"),
)
IDEAL = "lab=ideal", "lab.bandwidth_hz=400kHz"


def point_with(*settings):
    return load_plan("demo", None, [*WALKING, *settings]).points[0]


def test_a_stream_delivers_what_a_draw_of_the_same_length_does():
    point, reports = point_with(*IDEAL, "bursts=60"), []
    last = stream_point(point, 0.2999, lambda *_: None, reports.append, show=True)
    result = tracked_draw(point, 0).result
    assert last.good_bits == sum(user.tally.good_bits for user in result.users) > 0
    assert (last.bursts, last.cells, last.age_s) == (60, result.cells, 0.03)
    assert [report.warming_up for report in reports] == [True, False, False]
    assert all(last.symbols.values())


@pytest.mark.parametrize("scheduler", ["greedy", "fair"])
def test_bursts_leave_nothing_for_the_collector_whose_pauses_run_a_radio_dry(scheduler):
    point = point_with(*IDEAL, "bursts=100", f"scheduler={scheduler}")
    tracked_draw(point, 0)  # loads the kernels
    gc.collect()
    gc.disable()
    try:
        tracked_draw(point, 0)
        assert gc.collect() < 100
    finally:
        gc.enable()


def test_the_collector_passes_over_old_objects_only_while_a_stream_runs():
    old, thresholds = [], gc.get_threshold()
    with short_pauses(0.003):
        assert not any(own is old for own in gc.get_objects())
    assert any(own is old for own in gc.get_objects())
    assert gc.get_threshold() == thresholds


@pytest.mark.parametrize("lab", [IDEAL, ()], ids=["ideal", "emulated"])
def test_blas_has_no_spare_threads_to_spin_while_a_stream_runs(lab):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info()}

    seen = []
    with threadpool_limits(2):
        stream_point(point_with(*lab), 0.01, lambda *_: None, lambda _: seen.append(threads()))
        assert (seen[0], threads()) == ({1}, {2})


def test_a_stream_goes_on_after_a_node_is_lost_and_says_what_that_cost(monkeypatch):
    carry, events = TrackedStream.carry, []

    def faulty(medium, burst):
        if burst.index == 90:
            monkeypatch.undo()
            raise EquipmentError("rx0: has gone")
        return carry(medium, burst)

    monkeypatch.setattr(TrackedStream, "carry", faulty)
    report = stream_point(point_with(), 0.4999, lambda _, text: events.append(text))
    assert any("rx0: has gone; reconnecting" in text for text in events)
    assert (report.bursts, report.restarts, report.late_bursts) == (100, 1, 0)
    for name, node in report.nodes.items():
        assert report.lost[name] >= 6  # those that were on their way
        assert 19 < node.bursts < 100 - report.lost[name]  # more than came before the fault
    assert any("started again" in text for text in report.warnings())


def test_a_loop_that_no_node_joins_fails():
    result = cli("stream", "demo", "--seconds", 0.05, *sets(*WALKING, *IDEAL, "snr_db=-30"))
    assert result.exit_code == 3, result.output
    assert "a node lost 100.0% of the bursts" in result.output


@pytest.mark.parametrize("scheduler", ["greedy", "round-robin"])
def test_files_arrive_though_answers_take_several_bursts(write, tmp_path, scheduler):
    files = [write(f"{size}", np.random.default_rng(size).bytes(size)) for size in (9000, 20_001)]
    too_fast = "frame.modulation=64qam", "code=0.8", "snr_db=16"
    point = point_with(*IDEAL, f"scheduler={scheduler}", *too_fast)
    (transfer := Transfer(point, files, tmp_path / "out")).run(lambda *_: None)
    for user, file in enumerate(files):
        assert (tmp_path / f"out/user{user}" / file.name).read_bytes() == file.read_bytes()
    assert any(own.outbox.combined for own in transfer.deliveries)
