"""The command that calibrates an array."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli.console import reporting_failures, say, say_table
from testbed.cli.options import RequiredLab, Settings, examples

app = typer.Typer()


@app.command(
    epilog=examples(
        "calibrate --lab emulated-pluto-array --out cal.yaml",
        "calibrate --lab bench.yaml --out cal.yaml --set 'lab.calibration.carriers_hz=[915 MHz]'",
        "calibrate --lab bench.yaml --out cal.yaml --import phases.csv",
    )
)
def calibrate(
    lab: RequiredLab,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="Replaced only if the calibration succeeds.")
    ],
    settings: Settings = None,
    table: Annotated[
        Path | None,
        typer.Option("--import", metavar="TABLE", help="Take a table of phases and gains instead."),
    ] = None,
    corrections: Annotated[
        bool,
        typer.Option("--corrections", help="The table holds the weights to apply, not the errors."),
    ] = False,
) -> None:
    """Measure each element's phase, gain and delay. A beam sweep then verifies them."""
    with reporting_failures():
        from calibration.record import check_replaceable, save_calibrations
        from calibration.staleness import refuse_foreign
        from calibration.table import import_table
        from testbed.campaign.library import lab_document
        from testbed.campaign.radio.array_tasks import calibrate_lab, labs_to_calibrate
        from testbed.report.formatting import element_table

        labs = labs_to_calibrate(lab_document(lab, settings or []), measuring=table is None)
        check_replaceable(out)
        if table:
            calibrations, results = [import_table(table, corrections=corrections)], []
            refuse_foreign(table, calibrations, labs)
        else:
            results = calibrate_lab(labs)
            calibrations = [result.calibration for result in results]
        save_calibrations(out, calibrations)
        say_table(*element_table(calibrations[0]))
        say(f"Saved {calibrations[0].identifier} to {out}")
        if results:
            from testbed.report.beam_sweep import save_beam_sweeps

            base = out.with_name(f"{out.stem}-pattern")
            sweeps = {own.carrier_hz: done.sweep for own, done in zip(labs, results, strict=True)}
            save_beam_sweeps(base, sweeps)
            say(f"Verified: {results[0].sweep.verification.summary}. Pattern: {base}.png")
