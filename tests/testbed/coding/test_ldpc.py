"""The code against py3gpp, and the decoder against noise."""

import numpy as np
import py3gpp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from py3gpp.nrDLSCHInfo import getZarray
from py3gpp.nrLDPCEncode import _encode_thangaraj, _load_basegraph

from testbed import Ldpc
from testbed.coding.crc import CRC16, CRC24A, CRC24B
from testbed.coding.graph import LIFTINGS
from testbed.coding.transport import TransportBlock

NAMES = {1: "BPSK", 2: "QPSK", 4: "16QAM", 6: "64QAM", 8: "256QAM"}


def random_bits(*shape):
    return np.random.default_rng(shape).integers(0, 2, shape, dtype=np.uint8)


def their_codewords(blocks, graph):
    """Their nrLDPCEncode picks the wrong set of shifts for short blocks of graph 2."""
    lifting = len(blocks) // {1: 22, 2: 10}[graph]
    [index] = [n for n, sizes in enumerate(getZarray()) if lifting in sizes]
    shifts = _load_basegraph(index, graph)
    shifts[shifts > 0] %= lifting  # or they take a shift of Z + 1 for an empty entry
    words = np.array([_encode_thangaraj(shifts, lifting, own.clip(0)) for own in blocks.T]).T
    words[: len(blocks)] = blocks
    return words[2 * lifting :]


def heard(code, bits, eb_n0_db):
    variance = code.coded_bits / code.info_bits / 2 / 10 ** (eb_n0_db / 10)
    noise = np.random.default_rng(1).standard_normal((len(bits), code.coded_bits), np.float32)
    return 2 / variance * (1 - 2 * code.encode(bits).astype(np.float32) + variance**0.5 * noise)


@pytest.mark.parametrize("graph", [1, 2])
def test_every_lifting_and_redundancy_version_equals_py3gpp(graph):
    most = {1: 8448, 2: 3840}[graph]
    sizes = {Ldpc(n, 3 * n, base_graph=graph).lifting: n for n in [*range(1, most, 3), most]}
    assert sorted(sizes) == LIFTINGS
    assert len(LIFTINGS) == 51
    for size in sizes.values():
        bits = random_bits(1, size)
        words = their_codewords(py3gpp.nrCodeBlockSegmentLDPC(bits[0], graph), graph)
        for version in range(4):
            code = Ldpc(size, 6 * size + 1, redundancy_version=version, base_graph=graph)
            theirs = py3gpp.nrRateMatchLDPC(words, code.coded_bits, version, "BPSK", 1)
            assert np.array_equal(code.encode(bits)[0], theirs), (size, version)


@pytest.mark.parametrize(
    ("symbols", "symbol_bits", "rate", "blocks"),
    [(700, 2, 0.5, 1), (4099, 6, 0.75, 3), (9001, 4, 0.2, 2), (1000, 8, 0.9, 1)],
)
def test_a_transport_block_equals_py3gpps(symbols, symbol_bits, rate, blocks):
    first = TransportBlock.filling(symbols, symbol_bits, rate)
    assert first.blocks == blocks
    assert 0.99 < first.bits / (rate * symbols * symbol_bits) <= 1
    bits, info = random_bits(first.bits), py3gpp.nrDLSCHInfo(first.bits, rate)
    checked = py3gpp.nrCRCEncode(bits, info["CRC"])[:, 0]
    segments = py3gpp.nrCodeBlockSegmentLDPC(checked, info["BGN"])
    words = py3gpp.nrLDPCEncode(segments, info["BGN"], algo="thangaraj")
    for version in range(4):
        block = TransportBlock(first.bits, first.base_graph, symbols, symbol_bits, version)
        theirs = py3gpp.nrRateMatchLDPC(
            words, symbols * symbol_bits, version, NAMES[symbol_bits], 1
        )
        assert np.array_equal(block.encode(bits).ravel(), theirs)


@pytest.mark.parametrize(
    ("crc", "check"), [(CRC16, 0x31C3), (CRC24A, 0xCDE703), (CRC24B, 0x23EF52)]
)
def test_crcs_give_their_catalogued_check_values(crc, check):
    [block] = crc.attach(np.unpackbits(np.frombuffer(b"123456789", np.uint8))[None])
    assert int.from_bytes(np.packbits(block[72:])) == check
    assert crc.holds(block[None]).all()
    assert not crc.holds(block ^ np.eye(len(block), dtype=np.uint8)).any()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(30, 9000), st.sampled_from([2, 4, 6, 8]), st.floats(0.02, 0.93))
def test_any_transport_block_comes_back(symbols, symbol_bits, rate):
    block = TransportBlock.filling(symbols, symbol_bits, rate)
    bits = random_bits(block.bits)
    decoded, passed = block.decode(block.soft_buffers(9.0 - 18.0 * block.encode(bits)))
    assert passed.all()
    assert np.array_equal(decoded, bits)


def test_the_long_code_at_rate_one_half_works_at_1_2_db_and_not_below_capacity():
    code, bits = Ldpc(8448, 16896), random_bits(300, 8448)
    assert (code.base_graph, code.lifting) == (1, 384)
    assert (code.decode(heard(code, bits, 1.2)) == bits).all()
    assert (code.decode(heard(code, bits[:10], 0.1)) != bits[:10]).any(axis=1).all()


@pytest.mark.parametrize("scale", [1, 1e30, np.inf])
def test_clean_soft_bits_of_any_size_decode(scale):
    code, bits = Ldpc(1000, 1500), random_bits(3, 1000)
    assert (code.decode(scale * (1.0 - 2.0 * code.encode(bits))) == bits).all()


def test_silence_and_noise_pass_for_no_block():
    """Silence decodes to zeros, and zeros are a codeword with a good CRC."""
    block = TransportBlock.filling(500, 2, 0.5)
    for llrs in np.zeros((500, 2)), np.random.default_rng(0).normal(0, 4, (500, 2)):
        assert not block.decode(block.soft_buffers(llrs))[1].any()


def test_two_versions_that_fail_alone_decode_together():
    bits, rng, buffers = random_bits(4000), np.random.default_rng(2), []
    for version in (0, 2):
        block = TransportBlock(4000, 1, 2500, 2, version)
        llrs = 2 / 0.8 * (1.0 - 2.0 * block.encode(bits) + rng.normal(0, 0.8**0.5, (2500, 2)))
        buffers.append(block.soft_buffers(llrs))
        assert not block.decode(buffers[-1])[1].any()
    decoded, passed = block.decode(sum(buffers))
    assert passed.all()
    assert np.array_equal(decoded, bits)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Ldpc(8449, 20000), "from 1 to 8448"),
        (lambda: Ldpc(0, 10), "from 1 to"),
        (lambda: Ldpc(100, 50), "cannot carry"),
        (lambda: Ldpc(100, 200, redundancy_version=4), "redundancy_version"),
        (lambda: Ldpc(100, 200).encode(np.zeros(100)), r"shape \(blocks, 100\)"),
        (lambda: Ldpc(100, 200).encode(np.full((1, 100), -1)), "0 or 1"),
        (lambda: Ldpc(100, 200).decode(np.full((1, 200), np.nan)), "NaN"),
        (lambda: Ldpc(100, 200).decode(np.zeros((1, 200), complex)), "real"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_bits_are_signed_so_that_they_map_to_plus_and_minus_one():
    code, bits = Ldpc(40, 120), np.random.default_rng(0).integers(0, 2, (2, 40))
    signs = 1 - 2 * code.encode(bits)
    assert set(signs.ravel()) == {-1, 1}
    assert np.array_equal(1 - 2 * code.decode(4 * signs), 1 - 2 * bits)
