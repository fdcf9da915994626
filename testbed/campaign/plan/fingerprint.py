"""Telling whether two plans measure the same thing, so that one may resume the other.

Run folders store the result, so it must stay the same from release to release.
"""

import hashlib
import json
from pathlib import Path
from typing import Any

from testbed.campaign.plan.point import Point
from testbed.plugins import Plugin

# What may change between a run and its resumption without changing what is measured.
INCIDENTAL = {
    "notes",
    "uri",
    "node",
    "keys",
    "timeout_s",
    "retries",
    "expect",
    "sweep",
    "lab",
    "labels",
}


def fingerprint_of(swept: list[str], points: list[Point], *, shallow: bool = False) -> str:
    """`shallow` is how formats 1 and 2 took it: blind to the code of any module."""
    digest = hashlib.sha256(json.dumps(swept).encode())
    for point in points:
        # Without defaults, so that a key added in a later release changes nothing.
        settings = [part.model_dump(exclude_defaults=True) for part in (point.campaign, point.lab)]
        for key, plugin in point.campaign.plugins.items():
            settings[0][key] = _shallow_identity(plugin) if shallow else plugin.identity
        if point.channel_file:
            settings[0]["channel"]["file"] = point.channel_file.digest
        digest.update(json.dumps(_essence(settings), sort_keys=True).encode())
    return digest.hexdigest()


def _shallow_identity(plugin: Plugin) -> str:
    source, _, attribute = plugin.rpartition(":")
    if source.endswith(".py"):
        text = next(iter(plugin.code.copies.values()))
        return f"{hashlib.sha256(text).hexdigest()}:{attribute}"
    return plugin.identity if source == "python" else str(plugin)


def _essence(settings: Any, key: str = "") -> Any:
    """Settings without what is incidental, and with no path that moving a folder would change."""
    if isinstance(settings, dict):
        kept = settings if key == "precoder_options" else settings.keys() - INCIDENTAL
        return {name: _essence(settings[name], name) for name in kept}
    if isinstance(settings, list | tuple):
        return [_essence(item) for item in settings]
    return Path(settings).name if isinstance(settings, Path) or key == "calibration" else settings
