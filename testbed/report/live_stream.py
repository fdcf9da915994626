"""What the live page shows of a stream: the steps between its reports, for the last minute."""

from collections.abc import Iterator
from typing import Any

from msgspec import Struct

from hil.numeric import to_db
from testbed.nodes.messages import Followed
from testbed.streaming.report import REPORT_EVERY_S, StreamReport

_STEPS = round(60 / REPORT_EVERY_S)


class Step(Struct, frozen=True):
    start_s: float  # of air time
    end_s: float
    kbit_s: float
    users: float
    late: int
    loop_ms: float | None


class StreamHistory(Struct, frozen=True):
    """Never changed, so that another thread can read it while the stream goes on."""

    latest: StreamReport
    before: StreamReport  # the report from the start of the last step
    steps: tuple[Step, ...] = ()

    def after(self, report: StreamReport) -> "StreamHistory":
        old = self.latest
        if not (bursts := report.bursts - old.bursts):
            return self
        step = Step(
            old.air_s,
            report.air_s,
            (report.good_bits - old.good_bits) / (report.air_s - old.air_s) / 1e3,
            (report.shares - old.shares) / bursts,
            report.late_bursts - old.late_bursts,
            report.loop_s and 1e3 * report.loop_s,
        )
        return StreamHistory(report, old, (*self.steps[1 - _STEPS :], step))

    def state(self) -> dict[str, Any]:
        report = self.latest
        return {
            "steps": self.steps,
            "bursts": report.bursts,
            "late": report.late_bursts,
            "age_ms": report.age_s and 1e3 * report.age_s,
        }

    def users(self) -> Iterator[dict[str, Any]]:
        """Over the last step."""
        report, old = self.latest, self.before
        for name, node in report.nodes.items():
            before, evm_db = old.nodes.get(name, Followed()), None
            status = "bursts lost" if report.lost[name] > old.lost[name] else "not served"
            if scored := node.bursts - before.bursts:
                evm_db = to_db(
                    (node.error_variance_sum - before.error_variance_sum) / scored + 1e-30
                )
            kbit_s = (node.good_bits - before.good_bits) / (report.air_s - old.air_s) / 1e3
            yield {
                "name": name,
                "status": status,
                "evm_db": evm_db,
                "symbols": report.symbols.get(name, []) if scored else [],
                "modulo_width": report.modulo_widths.get(name),
                "remark": f"{kbit_s:,.0f} kbit/s; {report.lost[name]:,} bursts lost in all",
            }
