"""Decoding a run's recordings again, with no radios."""

import hashlib
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from hil.errors import InputError
from testbed.campaign.captures import Key, baseband_of, find_captures
from testbed.campaign.ideal import decode_ideal
from testbed.campaign.store.folder import RunFolder, reading, writing
from testbed.campaign.store.manifest import now, software
from testbed.campaign.store.recordings import load_samples
from testbed.campaign.store.records import DrawOutput, DrawResult, Event, IdealOrder, Order
from testbed.campaign.store.summary import Summary, summarise
from testbed.campaign.store.tables import write_tables
from testbed.nodes.decode import decode
from testbed.nodes.messages import Outcome


def replay(source: Path, out: Path, captures: Sequence[Path] = ()) -> Summary:
    """A new run folder with every recorded draw decoded afresh.

    Files in `captures`, and any in recordings/ that the run did not name, are matched to their
    bursts by the number that they carry, and take the place of the run's own.
    """
    with reading(source) as original:
        if not any(original.journal.recorded()):
            raise InputError(f"{source}: has no recordings; run the campaign with `record: all`")
        files = find_captures(original, captures)
        identity = hashlib.sha256(repr((original.manifest.run_id, _stamps(files))).encode())
        wanted = replace(
            original.manifest,
            fingerprint=identity.hexdigest(),
            run_id=os.urandom(8).hex(),
            started=now(),
            software=software(),
            status="unfinished",
            replay_of=original.manifest.run_id,
        )
        with writing(out, wanted) as folder:
            _decode_all(original, folder, files)
            for calibration in original.calibrations():
                folder.keep_calibration(calibration)
            folder.manifest.status = original.manifest.status
            summary = summarise(folder)
            write_tables(out, summary)
            folder.save_manifest()
    return summary


def _decode_all(original: RunFolder, folder: RunFolder, files: dict[Key, Path]) -> None:
    done, snapshots = folder.journal.counts(), original.journal.snapshots()
    tally = Counter[str]()
    for point in range(len(original.manifest.points)):
        first_draw, _ = done.get(point, (0, 0))
        for draw, result in original.journal.results(point, first_draw):
            orders = original.journal.orders(point, draw)
            outcomes = [_decode(files[point, draw, order.content.user], order) for order in orders]
            snapshot = snapshots.get(point) if draw == 0 else None
            if outcomes:
                result = _rescored(result, outcomes)
                symbols = [outcome.symbols for outcome in outcomes]
                snapshot = snapshot and replace(snapshot, symbols=symbols)
            folder.journal.add([DrawOutput(point, draw, result, snapshot=snapshot)])
            tally["decoded again" if orders else "had no recording, and were copied"] += 1
    if tally:
        for event in original.journal.events():
            folder.journal.log(event)
        counts = "; ".join(f"{count} draws {what}" for what, count in tally.items())
        folder.journal.log(Event(now(), "note", f"replay: {counts}"))


def _rescored(result: DrawResult, outcomes: list[Outcome]) -> DrawResult:
    pairs = zip(result.users, outcomes, strict=True)
    users = [replace(user, status=new.status, tally=new.tally) for user, new in pairs]
    return replace(result, users=users)


def _decode(path: Path, order: Order) -> Outcome:
    samples = load_samples(path)
    if isinstance(order, IdealOrder):
        frames, size = order.content.frames, order.content.frames * order.content.grid.cells
        if samples.values.size != size:
            raise InputError(f"{path}: has {samples.values.size} samples, not {size}")
        return decode_ideal(samples.values.reshape(frames, -1), order, show=True)
    return decode(baseband_of(path, samples, order.air), order)


def _stamps(files: dict[Key, Path]) -> list[tuple[Key, str, int]]:
    """Enough to tell whether a half-done replay was of these same files."""
    return [(key, path.name, path.stat().st_mtime_ns) for key, path in sorted(files.items())]
