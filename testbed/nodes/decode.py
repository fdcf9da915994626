"""From a capture to counted errors. Nodes and `testbed replay` run this same code."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from hil.numeric import Complex, Real, complex_noise, mean_power
from testbed.coding.repeats import Combiner
from testbed.nodes.coded import judge_coded, raw_tally
from testbed.nodes.messages import Air, BurstOrder, Content, Outcome
from testbed.phy.acquisition import Baseband, Lock, find_bursts
from testbed.phy.burst import NUMBERS, REFERENCE, BurstFormat
from testbed.phy.faint import find_faint_burst
from testbed.phy.score import Purpose, generator
from testbed.phy.tracking import Slicer, equalise, track

SHOWN_SYMBOLS = 400


def to_baseband(samples: Complex, sample_rate_hz: float, lo_hz: float, air: Air) -> Baseband:
    centred = samples - samples.mean()  # the receiver's DC, which a carrier offset can reach
    return Baseband(
        centred, sample_rate_hz, lo_hz, air.carrier_hz, air.chip_rate_hz, air.max_offset_hz
    )


def decode(baseband: Baseband, order: BurstOrder, combiner: Combiner | None = None) -> Outcome:
    """Score the burst with the order's number, and no other."""
    layout, saw_another = order.layout, False
    search = baseband, layout.preamble, order.content.user, layout.length
    for lock in find_bursts(*search):
        if lock.number == order.number % NUMBERS:
            return decode_locked(baseband, order, lock, combiner=combiner)
        saw_another = True
    if saw_another:
        return Outcome("stale")
    if faint := find_faint_burst(*search, order.number % NUMBERS):
        return decode_locked(baseband, order, faint, combiner=combiner)
    return Outcome("missed")


def decode_locked(
    baseband: Baseband,
    order: BurstOrder,
    lock: Lock,
    *,
    show: bool = True,
    combiner: Combiner | None = None,
) -> Outcome:
    content, layout = order.content, order.layout
    tracked = track(baseband, layout, content.user, lock)
    tracked = replace(tracked, tap=tracked.tap / order.pilot_gain)
    slicer = Slicer(content.qam, content.data_cells, content.modulo, content.waveform)
    symbols = equalise(baseband, layout, tracked, slicer)
    own_noise = max(tracked.lock.noise_power(baseband, layout.preamble), 1e-30)
    reference_snr = _reference_snr(baseband, layout, tracked.lock, own_noise)
    noise = own_noise / tracked.tap**2
    if (wanted := _wanted_noise(order, noise, reference_snr)) > noise:
        rng = generator(content.seed, Purpose.NOISE, content.draw, content.user)
        symbols += complex_noise(rng, symbols.shape, wanted - noise)
    offset_hz = baseband.offset_hz(tracked.lock.frequency)
    outcome = judge(symbols, content, max(noise, wanted), offset_hz, show=show, combiner=combiner)
    return structs.replace(outcome, reference_snr=reference_snr, start=float(tracked.lock.start))


def _reference_snr(
    baseband: Baseband, layout: BurstFormat, lock: Lock, noise_power: float
) -> float | None:
    if not layout.reference:
        return None
    start = lock.start + layout.reference_start * lock.step
    return mean_power(baseband.chips(start, lock.step, REFERENCE, lock.frequency)) / noise_power - 1


def _wanted_noise(order: BurstOrder, noise: float, reference_snr: float | None) -> float:
    """The noise that the order asks for, in the units of the node's own `noise`."""
    if order.reference_snr and reference_snr:
        return noise * reference_snr / order.reference_snr
    return 1 / order.target_snr if order.target_snr else 0.0


def judge(
    symbols: Complex,
    content: Content,
    noise_power: float,
    offset_hz: float = 0.0,
    *,
    show: bool = True,
    combiner: Combiner | None = None,
    variances: Real | None = None,
) -> Outcome:
    """Count the errors in equalised symbols. `noise_power` is relative to theirs.

    Where the cells differ, `variances` has what the receiver believes of each one's error.
    """
    if content.blocks is None:
        outcome = Outcome("received", raw_tally(symbols, content, noise_power, variances))
    else:
        outcome = judge_coded(symbols, content, noise_power, combiner, variances)
    shown = _sample(symbols[0][content.data_cells]) if show else []
    return structs.replace(outcome, symbols=shown, offset_hz=float(offset_hz))


def _sample(symbols: Complex) -> list[float]:
    return list(symbols[:SHOWN_SYMBOLS].astype(np.complex128).view(float).round(3).tolist())
