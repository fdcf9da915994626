"""The command for continuous mode."""

from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli.console import counted, reporting_failures, say, say_event, say_table
from testbed.cli.options import CampaignArgument, OptionalLab, Settings, examples

if TYPE_CHECKING:
    from testbed.campaign.radio.continuous import StreamReport

app = typer.Typer()


@app.command(epilog=examples("stream demo --seconds 60 --set precoder=thp --set snr_db=20"))
def stream(
    campaign: CampaignArgument,
    lab: OptionalLab = None,
    seconds: Annotated[float, typer.Option(min=0.01, max=1e7, help="Of air time.")] = 10,
    settings: Settings = None,
) -> None:
    """Send and receive without a gap. It uses the campaign's last point."""
    with reporting_failures():
        from testbed.campaign.plan.loading import load_plan
        from testbed.campaign.radio.continuous import stream_point
        from testbed.campaign.store.summary import expected, provenance

        point = load_plan(campaign, lab, settings or []).points[-1]
        origin = provenance(expected([point]))
        say(f"Streaming {point.label} on {point.lab.name}: {origin}", aside=True)
        _say_totals(stream_point(point, seconds, say_event, _say_progress))
        if point.lab.clock_waits:
            say("The emulator's clock waited for this host; lab.emulation.clock=wall does not.")


def _say_progress(report: "StreamReport") -> None:
    nodes = report.nodes.values()
    errors = sum(node.bit_errors for node in nodes)
    overflows = sum(node.overflows for node in nodes)
    node_mb = max(node.memory_mb for node in nodes)
    say(
        f"{report.air_s:.0f} s: {report.bursts} bursts, {errors} bit errors, "
        f"{report.underflows} underflows, {overflows} overflows; "
        f"memory {report.memory_mb:.0f} MB here, {node_mb:.0f} MB in a node",
        aside=True,
    )


def _say_totals(report: "StreamReport") -> None:
    say(
        f"{counted(report.bursts, 'burst')} in {report.air_s:.1f} s of air time: "
        f"{report.late_bursts} late, {counted(report.underflows, 'underflow')}, "
        f"{counted(report.clipped, 'value')} clipped"
    )
    rows = []
    for name, node in report.nodes.items():
        counts = report.bursts - node.bursts, node.overflows, node.bits, node.bit_errors
        rows.append([name, *map(str, counts), f"{node.evm_db:.1f}" if node.bursts else "–"])
    say_table(["node", "lost bursts", "overflows", "bits", "bit errors", "EVM dB"], rows)
    if report.burst_blocks:
        _say_blocks(report)
    if report.underflows:
        say("warning: a burst that an underflow cut may have counted as bit errors")
    factors = ", ".join(f"{name} {factor:.1f}" for name, factor in report.real_time_factors)
    say(f"Real-time factor (air time over processor time): {factors}")
    say(f"Air time over wall time: {report.air_s / report.wall_s:.2f}")


def _say_blocks(report: "StreamReport") -> None:
    rows = []
    for name, node in report.nodes.items():
        due, wrong = report.block_counts(name)
        bler, kbit_s = f"{wrong / due:.2e}" if due else "–", node.good_bits / report.air_s / 1e3
        rows.append([name, str(due), str(wrong), bler, f"{kbit_s:.1f}"])
    say_table(["node", "blocks", "wrong or lost", "BLER", "delivered kbit/s"], rows)
