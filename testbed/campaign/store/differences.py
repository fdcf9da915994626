"""Naming what differs between a stored run and a plan that cannot continue it, and undoing it."""

import itertools
import json
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

from testbed.campaign.plan.fingerprint import INCIDENTAL
from testbed.campaign.plan.loading import Plan
from testbed.campaign.plan.point import Point
from testbed.campaign.store.records import Manifest

_MOST_NAMED = 8
_LONGEST_VALUE = 40
_SIZES = "antennas", "users"  # run.json has their values, whether or not they were set


def differences(old: Manifest, plan: Plan) -> list[str]:
    """A phrase for each key, against whichever of the plan's points is most like the first."""
    first = old.points[old.numbers[0]].values
    alike = [
        point
        for point in plan.points
        if all(point.values.get(key, value) == value for key, value in first.items())
    ]
    changed = min((list(_settings(old, point)) for point in alike or plan.points[:1]), key=len)
    found = [*_sweep(old, plan), *changed] or [_unseen_change(plan)]
    more = [f"and {len(found) - _MOST_NAMED} more"] if len(found) > _MOST_NAMED else []
    return found[:_MOST_NAMED] + more


def restoring(old: Manifest, plan: Plan) -> Iterator[dict[str, Any]]:
    """Settings, by dotted keys, that may turn `plan` back into the run. Each needs trying."""
    first = plan.points[0]
    sizes = {key: getattr(first, key) for key in _SIZES}
    campaign, lab = (part.model_dump(mode="json") for part in (first.campaign, first.lab))
    changed = dict(_changed("", old.campaign, campaign | sizes))
    changed |= dict(_changed(".lab", old.lab, lab))
    swept = tuple(f"{key}." for key in old.keys)
    changed = {key: was for key, was in changed.items() if not f"{key}.".startswith(swept)}
    growing = {key: was for key, was in changed.items() if not key.startswith(("draws", "stop"))}
    sweep = {"sweep": _stored_sweep(old)}
    doubtful = [key for key in _SIZES if key not in old.keys]
    # A size may have been as it is, or left to the lab, or stated.
    ways: list[tuple[dict[str, Any], ...]]
    ways = [({}, {key: None}, {key: old.campaign[key]}) for key in doubtful]
    for settings in (growing, changed, growing | sweep, changed | sweep):
        for chosen in itertools.product(*ways):
            yield settings | {key: value for way in chosen for key, value in way.items()}


def _changed(key: str, was: Any, now: Any) -> Iterator[tuple[str, Any]]:
    """Each setting that differs, with its old value. Keys that only `now` has are later ones."""
    if isinstance(was, dict) and isinstance(now, dict) and was.keys() <= now.keys():
        if key.endswith("_options") and was != now:
            yield key[1:], was or None
            return
        for name in (name for name in was if name not in INCIDENTAL):
            yield from _changed(f"{key}.{name}", was[name], now[name])
    elif isinstance(was, list) and isinstance(now, list) and len(was) == len(now):
        for index, pair in enumerate(zip(was, now, strict=True)):
            yield from _changed(f"{key}.{index}", *pair)
    elif was != now:
        yield key[1:], was


def _stored_sweep(old: Manifest) -> dict[str, Any] | None:
    def written(value: Any) -> Any:
        return json.loads(value) if str(value).startswith(("{", "[")) else value

    rows = [tuple(old.points[number].values.values()) for number in old.numbers]
    axes = [list(dict.fromkeys(column)) for column in zip(*rows, strict=True)]
    if list(itertools.product(*axes)) != rows:
        return {", ".join(old.keys): [list(map(written, row)) for row in rows]}
    return {key: list(map(written, axis)) for key, axis in zip(old.keys, axes, strict=True)} or None


def _sweep(old: Manifest, plan: Plan) -> Iterator[str]:
    for key in old.keys:
        if key not in plan.keys:
            yield f"{key} is no longer swept"
            continue
        kept = {point.values[key] for point in plan.points}
        if lost := [v for v in dict.fromkeys(p.values[key] for p in old.points) if v not in kept]:
            yield f"sweep.{key} has lost {', '.join(map(_shown, lost))}"


def _settings(old: Manifest, point: Point) -> Iterator[str]:
    def dumped(**how: Any) -> dict[str, Any]:
        return _flat(*(part.model_dump(mode="json", **how) for part in (point.campaign, point.lab)))

    before, stated = _flat(old.campaign, old.lab), dumped(exclude_defaults=True)
    now = dumped() | {"antennas": point.antennas, "users": point.users}
    passed_over = tuple(f"{key}." for key in ("draws", "stop", *old.keys))
    for key in now | before:
        if key not in before and key not in stated:
            continue  # a later release added it, and it is at its default
        was, value = _shown(before.get(key)), _shown(now.get(key))
        if before.get(key) != now.get(key) and not f"{key}.".startswith(passed_over):
            yield f"{key} was {was} and is now {value}"


def _flat(campaign: Mapping[str, Any], lab: Mapping[str, Any]) -> dict[str, Any]:
    """By dotted keys, as `--set` takes them, and with files by their names alone."""

    def leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(value, dict):
            for name, item in value.items():
                if name not in INCIDENTAL or key.startswith(".precoder_options"):
                    yield from leaves(f"{key}.{name}", item)
        elif isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
            for index, item in enumerate(value):
                yield from leaves(f"{key}.{index}", item)
        elif value is not None:
            is_path = isinstance(value, str) and PurePath(value).is_absolute()
            yield key[1:], PurePath(value).name if is_path else value

    return dict([*leaves("", campaign), *leaves(".lab", lab)])


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    text = "unset" if value is None else value if isinstance(value, str) else json.dumps(value)
    return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 1] + "…"


def _unseen_change(plan: Plan) -> str:
    """run.json has the first point's settings, and only a digest of the rest and of any file."""
    suspects = {
        **{f"the code of {key}": True for point in plan.points for key in point.campaign.plugins},
        "the content of channel.file": any(point.campaign.channel.file for point in plan.points),
        "one of the swept labs": "lab" in plan.keys,
    }
    named = " or ".join(name for name, possible in suspects.items() if possible)
    return f"{named or 'the pairing of swept values, or a key that was left unset,'} has changed"
