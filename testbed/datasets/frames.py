"""A burst's rows of the data set: what was sent, what the node made of it, and the true channel."""

import numpy as np

from hil.numeric import Complex
from testbed.campaign.store.records import Truth
from testbed.datasets.hearing import Heard
from testbed.datasets.joining import Arrays
from testbed.nodes.coded import sent_labels
from testbed.nodes.decode import Equalised
from testbed.nodes.messages import Content
from testbed.phy.channel import Multipath
from testbed.phy.subcarriers import equalise_subcarriers
from testbed.receiving.known import KnownChannel
from testbed.receiving.sketch import Sketch
from testbed.receiving.taps import Taps


def sent(content: Content) -> Arrays:
    """Bits are signed, so that 1 − 2·bits does not wrap round."""
    qam, labels = content.qam, sent_labels(content)
    cells = np.broadcast_to(content.data_cells, labels.shape)
    bits = (labels * cells)[..., None] >> np.arange(qam.bits, dtype=np.uint8)[::-1] & 1
    return {
        "symbols": qam.modulate(labels) * cells,
        "bits": bits.astype(np.int8),
        "data_cells": cells.copy(),
    }


def received(heard: Heard, own: KnownChannel | None, aligned: bool) -> Arrays:
    """`own` is the channel that its estimator looked for, and `aligned` is as in `Sketch.error`."""
    content, found = heard.content, heard.found
    frames, grid = content.frames, content.grid
    estimate = channel = _unknown(frames, 1, 2 * grid.doppler_bins)
    if isinstance(found, str):
        chips, symbols, noise = _unknown(frames, grid.cells), _unknown(frames, *grid.shape), np.nan
    else:
        chips, symbols = found.frames().astype(np.complex64), _soft_symbols(found, content)
        if isinstance(taps := found.channel, Taps):
            sketch, noise = Sketch.of(taps, grid, frames), found.noise_power * taps.power
            estimate = _centred(sketch)
            if own:
                channel = _centred(sketch.truth(own.paths, np.array(own.starts), aligned=aligned))
        else:
            estimate, noise = np.full_like(estimate, taps), found.noise_power * abs(taps) ** 2
    return {
        "received": chips,
        "equalised": symbols,
        "estimate": estimate,
        "channel": channel,
        "noise_power": np.full(frames, noise, dtype=np.float32),
    }


def paths_by_frame(truth: Truth | None) -> list[tuple[Multipath, int]]:
    """With the chip at which each frame starts."""
    legs = [(leg.paths, leg.starts) for leg in truth.from_antennas] if truth else []
    return [(paths, start) for paths, starts in legs for start in starts]


def paths(each: list[tuple[Multipath, int]], frames: int) -> Arrays:
    """As each frame meets them at its first chip."""
    if not each:
        shifts = np.full((frames, 1), np.nan, dtype=np.float32)
        return {
            "path_gains": _unknown(frames, 1, 1),
            "path_delays": shifts,
            "path_dopplers": shifts,
        }
    return {
        "path_gains": np.array([own.later(start).gains for own, start in each], np.complex64),
        "path_delays": np.array([own.delays for own, _ in each], np.float32),
        "path_dopplers": np.array([own.dopplers for own, _ in each], np.float32),
    }


def _soft_symbols(found: Equalised, content: Content) -> Complex:
    """Those that the node decided from."""
    symbols, qam = found.symbols, content.qam
    if found.variances is None:
        symbols, _ = equalise_subcarriers(symbols, content.waveform, qam, found.noise_power)
    symbols = qam.fold(symbols) if content.modulo else symbols
    return np.asarray(symbols * content.data_cells, dtype=np.complex64)


def _centred(sketch: Sketch) -> Complex:
    """(frames, lags, 2N), from the lag −L to L, for the least L that leaves out only zeros."""
    used = np.flatnonzero(sketch.gains.any(axis=(0, 2)))
    lags = sketch.first_lag + used
    reach = int(np.abs(lags).max(initial=0))
    gains = np.zeros((len(sketch.gains), 2 * reach + 1, sketch.gains.shape[2]), np.complex64)
    gains[:, lags + reach] = sketch.gains[:, used]
    return gains


def _unknown(*shape: int) -> Complex:
    return np.full(shape, np.nan, dtype=np.complex64)
