"""From a capture to counted errors. Nodes and `testbed replay` run this same code."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from msgspec import structs

from hil.numeric import Complex, Real, complex_noise, mean_power
from testbed.coding.repeats import Combiner
from testbed.nodes.coded import judge_coded, raw_tally
from testbed.nodes.messages import Air, BurstOrder, Content, Outcome, Status
from testbed.phy.acquisition import Baseband, Lock
from testbed.phy.burst import NUMBERS, REFERENCE, BurstFormat
from testbed.phy.faint import find_due_burst
from testbed.phy.score import Purpose, generator
from testbed.phy.subcarriers import equalise_subcarriers
from testbed.phy.tracking import Slicer, equalise, track
from testbed.phy.waveform import modulate
from testbed.plugins import Plugin
from testbed.receiving.chain import blaming
from testbed.receiving.known import KnownChannel
from testbed.receiving.receiver import Received
from testbed.receiving.sketch import Sketch
from testbed.receiving.synchronise import frames_at, settle
from testbed.receiving.taps import Taps

SHOWN_SYMBOLS = 400


class Equalised(NamedTuple):
    """One user's frames of a burst, before any error is counted."""

    symbols: Complex  # (frames, N, M), before any modulo
    noise_power: float  # relative to the channel's
    variances: Real | None  # as in `judge`
    channel: Taps | complex  # as the receiver found it
    frames: Callable[[], Complex]  # (frames, MN): synchronised, with that channel still in them


def to_baseband(samples: Complex, sample_rate_hz: float, lo_hz: float, air: Air) -> Baseband:
    centred = samples - samples.mean()  # the receiver's DC, which a carrier offset can reach
    return Baseband(
        centred, sample_rate_hz, lo_hz, air.carrier_hz, air.chip_rate_hz, air.max_offset_hz
    )


def decode(
    baseband: Baseband,
    order: BurstOrder,
    combiner: Combiner | None = None,
    plugins: Sequence[Plugin] = (),
) -> Outcome:
    """Score the burst with the order's number, and no other. It may use these `plugins`."""
    lock = find_burst(baseband, order)
    if not isinstance(lock, Lock):
        return Outcome(lock)
    return decode_locked(baseband, order, lock, combiner=combiner, plugins=plugins)


def find_burst(baseband: Baseband, order: BurstOrder) -> Lock | Status:
    """Or else, how it was lost."""
    layout, number = order.layout, order.number % NUMBERS
    lock = find_due_burst(baseband, layout.preamble, [order.content.slot], layout.length, number)
    if lock is None or lock.number != number:
        return "stale" if lock else "missed"
    return lock


def decode_locked(
    baseband: Baseband,
    order: BurstOrder,
    lock: Lock,
    *,
    show: bool = True,
    combiner: Combiner | None = None,
    plugins: Sequence[Plugin] = (),
) -> Outcome:
    began = time.thread_time()
    found, lock, reference_snr = equalise_locked(baseband, order, lock, plugins)
    busy_s = time.thread_time() - began
    outcome = judge_equalised(found, order.content, show=show, combiner=combiner)
    offset_hz, start = float(baseband.offset_hz(lock.frequency)), float(lock.start)
    return structs.replace(
        outcome, offset_hz=offset_hz, reference_snr=reference_snr, start=start, busy_s=busy_s
    )


def equalise_locked(
    baseband: Baseband, order: BurstOrder, lock: Lock, plugins: Sequence[Plugin] = ()
) -> tuple[Equalised, Lock, float | None]:
    """With the lock as it ended up, and the SNR of the power reference."""
    content, layout, chain = order.content, order.layout, order.content.chain
    if chain and chain.equalises:
        lock = settle(baseband, layout, content.slot, lock)
        chips = frames_at(baseband, layout, lock)
        noise, reference_snr = add_noise(chips, baseband, order, lock)
        symbols, variances, (taps, _) = receive(chips, content, plugins)
        noise /= max(taps.power, 1e-30)
        return Equalised(symbols, noise, variances, taps, lambda: chips), lock, reference_snr
    tracked = track(baseband, layout, content.slot, lock)
    tap, lock = tracked.tap / order.pilot_gain, tracked.lock
    with blaming(plugins):
        waveform = chain.framing(content.grid, plugins) if chain else content.waveform
        slicer = Slicer(content.qam, content.data_cells, content.modulo, waveform)
        symbols = equalise(baseband, layout, replace(tracked, tap=tap), slicer)
    noise, reference_snr = add_noise(symbols, baseband, order, lock, tap)
    found = Equalised(symbols, noise, None, tap, lambda: tap * modulate(symbols, waveform))
    return found, lock, reference_snr


def add_noise(
    values: Complex, baseband: Baseband, order: BurstOrder, lock: Lock, tap: float = 1.0
) -> tuple[float, float | None]:
    """Adds what the order asks for to `values`, which have been divided by `tap`.

    Returns all the noise that they then hold, and the reference's SNR before it was added.
    """
    content, layout = order.content, order.layout
    own_noise = max(lock.noise_power(baseband, layout.preamble), 1e-30)
    reference_snr, noise = _reference_snr(baseband, layout, lock, own_noise), own_noise / tap**2
    if (wanted := _wanted_noise(order, noise, reference_snr)) > noise:
        rng = generator(content.seed, Purpose.NOISE, content.draw, content.user)
        values += complex_noise(rng, values.shape, wanted - noise)
    return max(noise, wanted), reference_snr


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


def receive(
    chips: Complex,
    content: Content,
    plugins: Sequence[Plugin] = (),
    known: KnownChannel | None = None,
) -> Received:
    """Frames (frames, MN) through the content's estimator and detector."""
    assert content.chain is not None
    with blaming(plugins):
        return content.chain.receiver(content.grid, plugins).receive(
            chips,
            content.qam,
            content.slot,
            modulo=content.modulo,
            known=known.estimate() if known and content.chain.estimator == "known" else None,
        )


def judge_equalised(
    found: Equalised, content: Content, *, show: bool = True, combiner: Combiner | None = None
) -> Outcome:
    symbols, noise_power, variances, taps, _ = found
    outcome = judge(
        symbols, content, noise_power, show=show, combiner=combiner, variances=variances
    )
    if not isinstance(taps, Taps) or (content.chain and content.chain.estimator == "known"):
        return outcome
    return structs.replace(outcome, sketch=Sketch.of(taps, content.grid))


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
    Without them, OFDM's taps for each subcarrier are still to be found.
    """
    if variances is None:
        symbols, variances = equalise_subcarriers(
            symbols, content.waveform, content.qam, noise_power
        )
    if content.blocks is None:
        outcome = Outcome("received", raw_tally(symbols, content, noise_power, variances))
    else:
        outcome = judge_coded(symbols, content, noise_power, combiner, variances)
    shown = _sample(symbols[0][content.data_cells]) if show else []
    return structs.replace(outcome, symbols=shown, offset_hz=float(offset_hz))


def _sample(symbols: Complex) -> list[float]:
    return list(symbols[:SHOWN_SYMBOLS].astype(np.complex128).view(float).round(3).tolist())
