"""Results as short text, for the terminal and the page."""

import math
from collections.abc import Sequence

from calibration.record import Calibration
from testbed.campaign.store.summary import Row, Summary

_NONE, _SPAN = "–", "{:z.2f} to {:z.2f}"
_ONLY_WIDE = (
    "draws",
    "BER interval",
    "achievable interval",
    "Gaussian interval",
    "goodput",
    "BLER interval",
    "code rate",
    "bits a symbol",
    "ACLR dB",
    "kbit/s",
)
_ONLY_IF_MEASURED = (
    "BER with losses",
    "expected EVM",
    "CSI age ms",
    "BLER",
    "BLER interval",
    "raw BER",
    "code rate",
    "bits a symbol",
    "ACLR dB",
)


def table(summary: Summary, *, wide: bool) -> tuple[list[str], list[list[str]]]:
    """Headings, and a row for each point."""
    measured = [_cells(row) for row in summary.rows]
    left_out = {name for name in _ONLY_IF_MEASURED if all(own[name] == _NONE for own in measured)}
    if not wide:  # with a code, what is delivered matters more than what Gaussian symbols could do
        coded = "BLER" not in left_out
        left_out |= {*_ONLY_WIDE} ^ ({"goodput", "Gaussian rate"} if coded else set())
    if len({own["top km/h"] for own in measured}) == 1 or "channel.speed" in summary.keys:
        left_out.add("top km/h")  # the heading, or the swept key, has it
    headings = [heading for heading in measured[0] if heading not in left_out]
    return summary.keys + headings, [
        [str(row[key]) for key in summary.keys] + [cells[heading] for heading in headings]
        for row, cells in zip(summary.rows, measured, strict=True)
    ]


def as_text(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table. Never wrapped or cut, so that a log holds every digit."""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    return [
        "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
        for row in (headings, ["-" * width for width in widths], *rows)
    ]


def _cells(row: Row) -> dict[str, str]:
    def text(form: str, *columns: str, scale: float = 1) -> str:
        values = [row[name] if scale == 1 else scale * float(row[name]) for name in columns]
        return _NONE if any(math.isnan(float(value)) for value in values) else form.format(*values)

    def rate(column: str, count: str) -> str:
        if row[column] == 0:
            return text("0 in {:,} (< {:.1e})", count, f"{column}_high")
        return text("{:.2e}", column)

    foreseen = row["expected_evm_db"] == row["evm_db"]  # as it is in the ideal lab
    return {
        "draws": text("{:d}", "draws_done"),
        "BER": rate("ber", "bits"),
        "BER interval": text("{:.1e} to {:.1e}", "ber_low", "ber_high") if row["ber"] else "",
        "BLER": rate("bler", "blocks"),
        "BLER interval": text("{:.1e} to {:.1e}", "bler_low", "bler_high"),
        "raw BER": text("{:.2e}", "raw_ber"),
        "code rate": text("{:.2f}", "code_rate"),
        "bits a symbol": text("{:.1f}", "symbol_bits"),
        "lost": text("{:d}", "lost_bursts"),
        "BER with losses": text("{:.2e}", "ber_with_losses") if row["lost_bursts"] else _NONE,
        "EVM dB": text("{:z.1f}", "evm_db"),
        "expected EVM": _NONE if foreseen else text("{:z.1f}", "expected_evm_db"),
        "overhead": text("{:.1%}", "overhead"),
        "achievable rate": text("{:.2f}", "achievable_rate"),
        "achievable interval": text(_SPAN, "achievable_rate_low", "achievable_rate_high"),
        "Gaussian rate": text("{:.2f}", "sum_rate"),
        "Gaussian interval": text(_SPAN, "sum_rate_low", "sum_rate_high"),
        "goodput": text("{:.2f}", "goodput"),
        "bit/s/Hz": text("{:.2f}", "spectral_efficiency"),
        "kbit/s": text("{:,.0f}", "throughput_bit_s", scale=1e-3),
        "top km/h": text("{:,.0f}", "top_speed_kmh"),
        "measured SNR": text("{:z.1f}", "measured_snr_db"),
        "ACLR dB": text("{:.1f}", "aclr_db"),
        "CSI age ms": text("{:.4g}", "csi_age_s", scale=1000),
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
