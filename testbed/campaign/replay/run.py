"""Decoding a run's recordings again, with no radios."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from pathlib import Path

from msgspec.structs import replace

from hil.errors import InputError
from hil.files.atomic import write_atomically
from testbed.campaign.ideal.medium import decode_ideal
from testbed.campaign.replay.captures import Source, Sources, baseband_of, find_sources
from testbed.campaign.replay.receivers import OtherReceiver
from testbed.campaign.replay.tracked import decode_tracked
from testbed.campaign.store.folder import RunFolder, reading, writing
from testbed.campaign.store.iq_files import Stated, Track, read_tracks
from testbed.campaign.store.manifest import now, software
from testbed.campaign.store.recordings import Samples
from testbed.campaign.store.records import (
    FORMAT_VERSION,
    DrawOutput,
    Event,
    IdealOrder,
    Order,
    TrackedOrder,
    UserResult,
)
from testbed.campaign.store.summary import Row, Summary, summarise
from testbed.campaign.store.tables import as_csv, write_tables
from testbed.nodes.decode import decode, decode_locked
from testbed.nodes.messages import Outcome
from testbed.plugins import Plugin

NOTE = "replay: "  # starts each of a replay's own notes

_OPEN_FILES = 8  # enough for every user's to stay open from one draw to the next

Reader = Callable[[Path], list[Track]]


def replay(
    source: Path,
    out: Path,
    captures: Sequence[Path] = (),
    stated: Stated | None = None,
    settings: Sequence[str] = (),
) -> Summary:
    """A new run folder with every recorded draw decoded afresh.

    Files in `captures`, and any in recordings/ that the run did not name, are matched to their
    bursts by the number that they carry, and take the place of the run's own. `stated` fills in
    what such files do not say of themselves. `settings`, each KEY=VALUE, choose another receiver.
    """
    with reading(source) as original:
        if not any(original.journal.recorded()):
            raise InputError(f"{source}: has no recordings; run the campaign with `record: all`")
        other = OtherReceiver.of(settings, original.manifest.keys)
        _check_recordings(original, other)
        sources = find_sources(original, captures, stated)
        identity = original.manifest.run_id, _stamps(sources), stated or Stated(), *other.identity
        wanted = replace(
            original.manifest,
            format_version=FORMAT_VERSION,
            fingerprint=hashlib.sha256(repr(identity).encode()).hexdigest(),
            run_id=os.urandom(8).hex(),
            started=now(),
            software=software(),
            status="unfinished",
            replay_of=original.manifest.run_id,
            campaign=original.manifest.campaign
            | {key: str(own) for key, own in other.changes.items()},
        )
        with writing(out, wanted) as folder:
            read = lru_cache(_OPEN_FILES)(partial(read_tracks, stated=stated))
            _decode_all(original, folder, sources, read, other)
            write_atomically(out / "sources.csv", as_csv(_listing(sources)))
            for calibration in original.calibrations():
                folder.keep_calibration(calibration)
            folder.manifest.status = original.manifest.status
            summary = summarise(folder)
            write_tables(out, summary)
            folder.save_manifest()
    return summary


def _check_recordings(original: RunFolder, other: OtherReceiver) -> None:
    """Before anything is written. One receiver's draws must never be counted as another's."""
    for point in range(len(original.manifest.points)):
        for draw, result in original.journal.results(point):
            orders = original.journal.orders(point, draw)
            if other.changes and not orders and result.transmit_power is not None:
                raise InputError(
                    f"--set: draw {draw} has no recording, and would keep the counts of the "
                    "old receiver; run the campaign with `record: all`"
                )
            for order in orders:
                other.applied(order)
            if not other.changes and orders:
                break  # a point's draws all have the same plug-ins


def _decode_all(
    original: RunFolder, folder: RunFolder, sources: Sources, read: Reader, other: OtherReceiver
) -> None:
    done, snapshots = folder.journal.counts(), original.journal.snapshots()
    tally = Counter[str]()
    for point in range(len(original.manifest.points)):
        first_draw, _ = done.get(point, (0, 0))
        for draw, result in original.journal.results(point):
            orders = original.journal.orders(point, draw)
            tally["decoded again" if orders else "had no recording, and were copied"] += 1
            if draw < first_draw:
                continue
            snapshot = snapshots.get(point) if draw == 0 else None
            if streams := [order for order in orders if isinstance(order, TrackedOrder)]:
                own = (sources.by_burst[point, draw, order.content.user] for order in streams)
                tracks = (_track(source, read) for source in own)
                result = decode_tracked(result, list(zip(streams, tracks, strict=True)))
            elif orders:
                users, outcomes = list(result.users), []
                for order in orders:
                    user = order.content.user
                    source = sources.by_burst[point, draw, user]
                    users[user], outcome = _decode(source, read, order, users[user], other)
                    outcomes.append(outcome)
                result = replace(result, users=users)
                snapshot = snapshot and replace(
                    snapshot,
                    symbols=[own.symbols for own in outcomes],
                    sketches=[own.sketch for own in outcomes if snapshot.sketches],
                )
            folder.journal.add([DrawOutput(point, draw, result, snapshot=snapshot)])
    counts = "; ".join(f"{count} draws {what}" for what, count in tally.items())
    events = [
        *original.journal.events(),
        *(Event(now(), "warning", text) for text in sources.warnings),
        *(Event(now(), "note", NOTE + text) for text in (*sources.notes, *other.notes, counts)),
    ]
    for event in events[len(folder.journal.events()) :]:
        folder.journal.log(event)


def _track(source: Source, read: Reader) -> Track:
    tracks = read(source.path)
    if source.sighting is None and len(tracks) > 1:
        raise InputError(
            f"{source.path}: holds several channels or tunings; move it out of the run folder, and "
            "give it with --capture"
        )
    return tracks[source.index]


def _decode(
    source: Source, read: Reader, order: Order, before: UserResult, other: OtherReceiver
) -> tuple[UserResult, Outcome]:
    """The user's new result, and what its node would have said."""
    track, span = _track(source, read), source.sighting.span if source.sighting else slice(None)
    outcome = _outcome(source, track, other.applied(order), other.plugins)
    clipped = before.clipped if source.is_own else track.is_clipped(span)
    after = replace(before, status=outcome.status, tally=outcome.tally, clipped=clipped)
    if before.receiver_s is not None:
        after = replace(after, receiver_s=outcome.busy_s)
    if other.changes:  # these were the old receiver's, and the true channel is not at hand
        same = "estimator" not in other.changes and outcome.sketch
        after = replace(
            after, expected_error=None, estimate_error=after.estimate_error if same else None
        )
    return after, outcome


def _outcome(source: Source, track: Track, order: Order, plugins: Sequence[Plugin]) -> Outcome:
    if isinstance(order, IdealOrder):
        frames, size = order.content.frames, order.content.frames * order.content.grid.cells
        if len(track) != size:
            raise InputError(f"{track.name}: has {len(track)} samples, not {size}")
        return decode_ideal(track.samples().reshape(frames, -1), order, show=True, plugins=plugins)
    assert not isinstance(order, TrackedOrder)
    if sighting := source.sighting:
        return decode_locked(
            sighting.baseband(track, order.air), order, sighting.lock, plugins=plugins
        )
    samples = Samples(track.samples(), track.sample_rate_hz, track.frequency_hz)
    return decode(baseband_of(source.path, samples, order.air), order, plugins=plugins)


def _listing(sources: Sources) -> list[Row]:
    return [
        {
            "point": point,
            "draw": draw,
            "user": user,
            "origin": "run" if source.is_own else "capture",
            "file": str(source.path),
            "part": source.part,
        }
        for (point, draw, user), source in sorted(sources.by_burst.items())
    ]


def _stamps(sources: Sources) -> list[object]:
    """Enough to tell whether a half-done replay was of these same files."""
    return [
        (key, source.path.name, source.part, source.path.stat().st_mtime_ns)
        for key, source in sorted(sources.by_burst.items())
    ]
