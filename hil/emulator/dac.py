"""What transmitters put out: words, through the modulators' flaws and the amplifiers."""

import numpy as np
import scipy.fft

from hil.dsp.converters import Words
from hil.emulator.amplifier import compress
from hil.emulator.dma import Playback
from hil.emulator.impairments import STEADY, Wobble
from hil.emulator.moment import Emitter
from hil.jit import kernel
from hil.numeric import Complex


def cyclic_spectrum(emitter: Emitter, playback: Playback) -> Complex | None:
    """(ports, 1, bins) of a buffer that repeats, and so without phase noise. None if silent."""
    if (words := playback.blocks.get(0)) is None:
        return None
    if (key := (*emitter.ports, *emitter.gains)) not in playback.cache:
        samples = np.zeros((len(emitter.ports), 1, len(words)), dtype=np.complex64)
        _modulate(emitter, playback, words, STEADY, samples[:, 0])
        playback.cache[key] = scipy.fft.fft(samples, overwrite_x=True)
    spectrum: Complex = playback.cache[key]
    return spectrum


def stream_spectra(
    group: list[Emitter], begin: float, frames: int, hop: int, length: int
) -> Complex | None:
    """(elements, frames, bins) of overlapping frames, from a sampling instant. None if silent."""
    count, heard = (frames - 1) * hop + length, False
    samples = np.zeros((sum(len(own.ports) for own in group), count), dtype=np.complex64)
    rows = samples
    for emitter in group:
        playback, front = emitter.playback, emitter.front
        assert playback is not None
        words = playback.span(round((begin - emitter.origin) * playback.rate_hz), count)
        if words is not None:
            wobble = Wobble.of(front.flaws, 0, front.lo_hz, begin, playback.rate_hz)
            _modulate(emitter, playback, words, wobble, rows)
            heard = True
        rows = rows[len(emitter.ports) :]
    if not heard:
        return None
    strides = samples.strides[0], hop * samples.itemsize, samples.itemsize
    windows = np.ndarray((len(samples), frames, length), samples.dtype, samples, strides=strides)
    spectra: Complex = scipy.fft.fft(windows)
    return spectra


def _modulate(
    emitter: Emitter, playback: Playback, words: Words, wobble: Wobble, samples: Complex
) -> None:
    flaws, unused_bits = emitter.front.flaws, 16 - emitter.front.dac_bits
    images = flaws.image(0).astype(np.complex64)
    words = words.view()
    words.flags.writeable = False  # as a cyclic buffer's are, so that one kernel serves both
    for row, port in enumerate(emitter.ports):
        if port in playback.ports:
            column = playback.ports.index(port)
            _convert(words, column, unused_bits, images[port], *wobble, samples[row])
            if flaws.one_db_point:
                compress(samples[row], flaws.one_db_point / emitter.gains[row])


@kernel
def _convert(
    words: Words,
    column: int,
    unused_bits: int,
    image: np.complex64,
    wobble: Complex,
    start: float,
    stride: float,
    samples: Complex,
) -> None:
    step, last = np.float32(2.0 ** (unused_bits - 15)), len(wobble) - 1
    for n in range(len(words)):
        i, q = words[n, column, 0] >> unused_bits, words[n, column, 1] >> unused_bits
        value = complex(np.float32(i) * step, np.float32(q) * step)
        phasor = wobble[np.uint64(int(start + n * stride) & last)]
        samples[n] = (value + image * value.conjugate()) * phasor
