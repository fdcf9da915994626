"""Fixtures that give your own tests an emulated lab. Installing the package registers them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from hil.emulator.service import Emulator
    from testbed.campaign.store.summary import Summary


@pytest.fixture
def emulate() -> Iterator[Callable[..., "Emulator"]]:
    """`emulate(lab, *settings)` serves a lab until the test ends; `.uris` has each radio's URI."""
    from hil.emulator.service import Emulator
    from testbed.campaign.plan.library import load_lab

    def serve(lab: str | Path, *settings: str) -> Emulator:
        return stack.enter_context(Emulator(load_lab(str(lab), list(settings))))

    with ExitStack() as stack:
        yield serve


@pytest.fixture
def emulated_lab(emulate: Callable[..., "Emulator"]) -> "Emulator":
    """`emulated-pluto`, served until the test ends."""
    return emulate("emulated-pluto")


@pytest.fixture
def run_campaign(tmp_path_factory: pytest.TempPathFactory) -> Callable[..., "Summary"]:
    """`run_campaign(campaign, *settings, lab=None)` runs it; `.rows` is results.csv."""
    from testbed.campaign.plan.loading import load_plan
    from testbed.campaign.runner import run_plan

    def run(campaign: str | Path, *settings: str, lab: str | Path | None = None) -> "Summary":
        plan = load_plan(campaign, lab, settings)
        return run_plan(plan, tmp_path_factory.mktemp("run"), workers=1)

    return run
