"""What a benchmark yields, and the tables that show it."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

PLUTO_MSPS = {"USB": 5.0, "two channels": 30.72, "one channel": 61.44}


@dataclass(frozen=True)
class Figure:
    name: str
    ratio: float
    at_most: float = math.inf
    at_least: float = 0
    note: str = ""
    chain: str = ""  # what runs at `msps`
    msps: float = 0  # for each antenna


@dataclass(frozen=True)
class Result:
    one_thread: Figure  # the targets are for this
    all_threads: Figure | None

    @property
    def met(self) -> bool:
        figure = self.one_thread
        return figure.at_least <= figure.ratio <= figure.at_most

    @property
    def target(self) -> str:
        figure = self.one_thread
        if figure.at_least:
            return f"≥ {figure.at_least:g}"
        return f"≤ {figure.at_most:g}" if math.isfinite(figure.at_most) else ""

    def record(self) -> dict[str, Any]:
        return asdict(self) | {"met": self.met}


def ratio_table(results: Sequence[Result], cores: int) -> str:
    rows = [
        [
            result.one_thread.name,
            result.target + ("" if result.met else " **missed**"),
            _digits(result.one_thread.ratio),
            _digits(result.all_threads.ratio) if result.all_threads else "",
            result.one_thread.note,
        ]
        for result in results
    ]
    return _markdown(["Ratio", "Target", "1 thread", f"{cores} threads", "On 1 thread"], rows)


def rate_table(results: Sequence[Result], cores: int) -> str:
    rows = [
        [
            result.one_thread.chain,
            _digits(result.one_thread.msps),
            _digits(result.all_threads.msps),
            *(f"{result.one_thread.msps / needed:.2f}" for needed in PLUTO_MSPS.values()),
        ]
        for result in results
        if result.one_thread.chain and result.all_threads
    ]
    against = [f"1 thread / {needed:g}" for needed in PLUTO_MSPS.values()]
    return _markdown(["MS/s for each antenna", "1 thread", f"{cores} threads", *against], rows)


def _digits(value: float) -> str:
    return f"{value:.2f}" if value < 10 else f"{value:.1f}"


def _markdown(headings: list[str], rows: list[list[str]]) -> str:
    """It lines up in a terminal, and goes into the docs as it is."""
    if not rows:
        return ""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    lines = [headings, ["-" * width for width in widths], *rows]
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)
