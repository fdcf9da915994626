"""The keys of a lab file."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from hil.dsp.pulse import LO_OFFSET, UPPER_EDGE
from hil.files.document import RelativePath, Settings
from hil.files.spelling import any_spelling, choose
from hil.files.units import (
    METRES,
    Bearing,
    Decibels,
    Hertz,
    Index,
    Metres,
    SampleRate,
    Seconds,
    quantity,
    split_quantity,
)
from hil.lab.calibration import CalibrationSpec as CalibrationSpec
from hil.lab.calibration import Fixture as Fixture
from hil.lab.calibration import Method as Method
from hil.lab.emulation import Emulation
from hil.lab.streaming import StreamSpec
from hil.radios.boards import BOARDS, CRYSTAL_PPM, Board

SPEED_OF_LIGHT = 299_792_458.0
FLAT_BAND = 0.44  # of the sample rate, each side of the LO: where the radios' FIRs are flat

Kind = Literal["ideal", "emulated", "real"]
ChannelKind = Literal["air", "injected"]
SnrControl = Literal["channel", "added-noise", "transmit-gain", "none"]
Alignment = Literal["tdd", "streaming"]


def explicit_uri(uri: str) -> str:
    # With no address, libiio would scan the network and take whichever radio answers.
    if not re.fullmatch(r"(ip|usb|serial):\S+|local:", uri) or uri.startswith("ip::"):
        raise ValueError(f"{uri!r} is not a full IIO URI, such as ip:192.168.2.1 or usb:1.4.5")
    return uri


def _endpoint(endpoint: str) -> str:
    if not re.fullmatch(r"tcp://\S+:\d{1,5}", endpoint):
        raise ValueError(f"{endpoint!r} is not an address such as tcp://127.0.0.1:5600")
    return endpoint


def _model(value: Any) -> str:
    try:
        return choose(value, BOARDS)
    except ValueError as error:
        raise ValueError(
            f"{error} (any other AD936x board is ad9364 with one channel, or ad9361 with two)"
        ) from None


def _spacing(value: Any) -> str:
    number, unit = split_quantity(value)
    if number <= 0:
        raise ValueError("must be above zero")
    if unit.lower() in ("", "wavelength", "wavelengths", "lambda", "λ"):
        return f"{float(number)} wavelengths"
    return f"{quantity(value, METRES)} m"


Uri = Annotated[str, AfterValidator(explicit_uri)]
Spacing = Annotated[str, BeforeValidator(_spacing, json_schema_input_type=float | str)]


class RadioSpec(Settings):
    name: Annotated[str, Field(min_length=1, max_length=100)]
    model: Annotated[str, BeforeValidator(_model)]
    uri: Uri | None = None
    serial: str | None = None
    """If given, the radio at `uri` must have this hw_serial."""
    extended_range: bool = False
    """A Pluto set up as an AD9361 or AD9364: 70 MHz to 6 GHz."""
    profile: RelativePath | None = None
    """An ADRV9009 profile, loaded only if the board's sample rate is wrong."""

    @property
    def board(self) -> Board:
        board = BOARDS[self.model]
        return board.with_extended_range() if self.extended_range else board


class TransmitRadioSpec(RadioSpec):
    channels: Annotated[tuple[Index, ...], Field(min_length=1)] | None = None
    """The ports in use, in array order. Default: all of them."""

    @property
    def ports(self) -> tuple[int, ...]:
        return self.channels or tuple(range(self.board.channels))

    @property
    def buffer_ports(self) -> tuple[int, ...]:
        """Those, with any silent spares that the kernel wants in their buffer."""
        return self.board.buffer_ports(self.ports)


class TransmitterSpec(Settings):
    radios: Annotated[tuple[TransmitRadioSpec, ...], Field(min_length=1, max_length=32)]
    sample_rate_hz: SampleRate = 2.5e6
    gain_db: Decibels = -30
    max_gain_db: Decibels = -10
    """The power cap. Nothing raises the hardware gain above it."""
    backoff_db: Annotated[Decibels, Field(ge=3, le=60)] = 15
    """Mean power of an element, below full scale."""
    distortion_db: Annotated[Decibels, Field(ge=-100, le=0)] = -40
    """What precoders are told of the radios' own flaws, against an element's signal."""
    shared_clock: bool = False
    """All the radios take one reference clock."""
    alignment: Annotated[Alignment, any_spelling(Alignment)] | None = None
    """How several radios come to start together."""
    max_stream_rate_hz: SampleRate = 5e6
    """What the link to one radio sustains, over all its channels."""

    @property
    def elements(self) -> int:
        return sum(len(radio.ports) for radio in self.radios)

    @property
    def stream_rate_hz(self) -> float:
        """What a stream needs of the busiest radio's link."""
        return max(len(radio.buffer_ports) for radio in self.radios) * self.sample_rate_hz

    @property
    def can_stream(self) -> bool:
        return self.reports_gaps and self.stream_rate_hz <= self.max_stream_rate_hz

    @property
    def reports_gaps(self) -> bool:
        return all(radio.board.reports_underflow for radio in self.radios)


class ReceiverSpec(RadioSpec):
    channel: Index = 0
    node: Annotated[str, AfterValidator(_endpoint)] | None = None
    """Where its `testbed receiver` listens. Default: the controller starts one."""
    sample_rate_hz: SampleRate | None = None
    """Default: the lowest multiple of the bandwidth that holds the signal, or an ADRV9009's own."""
    gain_db: Decibels | None = None
    """Default: set from the level of each capture."""
    angle_deg: Bearing | None = None
    """From broadside, positive towards the last element. Needed for a probe."""
    distance_m: Metres | None = None
    """From the middle of the array. Default: far field."""


class ArraySpec(Settings):
    spacing: Spacing = "0.5 wavelengths"
    """In wavelengths, or in m, cm or mm."""


class Lab(Settings):
    name: str = "lab"
    notes: str = ""
    kind: Annotated[Kind, any_spelling(Kind)] = "real"
    carrier_hz: Hertz = 2.4e9
    """The middle of the signal. The LOs sit 0.75 bandwidths below it."""
    bandwidth_hz: SampleRate | None = None
    """The chip rate, MΔf. Default: a quarter of the transmitter's sample rate."""
    array: ArraySpec = ArraySpec()
    channel: Annotated[ChannelKind, any_spelling(ChannelKind)] = "air"
    """`injected`: the host applies the campaign's channel and sends the result down a cable."""
    snr_control: Annotated[SnrControl, any_spelling(SnrControl)] | None = None
    """How `snr_db` is obtained. Default: `channel` where possible, or else `added-noise`."""
    transmitter: TransmitterSpec | None = None
    receivers: Annotated[tuple[ReceiverSpec, ...], Field(max_length=64)] = ()
    calibration: CalibrationSpec = CalibrationSpec()
    stream: StreamSpec = StreamSpec()
    keys: RelativePath | None = None
    """The folder made by `testbed keys`. Needed for nodes on other hosts."""
    timeout_s: Annotated[Seconds, Field(ge=0.1, le=3600)] = 20
    """How long a node or radio may take to answer."""
    retries: Index = 2
    """Reconnections in a row before a run stops."""
    emulation: Emulation = Emulation()

    @property
    def tx(self) -> TransmitterSpec:
        if self.transmitter is None:
            raise ValueError(f"the lab {self.name!r} has no radios")
        return self.transmitter

    @property
    def radios(self) -> dict[str, RadioSpec]:
        """By name. A radio that both transmits and receives is there once."""
        specs = (*self.tx.radios, *self.receivers) if self.transmitter else ()
        return {spec.name: next(s for s in specs if s.name == spec.name) for spec in specs}

    @property
    def chip_rate_hz(self) -> float:
        return self.bandwidth_hz or (self.tx.sample_rate_hz / 4 if self.transmitter else 625e3)

    @property
    def oversampling(self) -> int:
        return round(self.tx.sample_rate_hz / self.chip_rate_hz)

    @property
    def lo_hz(self) -> float:
        return self.carrier_hz - LO_OFFSET * self.chip_rate_hz

    @property
    def rf_bandwidth_hz(self) -> float:
        """What the radios' analogue filters, which are centred on the LO, must pass."""
        return 2 * UPPER_EDGE * self.chip_rate_hz

    @property
    def max_offset_hz(self) -> float:
        """The largest carrier offset between two radios that are within tolerance."""
        return 2e-6 * CRYSTAL_PPM * self.carrier_hz

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT / self.carrier_hz

    @property
    def spacing_wavelengths(self) -> float:
        number, unit = self.array.spacing.split()
        return float(number) / (self.wavelength_m if unit == "m" else 1)

    @property
    def sets_channel(self) -> bool:
        """Whether a campaign chooses the channel, or must take the room as it is."""
        return self.kind != "real" or self.channel == "injected"

    @property
    def clock_waits(self) -> bool:
        """Whether time stands still for a host that is slow, as only an emulator's can."""
        return self.kind == "emulated" and self.emulation.clock != "wall"

    @property
    def snr_method(self) -> SnrControl:
        return self.snr_control or ("channel" if self.sets_channel else "added-noise")

    @property
    def probe(self) -> ReceiverSpec:
        return self.receiver(self.calibration.probe or self.receivers[0].name)

    @property
    def second_probe(self) -> ReceiverSpec | None:
        name = self.calibration.second_probe
        return self.receiver(name) if name else None

    def receiver(self, name: str) -> ReceiverSpec:
        return {spec.name: spec for spec in self.receivers}[name]

    def transmits(self, spec: RadioSpec) -> bool:
        return any(radio.name == spec.name for radio in self.tx.radios)

    @property
    def min_receive_rate_hz(self) -> float:
        return (UPPER_EDGE * self.chip_rate_hz + self.max_offset_hz) / FLAT_BAND

    def receive_rate_hz(self, spec: ReceiverSpec) -> float:
        """An ADRV9009 with no stated rate may turn out to run faster; its captures then say so."""
        if spec.sample_rate_hz:
            return spec.sample_rate_hz
        if spec.board.profile_rates_hz:
            return spec.board.profile_rates_hz[0]
        if self.transmits(spec):
            return self.tx.sample_rate_hz
        needed = max(self.min_receive_rate_hz, spec.board.sample_rate_hz[0])
        return self.chip_rate_hz * max(4, math.ceil(needed / self.chip_rate_hz))
