"""The LDPC decoder, against py3gpp's."""

from collections.abc import Iterator
from time import process_time

import numpy as np
import py3gpp

from benchmarks.figures import Figure
from hil.numeric import from_db
from testbed import Ldpc
from testbed.coding.ldpc import ITERATIONS

_EB_N0_DB = 1.2
_BLOCKS, _ROUNDS = 400, 3  # in each round, py3gpp decodes one of the blocks


def against_py3gpp() -> Iterator[Figure]:
    """Both may take 20 iterations; py3gpp has no early stop. They take turns, in processor time."""
    code, rng = Ldpc(8448, 16896), np.random.default_rng(0)
    variance = 1 / from_db(_EB_N0_DB)
    ratios, speeds, errors = [], [], 0
    code.decode(np.zeros((1, code.coded_bits)))  # compiles
    for _ in range(_ROUNDS):
        bits = rng.integers(0, 2, (_BLOCKS, code.info_bits), dtype=np.uint8)
        noise = variance**0.5 * rng.standard_normal((_BLOCKS, code.coded_bits))
        llrs = (2 / variance * (1.0 - 2.0 * code.encode(bits) + noise)).astype(np.float32)
        unpunctured = np.pad(llrs[0], (0, 66 * code.lifting - code.coded_bits))[:, None]
        began = process_time()
        decoded = code.decode(llrs)
        between = process_time()
        py3gpp.nrLDPCDecode(unpunctured, code.base_graph, ITERATIONS)
        ratios.append((process_time() - between) / (between - began) * _BLOCKS)
        speeds.append(bits.size / (between - began) / 1e6)
        errors += int((decoded != bits).any(axis=1).sum())
    yield Figure(
        f"py3gpp / ours, LDPC decoding at {_EB_N0_DB} dB",
        float(np.median(ratios)),
        at_least=3000,
        note=f"{np.median(speeds):.1f} Mbit/s; {errors} of {_BLOCKS * _ROUNDS} blocks wrong",
    )
