"""What a run stores. These are its file format: add fields with defaults, and change none."""

from dataclasses import dataclass, field
from typing import Any, Literal

from msgspec import Struct

from hil.dsp.converters import Words
from hil.numeric import Complex
from testbed.campaign.plan.outline import Limit as Limit
from testbed.campaign.plan.outline import PointRecord as PointRecord
from testbed.campaign.plan.outline import Value as Value
from testbed.campaign.plan.outline import describe_values as describe_values
from testbed.channels.soundings import KeptSounding
from testbed.nodes.messages import BurstOrder, Content, Status
from testbed.nodes.reports import Share
from testbed.phy.emission import Emission
from testbed.phy.one_tap import OneTap
from testbed.phy.score import Tally
from testbed.precoding.base import SolveReport
from testbed.receiving.known import KnownChannel
from testbed.receiving.sketch import Sketch
from testbed.tracking.burst import TrackedFormat

FORMAT_VERSION = 3
CCDF_STEP_DB = 0.25  # of `Snapshot.power_ccdf`

EventKind = Literal["fault", "warning", "calibration", "note"]


class Streamed(Struct, frozen=True):
    """One user's bursts in a tracked draw. Its tally is the sum of those that were heard."""

    served: int
    lost: int
    lost_bits: int
    unserved: int  # as in `UserResult`
    symbol_bits: float  # the mean
    gaussian_rate: float  # the mean over all the draw's bursts


class Series(Struct, frozen=True):
    """A tracked draw against time, with an entry for each burst that counts."""

    burst_s: float
    warm_up: int  # bursts before the first of them
    goodput: list[float]  # bits a cell
    users_served: list[int]
    measured_error: list[float | None]  # of the prediction, as a share of the channels' power
    expected_error: list[float | None]
    late: list[int]  # the places of those that the host did not have ready
    unheard: list[int] = []  # for each user: the bursts of whose pilots no report came


class Truth(Struct, frozen=True):
    """The channel that the lab set for a user's recorded frames. No node ever sees it."""

    from_antennas: list[KnownChannel]  # for the frames in turn; there are several if users turn
    from_chips: KnownChannel | None = None  # what its estimator looks for, behind a plain beam


class UserResult(Struct, frozen=True):
    status: Status
    tally: Tally | None = None  # None if the burst was lost
    data_share: float | None = None  # None if sounding failed, so that nothing was sent
    tap_power: float = 0.0
    arrivals: list[float] = []  # the power of each `Arrival`
    clipped: bool = False  # at the receiver's converter
    symbol_bits: int | None = None  # of the constellation that was sent; format 1 has none
    modulo_width: float | None = None  # in format 1 the draw has one for all its users
    expected_error: float | None = None  # the error variance that the transmitter foresaw
    blocks: int = 0  # code blocks that were sent, or that a lost sounding kept back
    info_bits: int = 0  # in them
    unserved: bool = False  # there is a code, and no block that this user could have decoded
    leakage: float | None = None  # on radios: the adjacent channel's power over the burst's own
    scheduled_rate: float = 0.0  # what a scheduler that keeps a history expected of it
    estimate_error: tuple[float, float] | None = None  # its power, and the true channel's
    streamed: Streamed | None = None
    truth: Truth | None = None  # only with a recording
    receiver_s: float | None = None  # with `timed`


class CsiQuality(Struct, frozen=True):
    """How far a sounded channel can be trusted. The shares are of its power, over all users."""

    age_s: float  # from the end of the sounding to the start of the data
    unexplained: float  # left over, beyond the noise, once the paths were fitted
    drift: float  # by which the sounding's repeats differ in ways that no Doppler explains
    misprediction: float = 0.0  # what the sounder expects to be wrong by the time of the data


class DrawResult(Struct, frozen=True):
    users: list[UserResult]
    cells: int  # for each user, in all the frames
    modulo_width: float | None = None
    transmit_power: float | None = None
    papr_db: float = 0.0
    rate_optimal: float = 0.0
    rate_thp_bound: float = 0.0
    solve: SolveReport | None = None
    calibration: str = ""
    air_chips: int | None = None  # of the burst and its sounding; format 1 has none
    csi: CsiQuality | None = None
    format_version: int = 1  # of the release that measured it, whose methods it follows
    rate_dpc: float | None = None  # format 1 has none
    backoff_db: float | None = None  # on radios: what it was, once peaks and SNR had their say
    series: Series | None = None
    emission: Emission | None = None  # formats 1 and 2 have none
    transmitter_s: float | None = None  # with `timed`


class SeenPath(Struct, frozen=True):
    delay: float
    doppler: float
    gain_db: float
    angle_deg: float


class Snapshot(Struct, frozen=True):
    """One draw in enough detail for pictures."""

    shape: tuple[int, int]
    modulo_width: float | None
    symbols: list[list[float]]  # for each user, as in `Outcome`
    paths: list[list[SeenPath]]
    known_cells: bytes  # packed bits, (users, N, M)
    beams_db: list[list[float]]  # for each user, from −90° to 90°
    spectrum_span: float  # in chip rates, centred on the LO or the carrier
    spectrum_db: list[float]
    power_ccdf: list[float]  # formats 1 and 2: the share of chips 0, 1, … steps over the mean
    modulo_widths: list[float | None] = []  # each user's, where they differ
    users: list[int] = []  # whom these lists are about, if a scheduler chose them
    sketches: list[Sketch | None] = []  # what each node's estimator found, if it has one


class IdealOrder(Struct, frozen=True, tag=True):
    """How to decode a recording from the ideal lab."""

    content: Content
    receiver: OneTap
    noise_power: float
    channel: KnownChannel | None = None  # for `estimator: known`


class TrackedOrder(Struct, frozen=True, tag=True):
    """How to decode one user's tracked bursts, which its recording holds end to end."""

    layout: TrackedFormat
    numbers: list[int]
    shares: list[Share]
    places: list[int]  # in the draw's `Series`

    @property
    def content(self) -> Content:
        return self.shares[0].content


Order = BurstOrder | IdealOrder | TrackedOrder


class Event(Struct, frozen=True):
    time: str
    kind: EventKind
    text: str


class DrawRange(Struct):
    point: int
    first: int
    count: int = 0


class Service(Struct):
    """One set of radios, and the draws that it made."""

    serials: dict[str, str]  # by radio
    draws: list[DrawRange]


class Manifest(Struct, kw_only=True):
    """run.json."""

    format_version: int = FORMAT_VERSION
    name: str
    status: Literal["unfinished", "complete"] = "unfinished"
    transport: Literal["ideal", "iio"]
    emulated: bool
    channel: str
    started: str
    run_id: str
    fingerprint: str
    software: dict[str, str]
    campaign: dict[str, Any]
    lab: dict[str, Any]
    radios: list[dict[str, Any]] = []  # what each read back, at each tuning
    points: list[PointRecord]
    limits: list[Limit] = []
    replay_of: str | None = None
    order: list[int] = []  # once a run has grown: the numbers of its points, in the sweep's order
    served: list[Service] = []
    channel_files: dict[str, list[str]] = {}  # how each was understood, by its name

    @property
    def numbers(self) -> list[int]:
        """For each row of the results, its place in `points`, the journal and recordings' names."""
        return self.order or list(range(len(self.points)))

    @property
    def keys(self) -> list[str]:
        """The swept ones."""
        return list(self.points[0].values)


@dataclass(frozen=True, eq=False)
class Recording:
    name: str  # `sent`, or `user0` and so on
    samples: Complex | Words  # (channels, samples), or a capture's words
    sample_rate_hz: float
    frequency_hz: float
    order: Order | None = None
    bits: int = 16


@dataclass(frozen=True, eq=False)
class DrawOutput:
    point: int
    draw: int
    result: DrawResult
    symbols: list[list[float]] = field(default_factory=list)
    snapshot: Snapshot | None = None
    recordings: list[Recording] = field(default_factory=list)
    sounding: KeptSounding | None = None
