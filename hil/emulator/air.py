"""What one receiver hears of all the transmitters: a pure function of a frozen moment."""

import math

import numpy as np
import scipy.fft

from hil.dsp.converters import Words
from hil.dsp.resample import low_pass, resample
from hil.emulator.amplifier import compress
from hil.emulator.dma import Playback
from hil.emulator.impairments import PHASE_STEP_S
from hil.emulator.moment import Emitter, FrontEnd, Moment
from hil.emulator.scattering import responses_by_doppler
from hil.jit import kernel
from hil.numeric import Complex, Real, complex_noise, turn

_CHUNK_S = 0.02  # a stream is rendered piece by piece, skipping its silences
_EDGE = 256  # samples each side of a piece, for the filters to settle
_TAPS = 8  # enough between samples at twice the Nyquist rate


def render(moment: Moment, start: float, count: int, rng: np.random.Generator) -> Complex:
    """The voltage at the receiver's input, at `count` of its sampling instants from `start`."""
    rx = moment.receiver
    rate = rx.true_rate_hz
    heard = complex_noise(rng, (count,), moment.noise_density * rx.sample_rate_hz)
    chunk = max(1 << 16, int(_CHUNK_S * rate))
    if not moment.paths:
        return heard
    for emitter in moment.emitters:
        tx = emitter.front
        offset_hz = tx.lo_hz * tx.flaws.clock - rx.lo_hz * rx.flaws.clock
        if abs(offset_hz) > (tx.sample_rate_hz + rx.sample_rate_hz) / 2:
            continue
        for first in range(0, count, chunk):
            piece, begin = heard[first : first + chunk], start + first / rate
            signal = _buffer_signal(moment, emitter, offset_hz, begin, len(piece))
            if signal is not None:
                _add_with_phase_noise(piece, signal, tx, rx, begin)
            _add_tones(moment, emitter, offset_hz, begin, piece)
    return heard


def _add_with_phase_noise(
    piece: Complex, signal: Complex, tx: FrontEnd, rx: FrontEnd, begin: float
) -> None:
    stride = 1 / rx.true_rate_hz / PHASE_STEP_S
    first, count = int(begin / PHASE_STEP_S), int(len(piece) * stride) + 2
    phase = tx.flaws.phase_noise(0, tx.lo_hz, first, count)
    phase -= rx.flaws.phase_noise(1, rx.lo_hz, first, count)
    wobble = np.stack([np.cos(phase), np.sin(phase)], axis=1).view(np.complex64)[:, 0]
    _add_wobbled(piece, signal, wobble, begin / PHASE_STEP_S - first, stride)


def _transfer(
    moment: Moment, emitter: Emitter, offset_hz: float, hertz: Real, span_s: tuple[float, float]
) -> dict[float, Complex]:
    """For each Doppler shift, the response (ports, frequencies) from DAC to ADC.

    `span_s` holds the times at which the shifts will be applied.
    """
    tx = emitter.front
    chain = moment.errors.response(hertz / tx.sample_rate_hz)[emitter.elements]
    filters = tx.response(hertz) * moment.receiver.response(hertz + offset_hz)
    chain *= emitter.gains[:, None] * filters
    from_carrier = hertz + tx.lo_hz - moment.carrier_hz
    paths = responses_by_doppler(moment.paths, emitter.elements, from_carrier, span_s)
    return {doppler: chain * response for doppler, response in paths.items()}


def _add_tones(
    moment: Moment, emitter: Emitter, offset_hz: float, begin: float, piece: Complex
) -> None:
    rate = moment.receiver.true_rate_hz
    span_s = begin, begin + len(piece) / rate
    for hertz, amplitudes in emitter.tones.items():
        transfer = _transfer(moment, emitter, offset_hz, np.array([hertz]), span_s)
        for doppler, response in transfer.items():
            frequency = hertz * emitter.front.flaws.clock + offset_hz + doppler
            level = complex(amplitudes @ response[:, 0] * turn(frequency * begin))
            _add_turned(piece, np.ones(1, dtype=np.complex64), level, frequency / rate)


def _buffer_signal(
    moment: Moment, emitter: Emitter, offset_hz: float, begin: float, count: int
) -> Complex | None:
    playback, tx, rx = emitter.playback, emitter.front, moment.receiver
    rx_rate = rx.true_rate_hz
    if playback is None or emitter.origin > begin + count / rx_rate:
        return None
    position = (begin - emitter.origin) * playback.rate_hz  # in transmit samples
    duration = count * playback.rate_hz / rx_rate
    if playback.repeats:
        first, length, key = 0, playback.length, (*emitter.ports, *emitter.gains)
        if key not in playback.cache:
            playback.cache[key] = _spectrum(emitter, playback, playback.blocks.get(0))
        spectrum = playback.cache[key]
    else:
        reach = _EDGE + math.ceil(max(path.delay_s for path in moment.paths) * playback.rate_hz)
        first = math.floor(position) - reach
        length = scipy.fft.next_fast_len(math.ceil(duration) + reach + _EDGE, real=True)
        spectrum = _spectrum(emitter, playback, playback.span(first, length))
    if spectrum is None:
        return None

    # Keep the bins that the receiver can pass, and go back to time at twice that bandwidth.
    bin_hz = tx.sample_rate_hz / length
    low = max(-(length // 2), math.ceil((-0.55 * rx.sample_rate_hz - offset_hz) / bin_hz))
    high = min((length - 1) // 2, math.floor((0.55 * rx.sample_rate_hz - offset_hz) / bin_hz))
    if low > high:
        return None
    bins, middle = np.arange(low, high + 1), (low + high) // 2
    size = scipy.fft.next_fast_len(2 * len(bins), real=True)
    band = spectrum.take(bins, axis=1, mode="wrap") * np.float32(size / length)
    step = duration / count * size / length
    start = (position - first) * size / length
    wanted = math.floor(start) - _TAPS, math.ceil(count * step) + 2 * _TAPS
    grid_s = length / size / playback.rate_hz
    since = emitter.origin + first / playback.rate_hz + wanted[0] * grid_s - moment.doppler_origin
    summed = np.zeros(wanted[1], dtype=np.complex64)
    period = moment.doppler_period
    first_s, last_s = (0, period) if period < math.inf else (since, since + wanted[1] * grid_s)
    span_s = first_s * tx.flaws.clock, last_s * tx.flaws.clock
    transfer = _smooth_transfer(moment, emitter, offset_hz, bins, bin_hz, span_s)
    for doppler, response in transfer.items():
        shifted = np.zeros(size, dtype=np.complex64)
        shifted[bins - middle] = np.einsum("pf,pf->f", band, response)
        wave = np.roll(scipy.fft.ifft(shifted, overwrite_x=True), -wanted[0])
        _add_moving(summed, wave, doppler * tx.flaws.clock, since, grid_s, period)
    if wanted[0] < 0 and playback.repeats:
        summed[: -wanted[0]] = 0  # it had not started yet
    signal: Complex = resample(summed, low_pass(_TAPS), start - wanted[0], step, count)[0]
    mixed = np.zeros_like(signal)
    cycles = offset_hz * begin + middle * (position - first) / length
    _add_turned(mixed, signal, complex(turn(cycles)), offset_hz / rx_rate + middle * step / size)
    return mixed


def _smooth_transfer(
    moment: Moment,
    emitter: Emitter,
    offset_hz: float,
    bins: np.ndarray,
    bin_hz: float,
    span_s: tuple[float, float],
) -> dict[float, Complex]:
    """`_transfer` at every bin, interpolated from as few as the longest delay allows."""
    rate = min(emitter.front.sample_rate_hz, moment.receiver.sample_rate_hz)
    in_the_radios_s = (4 + np.abs(moment.errors.delay_samples).max()) / rate
    longest_s = max(path.delay_s for path in moment.paths) + in_the_radios_s
    stride = max(1, int(0.007 / (longest_s * bin_hz)))  # the error stays below −70 dB
    knots = bins[0] + stride * np.arange(len(bins) // stride + 2)
    between = (np.arange(stride) / stride).astype(np.float32)
    smooth = {}
    for doppler, exact in _transfer(moment, emitter, offset_hz, knots * bin_hz, span_s).items():
        coarse = exact.astype(np.complex64)
        fine = coarse[:, :-1, None] + np.diff(coarse)[:, :, None] * between
        smooth[doppler] = fine.reshape(len(coarse), -1)[:, : len(bins)]
    return smooth


def _spectrum(emitter: Emitter, playback: Playback, words: Words | None) -> Complex | None:
    """What the DACs put out, with the modulators' IQ imbalance and the amplifiers' compression."""
    if words is None:
        return None
    unused_bits = 16 - emitter.front.dac_bits
    images = emitter.front.flaws.image(0).astype(np.complex64)
    samples = np.zeros((len(emitter.ports), len(words)), dtype=np.complex64)
    for row, port in enumerate(emitter.ports):
        if port in playback.ports:
            _convert(words, playback.ports.index(port), unused_bits, images[port], samples[row])
            if one_db_point := emitter.front.flaws.one_db_point:
                compress(samples[row], one_db_point / emitter.gains[row])
    spectrum: Complex = scipy.fft.fft(samples, overwrite_x=True)
    return spectrum


@kernel
def _convert(words: Words, column: int, unused_bits: int, image: complex, samples: Complex) -> None:
    step = np.float32(2.0 ** (unused_bits - 15))
    for n in range(len(words)):
        i, q = words[n, column, 0] >> unused_bits, words[n, column, 1] >> unused_bits
        value = complex(np.float32(i) * step, np.float32(q) * step)
        samples[n] = value + image * value.conjugate()


@kernel
def _add_moving(
    total: Complex, wave: Complex, doppler_hz: float, since: float, step_s: float, period: float
) -> None:
    """total += the periodic `wave` times exp(j2π·doppler·(time mod period))."""
    advance = np.exp(2j * np.pi * doppler_hz * step_s)
    time = since % period if period < np.inf else since
    phasor, at = np.exp(2j * np.pi * doppler_hz * time), 0
    for n in range(len(total)):
        total[n] += wave[at] * phasor
        phasor *= advance
        time += step_s
        at = at + 1 if at + 1 < len(wave) else 0
        if time >= period:
            time -= period
            phasor = np.exp(2j * np.pi * doppler_hz * time)


@kernel
def _add_turned(total: Complex, signal: Complex, level: complex, frequency: float) -> None:
    """total += level·exp(j2π·frequency·n) times `signal`, which may be a single constant."""
    run = 128
    ramp = np.exp(2j * np.pi * frequency * np.arange(run)).astype(np.complex64)
    constant = np.full(run, signal[0])
    for start in range(0, len(total), run):
        phasor = np.complex64(level * np.exp(2j * np.pi * frequency * start))
        source, target = signal[start:] if len(signal) > 1 else constant[0:], total[start:]
        for n in range(min(run, len(target))):
            target[n] += source[n] * (ramp[n] * phasor)


@kernel
def _add_wobbled(
    total: Complex, signal: Complex, wobble: Complex, start: float, step: float
) -> None:
    for n in range(len(total)):
        total[n] += signal[n] * wobble[np.uint64(start + n * step)]
