"""Saying what a file seems to be, where it is in a format that has no reader here."""

import re
from collections.abc import Mapping
from pathlib import Path

from hil.errors import InputError
from hil.files.arrays import Array

HAND_OVER = "From Python, `testbed.save_channel` saves any arrays in a form that is read"

_BY_NAME = {
    r"\.p2m": "Wireless InSite's output",
    r"\.(s\d+p|ts)": "a network analyser's Touchstone file, which scikit-rf reads",
    r"\.pcap(ng)?": "a packet capture, as Nexmon's CSI is",
    r"\.csi": "a capture of PicoScenes",
    r"\.tfrecords?": "TensorFlow records, as DICHASUS publishes",
    r"\.(pkl|pickle|pt|pth)": "a pickle, which could run any code",
    r"\.(cir|dod|doa|pl|los)(\.bsbs)?\.mat": "a part of a DeepMIMO scenario in version 1 or 2",
}
_BY_START = {
    rb'(?s)\s*\[?\s*\{.*"TX".*"RX"': "the JSON of NIST's Q-D channel model",
    rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\[': "JSON",
    rb"\s*<": "XML or HTML, such as a scene that has still to be traced",
    rb"\x89HDF": "HDF5, which h5py reads",
    rb"PAR1": "a Parquet table, which pandas can save as CSV",
    rb"version https://git-lfs": "a Git LFS pointer, which `git lfs pull` replaces with the data",
    rb"(?s)..\xbb": "a log of the Intel 5300 CSI tool",
}
_BY_ARRAYS = {
    r"coeff": "QuaDRiGa's channel",
    r"pathgains": "the output of a MATLAB channel object",
    r"taps|h_time": "Sionna's `taps()`, where `cir()` or `cfr()` would be read",
}


def refuse_foreign_file(path: Path) -> None:
    try:
        with path.open("rb") as file:
            start = file.read(256).removeprefix(b"\xef\xbb\xbf")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    kinds = [kind for name, kind in _BY_NAME.items() if re.search(f"{name}$", path.name.lower())]
    if kinds := kinds or [kind for pattern, kind in _BY_START.items() if re.match(pattern, start)]:
        raise InputError(f"{path}: seems to be {kinds[0]}, and is not read. {HAND_OVER}")


def refuse_foreign_arrays(arrays: Mapping[str, Array]) -> None:
    """Raises ValueError."""
    for pattern, kind in _BY_ARRAYS.items():
        if any(re.fullmatch(pattern, name.lower()) and a.ndim > 2 for name, a in arrays.items()):
            raise ValueError(f"seems to be {kind}, and is not read. {HAND_OVER}")
