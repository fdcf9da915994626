"""One user's recording, put through its node's receiver again, as far as the soft symbols."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hil.errors import InputError
from hil.numeric import Complex
from testbed.campaign.ideal.medium import equalise_ideal
from testbed.campaign.replay.captures import baseband_of
from testbed.campaign.store.recordings import SUFFIXES, Samples, load_samples
from testbed.campaign.store.records import IdealOrder, Order, TrackedOrder
from testbed.nodes.decode import Equalised, equalise_locked, find_burst
from testbed.nodes.messages import Content
from testbed.nodes.reports import Share
from testbed.plugins import Plugin
from testbed.tracking.burst import TrackedFormat
from testbed.tracking.reception import equalise, measure, own_taps

UNREADABLE = "unreadable"


class Heard(NamedTuple):
    """One burst. If it was lost, `found` is the word for how."""

    content: Content
    found: Equalised | str
    burst: int = 0  # its place in a tracked draw's timeline
    fault: str = ""  # of the recording's file


def hear(base: Path, order: Order, plugins: Sequence[Plugin]) -> Iterable[Heard]:
    """`base` is the recording's path, less its suffix."""
    each = [(order.content, 0)]
    if isinstance(order, TrackedOrder):
        each = [(own.content, place) for own, place in zip(order.shares, order.places, strict=True)]
    try:
        path, samples = _read(base, order)
    except InputError as error:
        return [Heard(content, UNREADABLE, burst, str(error)) for content, burst in each]
    found = zip(each, _bursts(path, samples, order, plugins), strict=True)
    return (Heard(content, own, burst) for (content, burst), own in found)


def _read(base: Path, order: Order) -> tuple[Path, Samples]:
    paths = [base.with_name(base.name + suffix) for suffix in SUFFIXES]
    if not (path := next(filter(Path.exists, paths), None)):
        raise InputError(f"{paths[0]}: is missing")
    samples, content = load_samples(path), order.content
    size = len(samples.values)
    if isinstance(order, IdealOrder):
        size = content.frames * content.grid.cells
    elif isinstance(order, TrackedOrder):
        size = len(order.shares) * order.layout.antenna_pilot.stop
    if len(samples.values) != size:
        raise InputError(f"{path}: has {len(samples.values)} samples, not {size}")
    return path, samples


def _bursts(
    path: Path, samples: Samples, order: Order, plugins: Sequence[Plugin]
) -> Iterator[Equalised | str]:
    if isinstance(order, IdealOrder):
        yield equalise_ideal(samples.values.reshape(order.content.frames, -1), order, plugins)
    elif isinstance(order, TrackedOrder):
        rows = samples.values.reshape(len(order.shares), -1)
        for chips, number, share in zip(rows, order.numbers, order.shares, strict=True):
            yield _tracked(chips, order.layout, number, share)
    else:
        baseband = baseband_of(path, samples, order.air)
        lock = find_burst(baseband, order)
        yield lock if isinstance(lock, str) else equalise_locked(baseband, order, lock, plugins)[0]


def _tracked(chips: Complex, layout: TrackedFormat, number: int, share: Share) -> Equalised | str:
    pilot = measure(chips, layout, number)
    if not pilot.heard:
        return "missed"
    given = chips, layout, share.served, share.place, pilot.noise
    (symbols, variances), taps = equalise(*given), own_taps(*given)
    frames = chips[np.add.outer(layout.frame_starts, np.arange(layout.grid.cells))]
    noise_power = pilot.noise / max(taps.power, 1e-30)
    return Equalised(symbols, noise_power, variances[:, None, None], taps, lambda: frames)
