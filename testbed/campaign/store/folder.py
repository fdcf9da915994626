"""The run folder: making it, recognising it, and holding it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from msgspec.structs import replace

from calibration.record import Calibration, load_calibrations, save_calibrations
from hil.errors import InputError
from hil.files.atomic import write_atomically
from hil.locks import locked
from testbed.campaign.plan.loading import Plan
from testbed.campaign.store.growth import grown
from testbed.campaign.store.journal import Journal
from testbed.campaign.store.manifest import load_manifest, save_manifest
from testbed.campaign.store.records import DrawResult, Manifest

_UNITS = "chip_rate_hz", "kmh_per_bin", "top_speed_kmh"


@dataclass(frozen=True)
class RunFolder:
    path: Path
    manifest: Manifest
    journal: Journal
    grew: bool = False  # as it was opened

    @property
    def recordings(self) -> Path:
        return self.path / "recordings"

    def counted(self, point: int) -> Iterator[tuple[int, DrawResult]]:
        """The draws that a point's results are made from."""
        return islice(self.journal.results(point), self.manifest.points[point].counted_draws)

    def save_manifest(self) -> None:
        save_manifest(self.path, self.manifest)

    def keep_calibration(self, calibration: Calibration) -> None:
        path = self._calibration_path(calibration.identifier)
        if not path.exists():
            save_calibrations(path, [calibration])

    def calibration(self, identifier: str) -> Calibration:
        return load_calibrations(self._calibration_path(identifier))[0]

    def calibrations(self) -> list[Calibration]:
        found = [self.calibration(path.stem) for path in self.path.glob("calibrations/*.yaml")]
        return sorted(found, key=lambda calibration: calibration.created or "")

    def _calibration_path(self, identifier: str) -> Path:
        return self.path / "calibrations" / f"{identifier}.yaml"


def default_path(plan: Plan) -> Path:
    """The same for the same plan, so that repeating a command resumes it."""
    slug = re.sub(r"[^\w]+", "-", plan.campaign.name).strip("-")[:40] or "run"
    return Path("runs", f"{slug}-{plan.fingerprint[:8]}")


def smaller_runs(plan: Plan) -> Iterator[Path]:
    """Runs in default folders that could grow into `plan`, unless it has one of its own."""
    own = default_path(plan)
    for path in [] if own.exists() else sorted(own.parent.glob(f"{own.name[:-8]}*")):
        with suppress(InputError):
            grown(path, load_manifest(path), plan)
            yield path


@contextmanager
def writing(path: Path, wanted: Manifest, plan: Plan | None = None) -> Iterator[RunFolder]:
    """Start `wanted` in `path`, or resume it, or grow the run there into its `plan`.

    Any other folder is refused untouched.
    """
    try:
        path.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: cannot be a run folder: {error.strerror}") from None
    with locked(path, InputError(f"{path}: another run is using this folder")):
        leftovers = list(path.glob(".*.part"))
        grew = False
        if (path / "run.json").exists():
            manifest = load_manifest(path)
            if grew := manifest.fingerprint != wanted.fingerprint:
                if plan is None:
                    raise InputError(
                        f"{path}: holds a different campaign ({manifest.name!r}, or the same with "
                        "other settings); choose another --out"
                    )
                manifest = grown(path, manifest, plan)
            manifest.campaign["labels"] = wanted.campaign.get("labels", {})
            numbers = dict(zip(wanted.numbers, manifest.numbers, strict=True))
            manifest.limits = [limit.renumbered(numbers) for limit in wanted.limits]
            for own, kept in numbers.items():  # a run of an earlier release lacks them
                units = {name: getattr(wanted.points[own], name) for name in _UNITS}
                manifest.points[kept] = replace(manifest.points[kept], **units)
            if grew:
                save_manifest(path, manifest)
        elif set(path.iterdir()) - set(leftovers):
            raise InputError(f"{path}: is not empty and is not a run folder; choose another --out")
        else:
            manifest = wanted
            save_manifest(path, manifest)
        for leftover in leftovers:
            leftover.unlink()
        if plan:
            _keep_plugins(path, plan)
        with Journal(path / "journal.sqlite", writable=True) as journal:
            yield RunFolder(path, manifest, journal, grew)


def _keep_plugins(path: Path, plan: Plan) -> None:
    """For a reader to see what ran. Nothing is ever loaded from these copies."""
    plugins = (own for point in plan.points for own in point.campaign.plugins.values())
    for digest, code in {plugin.code.digest: plugin.code for plugin in plugins}.items():
        for name, text in code.copies.items():
            if not (copy := path / "plugins" / digest[:8] / name).exists():
                write_atomically(copy, text)


@contextmanager
def reading(path: Path) -> Iterator[RunFolder]:
    """A run, finished or not. It may still be going."""
    manifest = load_manifest(path)
    with Journal(path / "journal.sqlite", writable=False) as journal:
        yield RunFolder(path, manifest, journal)
