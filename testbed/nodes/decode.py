"""From a capture to counted errors. Nodes and `testbed replay` run this same code."""

import numpy as np

from hil.numeric import Complex, complex_noise
from testbed.nodes.messages import Air, BurstOrder, Content, Outcome
from testbed.phy.acquisition import Baseband, Lock, find_bursts
from testbed.phy.burst import NUMBERS
from testbed.phy.score import Purpose, generator, payload, score
from testbed.phy.tracking import Slicer, equalise, track

SHOWN_SYMBOLS = 400


def to_baseband(samples: Complex, sample_rate_hz: float, lo_hz: float, air: Air) -> Baseband:
    centred = samples - samples.mean()  # the receiver's DC, which a carrier offset can reach
    return Baseband(
        centred, sample_rate_hz, lo_hz, air.carrier_hz, air.chip_rate_hz, air.max_offset_hz
    )


def decode(baseband: Baseband, order: BurstOrder) -> Outcome:
    """Score the burst with the order's number, and no other."""
    layout, saw_another = order.layout, False
    for lock in find_bursts(baseband, layout.preamble, order.content.user, layout.length):
        if lock.number == order.number % NUMBERS:
            return decode_locked(baseband, order, lock)
        saw_another = True
    return Outcome("stale" if saw_another else "missed")


def decode_locked(
    baseband: Baseband, order: BurstOrder, lock: Lock, *, show: bool = True
) -> Outcome:
    content, layout = order.content, order.layout
    tracked = track(baseband, layout, content.user, lock)
    slicer = Slicer(content.qam, content.data_cells, content.modulo, content.waveform)
    symbols = equalise(baseband, layout, tracked, slicer)
    noise = tracked.lock.noise_power(baseband, layout.preamble) / tracked.tap**2
    if order.target_snr and noise < 1 / order.target_snr:
        rng = generator(content.seed, Purpose.NOISE, content.draw, content.user)
        symbols += complex_noise(rng, symbols.shape, 1 / order.target_snr - noise)
        noise = 1 / order.target_snr
    return judge(symbols, content, noise, baseband.offset_hz(tracked.lock.frequency), show=show)


def judge(
    symbols: Complex,
    content: Content,
    noise_power: float,
    offset_hz: float = 0.0,
    *,
    show: bool = True,
) -> Outcome:
    """Count the errors in equalised symbols. `noise_power` is relative to theirs."""
    qam, cells = content.qam, content.data_cells
    sent = payload(content.seed, content.draw, content.user, content.frames, content.grid, qam)
    tally = score(symbols, sent, cells, qam, modulo=content.modulo, noise_power=noise_power)
    return Outcome("received", tally, _sample(symbols[0][cells]) if show else [], float(offset_hz))


def _sample(symbols: Complex) -> list[float]:
    return list(symbols[:SHOWN_SYMBOLS].astype(np.complex128).view(float).round(3).tolist())
