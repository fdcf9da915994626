"""The boards that the drivers know, and their limits."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

MAX_BUFFER_BYTES = 16 << 20  # the kernel's default
BYTES_PER_SAMPLE = 4
EMULATOR_ATTRIBUTE = "emulator_id"  # of a context: two emulators may serve the same serial
CRYSTAL_PPM = 25.0  # a Pluto's tolerance; two radios may differ by twice this

# The sets of ports that the kernel takes in one transmit buffer, beside any one port and all.
_PAIRS_OF_FOUR = "01", "23", "02", "13", "03", "12"
_PAIRS_OF_EIGHT = *_PAIRS_OF_FOUR, "45", "67", "46", "57", "47", "56", "24", "35", "25", "34"
_PORT_SETS = {
    4: _PAIRS_OF_FOUR,
    8: (*_PAIRS_OF_EIGHT, "0123", "4567", "2345", "0246", "1357", "2367", "0145"),
}


@dataclass(frozen=True)
class Board:
    title: str
    family: Literal["ad936x", "adrv9009"]
    adi_class: str
    chips: tuple[str, ...]  # control devices, each with two channels unless there is only one
    channels: int
    tx_device: str
    rx_device: str
    lo_hz: tuple[float, float]
    sample_rate_hz: tuple[float, float]
    bandwidth_hz: float
    min_tx_gain_db: float
    tx_gain_step_db: float
    dac_bits: int
    adc_bits: int
    profile_rates_hz: tuple[float, ...] = ()  # if set, a profile chooses among these
    other_dds_devices: tuple[str, ...] = ()
    boot_rate_hz: float = 30.72e6
    reports_underflow: bool = True

    def rx_gain_range_db(self, lo_hz: float) -> tuple[float, float]:
        if self.family == "adrv9009":
            return 0, 30
        if lo_hz < 1.3e9:
            return -1, 73
        return (-3, 71) if lo_hz < 4e9 else (-10, 62)

    def buffer_ports(self, ports: Iterable[int]) -> tuple[int, ...]:
        """The fewest ports that one transmit buffer can hold and that include these, in order."""
        wanted = set(ports)
        if len(wanted) == 1:
            return tuple(wanted)
        permitted = (tuple(map(int, digits)) for digits in _PORT_SETS.get(self.channels, ()))
        return next((own for own in permitted if wanted <= set(own)), tuple(range(self.channels)))

    def with_extended_range(self) -> "Board":
        """A Pluto whose firmware has been told that it has an AD9361 or AD9364."""
        return replace(self, lo_hz=_AD9361.lo_hz, bandwidth_hz=_AD9361.bandwidth_hz)


_AD9361 = Board(
    title="two-channel AD936x board",
    family="ad936x",
    adi_class="ad9361",
    chips=("ad9361-phy",),
    channels=2,
    tx_device="cf-ad9361-dds-core-lpc",
    rx_device="cf-ad9361-lpc",
    lo_hz=(70e6, 6e9),
    sample_rate_hz=(0.521e6, 61.44e6),
    bandwidth_hz=40e6,
    min_tx_gain_db=-89.75,
    tx_gain_step_db=0.25,
    dac_bits=12,
    adc_bits=12,
)
_PLUTO = replace(_AD9361, title="Pluto", lo_hz=(325e6, 3.8e9), bandwidth_hz=20e6)
_ADRV9009 = Board(
    title="ADRV9009",
    family="adrv9009",
    adi_class="adrv9009",
    chips=("adrv9009-phy",),
    channels=2,
    tx_device="axi-adrv9009-tx-hpc",
    rx_device="axi-adrv9009-rx-hpc",
    lo_hz=(75e6, 6e9),
    sample_rate_hz=(122.88e6, 491.52e6),
    bandwidth_hz=200e6,
    min_tx_gain_db=-41.95,
    tx_gain_step_db=0.05,
    dac_bits=14,
    adc_bits=16,
    profile_rates_hz=(122.88e6, 245.76e6, 491.52e6),
    boot_rate_hz=245.76e6,
)
_ADRV9009_CHIPS = tuple(f"adrv9009-phy{suffix}" for suffix in ("", "-b", "-c", "-d"))
# Its FPGA tells the DAC's core that data is always there, so that core never sees any go missing.
_ZU11EG = replace(_ADRV9009, reports_underflow=False)

BOARDS: dict[str, Board] = {
    "pluto": replace(_PLUTO, adi_class="Pluto", channels=1),
    "pluto-2ch": replace(_PLUTO, title="two-channel Pluto", sample_rate_hz=(0.521e6, 30.72e6)),
    "ad9364": replace(_AD9361, title="one-channel AD936x board", adi_class="ad9364", channels=1),
    "ad9361": _AD9361,
    "fmcomms5": replace(
        _AD9361,
        title="FMComms5",
        adi_class="FMComms5",
        chips=("ad9361-phy", "ad9361-phy-B"),
        channels=4,
        rx_device="cf-ad9361-A",
        other_dds_devices=("cf-ad9361-dds-core-B",),
    ),
    "adrv9009": _ADRV9009,
    "zu11eg": replace(
        _ZU11EG,
        title="ZU11EG",
        adi_class="adrv9009_zu11eg",
        chips=_ADRV9009_CHIPS[:2],
        channels=4,
    ),
    "fmcomms8": replace(
        _ZU11EG,
        title="ZU11EG with FMComms8",
        adi_class="adrv9009_zu11eg_fmcomms8",
        chips=_ADRV9009_CHIPS,
        channels=8,
    ),
}
