"""Going through a run's recordings in order, a burst at a time, and noting what is not there."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from numbers import Integral

import numpy as np

from hil.errors import InputError
from testbed.campaign.replay.receivers import OtherReceiver
from testbed.campaign.store.folder import RunFolder
from testbed.campaign.store.recordings import stem
from testbed.campaign.store.records import DrawResult, Order, Truth, UserResult, Value
from testbed.campaign.store.summary import summarise
from testbed.datasets import earlier, frames
from testbed.datasets.hearing import UNREADABLE, Heard, hear
from testbed.datasets.joining import Arrays

_MISSING = {
    "lost": "{lost} of the {rows} frames were lost; see `status`. What they received is NaN",
    "unreadable": "{unreadable} of the {rows} frames have no readable recording, and are NaN",
    "unrecorded": "{unrecorded} draws were not recorded, so the rows are no fair sample of the "
    "run; see `missing_draws`",
    "unsent": "{unsent} draws sent nothing, since a sounding was lost; see `missing_draws`",
    "untrue": "the run does not hold the true channel of {untrue} of the {rows} frames, so "
    "their `path_gains` are NaN",
}


def pieces(
    folder: RunFolder,
    points: Iterable[int] | None = None,
    settings: Sequence[str | tuple[str, str | type]] = (),
) -> Iterator[Arrays]:
    """Each burst's rows for each user that it served, and then what is said of the whole.

    `points` are rows of the results. `settings` choose a receiver, as in a replay.
    """
    manifest = folder.manifest
    export = _Export(folder, OtherReceiver.of(settings, manifest.keys))
    places = _checked(points, len(manifest.points))
    export.check(places)
    for place in places:
        yield from export.point(place)
    summary = summarise(folder)
    stated = {
        "heading": summary.heading,
        "run_id": manifest.run_id,
        "format_version": manifest.format_version,
        "software": manifest.software,
        "campaign": manifest.campaign | export.receiver.changes,
        "lab": manifest.lab,
    }
    yield {
        "missing_draws": np.zeros((0, 2), dtype=int),
        "warnings": np.array([*export.warnings(), *summary.warnings], dtype=str),
        "settings": np.array(json.dumps(stated, ensure_ascii=False)),
    }


def _checked(points: Iterable[int] | None, count: int) -> list[int]:
    if points is None:
        return list(range(count))
    places = list(points) if isinstance(points, Iterable) else [points]
    if not places or not all(isinstance(own, Integral) and 0 <= own < count for own in places):
        raise InputError(f"points: expected rows from 0 to {count - 1}, found {places}")
    return list(dict.fromkeys(map(int, places)))


class _Export:
    def __init__(self, folder: RunFolder, receiver: OtherReceiver) -> None:
        self._folder, self._manifest, self.receiver = folder, folder.manifest, receiver
        self._counts, self._first_fault = Counter[str](), ""

    def check(self, places: list[int]) -> None:
        """From each point's first recording, before any work."""
        folder, grids = self._folder, dict[tuple[int, int], set[int]]()
        for place in places:
            number = self._manifest.numbers[place]
            each = (folder.journal.orders(number, draw) for draw, _ in folder.counted(number))
            for order in next(filter(None, each), []):
                grids.setdefault(self.receiver.applied(order).content.grid.shape, set()).add(place)
        if not grids:
            cure = "run the campaign with `record: all`"
            cure = "export the run that it replayed" if self._manifest.replay_of else cure
            raise InputError(f"{folder.path}: has no recordings; {cure}")
        if len(grids) > 1:
            sizes = [f"{m} × {n} at points {sorted(own)}" for (n, m), own in grids.items()]
            raise InputError(
                f"{folder.path}: its frames differ in size ({'; '.join(sizes)}); choose points "
                "of one size, with --point or `points`"
            )

    def point(self, place: int) -> Iterator[Arrays]:
        folder, number = self._folder, self._manifest.numbers[place]
        record = self._manifest.points[number]
        stated = {"point": place, "snr_db": float(record.snr_db)}
        remade = earlier.rebuilt(self._manifest, record) if self._is_earlier(number) else None
        for draw, result in folder.counted(number):
            if not (orders := folder.journal.orders(number, draw)):
                self._counts["unsent" if result.transmit_power is None else "unrecorded"] += 1
                yield {"missing_draws": np.array([[place, draw]])}
            for order in orders:
                user = result.users[order.content.user]
                truth = user.truth or (earlier.truth_of(remade, record, order) if remade else None)
                for rows in self._user(number, draw, order, result, truth):
                    count = len(rows["frame"])
                    rows |= _repeated(stated | {"draw": draw}, count)
                    yield rows | _repeated(self._swept(number, rows), count)

    def warnings(self) -> Iterator[str]:
        for cause, text in _MISSING.items():
            if self._counts[cause]:
                first = f"; the first: {self._first_fault}" if cause == UNREADABLE else ""
                yield text.format_map(self._counts) + first

    def _is_earlier(self, number: int) -> bool:
        return any(own.format_version < 3 for _, own in islice(self._folder.counted(number), 1))

    def _user(
        self, number: int, draw: int, order: Order, result: DrawResult, truth: Truth | None
    ) -> Iterator[Arrays]:
        base = self._folder.recordings / stem(number, draw, f"user{order.content.user}")
        aligned = self._manifest.points[number].radios == "ideal"
        late = set(result.series.late if result.series else ())
        paths = iter(frames.paths_by_frame(truth))
        for heard in hear(base, self.receiver.applied(order), self.receiver.plugins):
            count = heard.content.frames
            if heard.found == "missed" and heard.burst in late:
                heard = heard._replace(found="late")
            self._note(heard, truth)
            yield {
                **frames.received(heard, truth.from_chips if truth else None, aligned),
                **frames.sent(heard.content),
                **frames.paths(list(islice(paths, count)), count),
                **_repeated(_facts(heard, result.users[order.content.user]), count),
                "frame": np.arange(count),
            }

    def _note(self, heard: Heard, truth: Truth | None) -> None:
        count = heard.content.frames
        self._counts.update(rows=count, untrue=0 if truth else count)
        if isinstance(heard.found, str):
            self._counts[UNREADABLE if heard.fault else "lost"] += count
            self._first_fault = self._first_fault or heard.fault

    def _swept(self, number: int, taken: Arrays) -> dict[str, Value]:
        """A key with text at any point has text at all of them."""
        swept: dict[str, Value] = {}
        for key, value in self._manifest.points[number].values.items():
            if key != "snr_db":
                name = f"sweep.{key}" if key in taken else key
                swept[name] = str(value) if key in self._worded else value
        return swept

    @cached_property
    def _worded(self) -> set[str]:
        values = (own for point in self._manifest.points for own in point.values.items())
        return {key for key, value in values if isinstance(value, str)}


def _facts(heard: Heard, result: UserResult) -> dict[str, Value]:
    content = heard.content
    room = content.frames * int(content.data_cells.sum()) * content.qam.bits
    information = room if content.blocks is None else sum(own.bits for own in content.blocks)
    return {
        "status": heard.found if isinstance(heard.found, str) else "received",
        "clipped": result.clipped,
        "symbol_bits": content.qam.bits,
        "modulo": content.modulo,
        "information_share": information / max(room, 1),
        "user": content.user,
        "burst": heard.burst,
    }


def _repeated(values: Mapping[str, Value], count: int) -> Arrays:
    return {name: np.full(count, value) for name, value in values.items()}
