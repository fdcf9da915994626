"""Results as short text, for the terminal and the page."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from calibration.record import Calibration
from hil.numeric import to_db
from testbed.campaign.store.summary import Row, Summary

_NONE, _SPAN = "–", "{:z.2f} to {:z.2f}"

# The headings that a run leads with, by what it is for. The rest follow in the order of `_cells`.
_CODED = "goodput", "bit/s/Hz", "kbit/s", "BLER", "users served", "late", "lost", "BER"
_UNCODED = "BER", "BER with losses", "achievable rate", "Gaussian rate", "bit/s/Hz", "late", "lost"
_ONLY_WIDE = {"draws", "code rate", "bits a symbol", "ACLR dB", "kbit/s", "expected error dB"}
_ALWAYS = {"draws", "BER", "lost", "EVM dB", "achievable rate", "measured SNR"}
_PAGE_LETTERS, _WRAPPED_KEY = 132, 22  # in a window of 1,400 pixels


class Cell(NamedTuple):
    text: str
    doubt: str = ""  # its interval, or its bound


class Table(NamedTuple):
    keys: list[str]  # swept
    headings: list[str]
    rows: list[tuple[list[str], list[Cell]]]


def table(summary: Summary, *, wide: bool) -> tuple[list[str], list[list[str]]]:
    """Headings, and a row for each point."""
    (leading, others), rows = _headings(summary), []
    headings, coded = leading + others, leading[0] == _CODED[0]
    if not wide:  # with a code, what is delivered matters more than what Gaussian symbols could do
        left_out = _ONLY_WIDE | {"Gaussian rate" if coded else "goodput"}
        headings = [heading for heading in headings if heading not in left_out]
    for values, cells in _table(summary, headings).rows:
        with_doubt = (wide or cell.doubt.startswith("<") for cell in cells)
        texts = [
            f"{cell.text} ({cell.doubt})" if shown and cell.doubt else cell.text
            for cell, shown in zip(cells, with_doubt, strict=True)
        ]
        rows.append(values + texts)
    return summary.keys + headings, rows


def page_tables(summary: Summary) -> list[Table]:
    """What the run was for, and then how its link behaved, in as many tables as fit a window."""
    leading, others = _headings(summary)
    keys, headings, rows = _table(summary, leading + others)
    if len(rows) == 1:
        return [_table(summary, leading), _table(summary, others)]
    values, cells = (zip(*part, strict=True) for part in zip(*rows, strict=True))
    taken = sum(min(_letters(*column), _WRAPPED_KEY) for column in zip(keys, values, strict=True))
    groups: list[list[str]] = []
    room = 0.0
    for heading, own in zip(headings, cells, strict=True):
        texts, doubts = zip(*own, strict=True)
        size = _letters(heading, texts) + 0.75 * max(map(len, doubts))
        if size > room or heading == others[0]:
            groups.append([])
            room = max(_PAGE_LETTERS - taken, _PAGE_LETTERS / 3)
        groups[-1].append(heading)
        room -= size
    return [_table(summary, group) for group in groups]


def _letters(heading: str, texts: Sequence[str]) -> int:
    """The width of a column whose heading wraps."""
    return 2 + max(map(len, [*re.split(r"(?<=[ ._])", heading), *texts]))


def _table(summary: Summary, headings: list[str]) -> Table:
    rows = [
        ([str(row[key]) for key in summary.keys], list(map(_cells(row).__getitem__, headings)))
        for row in summary.rows
    ]
    return Table(summary.keys, headings, rows)


def _headings(summary: Summary) -> tuple[list[str], list[str]]:
    """Of all that was measured: those that lead, and the others."""
    cells = [_cells(row) for row in summary.rows]
    found = [name for name in cells[0] if any(own[name].text != _NONE for own in cells)]
    kept = {*found, *_ALWAYS}
    if len({own["top km/h"] for own in cells}) == 1 or "channel.speed" in summary.keys:
        kept.discard("top km/h")  # the heading, or the swept key, has it
    pairs = zip(summary.rows, summary.manifest.points, strict=True)
    if not any(float(row["users_served"]) < point.users for row, point in pairs):
        kept.discard("users served")
    leading = [name for name in (_CODED if "BLER" in kept else _UNCODED) if name in kept]
    return leading, [name for name in cells[0] if name in kept and name not in leading]


def as_text(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table. Never wrapped or cut, so that a log holds every digit."""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    return [
        "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
        for row in (headings, ["-" * width for width in widths], *rows)
    ]


def _cells(row: Row) -> dict[str, Cell]:
    def text(form: str, *columns: str, scale: float = 1) -> str:
        values = [row[name] for name in columns]
        values = values if scale == 1 else [scale * float(value) for value in values]
        return _NONE if any(math.isnan(float(value)) for value in values) else form.format(*values)

    def cell(form: str, column: str, span: str = "", scale: float = 1) -> Cell:
        doubt = text(span, f"{column}_low", f"{column}_high") if span else _NONE
        return Cell(text(form, column, scale=scale), doubt.replace(_NONE, ""))

    def rate(column: str, count: str = "") -> Cell:
        if count and row[column] == 0:
            return Cell(text("0 in {:,}", count), text("< {:.1e}", f"{column}_high"))
        return cell("{:.2e}", column, "{:.1e} to {:.1e}")

    def in_db(column: str) -> Cell:
        share = float(row[column])
        return Cell(f"{to_db(share):z.1f}" if share > 0 else _NONE)

    tracked = not math.isnan(float(row["late_bursts"]))
    foreseen = row["expected_evm_db"] == row["evm_db"]  # as it is in the ideal lab
    return {
        "draws": cell("{:d}", "draws_done"),
        "BER": rate("ber", "bits"),
        "BER with losses": rate("ber_with_losses") if row["lost_bursts"] else Cell(_NONE),
        "BLER": rate("bler", "blocks"),
        "raw BER": cell("{:.2e}", "raw_ber"),
        "code rate": cell("{:.2f}", "code_rate"),
        "bits a symbol": cell("{:.1f}", "symbol_bits"),
        "users served": cell("{:.2f}", "users_served"),
        "late": cell("{:.0f}", "late_bursts"),
        "lost": cell("{:d}", "lost_bursts"),
        "EVM dB": cell("{:z.1f}", "evm_db"),
        "expected EVM": Cell(_NONE) if foreseen else cell("{:z.1f}", "expected_evm_db"),
        "estimate error dB": cell("{:z.1f}", "estimate_error_db"),
        "prediction error dB": in_db("csi_measured_error"),
        "expected error dB": in_db("csi_expected_error") if tracked else Cell(_NONE),
        "overhead": Cell(_NONE) if tracked else cell("{:.1%}", "overhead"),
        "achievable rate": cell("{:.2f}", "achievable_rate", _SPAN),
        "Gaussian rate": cell("{:.2f}", "sum_rate", _SPAN),
        "goodput": cell("{:.2f}", "goodput", _SPAN),
        "bit/s/Hz": cell("{:.2f}", "spectral_efficiency"),
        "kbit/s": cell("{:,.0f}", "throughput_bit_s", scale=1e-3),
        "top km/h": cell("{:,.0f}", "top_speed_kmh"),
        "measured SNR": cell("{:z.1f}", "measured_snr_db"),
        "transmitter ms": cell("{:.3g}", "transmitter_s", scale=1e3),
        "receiver ms": cell("{:.3g}", "receiver_s", scale=1e3),
        "ACLR dB": cell("{:.1f}", "aclr_db"),
        "CSI age ms": cell("{:.4g}", "csi_age_s", scale=1000),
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
