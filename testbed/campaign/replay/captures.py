"""Which samples serve each burst of a replay: the run's own, or those that another tool saved."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hil.errors import InputError
from hil.files.units import format_hertz
from testbed.campaign.replay.burst_search import BurstSearch, Sighting, misfit, usual_centre_hz
from testbed.campaign.replay.burst_search import Key as Key
from testbed.campaign.store import iq_files
from testbed.campaign.store.folder import RunFolder
from testbed.campaign.store.iq_files import Stated, Track, read_tracks
from testbed.campaign.store.recordings import Samples, stem
from testbed.nodes.decode import to_baseband
from testbed.nodes.messages import Air
from testbed.phy.acquisition import Baseband

_COLLECTION = ".sigmf-collection"
_NAMED_DRAWS = 4  # in a line about one track


@dataclass(frozen=True)
class Source:
    """One of a file's tracks. With no sighting, the burst has yet to be looked for in it."""

    path: Path
    index: int = 0
    part: str = ""
    sighting: Sighting | None = None
    is_own: bool = False

    @property
    def name(self) -> str:
        return f"{self.path}, {self.part}" if self.part else str(self.path)


@dataclass
class Sources:
    """A source for each user of each recorded draw, and an account of every file that was given."""

    by_burst: dict[Key, Source]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def find_sources(run: RunFolder, given: Sequence[Path], stated: Stated | None = None) -> Sources:
    """Captures take the place of the run's own recordings, and later ones that of earlier ones."""
    keys = {
        stem(point, draw, f"user{user}"): (point, draw, user)
        for point, draw, _ in list(run.journal.recorded())
        for user in (order.content.user for order in run.journal.orders(point, draw))
    }
    present = sorted(run.recordings.iterdir()) if run.recordings.is_dir() else []
    own = [path for path in present if _stem(path) in keys and _is_sigmf(path)]
    sources = Sources({keys[_stem(path)]: Source(path, is_own=True) for path in own})
    # The other files with the run's own names hold what was sent, or a draw that was cut short.
    added = [path for path in present if path.is_file() and not path.name.startswith("point")]
    files = [*_among(added, sources), *(file for path in given for file in _files(path, sources))]
    if files:
        search = BurstSearch(run)
        for path in {file.resolve(): file for file in files}.values():
            tracks = read_tracks(path, stated)
            sources.warnings += _overruled(tracks, stated or Stated())
            _take(path, tracks, keys.get(_stem(path)), search, sources)
    for name, key in keys.items():
        if key not in sources.by_burst:
            missing = f"{run.recordings / name}.sigmf-meta: is missing"
            raise InputError("\n".join([missing, *sources.notes, *sources.warnings]))
    if files and (kept := sum(source.is_own for source in sources.by_burst.values())):
        sources.warnings.append(
            f"{kept} of the {len(keys)} recorded bursts are in no capture, so the results mix the "
            "captures with the run's own recordings"
        )
    return sources


def find_captures(run: RunFolder, given: Sequence[Path]) -> dict[Key, Path]:
    """The file of each of `find_sources`."""
    return {key: source.path for key, source in find_sources(run, given).by_burst.items()}


def baseband_of(path: Path, samples: Samples, air: Air) -> Baseband:
    centre_hz = samples.frequency_hz or usual_centre_hz(air)
    if cause := misfit(samples.sample_rate_hz, centre_hz, air):
        raise InputError(f"{path}: {cause}")
    assert samples.sample_rate_hz
    return to_baseband(samples.values, samples.sample_rate_hz, centre_hz, air)


def _take(
    path: Path, tracks: list[Track], named: Key | None, search: BurstSearch, sources: Sources
) -> None:
    """Let a file serve its bursts. If it is `named` like a recording, it serves only that one."""

    def serve(key: Key, source: Source) -> None:
        if (earlier := sources.by_burst.get(key)) and not earlier.is_own:
            sources.warnings.append(
                f"{earlier.name} and {source.name} both hold {_described([key])}; "
                "the latter is used"
            )
        sources.by_burst[key] = source

    if named and len(tracks) == 1 and (tracks[0].frequency_hz or search.is_ideal):
        serve(named, Source(path))
        sources.notes.append(f"{path} holds {_described([named])}, by its name")
        return
    idle = []
    for index, track in enumerate(tracks):
        found = search.in_track(track, named[2] if named else None)
        bursts = {key: own for key, own in found.bursts.items() if named in (None, key)}
        for key, sighting in bursts.items():
            serve(key, Source(path, index, track.part, sighting))
        if bursts:
            line = f"{track.name} holds {_described(list(bursts))}"
            sources.notes.append(f"{line}; {found.remark}" if found.remark else line)
        else:
            cause = "is named for a draw that it does not hold" if found.bursts else found.remark
            idle.append((track.name, cause))
    if len(idle) == len(tracks):
        raise InputError("\n".join(f"{name}: {cause}" for name, cause in idle))
    sources.warnings += [f"{name} was not used: it {cause}" for name, cause in idle]


def _overruled(tracks: list[Track], stated: Stated) -> list[str]:
    """A warning for each option that a file's own metadata contradicts."""
    options = {
        "--sample-rate": (stated.sample_rate_hz, [track.sample_rate_hz for track in tracks]),
        "--frequency": (stated.frequency_hz, [track.frequency_hz for track in tracks]),
    }
    return [
        f"{tracks[0].path} states {format_hertz(own[0] or 0)}, which was used instead of {option}"
        for option, (hertz, own) in options.items()
        if hertz and hertz not in own
    ]


def _described(keys: list[Key]) -> str:
    named = [f"point {point} draw {draw} user {user}" for point, draw, user in sorted(keys)]
    more = f" and {len(named) - _NAMED_DRAWS} more" if len(named) > _NAMED_DRAWS else ""
    return ", ".join(named[:_NAMED_DRAWS]) + more


def _stem(path: Path) -> str:
    return path.name.partition(".")[0]


def _is_sigmf(path: Path) -> bool:
    return path.name.lower().endswith(iq_files.SIGMF_SUFFIXES)


def _files(path: Path, sources: Sources) -> list[Path]:
    """The captures that one `--capture` stands for."""
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder")
    if path.suffix == iq_files.DATA and path.with_suffix(iq_files.META).exists():
        return [path.with_suffix(iq_files.META)]
    if path.is_dir():
        files = list(_among(sorted(path.iterdir()), sources))
    else:
        files = iq_files.collected_files(path) if path.suffix == _COLLECTION else [path]
    if not files:
        raise InputError(
            f"{path}: holds no capture: no SigMF file, and no raw one such as .cfile. Give a file "
            "of another name, or a folder inside this one, its own --capture"
        )
    return files


def _among(paths: list[Path], sources: Sources) -> Iterator[Path]:
    """The captures among a folder's entries. Whatever else might have been one is reported."""
    paths = [path for path in paths if not path.name.startswith(".")]
    described = {iq_files.data_file(path) for path in paths if path.suffix == iq_files.META}
    for path in paths:
        if path in described or path.suffix == _COLLECTION:
            continue
        if _stem(path).startswith("point") and _stem(path).rpartition("-")[2].startswith("sent"):
            sources.notes.append(f"{path} was not used: it holds what a run sent")
        elif path.suffix == iq_files.DATA:
            raise InputError(f"{path}: its {iq_files.META} file is missing")
        elif path.is_file() and (_is_sigmf(path) or path.suffix.lower() in iq_files.RAW_TYPES):
            yield path
        else:
            sources.warnings.append(f"{path} was not used; if it is a capture, give it by name")
