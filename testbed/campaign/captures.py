"""Matching SigMF files to the bursts of a run: its own by name, and others by what they hold."""

from collections.abc import Sequence
from pathlib import Path

from hil.dsp.pulse import LO_OFFSET, ROLL_OFF
from hil.errors import InputError
from testbed.campaign.store.folder import RunFolder
from testbed.campaign.store.recordings import SUFFIXES, Samples, load_samples, stem
from testbed.nodes.decode import to_baseband
from testbed.nodes.messages import Air, BurstOrder
from testbed.phy.acquisition import Baseband, find_bursts

Key = tuple[int, int, int]  # point, draw, user


def find_captures(run: RunFolder, given: Sequence[Path]) -> dict[Key, Path]:
    """A file for each user of each recorded draw. Later ones take the place of the run's own."""
    recorded = list(run.journal.recorded())
    keys = {
        stem(point, draw, f"user{user}"): (point, draw, user)
        for point, draw, _ in recorded
        for user in range(run.manifest.points[point].users)
    }
    present = _sigmf_files(run.recordings) if run.recordings.is_dir() else []
    # The other files with the run's own names hold what was sent, or a draw that was cut short.
    files = {keys[_stem(path)]: path for path in present if _stem(path) in keys}
    added = [path for path in present if not path.name.startswith("point")]
    added += [file for path in given for file in _sigmf_files(path)]
    draws = {number: (point, draw) for point, draw, number in recorded}
    formats = _formats(run, recorded) if added else []
    for path in added:
        matches = [keys[_stem(path)]] if _stem(path) in keys else _identify(path, draws, formats)
        files |= dict.fromkeys(matches, path)
    for name, key in keys.items():
        if key not in files:
            raise InputError(f"{run.recordings / name}.sigmf-meta: is missing")
    return files


def baseband_of(path: Path, samples: Samples, air: Air) -> Baseband:
    least_hz = (1 + ROLL_OFF) * air.chip_rate_hz
    if not samples.sample_rate_hz or samples.sample_rate_hz < least_hz:
        raise InputError(f"{path}: core:sample_rate is missing, or below {least_hz:g}")
    lo_hz = samples.frequency_hz or air.carrier_hz - LO_OFFSET * air.chip_rate_hz
    if abs(air.carrier_hz - lo_hz) > samples.sample_rate_hz / 2:
        raise InputError(
            f"{path}: is centred on {lo_hz:.0f} Hz, "
            f"too far from the carrier at {air.carrier_hz:.0f} Hz"
        )
    return to_baseband(samples.values, samples.sample_rate_hz, lo_hz, air)


def _stem(path: Path) -> str:
    return path.name.partition(".")[0]


def _sigmf_files(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(file for file in path.iterdir() if file.name.endswith(SUFFIXES))
    return [path.with_suffix(".sigmf-meta") if path.suffix == ".sigmf-data" else path]


def _identify(
    path: Path, draws: dict[int | None, tuple[int, int]], formats: list[BurstOrder]
) -> list[Key]:
    """The bursts in a capture, for the user whose slot comes through best. `draws` is by number."""
    samples = load_samples(path)
    best: dict[tuple[int, int], tuple[float, int]] = {}
    for order in formats:
        try:
            baseband = baseband_of(path, samples, order.air)
        except InputError:
            continue  # it may be for another point's carrier
        layout, user = order.layout, order.content.user
        bursts = max(1, round(len(samples.values) / baseband.samples_per_chip / layout.length))
        for lock in find_bursts(baseband, layout.preamble, user, layout.length, bursts=bursts):
            if draw := draws.get(lock.number):
                best[draw] = max(best.get(draw, (0, 0)), (lock.strength, user))
    if not best:
        raise InputError(
            f"{path}: holds no whole burst that this run recorded; "
            "check core:sample_rate and core:frequency"
        )
    return [(*draw, user) for draw, (_, user) in best.items()]


def _formats(run: RunFolder, recorded: list[tuple[int, int, int | None]]) -> list[BurstOrder]:
    """One order for each user of each kind of burst."""
    a_draw_of = {point: draw for point, draw, _ in recorded}
    orders = (order for key in a_draw_of.items() for order in run.journal.orders(*key))
    on_air = (order for order in orders if isinstance(order, BurstOrder))
    kinds = {(order.air, order.layout, order.content.user): order for order in on_air}
    return list(kinds.values())
