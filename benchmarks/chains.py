"""A node's work on one capture, and the controller's on one burst."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.fft

from benchmarks.figures import Figure
from benchmarks.timing import Timer
from calibration.apply import corrected_shaper
from calibration.record import Calibration, Element
from hil.dsp.converters import Words, pack, unpack
from hil.dsp.shaping import shape
from hil.numeric import Complex, complex_noise, from_db, turn
from testbed import Downlink
from testbed.campaign.draw.csi import known_csi
from testbed.campaign.draw.design import design_link
from testbed.campaign.draw.transmission import Transmission
from testbed.campaign.plan.loading import load_plan
from testbed.campaign.plan.point import Point
from testbed.cli.console import counted
from testbed.nodes.decode import decode, to_baseband
from testbed.nodes.messages import Air, BurstOrder
from testbed.phy.score import payload

_BITS = 12
_FRAMES = 8  # a campaign's default
_CALIBRATION = Calibration(elements=tuple(Element(phase_deg=20 * n) for n in range(8)))


def whole_chains(timer: Timer) -> Iterator[Figure]:
    # A clean signal costs more, since its decisions are good enough to refine the timing.
    yield _node(timer, "thp", snr_db=20)
    yield _node(timer, "thp-full", snr_db=35)
    yield _node(timer, "thp", snr_db=20, frames=1)  # all fixed cost
    yield _node(timer, "thp", snr_db=20, frames=64)
    yield _controller(timer, "emulated-pluto-array")
    yield _controller(timer, "emulated-pluto", "users=2", "antennas=2")


def _node(timer: Timer, precoder: str, snr_db: float, frames: int = _FRAMES) -> Figure:
    point, link = _prepared("emulated-pluto-array", f"precoder={precoder}", f"frames={frames}")
    words, order = _capture(point, link, snr_db)
    cells = point.grid.cells
    blocks = unpack(words[: len(words) // cells * cells], _BITS).reshape(-1, cells)
    timing = timer.compare(partial(_receive, words, point, order), partial(scipy.fft.fft, blocks))
    case = f"`{precoder}`, {snr_db} dB, {counted(frames, 'frame')}"
    return Figure(
        f"Receiver / one FFT of its capture, {case}",
        timing.ratio,
        at_most=15,
        chain=f"ADC words to errors, {case}",
        msps=len(words) / timing.seconds / 1e6,
    )


def _controller(timer: Timer, lab: str, *settings: str) -> Figure:
    point, link = _prepared(lab, "precoder=thp", *settings)
    samples = _samples(point, link)
    timing = timer.compare(partial(_to_words, point, link), partial(scipy.fft.ifft, samples))
    return Figure(
        f"Bits to DAC words / one FFT of them, {point.antennas} antennas",
        timing.ratio,
        chain=f"Bits to DAC words, `thp`, {point.antennas} antennas",
        msps=samples.shape[1] / timing.seconds / 1e6,
    )


def _prepared(lab: str, *settings: str) -> tuple[Point, Downlink]:
    [point] = load_plan("compare-precoders", lab, ["sweep=", f"frames={_FRAMES}", *settings]).points
    return point, design_link(point, 0, known_csi(point, 0))


def _burst(point: Point, link: Downlink) -> tuple[Transmission, Complex]:
    payload.cache_clear()
    sent = Transmission.of(point, 0, link, point.layout.frame_starts)
    return sent, sent.burst(point.layout, number=1)


def _samples(point: Point, link: Downlink) -> Complex:
    lab, (_, chips) = point.lab, _burst(point, link)
    return corrected_shaper(_CALIBRATION, chips.shape, lab.chip_rate_hz, lab.oversampling)(chips)


def _to_words(point: Point, link: Downlink) -> Words:
    return pack(_samples(point, link), 0.1, _BITS)[0]


def _receive(words: Words, point: Point, order: BurstOrder) -> None:
    payload.cache_clear()
    lab = point.lab
    baseband = to_baseband(unpack(words, _BITS), lab.tx.sample_rate_hz, lab.lo_hz, order.air)
    if decode(baseband, order).tally is None:
        raise SystemExit("the receiver lost the benchmark's burst")


def _capture(point: Point, link: Downlink, snr_db: float) -> tuple[Words, BurstOrder]:
    """What user 0's radio delivers: two periods, off frequency, from an arbitrary start."""
    lab, layout, (sent, chips) = point.lab, point.layout, _burst(point, link)
    cycle = shape(link.channel[0].propagate(chips[None]), lab.oversampling)[0]
    index = np.arange(point.capture_samples("rx0", layout.length))
    heard = cycle[(index + 12345) % len(cycle)] * turn(0.002 * index)
    noise_power = lab.oversampling * sent.power / from_db(snr_db)
    heard += complex_noise(np.random.default_rng(0), heard.shape, noise_power)
    air = Air(lab.carrier_hz, lab.chip_rate_hz, lab.max_offset_hz)
    order = BurstOrder(air, sent.contents[0], point.users, layout.prefix, number=1)
    return pack(heard[None], 0.03, _BITS)[0][:, 0] >> 16 - _BITS, order
