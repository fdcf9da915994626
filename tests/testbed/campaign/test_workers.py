"""Workers need no shared disk, and a cluster that cannot work says so."""

import sys
import threading

import pytest
from distributed import Client, LocalCluster
from support import run

import testbed
from testbed.campaign import workers
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.runner import run_plan

LOOPBACK = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
SMALL = {"antennas": 1, "users": 1, "draws": 3, "frames": 1, "snr_db": 5}
OWN = """
import os, testbed
class Own(testbed.Precoder):
    def precode(self, symbols, starts):
        return {} * super().precode(symbols, starts)
"""


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=1, scheduler_kwargs={"allowed_failures": 0}, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_workers_get_plug_ins_and_channel_files_from_the_controller(client, write, tmp_path):
    for sign in (1, -1):  # the worker has met the first version when the second comes
        own = write("own.py", OWN.format(sign))
        paths = write("paths.csv", f"gain_db,delay_ns,angle_deg\n0,0,0\n{sign - 7},3200,0\n")
        plan = load_plan(SMALL | {"precoder": f"{own}:Own", "channel": {"file": paths}})
        here = run_plan(plan, tmp_path / f"here{sign}", workers=1).rows[0]
        own.unlink()
        paths.unlink()
        there = run_plan(plan, tmp_path / f"there{sign}", dask=client).rows[0]
        assert (there["bit_errors"], there["evm_db"]) == (here["bit_errors"], here["evm_db"])
        assert (there["ber"] > 0.5) == (sign < 0)


def test_a_cells_class_runs_on_a_cluster_unless_it_cannot_be_sent(client, tmp_path):
    def measure(factor, out, **how):
        cell = {"__name__": "__main__", "SIGN": -1, "LOCK": threading.Lock()}
        exec(OWN.format(factor), cell)
        campaign = SMALL | {"precoder": cell["Own"]}
        return testbed.run(campaign, out=tmp_path / out, progress=False, **how).rows[0]["ber"]

    assert measure("SIGN", "a", dask=client) == measure("SIGN", "b") > 0.5
    with pytest.raises(testbed.InputError, match="python:Own cannot be sent to a worker"):
        measure("bool(LOCK)", "c", dask=client)
    assert measure("bool(LOCK)", "c", workers=2) < 0.5


def test_a_draw_that_kills_every_worker_is_reported(client, write, tmp_path):
    own = write("own.py", OWN.format("os._exit(1)"))
    with pytest.raises(testbed.EquipmentError, match="workers keep dying"):
        testbed.run(SMALL | {"precoder": f"{own}:Own"}, out=tmp_path / "out", dask=client)


def test_a_cluster_with_no_workers_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "PATIENCE_S", 1)
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        pytest.raises(testbed.EquipmentError, match="has had no workers for 1 s"),
    ):
        testbed.run(SMALL, out=tmp_path, dask=cluster.scheduler_address)
    with pytest.raises(testbed.InputError, match="expected an address or a client"):
        testbed.run(SMALL, out=tmp_path, dask=8786)


def test_a_run_works_inside_a_process_pool(write, tmp_path):
    script = f"""if True:
        import multiprocessing, testbed
        def job(out):
            return testbed.run({SMALL}, out=out, workers=2, progress=False).rows[0]["draws_done"]
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.map(job, ["a", "b"]))"""
    result = run(sys.executable, write("pool.py", script), cwd=tmp_path)
    assert result.stdout.strip() == "[3, 3]", result.stderr
