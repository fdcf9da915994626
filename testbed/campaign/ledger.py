"""Which draws a run still needs, and the one way in which a draw gets counted."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict

from msgspec.structs import replace

from hil.radios.protocol import Readback
from testbed.campaign.plan.loading import Plan
from testbed.campaign.plan.point import Point
from testbed.campaign.stopping import Progress
from testbed.campaign.store.folder import RunFolder
from testbed.campaign.store.manifest import now
from testbed.campaign.store.recordings import delete_recordings, save_recordings
from testbed.campaign.store.records import DrawOutput, Event, EventKind
from testbed.campaign.store.upgrade import set_recordings_aside
from testbed.channels.soundings import save_sounding, sounding_path
from testbed.nodes.messages import Level
from testbed.scheduling import History


class Watcher:
    """Told what a run does. Override what is of interest, and return at once."""

    wants_symbols = False

    def progress(self, done: int, total: int) -> None:
        """The total falls when a stop rule ends a point early."""

    def draw(self, point: Point, output: DrawOutput) -> None:
        pass

    def levels(self, levels: Mapping[str, Level]) -> None:
        pass

    def event(self, event: Event) -> None:
        pass


class Ledger:
    """Draws are counted in order, so a stop rule ends at the same draw however they were run."""

    def __init__(self, plan: Plan, folder: RunFolder, watchers: Sequence[Watcher]) -> None:
        self.plan, self.folder, self.watchers = plan, folder, watchers
        self._reload()

    def next_draw(self, point: Point) -> int | None:
        """None once the point is finished."""
        progress = self._progress[point.index]
        return None if progress.finished else progress.draws

    def history(self, point: Point) -> History:
        """For the scheduler of the next draw, to add to as it likes."""
        return copy.deepcopy(self._progress[point.index].history)

    def commit(self, outputs: list[DrawOutput], *, checked: bool = True) -> None:
        """Draws that are not needed, because a point ended while they ran, are dropped."""
        points = self.plan.points
        needed = [
            output for output in outputs if self.next_draw(points[output.point]) == output.draw
        ]
        for output in needed:
            save_recordings(self.folder.recordings, output, self.folder.manifest.name)
            if output.sounding:
                path = sounding_path(self.folder.path, output.point, output.draw)
                save_sounding(path, output.sounding)
        self.folder.journal.add(needed, checked=checked)
        for output in needed:
            point = points[output.point]
            self._progress[output.point].add(output.result)
            self.done += 1
            if self.next_draw(point) is None:
                self.total -= point.campaign.draws - output.draw - 1
            for watcher in self.watchers:
                watcher.draw(point, output)
        self._show_progress()

    def discard_unchecked(self) -> None:
        doomed = self.folder.journal.unchecked()
        self.folder.journal.discard_unchecked()
        for point, draw in doomed:
            delete_recordings(self.folder.recordings, point, draw)
            sounding_path(self.folder.path, point, draw).unlink(missing_ok=True)
        self.tell(
            "warning",
            f"{len(doomed)} draws since the last good calibration check are measured again",
        )
        self._reload()

    def set_aside(self, point: Point) -> None:
        """Start a point again. Its draws stay in the folder, and count no more."""
        self.folder.journal.set_aside(point.index)
        set_recordings_aside(self.folder.recordings, point.index)
        self._reload()

    def tell(self, kind: EventKind, text: str) -> None:
        event = Event(now(), kind, text)
        for watcher in self.watchers:
            watcher.event(event)
        self.folder.journal.log(event)

    def note_radios(self, readbacks: Mapping[str, list[Readback]]) -> None:
        known = self.folder.manifest.radios
        for role, states in readbacks.items():
            for entry in ({"role": role, **asdict(state)} for state in states):
                if not any(entry | {"temperature_c": old["temperature_c"]} == old for old in known):
                    known.append(entry)
        manifest = self.folder.manifest
        if any(entry["emulated"] for entry in known):  # a real lab's URIs may lead to an emulator
            manifest.emulated = True
            manifest.points = [
                replace(p, radios="emulated") if p.radios == "real" else p for p in manifest.points
            ]
        self.folder.save_manifest()

    def _reload(self) -> None:
        self._progress = [Progress(point) for point in self.plan.points]
        for index, (stored, _) in self.folder.journal.counts().items():
            progress = self._progress[index]
            for _, result in self.folder.journal.results(index):
                if not progress.finished:
                    progress.add(result)
            self._count_only(index, progress.draws if progress.draws < stored else None)
        self.done = sum(progress.draws for progress in self._progress)
        self.total = self.done + sum(
            point.campaign.draws - draw
            for point in self.plan.points
            if (draw := self.next_draw(point)) is not None
        )
        self._show_progress()

    def _count_only(self, index: int, draws: int | None) -> None:
        """Under a looser stop rule, a point counts what a fresh run would. The rest are kept."""
        records = self.folder.manifest.points
        if records[index].counted_draws != draws:
            records[index] = replace(records[index], counted_draws=draws)
            self.folder.save_manifest()

    def _show_progress(self) -> None:
        for watcher in self.watchers:
            watcher.progress(self.done, self.total)
