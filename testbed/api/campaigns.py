"""Running a campaign from Python."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from pickle import PicklingError
from typing import Any

from hil.errors import InputError
from testbed.api.printing import say_event
from testbed.api.progress import progress_display
from testbed.api.results import Run
from testbed.campaign.plan.library import Overrides, Source
from testbed.campaign.plan.schema import PLUGIN_KINDS
from testbed.campaign.runner import run_plan
from testbed.campaign.store.resuming import plan_run
from testbed.campaign.store.summary import expected, heading
from testbed.campaign.workers import Cluster
from testbed.plugins import Plugin
from testbed.plugins.defined import Defined


def run(
    campaign: Source,
    lab: Source | None = None,
    out: str | Path | None = None,
    settings: Overrides | None = None,
    *,
    workers: int | None = None,
    dask: Cluster | None = None,
    progress: bool = True,
) -> Run:
    """Run a campaign, or resume or grow the run in `out`, as `testbed run` does.

    `campaign` and `lab` are each a shipped name, a file or a dictionary. `settings` overrides
    dotted keys, such as {"frame.modulation": "16qam"}. A plug-in may be given as a class.

    Raises InputError or EquipmentError. Every finished draw is kept, whatever is raised. A failed
    expectation raises nothing: see `Run.passed`.
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers: should be at least 1, found {workers}")
    classes: dict[type, str] = {}
    campaign, settings = _with_names(campaign, classes), _with_names(settings, classes)
    chosen = None if out is None else Path(out).expanduser()
    plan, folder = plan_run(campaign, lab, settings or (), chosen)
    if plan.remark:
        say_event("note", plan.remark)
    plugins = [own for point in plan.points for own in point.campaign.plugins.values()]
    for name, code in ((own, own.code) for own in plugins if isinstance(own.code, Defined)):
        # By default it runs here, where the program can see what it does.
        workers = workers or 1
        try:
            _ = code.pickled if dask or workers > 1 else None
        except (TypeError, ValueError, PicklingError) as error:
            if dask:
                raise InputError(f"dask: {name} cannot be sent to a worker: {error}") from None
            workers = 1
    with ExitStack() as stack:
        stack.enter_context(_main_hidden())
        title = f"{plan.campaign.name}: {heading(expected(plan.points))}"
        watchers = [stack.enter_context(progress_display(title))] if progress else []
        return Run(run_plan(plan, folder, workers=workers, dask=dask, watchers=watchers))


def _with_names(settings: Any, classes: dict[type, str]) -> Any:
    """`settings` with a name in place of each class. New ones are added to `classes`."""
    if isinstance(settings, Mapping):
        return {key: _with_names(value, classes) for key, value in settings.items()}
    if isinstance(settings, list | tuple):
        return [_with_names(item, classes) for item in settings]
    if not isinstance(settings, type):
        return settings
    if settings not in classes:
        kinds = PLUGIN_KINDS.values()
        if not (kind := next((own for own in kinds if issubclass(settings, own.base)), None)):
            bases = " or ".join(f"testbed.{own.base.__name__}" for own in kinds)
            raise InputError(f"campaign: {settings.__name__} is not a subclass of {bases}")
        name = kind.name_of(settings)
        if isinstance(name, Plugin) and name in classes.values():
            raise InputError(f"{kind.key}: two classes are called {settings.__name__}; rename one")
        classes[settings] = name
    return classes[settings]


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep worker processes from importing the caller's script, which would run it again."""
    main = vars(sys.modules["__main__"])
    origin: dict[str, Any] = {name: main[name] for name in ("__file__", "__spec__") if name in main}
    main.update(dict.fromkeys(origin))
    try:
        yield
    finally:
        main.update(origin)
