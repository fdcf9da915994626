"""Where released modules and names have gone. Importing them from the old place still works."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

_PLAN = "angles channel_checks columns feasibility fingerprint library outline point rehearsal"
_RADIO = "couriers csi exchange parcels"
_DRAW = "csi snapshot training transmission"

# For each released module, the modules that now have its names. It may still exist itself.
MOVED: dict[str, str] = {
    **{f"campaign.{name}": f"campaign.plan.{name}" for name in _PLAN.split()},
    **{f"campaign.{name}": f"campaign.plan.{name}" for name in ("resolve", "schema", "sweep")},
    **{f"campaign.{name}": f"campaign.draw.{name}" for name in _DRAW.split()},
    "campaign.burst_search": "campaign.replay.burst_search",
    "campaign.captures": "campaign.replay.captures",
    "campaign.ideal": "campaign.ideal.run campaign.ideal.medium",
    "campaign.plan": "campaign.plan.loading",
    "campaign.radio.continuous": "streaming.run streaming.report",
    "campaign.radio.run": "campaign.radio.connection",
    **{f"campaign.radio.{name}": "campaign.radio.released" for name in _RADIO.split()},
    "campaign.replay": "campaign.replay.run",
    "cli.progress": "api.progress",
}


def _look_up(module: str, name: str) -> Any:
    homes = (import_module(f"testbed.{home}") for home in MOVED[module].split())
    if name == "__all__":
        return [own for home in homes for own in vars(home) if not own.startswith("_")]
    for home in () if name.startswith("_") else homes:
        if name in vars(home):
            return vars(home)[name]
    raise AttributeError(f"module 'testbed.{module}' has no attribute {name!r}")


class _Forwarding(SourceFileLoader):
    """Loads a module, if there is still a file, and forwards the names that it lacks."""

    def exec_module(self, module: ModuleType) -> None:
        if self.path:
            super().exec_module(module)
        vars(module)["__getattr__"] = partial(_look_up, self.name.removeprefix("testbed."))


class _Finder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "testbed" or module not in MOVED:
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        spec.loader = _Forwarding(name, spec.origin or "")
        return spec


def install() -> None:
    sys.meta_path.insert(0, _Finder)
