"""The commands that run campaigns."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli.console import counted, reporting_failures, say, say_event, say_table
from testbed.cli.live import Live, LivePort, serve
from testbed.cli.options import CampaignArgument, OptionalLab, Report, Settings, Workers, examples
from testbed.cli.results import conclude

if TYPE_CHECKING:
    from testbed.campaign.plan.point import Point

app = typer.Typer()

_RESUME = "Every finished draw is kept; the same command resumes the run."
_LISTED_POINTS = 200
_PAPER = Path("runs/paper")


@app.command(
    epilog=examples(
        "run demo",
        "run demo --lab ideal --set frame.modulation=16qam",
        "run mine.yaml --lab bench.yaml --out runs/night --live",
    )
)
def run(
    campaign: CampaignArgument,
    lab: OptionalLab = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The run folder; an existing one resumes, or grows."),
    ] = None,
    settings: Settings = None,
    workers: Workers = None,
    dask: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler for the ideal lab.")
    ] = None,
    live: Live = False,
    live_port: LivePort = 0,
    report: Report = True,
) -> None:
    """Run a campaign, or resume or grow it."""
    with reporting_failures(_RESUME), ExitStack() as stack:
        from testbed.api.progress import ProgressDisplay
        from testbed.campaign.runner import run_plan
        from testbed.campaign.store.folder import smaller_runs
        from testbed.campaign.store.resuming import plan_run
        from testbed.campaign.store.summary import expected, heading

        plan, folder = plan_run(campaign, lab, settings or [], out)
        for smaller in [] if out else smaller_runs(plan):
            say_event("note", f"to reuse the draws of a smaller run, add --out {smaller}")
        origin = heading(expected(plan.points))
        size = counted(len(plan.points), "point")
        say(f"{plan.campaign.name}: {size}; {origin}; into {folder}", aside=True)
        if plan.remark:
            say_event("note", plan.remark)
        view = serve(stack, plan.points, live_port) if live else None
        with ProgressDisplay() as display:
            watchers = [display, view] if view else [display]
            summary = run_plan(plan, folder, workers=workers, dask=dask, watchers=watchers)
        conclude(summary, report)


@app.command(epilog=examples("check demo", "check mine.yaml --lab emulated-pluto-array"))
def check(campaign: CampaignArgument, lab: OptionalLab = None, settings: Settings = None) -> None:
    """Validate a campaign and print its plan. Touches no radio."""
    with reporting_failures():
        from testbed.campaign.plan.channel_checks import file_accounts
        from testbed.campaign.plan.feasibility import memory_bytes
        from testbed.campaign.plan.loading import load_plan
        from testbed.campaign.store.summary import expected, heading
        from testbed.phy.qam import Qam

        plan = load_plan(campaign, lab, settings or [])
        points = plan.points
        say(f"{plan.campaign.name} on {points[0].lab.name}: {heading(expected(points))}")
        say_table([*plan.keys, "link", "draws x frames"], list(map(_row, points[:_LISTED_POINTS])))
        if len(points) > _LISTED_POINTS:
            say(f"and {len(points) - _LISTED_POINTS} more")
        draws = sum(point.campaign.draws for point in points)
        bits = sum(
            point.most_symbols * Qam.named(point.campaign.design_modulation).bits
            for point in points
        )
        mebibytes = max(1, max(map(memory_bytes, points)) >> 20)
        say(
            f"{counted(len(points), 'point')}; at most {counted(draws, 'draw')}, {bits:.3g} bits; "
            f"about {mebibytes} MiB a draw; {counted(len(plan.limits), 'limit')}"
        )
        for name, lines in file_accounts(points).items():
            say("\n  ".join([f"{name} is read as:", *lines]))
        for note in plan.notes:
            say_event("warning", note)


def _row(point: "Point") -> list[str]:
    campaign, frame = point.campaign, point.campaign.frame
    modulation = "adaptive" if campaign.code.rate == "auto" else frame.modulation
    frames = f"{campaign.frames}"
    if point.tracked:
        frames = f"{campaign.bursts} bursts x {point.tracked_layout.frames}"
    link = (
        f"{point.users} users, {point.antennas} antennas, "
        f"{frame.delay_bins}x{frame.doppler_bins} {modulation}"
    )
    return [*map(str, point.values.values()), link, f"{campaign.draws} x {frames}"]


@app.command(epilog=examples("paper", "paper --out runs/paper --set draws=20"))
def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets a run folder for each.")] = _PAPER,
    settings: Settings = None,
    workers: Workers = None,
    report: Report = True,
) -> None:
    """Reproduce the paper's figures, and compare the precoders."""
    with reporting_failures(_RESUME):
        from testbed.campaign.plan.library import shipped

        files = shipped("campaign")
    for name in [*(name for name in files if name.startswith("paper-")), "compare-precoders"]:
        run(str(files[name]), out=out / name, settings=settings, workers=workers, report=report)
