"""The command that calibrates an array."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.errors import InputError
from testbed.cli.console import reporting_failures, say, say_table
from testbed.cli.options import RequiredLab, Settings, examples

if TYPE_CHECKING:
    from calibration.record import Calibration
    from hil.lab import Lab, ReceiverSpec

app = typer.Typer()


@app.command(
    epilog=examples(
        "calibrate --lab emulated-pluto-array --out cal.yaml",
        "calibrate --lab bench.yaml --out cal.yaml --move-to 30 --move-to -25@2m",
        "calibrate --lab bench.yaml --out cal.yaml --set 'lab.calibration.carriers_hz=[915 MHz]'",
        "calibrate --lab bench.yaml --out cal.yaml --import phases.csv",
        "calibrate --lab bench.yaml --out cal.yaml --import w.txt --columns gain_linear,phase_rad",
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
        typer.Option(
            "--import", metavar="TABLE", help="Take a table instead: text, .xlsx, .npy or .mat."
        ),
    ] = None,
    corrections: Annotated[
        bool | None,
        typer.Option(
            "--corrections/--errors",
            help="The table holds the weights to apply, or (the default) the measured errors.",
        ),
    ] = None,
    columns: Annotated[
        str | None,
        typer.Option(
            metavar="A,B,...",
            help="What the table's columns hold: element, phase_deg, phase_rad, gain_db, "
            "gain_linear, delay_samples, delay_ns, real, imag, complex or skip.",
        ),
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="The table's worksheet or variable.")
    ] = None,
    places: Annotated[
        list[str] | None,
        typer.Option(
            "--move-to",
            metavar="ANGLE[@DISTANCE]",
            help="Also measure with the probe moved there. Repeat it for more positions.",
        ),
    ] = None,
) -> None:
    """Measure each element's phase, gain and delay. A beam sweep then verifies them."""
    with reporting_failures():
        from calibration.record import check_replaceable
        from calibration.staleness import refuse_foreign
        from calibration.table import read_table
        from testbed.campaign.plan.library import lab_document
        from testbed.campaign.radio.array_tasks import labs_to_calibrate

        if table and places:
            raise InputError("--move-to measures, so it does not go with --import")
        if not table and (columns or sheet):
            raise InputError("--columns and --sheet describe a table, so they need --import")
        labs = labs_to_calibrate(lab_document(lab, settings or []), measuring=table is None)
        check_replaceable(out)
        if table is None:
            _measure(labs, places or [], out)
            return
        imported = read_table(
            table,
            corrections=corrections,
            columns=[name.strip() for name in columns.split(",")] if columns else None,
            sheet=sheet,
            sample_rate_hz=labs[0].tx.sample_rate_hz,
        )
        say("\n  ".join([f"Read {table}:", *imported.account]))
        refuse_foreign(table, [imported.calibration], labs)
        _save(out, [imported.calibration])


def _measure(labs: list["Lab"], places: list[str], out: Path) -> None:
    from calibration.verify import verdict_on
    from hil.files.units import format_hertz
    from testbed.campaign.radio.array_tasks import calibrate_lab, moved_probe
    from testbed.report.beam_sweep import save_beam_sweeps

    moves = [moved_probe(labs[0], place) for place in places]
    by_hand = labs[0].kind == "real"
    results = calibrate_lab(labs, moves, _ask_to_move if by_hand else lambda _: None)
    _save(out, [result.calibration for result in results])
    for lab, result in zip(labs, results, strict=True):
        carrier = f"{format_hertz(lab.carrier_hz)}: " if len(labs) > 1 else ""
        for remark in result.remarks:
            say(f"note: {carrier}{remark}")
        for warning in result.warnings:
            say(f"warning: {carrier}{warning}")
        say(carrier + verdict_on(lab, result.sweep.verification))
    base = out.with_name(f"{out.stem}-pattern")
    sweeps = {lab.carrier_hz: result.sweep for lab, result in zip(labs, results, strict=True)}
    save_beam_sweeps(base, sweeps)
    say(f"Pattern: {base}.png")


def _ask_to_move(probe: "ReceiverSpec") -> None:
    distance = f", {probe.distance_m:g} m from the array's middle" if probe.distance_m else ""
    say(f"Put {probe.name} at {probe.angle_deg:g}°{distance}. Stand clear, and press Enter.")
    if not sys.stdin.readline():
        raise InputError("--move-to: needs a key press at each position, and the input has ended")


def _save(out: Path, calibrations: list["Calibration"]) -> None:
    from calibration.record import save_calibrations
    from testbed.report.formatting import element_table

    save_calibrations(out, calibrations)
    say_table(*element_table(calibrations[0]))
    say(f"Saved {calibrations[0].identifier} to {out}")
