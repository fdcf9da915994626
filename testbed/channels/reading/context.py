"""What a campaign knows that a file may not say."""

import json
from dataclasses import dataclass


@dataclass(frozen=True)
class Context:
    carrier_hz: float
    chip_rate_hz: float  # for delays and Dopplers in bins
    cells: int
    prefix: int
    columns: tuple[tuple[str, str], ...] = ()  # (meaning, heading), from `channel.columns`
    sheet: str | None = None

    def line(self, meaning: str, heading: str) -> str:
        """What to write under `channel` so that `heading` has this meaning, with all it has now."""
        named: dict[str, list[str]] = {}
        for key, name in (
            *(pair for pair in self.columns if pair[1] != heading),
            (meaning, heading),
        ):
            named.setdefault(key, []).append(name)
        pairs = (
            f"{key}: {json.dumps(names if names[1:] else names[0], ensure_ascii=False)}"
            for key, names in named.items()
        )
        return f"`columns: {{{', '.join(pairs)}}}`"

    def advice(self, heading: str, meaning: str, *others: str) -> str:
        """The end of a refusal: how to say which of these meanings `heading` has."""
        instead = f", or {' or '.join(others)} in place of {meaning}" if others else ""
        return f"under `channel`, write {self.line(meaning, heading)}{instead}"
