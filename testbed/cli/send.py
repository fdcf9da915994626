"""The command that carries files."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.errors import EquipmentError
from testbed.cli.console import counted, reporting_failures, say, say_event, say_table
from testbed.cli.options import CampaignArgument, OptionalLab, Settings, examples

if TYPE_CHECKING:
    from testbed.transfer.send import Transfer

app = typer.Typer()

_KEPT = "Only files that arrived whole were written."
_LOG_EVERY_S = 10


@app.command(epilog=examples("send demo photo.jpg notes.txt --out arrived"))
def send(
    campaign: CampaignArgument,
    files: Annotated[list[Path], typer.Argument(help="File n goes to user n, counting from 0.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A file arrives as DIR/userN/NAME.")],
    lab: OptionalLab = None,
    settings: Settings = None,
) -> None:
    """Carry a file to each user. It uses the campaign's last point."""
    with reporting_failures(_KEPT):
        from testbed.campaign.plan.loading import load_plan
        from testbed.campaign.store.summary import expected, provenance
        from testbed.transfer.send import Transfer

        point = load_plan(campaign, lab, settings or []).points[-1]
        transfer, began = Transfer(point, files, out), time.monotonic()
        origin = f"{point.label} on {point.lab.name}: {provenance(expected([point]))}"
        say(f"Sending {counted(len(files), 'file')} at {origin}", aside=True)
        with _progress(transfer) as watch:
            transfer.run(say_event, watch)
        _say_totals(transfer, time.monotonic() - began)
        if failed := [own for own in transfer.deliveries if own.failure]:
            raise EquipmentError("\n".join(f"{own.source}: {own.failure}" for own in failed))


@contextmanager
def _progress(transfer: "Transfer") -> Iterator[Callable[[], None]]:
    """A bar on a terminal, and plain lines in a log."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    columns = BarColumn(), TextColumn("{task.description}, ETA"), TimeRemainingColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True)
    task, logged_at = bar.add_task("starting", total=transfer.size), time.monotonic()

    def watch() -> None:
        nonlocal logged_at
        text = (
            f"{transfer.delivered / 1e3:,.0f}/{transfer.size / 1e3:,.0f} kB, "
            f"{_kbit_s(transfer.delivered, transfer.air_s)} kbit/s on the air"
        )
        bar.update(task, completed=transfer.delivered, description=text)
        if not sys.stderr.isatty() and time.monotonic() - logged_at > _LOG_EVERY_S:
            logged_at = time.monotonic()
            say(text, aside=True)

    with bar if sys.stderr.isatty() else nullcontext():
        yield watch


def _say_totals(transfer: "Transfer", wall_s: float) -> None:
    rows = []
    for user, own in enumerate(transfer.deliveries):
        box = own.outbox
        counts = user, box.size, own.bursts, box.blocks, box.lost, box.failed, box.combined
        rate = _kbit_s(box.size * own.arrived, own.bursts * transfer.burst_s)
        rows.append([*map(str, counts), rate])
    say_table(["user", "bytes", "bursts", "blocks", "lost", "failed", "combined", "kbit/s"], rows)
    arrived = [own for own in transfer.deliveries if own.arrived]
    for own in arrived:
        say(f"{own.target}: whole, with SHA-256 {own.sha256}")
    size = sum(own.outbox.size for own in arrived)
    say(
        f"Delivered {_kbit_s(size, transfer.air_s)} kbit/s in {transfer.air_s:.2f} s of air time; "
        f"{_kbit_s(size, wall_s)} kbit/s in {wall_s:.1f} s of wall time"
    )


def _kbit_s(size: int, seconds: float) -> str:
    return f"{8 * size / seconds / 1e3:,.0f}" if seconds else "–"
