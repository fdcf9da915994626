"""run.json: what a run is, and what made it."""

import json
import os
import platform
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

import msgspec

from hil.errors import InputError
from hil.files.atomic import write_atomically
from testbed.campaign.plan.channel_checks import file_accounts
from testbed.campaign.plan.loading import Plan
from testbed.campaign.store.records import FORMAT_VERSION, Manifest
from testbed.campaign.store.upgrade import upgraded_points, with_methods, with_units

_PACKAGES = "otfs-testbed", "numpy", "scipy", "numba", "pyadi-iio", "pylibiio", "pyzmq"


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def software() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def describe(plan: Plan) -> Manifest:
    first, kinds = plan.points[0], {point.lab.kind for point in plan.points}
    sweep = {key: list(dict.fromkeys(p.values[key] for p in plan.points)) for key in plan.keys}
    resolved = {"antennas": first.antennas, "users": first.users, "sweep": sweep}
    return Manifest(
        name=plan.campaign.name,
        transport="ideal" if kinds == {"ideal"} else "iio",
        emulated="emulated" in kinds,
        channel=", ".join(dict.fromkeys(point.channel_source for point in plan.points)),
        started=now(),
        run_id=os.urandom(8).hex(),
        fingerprint=plan.fingerprint,
        software=software(),
        campaign=plan.campaign.model_dump(mode="json") | resolved,
        lab=first.lab.model_dump(mode="json"),
        points=[point.record for point in plan.points],
        limits=plan.limits,
        channel_files=file_accounts(plan.points),
    )


def save_manifest(path: Path, manifest: Manifest) -> None:
    write_atomically(path / "run.json", msgspec.json.format(msgspec.json.encode(manifest)) + b"\n")


def load_manifest(path: Path) -> Manifest:
    file = path / "run.json"
    try:
        content = json.loads(file.read_bytes())
        if (version := content["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{file}: format {version} is from a later release; upgrade otfs-testbed"
            )
        manifest = msgspec.convert(content, Manifest)
        if version == 1:
            manifest.points = upgraded_points(manifest)
        if version < 3:
            manifest.points = [with_methods(manifest, point) for point in manifest.points]
        manifest.points = [with_units(manifest, point) for point in manifest.points]
        return manifest
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: is not a run folder: run.json: {error.strerror}") from None
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{file}: is damaged, or is not from otfs-testbed: {error}") from None
