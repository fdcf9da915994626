"""What a plan says of itself, for run.json to keep. Add fields with defaults, and change none."""

from collections.abc import Mapping, Sequence
from typing import Self

from msgspec import Struct
from msgspec.structs import replace

Value = bool | int | float | str


def describe_values(values: Mapping[str, Value]) -> str:
    return ", ".join(f"{key}={value}" for key, value in values.items())


class Limit(Struct, frozen=True):
    metric: str
    below: float | None
    above: float | None
    points: list[int]

    def renumbered(self, numbers: Sequence[int] | Mapping[int, int]) -> Self:
        return replace(self, points=[numbers[point] for point in self.points])


class PointRecord(Struct, frozen=True):
    values: dict[str, Value]
    users: int
    snr_db: float
    radios: str  # the lab's kind
    channel: str  # simulated, emulated, injected or measured
    snr_control: str
    # A run in format 1 has none of these, and gets them when it is opened.
    csi: str = "known"
    precoder: str = ""
    symbol_bits: int = 2
    random_channel: bool = True  # each draw has a channel of its own
    calibration: str = "auto"  # or `off`, or a file
    csi_error_db: float | None = None
    counted_draws: int | None = None  # where a looser stop rule ends it, if more are stored
