"""The `testbed` command."""

from importlib import metadata
from typing import Annotated

import typer

from hil.processes import tune_process
from testbed.cli import calibrate, campaigns, equipment, results, send, stream, workspace
from testbed.cli.console import say
from testbed.cli.options import examples

_STATUSES = (
    "Exit status: 0 done, 1 an expectation failed, 2 bad input, 3 equipment failed, "
    "130 interrupted."
)

app = typer.Typer(
    help="Multi-user OTFS with Tomlinson-Harashima precoding, on ideal, emulated or real radios.",
    epilog=examples("run demo", "init my-lab", "doctor --lab emulated-pluto") + f"\n\n{_STATUSES}",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for group in (campaigns, results, stream, send, calibrate, equipment, workspace):
    app.add_typer(group.app)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(metadata.version("otfs-testbed"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    tune_process()
    app(prog_name="testbed")
