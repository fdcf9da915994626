"""What one receiver hears of all the transmitters: a pure function of a frozen moment."""

import math
from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import scipy.fft

from hil.dsp.resample import low_pass, resample
from hil.emulator.dac import cyclic_spectrum, stream_spectra
from hil.emulator.impairments import STEADY, Wobble
from hil.emulator.moment import Emitter, Moment
from hil.emulator.route import Route
from hil.jit import kernel
from hil.numeric import Complex, Real, complex_noise, turn

_CHUNK_S = 0.02  # a capture is rendered piece by piece, skipping a stream's silences
_FRAME = 2048  # samples at most; a stream's FFTs are quickest when they are many and short
_LANES = 4  # FFTs that SciPy does at once, in a third of the time
_EDGE = 96  # samples each side of a frame, for the filters to settle
_TAPS = 8  # enough between samples at twice the Nyquist rate
_RUN = 128  # samples that are turned from one exact phasor


def render(moment: Moment, start: float, count: int, rng: np.random.Generator) -> Complex:
    """The voltage at the receiver's input, at `count` of its sampling instants from `start`."""
    rx = moment.receiver
    rate = rx.true_rate_hz
    heard = complex_noise(rng, (count,), moment.noise_density * rx.sample_rate_hz)
    chunk = math.ceil(count / math.ceil(count / max(1 << 17, _CHUNK_S * rate)))
    for group in _in_step(moment.emitters) if moment.paths else ():
        route = Route(moment, group)
        if abs(route.offset_hz) > (route.tx.sample_rate_hz + rx.sample_rate_hz) / 2:
            continue
        for first in range(0, count, chunk):
            piece, begin = heard[first : first + chunk], start + first / rate
            _add_buffers(route, begin, piece)
            _add_tones(route, begin, piece)
    return heard


def _in_step(emitters: list[Emitter]) -> list[list[Emitter]]:
    """Streams that share their sampling instants and their LO can be summed as spectra."""
    groups: dict[Hashable, list[Emitter]] = defaultdict(list)
    for emitter in emitters:
        front, playback = emitter.front, emitter.playback
        if playback and not playback.repeats and math.isfinite(emitter.origin):
            instant = round(emitter.origin * playback.rate_hz % 1, 4) % 1
            key = playback.rate_hz, instant, front.flaws.clock, front.lo_hz, front.filter
            groups[key].append(emitter)
        else:
            groups[emitter].append(emitter)
    return list(groups.values())


def _add_tones(route: Route, begin: float, piece: Complex) -> None:
    rate = route.moment.receiver.true_rate_hz
    for hertz, amplitudes in route.tones.items():
        dopplers, responses = route.transfer(hertz, 0, 1, (begin, begin + len(piece) / rate))
        frequencies = hertz * route.tx.flaws.clock + route.offset_hz + dopplers
        levels = responses[:, :, 0] @ amplitudes * turn(frequencies * begin)
        _add_turning(piece, levels, frequencies / rate)


def _add_buffers(route: Route, begin: float, piece: Complex) -> None:
    moment, tx, rx, lead = route.moment, route.tx, route.moment.receiver, route.group[0]
    playback, count, rx_rate = lead.playback, len(piece), rx.true_rate_hz
    if playback is None or min(own.origin for own in route.group) > begin + count / rx_rate:
        return
    position = (begin - lead.origin) * playback.rate_hz  # in transmit samples
    duration = count * playback.rate_hz / rx_rate
    if playback.repeats:
        first, reach, hop, length = 0, 0, playback.length, playback.length
        spectra = cyclic_spectrum(lead, playback)
    else:  # by overlap and save
        reach = _EDGE + math.ceil(route.longest_path_s * playback.rate_hz)
        frames = _LANES * math.ceil(duration / max(_FRAME, 4 * reach) / _LANES)
        first, hop = math.floor(position) - _TAPS - reach, math.ceil(duration / frames) + 2 * _TAPS
        length = scipy.fft.next_fast_len(reach + hop + _EDGE, real=True)
        first_s = lead.origin + first / playback.rate_hz
        spectra = stream_spectra(route.group, first_s, frames, hop, length)

    # Keep the bins that the receiver can pass, and go back to time at twice that bandwidth.
    bin_hz, offset_hz = tx.sample_rate_hz / length, route.offset_hz
    low = max(-(length // 2), math.ceil((-0.55 * rx.sample_rate_hz - offset_hz) / bin_hz))
    high = min((length - 1) // 2, math.floor((0.55 * rx.sample_rate_hz - offset_hz) / bin_hz))
    if spectra is None or low > high:
        return
    middle, size = 0, 2 * length  # frames can be joined only on a common grid
    if playback.repeats:
        middle, size = (low + high) // 2, scipy.fft.next_fast_len(2 * (high - low + 1), real=True)
    step, start = duration / count * size / length, (position - first) * size / length
    earliest = math.floor(start) - _TAPS
    summed = np.zeros(math.ceil(count * step) + 2 * _TAPS, dtype=np.complex64)
    grid_s, period = length / size / playback.rate_hz, moment.doppler_period
    since = lead.origin + first / playback.rate_hz + earliest * grid_s - moment.doppler_origin
    first_s, last_s = (0, period) if period < math.inf else (since, since + len(summed) * grid_s)
    span_s, stride = (first_s * tx.flaws.clock, last_s * tx.flaws.clock), route.stride(bin_hz)
    knots = low * bin_hz, stride * bin_hz, (high - low) // stride + 2
    dopplers, responses = route.transfer(*knots, span_s)
    responses *= np.float32(size / length)
    together = max(1, (1 << 19) // (spectra.shape[1] * size))  # shifts at a time, to bound memory
    for at in range(0, len(dopplers), together):
        shifts = dopplers[at : at + together] * tx.flaws.clock
        waves = np.zeros((len(shifts), spectra.shape[1], size), dtype=np.complex64)
        _filter(spectra, responses[at : at + together], low, high, stride, middle, waves)
        waves = scipy.fft.ifft(waves, overwrite_x=True)
        kept = reach * size // length, hop * size // length
        _add_moving(summed, waves, earliest, *kept, shifts, since, grid_s, float(period))
    if earliest < 0 and playback.repeats:
        summed[:-earliest] = 0  # it had not started yet
    signal = resample(summed, low_pass(_TAPS), start - earliest, step, count)[0]

    level = complex(turn(offset_hz * begin + middle * (position - first) / length))
    frequency = offset_hz / rx_rate + middle * step / size
    # A stream has had its sender's phase noise already.
    sender = Wobble.of(tx.flaws, 0, tx.lo_hz, begin, rx_rate) if playback.repeats else STEADY
    wobbles = sender.phasors, *Wobble.of(rx.flaws, 1, rx.lo_hz, begin, rx_rate)
    _add_mixed(piece, signal, level, frequency, *wobbles)


@kernel
def _filter(
    spectra: Complex, knots: Complex, low: int, high: int, stride: int, middle: int, out: Complex
) -> None:
    """out[shift, frame, bin − middle] += Σ spectra[element, frame, bin]·response, low to high.

    The response is interpolated from `knots` (shifts, elements, every `stride`th bin).
    """
    length, size, count = spectra.shape[2], out.shape[2], high - low + 1
    response = np.empty(knots.shape[2] * stride, dtype=np.complex64)
    for shift in range(len(knots)):
        for element in range(len(spectra)):
            exact = knots[shift, element]
            for knot in range(len(exact) - 1):
                value, slope = exact[knot], (exact[knot + 1] - exact[knot]) * np.float32(1 / stride)
                for n in range(stride):
                    response[np.uint64(knot * stride + n)] = value
                    value += slope
            for frame in range(spectra.shape[1]):
                done = 0
                while done < count:  # in runs that wrap neither array
                    source = spectra[element, frame, (low + done) % length :]
                    target, factor = (
                        out[shift, frame, (low + done - middle) % size :],
                        response[done:],
                    )
                    run = min(count - done, len(source), len(target))
                    for n in range(run):
                        target[n] += source[n] * factor[n]
                    done += run


@kernel
def _add_moving(
    total: Complex,
    waves: Complex,
    earliest: int,
    skip: int,
    keep: int,
    dopplers_hz: Real,
    since: float,
    step_s: float,
    period: float,
) -> None:
    """total += each shift's wave, from sample `earliest`, times exp(j2π·doppler·(time mod period)).

    A wave is `keep` samples from each of its frames, after the first `skip`, round and round.
    """
    for shift, doppler_hz in enumerate(dopplers_hz):
        ramp = np.exp(2j * np.pi * doppler_hz * step_s * np.arange(_RUN)).astype(np.complex64)
        done = 0
        while done < len(total):
            frame, within = divmod(earliest + done - skip, keep)
            time, run = since + done * step_s, min(_RUN, keep - within, len(total) - done)
            if period < np.inf:
                time %= period
                run = max(1, min(run, int(np.ceil((period - time) / step_s))))
            phasor = np.complex64(np.exp(2j * np.pi * doppler_hz * time))
            source, target = waves[shift, frame % waves.shape[1], skip + within :], total[done:]
            for n in range(run):
                target[n] += source[n] * (ramp[n] * phasor)
            done += run


@kernel
def _add_turning(total: Complex, levels: Complex, frequencies: Real) -> None:
    """total += Σ level·exp(j2π·frequency·n)."""
    for tone, frequency in enumerate(frequencies):
        ramp = np.exp(2j * np.pi * frequency * np.arange(_RUN)).astype(np.complex64)
        for start in range(0, len(total), _RUN):
            phasor = np.complex64(levels[tone] * np.exp(2j * np.pi * frequency * start))
            target = total[start:]
            for n in range(min(_RUN, len(target))):
                target[n] += ramp[n] * phasor


@kernel
def _add_mixed(
    total: Complex,
    signal: Complex,
    level: complex,
    frequency: float,
    sender: Complex,
    receiver: Complex,
    start: float,
    stride: float,
) -> None:
    """total += signal·level·exp(j2π·frequency·n), with both oscillators' phase noise."""
    ramp = np.exp(2j * np.pi * frequency * np.arange(_RUN)).astype(np.complex64)
    noise = np.empty(_RUN, dtype=np.complex64)
    for first in range(0, len(total), _RUN):
        phasor = np.complex64(level * np.exp(2j * np.pi * frequency * first))
        source, target = signal[first:], total[first:]
        run = min(_RUN, len(target))
        for n in range(run):
            tick = int(start + (first + n) * stride)
            noise[n] = receiver[np.uint64(tick & len(receiver) - 1)]
            if len(sender) > 1:
                noise[n] *= sender[np.uint64(tick & len(sender) - 1)]
        for n in range(run):
            target[n] += source[n] * noise[n] * (ramp[n] * phasor)
