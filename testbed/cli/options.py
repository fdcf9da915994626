"""Arguments that several commands share."""

from collections.abc import Callable
from typing import Annotated, Literal

import typer


def _names(kind: Literal["lab", "campaign"]) -> Callable[[str], list[str]]:
    def complete(incomplete: str) -> list[str]:
        from testbed.campaign.plan.library import shipped

        return [name for name in shipped(kind) if name.startswith(incomplete)]

    return complete


def examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  testbed {line}" for line in lines)


_LAB_HELP = "A lab file, or a shipped name such as emulated-pluto."

CampaignArgument = Annotated[
    str,
    typer.Argument(
        help="A campaign file, or a shipped name such as demo.", autocompletion=_names("campaign")
    ),
]
LabArgument = Annotated[str, typer.Argument(help=_LAB_HELP, autocompletion=_names("lab"))]
_LAB = typer.Option("--lab", metavar="LAB", help=_LAB_HELP, autocompletion=_names("lab"))
RequiredLab = Annotated[str, _LAB]
OptionalLab = Annotated[str | None, _LAB]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Override a dotted key; a lab's start with `lab.`."
    ),
]
Workers = Annotated[
    int | None,
    typer.Option(min=1, max=1024, help="Processes for the ideal lab. Default: every core."),
]
Report = Annotated[bool, typer.Option(help="Write report.html and figures/.")]
