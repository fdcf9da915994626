"""Results as short text, for the terminal and the page."""

import math

from calibration.record import Calibration
from testbed.campaign.store.summary import Row, Summary

_ONLY_WIDE = "draws", "BER interval", "rate interval", "optimal", "goodput"


def table(summary: Summary, *, wide: bool) -> tuple[list[str], list[list[str]]]:
    """Headings, and a row for each point."""
    measured = [_cells(row) for row in summary.rows]
    headings = [heading for heading in measured[0] if wide or heading not in _ONLY_WIDE]
    return summary.keys + headings, [
        [str(row[key]) for key in summary.keys] + [cells[heading] for heading in headings]
        for row, cells in zip(summary.rows, measured, strict=True)
    ]


def _cells(row: Row) -> dict[str, str]:
    def text(form: str, *columns: str) -> str:
        values = [row[column] for column in columns]
        return "–" if any(math.isnan(float(value)) for value in values) else form.format(*values)

    return {
        "draws": text("{:d}", "draws_done"),
        "BER": text("< {:.1e}", "ber_high") if row["ber"] == 0 else text("{:.2e}", "ber"),
        "BER interval": text("{:.1e} to {:.1e}", "ber_low", "ber_high") if row["ber"] else "",
        "EVM dB": text("{:.1f}", "evm_db"),
        "overhead": text("{:.1%}", "overhead"),
        "sum rate": text("{:.2f}", "sum_rate"),
        "rate interval": text("{:z.2f} to {:z.2f}", "sum_rate_low", "sum_rate_high"),
        "optimal": text("{:.2f}", "sum_rate_optimal"),
        "goodput": text("{:.2f}", "goodput"),
        "measured SNR": text("{:z.1f}", "measured_snr_db"),
        "lost": text("{:d}", "lost_bursts"),
    }


def element_table(calibration: Calibration) -> tuple[list[str], list[list[str]]]:
    """Headings, and a row for each element."""
    return ["element", "phase (deg)", "gain (dB)", "delay (samples)"], [
        [
            str(index),
            _with_doubt(element.phase_deg, element.phase_ci_deg, 2),
            _with_doubt(element.gain_db, element.gain_ci_db, 3),
            _with_doubt(element.delay_samples, element.delay_ci_samples, 4),
        ]
        for index, element in enumerate(calibration.elements)
    ]


def _with_doubt(value: float, doubt: float | None, digits: int) -> str:
    return f"{value:z.{digits}f}" + (f" ± {doubt:.{digits}f}" if doubt else "")
