"""A node's side of a coded burst: decode it blind, then count errors or hand the pieces on."""

from dataclasses import replace

import numpy as np

from hil.numeric import Complex, Flags, Real
from testbed.coding.decoder import Bits
from testbed.coding.modem import Decoded, random_payloads
from testbed.coding.repeats import Combiner
from testbed.nodes.messages import Content, Outcome
from testbed.phy.qam import Labels
from testbed.phy.score import BlockCounts, Tally, payload, score
from testbed.phy.uneven import blind_factor


def sent_labels(content: Content) -> Labels:
    """(frames, N, M), from the seed. Only the data cells mean anything."""
    seeds = content.seed, content.draw, content.user
    if content.blocks is None:
        return payload(*seeds, content.frames, content.grid, content.qam)
    payloads = random_payloads(*seeds, content.blocks)
    return content.modem.frames(payloads, content.data_cells, content.frames)


def raw_tally(
    symbols: Complex, content: Content, noise_power: float, variances: Real | None = None
) -> Tally:
    """The errors before any decoding, against what the seed says was sent."""
    sent = sent_labels(content)
    return _score(symbols, sent, content.data_cells, content, noise_power, variances)


def judge_coded(
    symbols: Complex,
    content: Content,
    noise_power: float,
    combiner: Combiner | None = None,
    variances: Real | None = None,
) -> Outcome:
    """From equalised symbols (frames, N, M). A file's pieces are added to what `combiner` holds."""
    modem, cells = content.modem, content.data_cells
    soft = symbols[:, cells].ravel()
    if not np.isfinite(soft.sum()):
        raise ValueError("the received symbols are not finite")
    decoded: list[Decoded] = []
    variance, labels = None, np.zeros(0, dtype=np.uint8)
    if modem.cells:
        blind: float | Real
        if variances is None:
            blind = modem.blind_variance(soft, noise_power)
        else:
            stated = np.broadcast_to(variances, symbols.shape)[:, cells].ravel()
            blind = stated * blind_factor(soft, stated, content.qam, modulo=content.modulo)
        buffers = modem.soft_buffers(soft, blind)
        if combiner and content.attempts:
            buffers = combiner.combine(content.attempts, buffers)
        decoded = [block.decode(own) for block, own in zip(modem.blocks, buffers, strict=True)]
        labels = modem.labels([bits for bits, _ in decoded])
        variance = modem.report(soft, decoded, blind, labels)
    if content.attempts is not None:
        pieces = [np.packbits(bits).tobytes() if ok.all() else None for bits, ok in decoded]
        return Outcome("received", reported_variance=variance, pieces=pieces)
    payloads = random_payloads(content.seed, content.draw, content.user, modem.blocks)
    if any((own != bits).any() for own, (bits, _) in zip(payloads, decoded, strict=True)):
        labels = modem.labels(payloads)
    sent = np.zeros(symbols.shape, dtype=np.uint8)
    sent[:, cells] = labels.reshape(len(sent), -1)
    raw = _score(symbols, sent, cells, content, noise_power, variances)
    return Outcome("received", _count(raw, content, payloads, decoded), reported_variance=variance)


def _score(
    symbols: Complex,
    sent: Labels,
    cells: Flags,
    content: Content,
    noise_power: float,
    variances: Real | None,
) -> Tally:
    qam, modulo = content.qam, content.modulo
    return score(
        symbols, sent, cells, qam, modulo=modulo, noise_power=noise_power, variances=variances
    )


def _count(raw: Tally, content: Content, payloads: list[Bits], decoded: list[Decoded]) -> Tally:
    """A code block is an error if it fails its checks, or passes them and is wrong."""
    blocks = content.blocks or ()
    bit_errors = block_errors = good_bits = 0
    for block, sent, (bits, passed) in zip(blocks, payloads, decoded, strict=True):
        for wrong, ok in zip(np.split(bits != sent, block.block_starts[1:]), passed, strict=True):
            errors = int(np.count_nonzero(wrong))
            bit_errors += errors
            block_errors += bool(errors or not ok)
            good_bits += len(wrong) if ok and not errors else 0
    counts = BlockCounts(content.code_blocks, block_errors, raw.bits, raw.bit_errors)
    information = sum(block.bits for block in blocks)
    return replace(raw, bits=information, bit_errors=bit_errors, good_bits=good_bits, code=counts)
