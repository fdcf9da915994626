"""A node's side of a coded burst: decode it blind, then count errors or hand the pieces on."""

from dataclasses import replace

import numpy as np

from hil.numeric import Complex, Real
from testbed.coding.modem import Decoded, random_payloads
from testbed.coding.repeats import Combiner
from testbed.nodes.messages import Content, Outcome
from testbed.phy.score import BlockCounts, Tally, payload, score
from testbed.phy.uneven import blind_factor


def raw_tally(
    symbols: Complex, content: Content, noise_power: float, variances: Real | None = None
) -> Tally:
    """The errors before any decoding, against what the seed says was sent."""
    seeds, qam, cells = (content.seed, content.draw, content.user), content.qam, content.data_cells
    if content.blocks is None:
        sent = payload(*seeds, content.frames, content.grid, qam)
    else:
        sent = content.modem.frames(random_payloads(*seeds, content.blocks), cells, content.frames)
    return score(
        symbols,
        sent,
        cells,
        qam,
        modulo=content.modulo,
        noise_power=noise_power,
        variances=variances,
    )


def judge_coded(
    symbols: Complex,
    content: Content,
    noise_power: float,
    combiner: Combiner | None = None,
    variances: Real | None = None,
) -> Outcome:
    """From equalised symbols (frames, N, M). A file's pieces are added to what `combiner` holds."""
    modem, soft = content.modem, symbols[:, content.data_cells].ravel()
    if not np.isfinite(soft.sum()):
        raise ValueError("the received symbols are not finite")
    decoded: list[Decoded] = []
    variance = None
    if modem.cells:
        blind: float | Real
        if variances is None:
            blind = modem.blind_variance(soft, noise_power)
        else:
            stated = np.broadcast_to(variances, symbols.shape)[:, content.data_cells].ravel()
            blind = stated * blind_factor(soft, stated, content.qam, modulo=content.modulo)
        buffers = modem.soft_buffers(soft, blind)
        if combiner and content.attempts:
            buffers = combiner.combine(content.attempts, buffers)
        decoded = [block.decode(own) for block, own in zip(modem.blocks, buffers, strict=True)]
        variance = modem.report(soft, decoded, blind)
    if content.attempts is not None:
        pieces = [np.packbits(bits).tobytes() if ok.all() else None for bits, ok in decoded]
        return Outcome("received", reported_variance=variance, pieces=pieces)
    tally = _count(raw_tally(symbols, content, noise_power, variances), content, decoded)
    return Outcome("received", tally, reported_variance=variance)


def _count(raw: Tally, content: Content, decoded: list[Decoded]) -> Tally:
    """A code block is an error if it fails its checks, or passes them and is wrong."""
    blocks = content.blocks or ()
    payloads = random_payloads(content.seed, content.draw, content.user, blocks)
    bit_errors = block_errors = good_bits = 0
    for block, sent, (bits, passed) in zip(blocks, payloads, decoded, strict=True):
        wrong = np.add.reduceat(bits != sent, block.block_starts, dtype=int)
        good = passed & (wrong == 0)
        bit_errors += int(wrong.sum())
        block_errors += int((~good).sum())
        good_bits += int(np.diff([*block.block_starts, block.bits]) @ good)
    counts = BlockCounts(content.code_blocks, block_errors, raw.bits, raw.bit_errors)
    information = sum(block.bits for block in blocks)
    return replace(raw, bits=information, bit_errors=bit_errors, good_bits=good_bits, code=counts)
