import contextlib

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from hil.errors import InputError
from hil.files.arrays import read_arrays

GAINS = np.array([[1, 2j, 3], [4, 5, 6j]])


def test_numpy_and_matlab_files(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(GAINS).astype(">c8"))
    np.save(tmp_path / "records.npy", np.array([(1, 2.5)], dtype=[("user", int), ("tau", float)]))
    np.savez_compressed(tmp_path / "a.npz", gain=GAINS, valid=[True])
    rows = np.array([(1.0,), (2.0,)], dtype=[("tau", object)])
    scipy.io.savemat(tmp_path / "a.mat", {"paths": {"gain": GAINS}, "rows": rows, "unit": "ns"})
    scipy.io.savemat(tmp_path / "old.mat", {"gain": GAINS}, format="4")
    for file, expected in {
        "a.npy": {"": GAINS},
        "records.npy": {"user": [1], "tau": [2.5]},
        "a.npz": {"gain": GAINS, "valid": [True]},
        "a.mat": {"paths.gain": GAINS, "rows.tau": [[1, 2]], "unit": ["ns"]},
        "old.mat": {"gain": GAINS},
    }.items():
        found = {name: array.tolist() for name, array in read_arrays(tmp_path / file).items()}
        assert found == {name: np.array(array).tolist() for name, array in expected.items()}


def test_ragged_cells_are_padded(tmp_path):
    cells = np.array([np.ones(2), np.empty(0), np.arange(3)], dtype=object)
    scipy.io.savemat(tmp_path / "a.mat", {"gain": cells})
    expected = [[1, 1, np.nan], [np.nan] * 3, [0, 1, 2]]
    np.testing.assert_array_equal(read_arrays(tmp_path / "a.mat")["gain"], expected)


def test_what_cannot_be_read_is_named(tmp_path, write):
    ragged = np.array([np.ones(2), np.ones(3)], dtype=object)
    np.savez(tmp_path / "pickled.npz", paths=ragged)
    np.savez_compressed(tmp_path / "large.npz", zeros=np.zeros(1 << 18))
    scipy.io.savemat(tmp_path / "large.mat", {"zeros": np.zeros(1 << 18)}, do_compression=True)
    scipy.io.savemat(tmp_path / "cells.mat", {"paths": np.array([np.ones(2), "a"], dtype=object)})
    inside = {"paths": {"a": np.zeros(1 << 16), "b": np.zeros(1 << 17)}}
    scipy.io.savemat(tmp_path / "struct.mat", inside, do_compression=True)
    write("cut.npz", (tmp_path / "large.npz").read_bytes()[:99])
    write("new.mat", "MATLAB 7.3 MAT-file")
    write("text.mat", "1 2 3\n")
    for file, message in {
        "pickled.npz": "'paths' holds Python objects",
        "large.npz": "holds more than the limit of 1 MiB",
        "large.mat": "holds more than the limit of 1 MiB",
        "struct.mat": "holds more than the limit of 1 MiB",
        "cells.mat": "'paths' is a cell array",
        "cut.npz": "cannot be read: it is damaged",
        "new.mat": "is an HDF5 file.*-v7",
        "text.mat": "is not a .npy",
        "missing.npy": "cannot be read: No such file",
    }.items():
        with pytest.raises(InputError, match=f"{file}: {message}"):
            read_arrays(tmp_path / file, 1 << 20)


@given(st.integers(0, 300), st.binary(max_size=4))
def test_a_damaged_file_reads_or_gets_a_message(tmp_path_factory, place, damage):
    np.savez(path := tmp_path_factory.getbasetemp() / "any.npz", gain=GAINS)
    data = path.read_bytes()
    path.write_bytes(data[:place] + damage + data[place + len(damage) :])
    with contextlib.suppress(InputError):
        assert read_arrays(path)["gain"].tolist() == GAINS.tolist()
