"""What happens at a bench in the middle of a run."""

import json
import signal

import iio
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import journalled, read_csv, sets, started, transmit_gains, wait_until

from hil.bench import Bench, as_real, with_uris
from hil.errors import SetupError
from testbed.campaign.ledger import Watcher
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.runner import run_plan
from testbed.campaign.store.service import extend, take_on

SHORT = ["sweep=", "frames=2", "snr_db=25"]


class AfterDraw(Watcher):
    def __init__(self, draw, act):
        self._draw, self._act = draw, act

    def draw(self, point, output):
        if output.draw == self._draw:
            self._act()


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("lab", "campaign", "draws"),
    [("loopback", "demo", 25), pytest.param("pluto", "still-room", 5, marks=pytest.mark.long)],
    ids=["cyclic", "streaming"],
)
def test_ctrl_z_silences_the_transmitter_and_fg_carries_on(
    lab, campaign, draws, emulate, write, tmp_path
):
    emulator, out = emulate(lab), tmp_path / "run"
    options = "--lab", write("lab.yaml", emulator.lab_file()), "--out", out, "--no-report"
    heed = {"preexec_fn": lambda: signal.signal(signal.SIGTSTP, signal.SIG_DFL), "process_group": 0}
    with started("run", campaign, *options, *sets(*SHORT, f"draws={draws}"), **heed) as process:
        for _ in range(2):
            done = len(journalled(out))
            wait_until(lambda: len(journalled(out)) > done)  # noqa: B023
            assert transmit_gains(emulator) == {-20}
            process.send_signal(signal.SIGTSTP)
            wait_until(lambda: psutil.Process(process.pid).status() == psutil.STATUS_STOPPED)
            assert transmit_gains(emulator) == {-89.75}
            process.send_signal(signal.SIGCONT)
            wait_until(lambda: transmit_gains(emulator) == {-20})
        output = process.communicate()[0]
    assert process.returncode == 0, output
    [row] = read_csv(out / "results.csv")
    assert (row["draws_done"], row["lost_bursts"], row["bit_errors"]) == (str(draws), "0", "0")


def test_a_run_waits_for_the_buffer_that_a_dropped_link_left_on_the_board(emulate, write, tmp_path):
    emulator = emulate("loopback")
    lab = write("lab.yaml", emulator.lab_file())
    plan = load_plan("demo", lab, [*SHORT, "draws=3", "lab.retries=1"])
    drop = AfterDraw(0, lambda: emulator.drop_link("pluto", held_s=8))
    summary = run_plan(plan, tmp_path / "run", watchers=[drop])
    assert [event.kind for event in summary.events].count("fault") == 1
    assert [summary.rows[0][key] for key in ("draws_done", "lost_bursts")] == [3, 0]


def test_a_resume_with_another_radio_says_so_and_records_who_made_which_draws(
    emulate, write, tmp_path
):
    def run(seed, *watchers):
        emulator = emulate("loopback", f"emulation.seed={seed}")
        context = iio.Context(emulator.uris["pluto"])
        serials.append(context.attrs["hw_serial"])
        context.find_device("ad9361-phy").attrs["ensm_mode"].value = "alert"
        plan = load_plan("demo", write("lab.yaml", emulator.lab_file()), [*SHORT, "draws=5"])
        return run_plan(plan, tmp_path / "run", watchers=watchers)

    serials = []
    with pytest.raises(KeyboardInterrupt):
        run(1, AfterDraw(1, interrupt))
    repaired, changed = run(2).warnings[:2]
    assert "pluto was not as it boots: ensm_mode was alert" in repaired
    assert f"serial {serials[1]}, and was {serials[0]}" in changed
    manifest = json.loads((tmp_path / "run/run.json").read_text())
    assert manifest["served"] == [
        {"serials": {"pluto": serials[0]}, "draws": [{"point": 0, "first": 0, "count": 2}]},
        {"serials": {"pluto": serials[1]}, "draws": [{"point": 0, "first": 2, "count": 3}]},
    ]
    assert {radio["serial"] for radio in manifest["radios"]} == set(serials)


SESSIONS = st.tuples(st.sampled_from("abc"), st.integers(0, 3), st.integers(0, 4), st.booleans())


@given(st.lists(SESSIONS, max_size=8))
def test_the_record_of_serials_follows_draws_through_discards_and_kills(sessions):
    services, made_by = [], []
    for serial, discarded, added, killed in sessions:
        take_on(services, {"tx": serial}, {0: len(made_by)})
        del made_by[max(0, len(made_by) - discarded) :]
        extend(services, {0: len(made_by)})
        made_by += [serial] * added
        if not killed:
            extend(services, {0: len(made_by)})
    extend(services, {0: len(made_by)})
    recorded = [
        (draw, service.serials["tx"])
        for service in services
        for own in service.draws
        for draw in range(own.first, own.first + own.count)
    ]
    assert recorded == list(enumerate(made_by))


def test_a_radio_is_locked_whatever_address_it_is_reached_by(emulate):
    emulator = emulate("loopback")
    uri = emulator.uris["pluto"]
    first, second = (
        as_real(with_uris(emulator.world.lab, {"pluto": own}))
        for own in (uri, uri.replace("127.0.0.1", "127.1"))
    )
    with Bench(first), pytest.raises(SetupError, match=r"serial emulated-.* another run"):  # noqa: SIM117
        with Bench(second):
            pass
    with Bench(second):
        pass
