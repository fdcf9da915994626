"""What a plan says of itself, for run.json to keep. Add fields with defaults, and change none."""

from collections.abc import Mapping, Sequence
from typing import Self

from msgspec import Struct
from msgspec.structs import replace

from hil.lab.schema import SPEED_OF_LIGHT

Value = bool | int | float | str


def describe_values(values: Mapping[str, Value]) -> str:
    return ", ".join(f"{key}={value}" for key, value in values.items())


def kmh_per_bin(chip_rate_hz: float, cells: int, carrier_hz: float) -> float:
    """The speed that shifts a path by one Doppler bin.

    >>> round(kmh_per_bin(400e3, 512, 2.4e9))
    351
    """
    return 3.6 * SPEED_OF_LIGHT * chip_rate_hz / cells / carrier_hz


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
    # Formats 1 and 2 get these when they are opened, where run.json shows them.
    chip_rate_hz: float | None = None
    kmh_per_bin: float | None = None
    top_speed_kmh: float | None = None  # that the largest Doppler needs, where the lab sets it
    paths_interfere: bool = False  # so that normalising a file took more than summing its powers
    fades: bool = False  # a profile or a file that moves
    chooses_rates: bool = False  # `rate: auto`
