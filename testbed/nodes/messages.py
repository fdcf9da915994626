"""What a controller and a node say to each other. None of it is the true channel."""

import operator
from functools import lru_cache
from typing import Annotated, Literal, Self

import numpy as np
from msgspec import Meta, Struct, structs

from hil.link.wire import Bytes, Message
from hil.numeric import Flags, to_db
from hil.radios.boards import BYTES_PER_SAMPLE, MAX_BUFFER_BYTES
from hil.radios.protocol import Capture, Readback, Tuning
from testbed.coding.modem import Modem, scrambling_key
from testbed.coding.repeats import Attempt
from testbed.coding.transport import TransportBlock
from testbed.phy.burst import BurstFormat
from testbed.phy.grid import Grid
from testbed.phy.qam import Modulation, Qam
from testbed.phy.score import BlockCounts, Tally
from testbed.phy.sounding import Sounding, SoundingFormat
from testbed.phy.waveform import Waveform
from testbed.receiving.chain import Chain
from testbed.receiving.sketch import Sketch

MAX_CAPTURE = MAX_BUFFER_BYTES // BYTES_PER_SAMPLE

Samples = Annotated[int, Meta(ge=1, le=MAX_CAPTURE)]
Natural = Annotated[int, Meta(ge=0)]
Record = Literal["none", "errors", "all"]
Status = Literal["received", "missed", "stale", "idle"]  # `idle`: the scheduler left it out


class Air(Struct, frozen=True):
    """Where to look for the signal."""

    carrier_hz: Annotated[float, Meta(ge=1e6, le=1e11)]
    chip_rate_hz: Annotated[float, Meta(ge=1e3, le=1e9)]
    max_offset_hz: Annotated[float, Meta(ge=0, le=1e7)]


class Content(Struct, frozen=True):
    """How to decide one user's symbols, and the seed against which to count errors."""

    grid: Grid
    frames: Annotated[int, Meta(ge=1)]
    modulation: Modulation
    modulo: bool
    waveform: Waveform
    packed_cells: bytes
    seed: Natural
    draw: Natural
    user: Natural
    blocks: tuple[TransportBlock, ...] | None = None  # with a code
    attempts: tuple[Attempt, ...] | None = None  # the blocks are a file's, and no seed makes them
    lean: bool = False  # the frames come in a burst of the lean layout; format 1 has none
    chain: Chain | None = None  # unless it is the precoder's own waveform, and one tap
    other_slot: Natural | None = None  # where `slot` is not `user`

    def __post_init__(self) -> None:
        """Blocks that do not fit are refused as the message is read, before they take memory."""
        blocks = self.modem.blocks if self.blocks else ()
        if self.attempts is not None and len(self.attempts) != len(blocks):
            raise ValueError("each piece of a file needs one block")

    @property
    def slot(self) -> int:
        """The user's place among those of its burst."""
        return self.user if self.other_slot is None else self.other_slot

    @property
    def code_blocks(self) -> int:
        return sum(block.blocks for block in self.blocks or ())

    @property
    def modem(self) -> Modem:
        cells = self.frames * int(np.count_nonzero(self.data_cells))
        key = scrambling_key(self.draw, self.user)
        return Modem(self.blocks or (), self.qam, self.modulo, cells, key)

    @property
    def qam(self) -> Qam:
        return Qam.named(self.modulation)

    @property
    def data_cells(self) -> Flags:
        return _unpacked(self.packed_cells, self.grid)


@lru_cache(maxsize=16)
def _unpacked(packed_cells: bytes, grid: Grid) -> Flags:
    bits = np.unpackbits(np.frombuffer(packed_cells, dtype=np.uint8))
    cells = bits[: grid.cells].astype(bool).reshape(grid.shape)
    cells.flags.writeable = False  # it is shared
    return cells


class BurstOrder(Struct, frozen=True, tag=True):
    air: Air
    content: Content
    users: Annotated[int, Meta(ge=1, le=256)]
    prefix: Annotated[int, Meta(ge=0, le=MAX_CAPTURE)]
    number: Natural
    target_snr: Annotated[float, Meta(gt=0)] | None = None  # format 1: noise to add, at the tap
    pilot_gain: Annotated[float, Meta(gt=0)] = 1.0  # of this user's known chips, as an amplitude
    reference: bool = False  # the burst ends with a power reference
    reference_snr: Annotated[float, Meta(gt=0)] | None = None  # add noise until it has this SNR

    @property
    def layout(self) -> BurstFormat:
        grid, frames, lean = self.content.grid, self.content.frames, self.content.lean
        return BurstFormat(grid, self.users, frames, self.prefix, self.reference, lean)


class Outcome(Struct, frozen=True):
    status: Status
    tally: Tally | None = None
    symbols: list[float] = []  # a few, before the modulo: I, Q, I, Q, …
    offset_hz: float = 0.0
    reference_snr: float | None = None  # of the power reference, before any noise was added
    start: float = 0.0  # the sample of the capture at which the burst began
    reported_variance: float | None = None  # with a code: measured without knowing the payload
    pieces: list[bytes | None] = []  # of a file; None where the checks failed
    sketch: Sketch | None = None  # of the channel, if the node estimated it
    busy_s: float = 0.0  # processor time, from the burst's lock to its soft symbols


class Level(Struct, frozen=True):
    """All of a capture but its samples, which travel as the message's payload."""

    bits: int
    sample_rate_hz: float
    lo_hz: float
    gain_db: float
    peak: float
    again: bool  # the gain was wrong and has been changed

    @classmethod
    def of(cls, capture: Capture, again: bool) -> Self:
        tuning = capture.sample_rate_hz, capture.lo_hz, capture.gain_db
        return cls(capture.bits, *tuning, capture.peak, again)

    @property
    def clipped(self) -> bool:
        return self.peak >= 1

    def with_samples(self, payload: Bytes) -> Capture:
        words = np.frombuffer(payload, dtype=np.int16).reshape(-1, 2)
        return Capture(words, self.bits, self.sample_rate_hz, self.lo_hz, self.gain_db)


class Request(Message, frozen=True):
    run: str  # a node serves one run at a time


class Configure(Request, frozen=True):
    tuning: Tuning
    automatic_gain: bool


class Configured(Message, frozen=True):
    readback: Readback


class Grab(Request, frozen=True):
    samples: Samples


class Grabbed(Message, frozen=True):
    level: Level


class Listen(Request, frozen=True):
    samples: Samples
    order: BurstOrder
    send_samples: bool


class Heard(Message, frozen=True):
    level: Level
    outcome: Outcome
    leakage: float | None = None  # the adjacent channel's power over the burst's own


class Sound(Request, frozen=True):
    samples: Samples
    air: Air
    layout: SoundingFormat
    number: Natural


class Sounded(Message, frozen=True):
    level: Level
    sounding: Sounding | None


class Follow(Request, frozen=True):
    """Decode a stream of bursts. Each one's number, less the first, is added to the draw."""

    order: BurstOrder
    bursts: Annotated[int, Meta(ge=1)]


class Poll(Request, frozen=True):
    stop: bool = False


class Followed(Message, frozen=True):
    """Totals since `Follow`."""

    bursts: int = 0
    bits: int = 0
    bit_errors: int = 0
    error_variance_sum: float = 0.0
    overflows: int = 0
    air_s: float = 0.0
    busy_s: float = 0.0  # processor time, reading included
    memory_mb: float = 0.0
    blocks: int = 0
    block_errors: int = 0
    good_bits: int = 0

    @property
    def evm_db(self) -> float:
        return to_db(self.error_variance_sum / self.bursts)

    @classmethod
    def of(cls, tally: Tally) -> Self:
        """For one burst."""
        code = tally.code or BlockCounts(0, 0, 0, 0)
        return cls(
            bursts=1,
            bits=tally.bits,
            bit_errors=tally.bit_errors,
            error_variance_sum=tally.error_variance,
            blocks=code.blocks,
            block_errors=code.block_errors,
            good_bits=tally.good_bits,
        )

    def __add__(self, later: "Followed") -> "Followed":
        """Memory is no total, so it is the latest that was given."""
        sums = Followed(*map(operator.add, structs.astuple(self), structs.astuple(later)))
        return structs.replace(sums, memory_mb=later.memory_mb or self.memory_mb)


class Release(Request, frozen=True):
    pass


Requests = Configure | Grab | Listen | Sound | Follow | Poll | Release
