"""Small files that unpack to much, under a cap on memory."""

import numpy as np
import pytest
import scipy.io
from support import COMMAND, run


def traced_apart(path):
    shape = 400, 1, 1, 64, 100
    tau = np.broadcast_to(1e-7 + 1e-10 * np.arange(64, dtype="f4")[:, None], shape)
    np.savez_compressed(path, a=np.ones((2, *shape), "f4"), tau=tau, frequency=3.5e9)


def in_a_struct(path):
    zeros = np.zeros(20_000_000)
    fields = {"gain": zeros, "delay_ns": zeros, "angle_deg": zeros}
    scipy.io.savemat(path, {"paths": fields}, do_compression=True)


def too_many_paths(path):
    np.savez_compressed(path, gain=1j, delay_ns=np.zeros((2000, 3000), "i1"), angle_deg=9)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "save", "status", "words"),
    [
        ("a.npz", traced_apart, 0, "400 users, 64 antennas, 40,000 paths"),
        ("a.mat", in_a_struct, 2, "holds more than the limit of 256 MiB"),
        ("a.npz", too_many_paths, 2, "has 6,000,000 paths, over the limit"),
    ],
)
def test_a_large_file_is_read_or_refused_within_3_gb(write, tmp_path, name, save, status, words):
    save(tmp_path / name)
    campaign = write("c.yaml", f"channel: {{file: {name}, pick: random}}\nusers: 4\n")
    result = run("bash", "-c", 'ulimit -v 3000000; exec "$@"', "-", *COMMAND, "check", campaign)
    assert (result.returncode, words in result.stdout + result.stderr) == (status, True), result
