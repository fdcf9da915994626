"""The command for continuous mode."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

import typer

from hil.errors import EquipmentError
from testbed.cli.console import counted, reporting_failures, say, say_event, say_table
from testbed.cli.live import Live, LivePort, serve
from testbed.cli.options import CampaignArgument, OptionalLab, Settings, examples

if TYPE_CHECKING:
    from testbed.campaign.store.records import EventKind
    from testbed.streaming.report import StreamReport

app = typer.Typer()


@app.command(epilog=examples("stream demo --seconds 60 --set precoder=thp --set snr_db=20"))
def stream(
    campaign: CampaignArgument,
    lab: OptionalLab = None,
    seconds: Annotated[float, typer.Option(min=0.01, max=1e7, help="Of air time.")] = 10,
    max_lost: Annotated[
        float,
        typer.Option(min=0, max=1, help="Fail if a node loses over this share of the bursts."),
    ] = 0.1,
    settings: Settings = None,
    live: Live = False,
    live_port: LivePort = 0,
) -> None:
    """Send and receive without a gap. It uses the campaign's last point."""
    with reporting_failures(), ExitStack() as stack:
        from testbed.campaign.plan.loading import load_plan
        from testbed.campaign.store.manifest import now
        from testbed.campaign.store.records import Event
        from testbed.campaign.store.summary import expected, provenance
        from testbed.streaming.run import stream_point

        point = load_plan(campaign, lab, settings or []).points[-1]
        origin, progress = provenance(expected([point])), _Progress()
        say(f"Streaming {point.label} on {point.lab.name}: {origin}", aside=True)
        view = serve(stack, [point], live_port, seconds) if live else None

        def tell(kind: "EventKind", text: str) -> None:
            say_event(kind, text)
            if view:
                view.event(Event(now(), kind, text))

        def watch(report: "StreamReport") -> None:
            progress(report)
            if view:
                view.stream(report)

        try:
            report = stream_point(point, seconds, tell, watch, show=live)
        finally:  # what was measured before a failure or Ctrl-C still stands
            if progress.latest and progress.latest.bursts:
                _say_totals(progress.latest)
        if point.lab.clock_waits:
            say("The emulator's clock waited for this host; lab.emulation.clock=wall does not.")
        if not report.worst_loss <= max_lost:
            raise EquipmentError(
                f"stream: a node lost {report.worst_loss:.1%} of the bursts, and --max-lost "
                f"allows {max_lost:.1%}"
            )


class _Progress:
    """A line for each second of air time."""

    def __init__(self) -> None:
        self.latest: StreamReport | None = None

    def __call__(self, report: "StreamReport") -> None:
        before, self.latest = self.latest, report
        if before is None or int(report.air_s) == int(before.air_s):
            return
        nodes = report.nodes.values()
        errors = sum(node.bit_errors for node in nodes)
        overflows = sum(node.overflows for node in nodes)
        node_mb = max((node.memory_mb for node in nodes), default=0)
        in_a_node = f", {node_mb:.0f} MB in a node" if node_mb else ""
        say(
            f"{int(report.air_s)} s: {report.bursts} bursts, {report.late_bursts} late, "
            f"{report.worst_loss:.1%} lost, {errors} bit errors, "
            f"{report.underflows} underflows, {overflows} overflows; "
            f"memory {report.memory_mb:.0f} MB here{in_a_node}",
            aside=True,
        )


def _say_totals(report: "StreamReport") -> None:
    say(
        f"{counted(report.bursts, 'burst')} in {report.air_s:.1f} s of air time: "
        f"{report.late_bursts} late, {counted(report.underflows, 'underflow')}, "
        f"{counted(report.clipped, 'value')} clipped, {counted(report.restarts, 'restart')}"
    )
    rows = []
    for name, node in report.nodes.items():
        counts = report.lost[name], node.overflows, node.bits, node.bit_errors
        rows.append([name, *map(str, counts), f"{node.evm_db:.1f}" if node.bursts else "–"])
    say_table(["node", "lost bursts", "overflows", "bits", "bit errors", "EVM dB"], rows)
    if report.due_blocks.total():
        _say_blocks(report)
    if report.age_s:
        _say_loop(report, report.age_s)
    factors = ", ".join(f"{name} {factor:.1f}" for name, factor in report.real_time_factors)
    say(f"Real-time factor (air time over processor time): {factors}")
    say(f"Air time over wall time: {report.air_s / report.wall_s:.2f}")
    for text in report.warnings():
        say(f"warning: {text}")


def _say_loop(report: "StreamReport", age_s: float) -> None:
    say(
        f"Delivered {report.good_bits / report.cells:.2f} bits a cell, to "
        f"{report.users_served:.2f} users a burst, after {report.warm_up_s:.2f} s of warm-up"
    )
    text = f"The CSI's age was {1e3 * age_s:.4g} ms"
    if report.loops_ms:
        half, most = (
            f"{ms} ms" if (ms := report.loop_ms(share)) < 1e3 * age_s + 1 else "more than that"
            for share in (0.5, 0.99)
        )
        text += f"; to be ready, half of the bursts needed {half}, and 99% {most}"
    say(text)


def _say_blocks(report: "StreamReport") -> None:
    rows = []
    for name, node in report.nodes.items():
        due, wrong = report.block_counts(name)
        bler, kbit_s = f"{wrong / due:.2e}" if due else "–", node.good_bits / report.air_s / 1e3
        rows.append([name, str(due), str(wrong), bler, f"{kbit_s:.1f}"])
    say_table(["node", "blocks", "wrong or lost", "BLER", "delivered kbit/s"], rows)
