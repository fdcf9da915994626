"""Finding the plan that a command means, when its folder already holds a run."""

import json
import shlex
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hil.errors import InputError
from testbed.campaign.plan.library import Edition, Overrides, Source, earlier_editions
from testbed.campaign.plan.loading import Plan, load_plan
from testbed.campaign.store.differences import differences, restoring
from testbed.campaign.store.folder import default_path
from testbed.campaign.store.growth import grown
from testbed.campaign.store.manifest import load_manifest
from testbed.campaign.store.records import Manifest


@dataclass(frozen=True)
class _Command:
    campaign: Source
    lab: Source | None
    settings: Overrides
    added: Mapping[str, Any] = field(default_factory=dict)  # further settings, which come last

    def load(self, edition: Edition | None = None) -> Plan:
        settings: Overrides
        if isinstance(self.settings, Mapping):
            settings = {**self.settings, **self.added}
        else:
            given = [self.settings] if isinstance(self.settings, str) else self.settings
            settings = [*given, *(_as_text(*item) for item in self.added.items())]
        return load_plan(self.campaign, self.lab, settings, edition)

    def plans(self) -> Iterator[Plan]:
        """With the shipped files of this release, and then with those of each earlier one."""
        for edition in (None, *earlier_editions()):
            with suppress(InputError):
                yield self.load(edition)


def plan_run(
    campaign: Source, lab: Source | None, settings: Overrides, out: Path | None
) -> tuple[Plan, Path]:
    """The plan and its folder. A run goes on with the shipped files that it began with.

    Raises InputError if `out` holds another run, with any flags that would make it this one.
    """
    command = _Command(campaign, lab, settings)
    try:
        plan = command.load()
    except InputError:  # the settings may suit only the files of an earlier release
        if found := _earlier_run(command, None, out):
            return found
        raise
    folder = out or default_path(plan)
    if not (folder / "run.json").exists():
        return (out is None and _earlier_run(command, plan, None)) or (plan, folder)
    old = load_manifest(folder)
    try:
        if old.fingerprint != plan.fingerprint:
            grown(folder, old, plan)
    except InputError as refusal:
        if found := _earlier_run(command, plan, folder):
            return found
        raise InputError(f"{refusal}{_advice(command, folder, old)}") from None
    return plan, folder


def _earlier_run(
    command: _Command, today: Plan | None, out: Path | None
) -> tuple[Plan, Path] | None:
    """Without `out`, only an unfinished run is taken up: a finished one is measured afresh."""
    if out is None and not any(Path("runs").glob("*/run.json")):
        return None
    for edition in earlier_editions():
        with suppress(InputError):
            plan = command.load(edition)
            old = load_manifest(folder := out or default_path(plan))
            if (out or old.status != "complete") and _continues(plan, folder, old):
                changes = f" ({'; '.join(differences(old, today))})" if today else ""
                remark = (
                    f"the shipped files have changed since this run began{changes}, so it keeps "
                    "the settings that it stored"
                )
                return replace(plan, remark=remark), folder
    return None


def _continues(plan: Plan, folder: Path, old: Manifest) -> bool:
    try:
        return old.fingerprint == plan.fingerprint or bool(grown(folder, old, plan))
    except InputError:
        return False


def _advice(command: _Command, folder: Path, old: Manifest) -> str:
    """Only flags that have been tried are offered."""
    attempts = {"add": command, "replace the --set flags with": replace(command, settings=())}
    for how, start in attempts.items():
        for lab in (command.lab, old.campaign["lab"]):
            for mended in _mended(replace(start, lab=lab), old):
                if any(_continues(plan, folder, old) for plan in mended.plans()):
                    words = [] if lab is command.lab else ["--lab", str(lab)]
                    for item in mended.added.items():
                        words += ["--set", _as_text(*item)]
                    advice = f"{how} {shlex.join(words)}" if words else "leave out the --set flags"
                    return f".\nTo go on with that run, {advice}"
    return ""


def _mended(command: _Command, old: Manifest) -> list[_Command]:
    """The command with settings that may bring back the stored ones, the fewest first."""
    alike = (plan for plan in command.plans() if plan.points[0].lab.name == old.lab["name"])
    guesses = {json.dumps(guess): guess for plan in alike for guess in restoring(old, plan)}
    return [replace(command, added=guess) for guess in sorted(guesses.values(), key=len)]


def _as_text(key: str, value: Any) -> str:
    """As `--set` takes it."""
    if isinstance(value, float):
        return f"{key}={value:.15g}"
    plain = isinstance(value, str) and value.replace("-", "").isalnum()
    return f"{key}={'' if value is None else value if plain else json.dumps(value)}"
