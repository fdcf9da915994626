"""Coded symbols in white noise, with and without the modulo."""

import itertools
from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.numeric import complex_noise, from_db, to_db
from testbed.coding.adaptation import OuterLoop
from testbed.coding.modem import Modem
from testbed.coding.repeats import Combiner, Outbox
from testbed.coding.schemes import Scheme, best_scheme, modulo_cost
from testbed.phy.qam import Modulation, Qam
from testbed.phy.soft_bits import information

MODULATIONS = get_args(Modulation)


def channel(modem, payloads, snr_db, rng):
    """With a modulo, THP leaves each symbol on any of its copies."""
    symbols = modem.qam.modulate(modem.labels(payloads))
    if modem.modulo:
        symbols += modem.qam.modulo_width * (rng.integers(-2, 3, (modem.cells, 2)) @ [1, 1j])
    return symbols + complex_noise(rng, symbols.shape, from_db(-snr_db))


def bler(scheme, cells, modulo, snr_db, bursts):
    """The node is told of no noise at all, as if it were all interference."""
    rng, block, wrong = np.random.default_rng(0), scheme.filling(cells), []
    modem = Modem((block,), scheme.qam, modulo, cells, "key")
    for _ in range(bursts):
        bits = rng.integers(0, 2, block.bits, dtype=np.uint8)
        symbols = channel(modem, [bits], snr_db, rng)
        [buffers] = modem.soft_buffers(symbols, modem.blind_variance(symbols, 0))
        decoded, passed = block.decode(buffers)
        assert not passed.all() or np.array_equal(decoded, bits)
        wrong += list(~passed)
    return np.mean(wrong)


def snr_db_that_carries(scheme, modulo):
    rng, qam, low, high = np.random.default_rng(1), scheme.qam, -10, 35
    labels, noise = qam.random_labels(rng, (40_000,)), complex_noise(rng, (40_000,))
    for _ in range(12):
        middle = (low + high) / 2
        heard = qam.modulate(labels) + from_db(-middle / 2) * noise
        enough = information(heard, labels, qam, from_db(-middle), modulo=modulo)
        low, high = (low, middle) if enough > scheme.rate * qam.bits else (middle, high)
    return middle


@pytest.mark.parametrize("modulo", [False, True])
@pytest.mark.parametrize("rate", [0.5, 0.75])
@pytest.mark.parametrize("modulation", MODULATIONS)
def test_long_blocks_work_within_1_3_db_of_the_achievable_rate(modulation, rate, modulo):
    scheme = Scheme(modulation, rate)
    cells, limit_db = int(8400 / rate / scheme.qam.bits), snr_db_that_carries(scheme, modulo)
    assert bler(scheme, cells, modulo, limit_db + 1.3, 20) <= 0.1
    assert bler(scheme, cells, modulo, limit_db, 3) == 1


@pytest.mark.long
@pytest.mark.parametrize("modulo", [False, True])
@pytest.mark.parametrize("rate", [0.5, 0.75])
@pytest.mark.parametrize("modulation", MODULATIONS)
def test_the_gap_to_the_achievable_rate(modulation, rate, modulo):
    scheme = Scheme(modulation, rate)
    cells, limit_db = int(8400 / rate / scheme.qam.bits), snr_db_that_carries(scheme, modulo)
    gaps = np.arange(0.4, 1.81, 0.1)
    gap = next(gap for gap in gaps if bler(scheme, cells, modulo, limit_db + gap, 100) <= 0.1)
    print(f"{modulation}, rate {rate}, modulo {modulo}: {limit_db:.1f} + {gap:.1f} dB")


@pytest.mark.parametrize("modulo", [False, True])
@pytest.mark.parametrize(("cells", "bursts"), [(256, 40), (4096, 6)])
def test_the_chosen_scheme_works_and_is_not_timid(cells, bursts, modulo):
    rates, timid = [], []
    for snr_db in range(0, 28, 3):
        scheme = best_scheme(from_db(snr_db), cells, modulo=modulo)
        snr_db -= modulo * to_db(modulo_cost(scheme.qam))
        if not scheme.rate:
            assert snr_db < 0
            continue
        rates.append(bler(scheme, cells, modulo, snr_db, bursts))
        timid.append(bler(scheme, cells, modulo, snr_db - 2, 4) < 0.5)
    assert np.mean(rates) < 0.07
    assert sum(timid) <= 1


@pytest.mark.parametrize("modulo", [False, True])
@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 6), ("16qam", 12), ("256qam", 18)])
def test_a_node_reports_the_true_variance_without_the_payload(modulation, snr_db, modulo):
    rng, block = np.random.default_rng(0), Scheme(modulation, 0.5).filling(4096)
    modem = Modem((block,), Qam.named(modulation), modulo, 4096, "key")
    symbols = channel(modem, [np.zeros(block.bits, np.uint8)], snr_db, rng)
    blind = modem.blind_variance(symbols, 0)
    decoded = block.decode(modem.soft_buffers(symbols, blind)[0])
    assert to_db(modem.report(symbols, [decoded], blind)) == pytest.approx(-snr_db, abs=0.25)
    if modulation != "256qam":  # whose pattern has blurred away
        assert to_db(blind) == pytest.approx(-snr_db, abs=0.4)


@pytest.mark.parametrize("truth", [lambda v: 3 * v, lambda v: v + 0.003, lambda v: v / 2])
def test_the_outer_loop_learns_a_factor_or_a_floor(truth):
    rng, loop, margins = np.random.default_rng(0), OuterLoop(), []
    for burst in range(600):
        predicted = from_db(rng.uniform(-30, -5))
        reported = truth(predicted) * from_db(rng.normal(0, 0.1))
        margins.append(to_db(loop.corrected(burst % 2, predicted) / reported))
        loop.learn(burst % 2, predicted, reported)
    assert np.mean(np.array(margins[20:]) < 0) < 0.08
    assert np.mean(margins[20:]) < 2


def test_the_wild_errors_of_hopeless_channels_cost_a_good_one_no_margin():
    rng, loop = np.random.default_rng(0), OuterLoop()
    for sinr_db in rng.permutation(np.linspace(-10, 25, 48)):
        loop.learn(0, from_db(-sinr_db), from_db(-sinr_db + rng.normal(0, 0.1 + 3 * (sinr_db < 0))))
    assert 0 < to_db(loop.corrected(0, 0.01) / 0.01) < 0.5


@pytest.mark.parametrize("size", [0, 1, 1053, 20_001])
def test_a_file_arrives_through_lost_bursts_and_rates_that_are_too_high(size):
    rng = np.random.default_rng(size)
    content, arrived = rng.bytes(size), bytearray(size)
    outbox, combiner = Outbox(size), Combiner()
    for burst in range(200):
        if outbox.done:
            break
        scheme = Scheme(MODULATIONS[1 + burst % 3], [0.9, 0.6, 0.75][burst % 3])  # none will do
        pieces = outbox.pieces(scheme, 3000)
        if burst % 7 == 1:
            outbox.settle(pieces, None)
            continue
        modem = Modem(tuple(p.block for p in pieces), scheme.qam, True, 3000, str(burst))
        octets = [np.frombuffer(content, np.uint8)[piece.span] for piece in pieces]
        symbols = channel(modem, list(map(np.unpackbits, octets)), 10, rng)
        buffers = modem.soft_buffers(symbols, modem.blind_variance(symbols, 0.1))
        combined = combiner.combine([piece.attempt for piece in pieces], buffers)
        decoded = [piece.block.decode(own) for piece, own in zip(pieces, combined, strict=True)]
        for piece, (bits, passed) in zip(pieces, decoded, strict=True):
            if passed.all():
                arrived[piece.span.start : piece.span.stop] = np.packbits(bits).tobytes()
        outbox.settle(pieces, [passed.all() for _, passed in decoded])
    assert outbox.done
    assert arrived == content
    assert outbox.combined >= size // 1053


@given(st.integers(1, 6000), st.integers(1, 8), st.randoms(use_true_random=False))
def test_each_byte_is_delivered_once_whatever_becomes_of_the_lanes(size, lanes, random):
    outbox, on_the_way, arrived = Outbox(size), {}, np.zeros(size, dtype=int)
    for burst in range(3000):
        lane = burst % lanes if burst < 60 else 0  # in the end, only one lane is served
        for own in [lane] if burst != 60 else range(lanes):
            if (pieces := on_the_way.pop(own, None)) is not None:
                passed = [burst > 60 or random.random() < 0.5 for _ in pieces]
                heard = burst > 60 or random.random() < 0.8
                outbox.settle(pieces, passed if heard else None, own)
                for piece in itertools.compress(pieces, passed if heard else ()):
                    arrived[piece.span.start : piece.span.stop] += 1
        if outbox.done:
            break
        cells = random.choice([40, 1536]) if burst < 60 else 1536
        on_the_way[lane] = outbox.pieces(Scheme("16qam", 0.5), cells, lane)
    assert outbox.done
    assert (arrived == 1).all()
