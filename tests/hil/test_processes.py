"""Children, and the server that forks them."""

import os
import signal

import psutil
import pytest
from support import alive, wait_until

from hil import processes
from hil.errors import EquipmentError
from hil.processes import Child

PROGRAM = """
import os, sys, time
from hil.processes import tune_process

tune_process()
began = time.process_time()
while time.process_time() - began < float(sys.argv[1]):
    pass
print(os.getpid(), "colorsys" in sys.modules, os.environ["WORD"], input(), flush=True)
time.sleep(float(sys.argv[2]))
raise OSError("my last words")
"""


@pytest.fixture
def child(write, tmp_path, monkeypatch):
    """A child that works, prints a line, sleeps and fails. cProfile only runs its file."""
    write("program.py", PROGRAM)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WORD", tmp_path.name)

    def child(work_s=0, sleep_s=60, **options):
        arguments = "-o", os.devnull, "program.py", str(work_s), str(sleep_s)
        return Child("rx9", "cProfile", *arguments, text="hello\n", **options)

    return child


def test_a_child_has_its_imports_done_and_the_folder_and_environment_of_the_moment(child, tmp_path):
    with child(preload=("colorsys", "no_such_module")) as started:
        pid, *printed = started.read_line().split()
        process = psutil.Process(int(pid))
    assert printed == ["True", tmp_path.name, "hello"]
    assert not alive([process])


def test_a_child_that_ends_is_reported_with_its_last_words(child):
    with child(sleep_s=0) as started:
        started.read_line()
        with pytest.raises(EquipmentError, match=r"rx9: .* with status 1\. OSError: my last words"):
            started.read_line()


def test_a_slow_start_times_out_only_if_the_child_is_not_working(child, monkeypatch):
    with child() as first:  # so that the server is up
        first.read_line()
    monkeypatch.setattr(processes, "_START_TIMEOUT_S", 0.5)
    with child(work_s=1.2) as started:
        assert started.read_line().endswith("hello")
        with pytest.raises(EquipmentError, match="did not start"):
            wait_until(started.read_line)


def test_children_end_with_a_server_that_is_killed_and_the_next_gets_a_new_one(child):
    with child() as started:
        process = psutil.Process(int(started.read_line().split()[0]))
        (server := process.parent()).send_signal(signal.SIGKILL)
        wait_until(lambda: not alive([process, server]))
        with pytest.raises(EquipmentError, match="rx9: its process ended"):
            started.check()
    with child() as started:
        assert started.read_line().endswith("hello")
