"""The commands that read a run folder, and what every command says of one."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.errors import InputError
from testbed.cli.console import Status, reporting_failures, say, say_table
from testbed.cli.options import Report, examples

if TYPE_CHECKING:
    from hil.files.units import Units
    from testbed.campaign.store.summary import Summary
    from testbed.datasets.joining import Arrays

app = typer.Typer()

_LISTED_FILES = 20


@app.command(
    epilog=examples(
        "replay runs/night --out runs/again",
        "replay runs/night --out runs/usrp --capture usrp.sigmf",
        "replay runs/night --out runs/gr --capture rx.cfile --sample-rate 2e6 --frequency 2.4GHz",
    )
)
def replay(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run made with `record`.")],
    out: Annotated[Path, typer.Option(metavar="DIR2", help="The new run folder.")],
    captures: Annotated[
        list[Path] | None,
        typer.Option(
            "--capture", help="Another tool's capture, SigMF or raw, or a folder of them."
        ),
    ] = None,
    report: Report = True,
    sample_rate: Annotated[
        str | None, typer.Option(metavar="RATE", help="Of captures that do not state theirs.")
    ] = None,
    frequency: Annotated[
        str | None, typer.Option(metavar="HZ", help="The centre of captures that state none.")
    ] = None,
    datatype: Annotated[
        str | None,
        typer.Option(metavar="TYPE", help="Of raw captures: cf32_le, ci16_le, ci8, cu8 and so on."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Another `detector` or `estimator`."),
    ] = None,
) -> None:
    """Decode a run's recordings again, with no radios."""
    with reporting_failures():
        from hil.files.units import HERTZ, SAMPLE_RATE
        from testbed.campaign.replay.run import NOTE, replay
        from testbed.campaign.store.iq_files import Stated

        stated = Stated(
            _hertz("--sample-rate", sample_rate, SAMPLE_RATE),
            _hertz("--frequency", frequency, HERTZ),
            datatype,
        )
        if stated != Stated() and not captures:
            raise InputError("--sample-rate, --frequency and --datatype describe a --capture")
        summary = replay(folder, out, captures or [], stated, settings or [])
        *files, counts = (event.text for event in summary.events if event.text.startswith(NOTE))
        for line in [*files[:_LISTED_FILES], counts]:
            say(line, aside=True)
        if captures and files:
            say(f"The file behind each draw: {out / 'sources.csv'}", aside=True)
        conclude(summary, report)


def _hertz(option: str, text: str | None, units: "Units") -> float | None:
    from hil.files.units import quantity

    if text is None:
        return None
    try:
        if not 0 < (hertz := quantity(text, units)) <= 1e12:
            raise ValueError("must be above zero, and at most 1000 GHz")
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None
    return hertz


@app.command(epilog=examples("export runs/night --out data.npz", "export runs/night --out data"))
def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run made with `record`.")],
    out: Annotated[
        Path, typer.Option(metavar="PATH", help="An .npz file, or a new folder for .npy files.")
    ],
    points: Annotated[
        list[int] | None,
        typer.Option("--point", metavar="N", help="Only this row of results.csv, from 0."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A `detector` or `estimator` to use."),
    ] = None,
) -> None:
    """Write a run's recordings as a data set, with a row for each frame and user."""
    with reporting_failures():
        from testbed.campaign.store.folder import reading
        from testbed.datasets.joining import write
        from testbed.datasets.rows import pieces

        def spoken(piece: "Arrays") -> "Arrays":
            for warning in piece.get("warnings", ()):
                say(f"warning: {warning}")
            return piece

        with reading(folder) as run:
            shapes = write(map(spoken, pieces(run, points, settings or [])), out)
        say_table(["array", "shape"], [[name, str(shape)] for name, shape in shapes.items()])
        say(f"Data set: {out}")


@app.command(
    "report",
    epilog=examples(
        "report runs/night",
        "report runs/night --width column --label thp-mmse=Proposed --out paper",
        "report runs/ideal runs/emulated runs/bench --out comparison",
    ),
)
def rebuild_report(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="Run folders, finished or not.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Default: the run's folder, or `comparison` for several."),
    ] = None,
    width: Annotated[
        str | None,
        typer.Option(help="Draw the figures for print: `column`, `page`, or a width such as 84mm."),
    ] = None,
    labels: Annotated[
        list[str] | None,
        typer.Option("--label", metavar="NAME=TEXT", help="Rename a value, an axis or a run."),
    ] = None,
) -> None:
    """Rebuild a run's report and tables, or overlay several runs."""
    with reporting_failures():
        from testbed.campaign.store.folder import reading
        from testbed.campaign.store.summary import summarise
        from testbed.campaign.store.tables import write_tables
        from testbed.report.page import write_report

        runs = []
        for path in folders:
            with reading(path) as folder:
                runs.append(summarise(folder))
        target = out or (folders[0] if len(runs) == 1 else Path("comparison"))
        if (target / "run.json").exists() and not (len(runs) == 1 and target.samefile(folders[0])):
            raise InputError(
                f"{target}: is a run folder with a report of its own; choose another --out"
            )
        swept = [key for run in runs for key in run.keys]
        page = write_report(runs, target, width, dict(_label(own, swept) for own in labels or []))
        if len(runs) == 1:
            write_tables(target, runs[0])
        say(f"Report: {page}")
        say(f"Figures: {target / 'figures'}")


def _label(given: str, swept: list[str]) -> tuple[str, str]:
    """Both the name and the text may hold an equals sign, as in `users=4=K = 4`."""
    name, _, text = given.partition("=")
    value, more, rest = text.partition("=")
    is_key = any(name in (key, key.rpartition(".")[2]) for key in swept)
    if is_key and more and re.fullmatch(r"[\w.:/+-]+", value):
        name, text = f"{name}={value}", rest
    if not text.strip():
        raise InputError(f"--label {given}: expected NAME=TEXT, such as thp=Proposed")
    return name, text


def conclude(summary: "Summary", report: bool) -> None:
    """Print the results, write the report if asked, and exit with 1 if a limit failed."""
    from testbed.report.formatting import table

    say(f"{summary.manifest.name}: {summary.heading}")
    say_table(*table(summary, wide=False))
    for warning in summary.warnings:
        say(f"warning: {warning}")
    for verdict in summary.verdicts:
        if not verdict.passed:
            say(f"FAILED: {verdict.limit} at {verdict.point}: measured {verdict.value:g}")
    if summary.verdicts and summary.passed:
        say(f"All {len(summary.verdicts)} expectations hold.")
    say(f"Results: {summary.path / 'results.csv'}")
    if report:
        from testbed.report.page import write_report

        say(f"Report: {write_report([summary], summary.path)}")
    if not summary.passed:
        raise typer.Exit(Status.EXPECTATION_FAILED)
