"""One point of a sweep: a campaign and a lab with nothing left to choose."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

from hil.buffering import Buffering, buffers_share_s
from hil.errors import InputError
from hil.lab import Lab
from hil.numeric import from_db
from testbed.campaign.plan.outline import PointRecord, Value, describe_values, kmh_per_bin
from testbed.campaign.plan.schema import Campaign
from testbed.channels.files import ChannelFile
from testbed.channels.path_table import PathTable
from testbed.channels.profiles import ProfileModel
from testbed.channels.reading.context import Context
from testbed.channels.use import Use
from testbed.coding.encoder import Encoder
from testbed.phy.acquisition import SEARCH_MARGIN
from testbed.phy.burst import BurstFormat
from testbed.phy.channel import Channel, ChannelPath, Multipath
from testbed.phy.grid import Grid
from testbed.phy.random_channel import ChannelModel, GroupingError
from testbed.phy.score import Purpose, generator
from testbed.phy.sounding import SoundingFormat
from testbed.tracking.burst import TrackedFormat

ChannelSource = Literal["simulated", "emulated", "injected", "measured"]

_DEFAULT_ANTENNAS, _DEFAULT_USERS = 8, 4
_RETUNABLE: dict[str, Any] = {
    "carrier_hz": True,
    "bandwidth_hz": True,
    "snr_control": True,
    "transmitter": {"sample_rate_hz", "gain_db", "backoff_db"},
    "receivers": {"__all__": {"gain_db"}},
}


@dataclass(frozen=True, eq=False)
class Point:
    index: int
    values: dict[str, Value]  # of the swept keys
    campaign: Campaign
    lab: Lab
    continuous: bool = False

    @property
    def label(self) -> str:
        return describe_values(self.values) or self.campaign.name

    @property
    def has_own_array(self) -> bool:
        """Whether the lab's radios are the antennas, which limits their number."""
        return self.lab.kind != "ideal" and self.lab.channel == "air"

    @property
    def needs_calibration(self) -> bool:
        return self.has_own_array and self.antennas > 1

    @property
    def antennas(self) -> int:
        available = self.lab.tx.elements if self.has_own_array else _DEFAULT_ANTENNAS
        if self.channel_file and (listed := self.channel_file.table.antennas):
            available = min(available, listed) if self.has_own_array else listed
        return self.campaign.antennas or available

    @property
    def users(self) -> int:
        if fixed := self.campaign.channel.users:
            return len(fixed)
        wanted = self.channel_file.table.user_count if self.channel_file else _DEFAULT_USERS
        served = len(self.lab.receivers) if self.has_own_array else wanted
        return self.campaign.users or min(wanted, self.antennas, served)

    @property
    def grid(self) -> Grid:
        return self.campaign.frame.grid

    @property
    def most_symbols(self) -> int:
        """Over all its draws and users, unless a stop rule ends it early."""
        campaign = self.campaign
        frames = campaign.bursts * self.tracked_layout.frames if self.tracked else campaign.frames
        return campaign.draws * frames * self.users * self.grid.cells

    @property
    def snr(self) -> float:
        return from_db(self.campaign.snr_db)

    @property
    def channel_source(self) -> ChannelSource:
        if self.lab.channel == "injected" and self.lab.kind != "ideal":
            return "injected"
        sources: dict[str, ChannelSource] = {"ideal": "simulated", "emulated": "emulated"}
        return sources.get(self.lab.kind, "measured")

    @property
    def record(self) -> PointRecord:
        campaign = self.campaign
        return PointRecord(
            values=self.values,
            users=self.users,
            snr_db=campaign.snr_db,
            radios=self.lab.kind,
            channel=self.channel_source,
            snr_control=self.lab.snr_method,
            csi=campaign.csi,
            precoder=str(campaign.precoder),
            symbol_bits=campaign.frame.qam.bits,
            random_channel=self.random_channel,
            calibration=campaign.calibration,
            csi_error_db=campaign.csi_error_db,
            fades=self.fades,
            chooses_rates=campaign.code.rate == "auto",
            chip_rate_hz=self.lab.chip_rate_hz,
            kmh_per_bin=self.kmh_per_bin,
            top_speed_kmh=self.max_doppler * self.kmh_per_bin if self.lab.sets_channel else None,
            paths_interfere=self.paths_interfere,
        )

    @property
    def kmh_per_bin(self) -> float:
        return kmh_per_bin(self.lab.chip_rate_hz, self.grid.cells, self.lab.carrier_hz)

    @property
    def max_doppler(self) -> float:
        """The largest that the campaign's channel can have, in bins."""
        if self.fixed_paths:
            return max(abs(path.doppler) for own in self.fixed_paths for path in own)
        if table := self.path_table:
            return float(abs(table.dopplers_hz).max()) * self.grid.cells / self.lab.chip_rate_hz
        return self.channel_model.max_doppler + self.campaign.channel.fractional_doppler / 2

    @property
    def random_channel(self) -> bool:
        """Whether each draw has a channel of its own, so that a rare bad one can be missed."""
        if table := self.path_table:
            return table.draw_count > 1 or self.campaign.channel.pick == "random"
        return self.lab.sets_channel and not self.fixed_paths

    @cached_property
    def fixed_paths(self) -> list[list[ChannelPath]] | None:
        if (users := self.campaign.channel.users) is None:
            return None
        return [
            [path.in_bins(self.lab.chip_rate_hz, self.grid.cells) for path in own] for own in users
        ]

    @cached_property
    def channel_file(self) -> ChannelFile | None:
        channel, lab, prefix = self.campaign.channel, self.lab, self.campaign.frame.prefix
        if channel.file is None:
            return None
        columns = tuple((key, name) for key, own in (channel.columns or {}).items() for name in own)
        context = Context(
            lab.carrier_hz, lab.chip_rate_hz, self.grid.cells, prefix, columns, channel.sheet
        )
        return ChannelFile.open(channel.file, context)

    @property
    def file_use(self) -> Use:
        channel, spacing = self.campaign.channel, self.lab.spacing_wavelengths
        # Soundings are on the scale that their run's SNR referred to, so by default they keep it.
        sounded = self.channel_file and self.channel_file.sounded
        normalise = not sounded if channel.normalise is None else channel.normalise
        return Use(self.users, self.antennas, spacing, normalise, channel.pick == "random")

    @property
    def path_table(self) -> PathTable | None:
        """The part of `channel.file` that this point uses."""
        return self.channel_file.part(self.file_use) if self.channel_file else None

    @property
    def paths_interfere(self) -> bool:
        """Whether a normalised user's power is other than the sum of its paths' own."""
        table = self.path_table
        return bool(table and self.file_use.normalise and abs(table.summed_powers - 1).max() > 1e-6)

    @property
    def channel_model(self) -> ChannelModel | ProfileModel:
        lab = self.lab
        model = self.campaign.channel.model_on(lab.chip_rate_hz, self.grid.cells, lab.carrier_hz)
        if self.users > self.antennas and model.max_correlation == ChannelModel.max_correlation:
            return replace(model, max_correlation=1)  # so many beams cannot all be apart
        return model

    def paths(self, draw: int, turns: int = 0) -> list[list[ChannelPath]]:
        """The same in every lab, for every precoder and SNR. `turns` changes only the Dopplers."""
        if self.fixed_paths:
            return self.fixed_paths
        rng = generator(self.campaign.seed, Purpose.CHANNEL, draw)
        if table := self.path_table:
            is_random = self.campaign.channel.pick == "random"
            picked = table.pick(draw, self.users, rng) if is_random else None
            # The first frame meets the file's own phases, however long the preamble is.
            at_chip = int(self.layout.frame_starts[0]) if table.moves else 0
            return table.paths(draw, self.lab.chip_rate_hz, self.grid.cells, picked, at_chip)
        model, spacing = self.channel_model, self.lab.spacing_wavelengths
        if isinstance(model, ProfileModel):
            model = replace(model, turns=turns)
        try:
            return model.draw(rng, self.users, self.antennas, spacing)
        except GroupingError as error:
            raise InputError(f"{self.campaign.name}: users: at draw {draw}, {error}") from None

    def channel(self, draw: int) -> Channel:
        return list(map(self.multipath, self.paths(draw)))

    def multipath(self, paths: list[ChannelPath]) -> Multipath:
        return Multipath.of(paths, self.antennas, self.grid.cells, self.lab.spacing_wavelengths)

    @property
    def moves(self) -> bool:
        """Whether the campaign's channel turns one of a user's paths against another."""
        if self.fixed_paths:
            return any(len({path.doppler for path in own}) > 1 for own in self.fixed_paths)
        if table := self.path_table:
            return table.moves
        channel = self.campaign.channel
        if channel.profile:
            return channel.speed > 0
        return channel.paths > 1 and (channel.max_doppler > 0 or channel.fractional_doppler)

    @property
    def fades(self) -> bool:
        """Whether it is a profile or a file that moves."""
        channel = self.campaign.channel
        return self.lab.sets_channel and bool(channel.profile or channel.file) and self.moves

    @property
    def time_runs(self) -> bool:
        """Whether the channel moves on from frame to frame. In the paper's model it does not."""
        return self.lab.kind != "ideal" or self.campaign.csi != "known" or self.fades

    @property
    def channel_chips(self) -> int:
        """How much of the channel's time a burst meets."""
        return self.layout.length if self.time_runs else self.grid.cells

    @property
    def tracks_motion(self) -> bool:
        """Whether sounding must measure Doppler well enough to predict phase."""
        if self.campaign.csi != "sounded":
            return False
        # A room may move at any time. An emulated lab with a room's SNR control rehearses one.
        in_a_room = self.has_own_array and self.lab.snr_method != "channel"
        return (self.lab.sets_channel and self.moves) or (in_a_room and self.lab.tx.can_stream)

    @property
    def tracked(self) -> bool:
        return self.campaign.csi == "tracked"

    @cached_property
    def tracked_layout(self) -> TrackedFormat:
        sizes = self.antennas, min(self.users, self.antennas), self.campaign.frame.prefix
        return TrackedFormat.suited(self.grid, *sizes, self.lab.chip_rate_hz, self.csi_age_chips)

    @property
    def buffering(self) -> Buffering | None:
        """Of a stream that must close its loop, with time left for the hosts' work."""
        if not self.tracked or self.lab.kind == "ideal":
            return None
        return Buffering.of(self.lab, within_s=buffers_share_s(self.campaign.csi_age))

    @property
    def streams(self) -> bool:
        """Whether bursts go out in a gapless stream, not from cyclic buffers."""
        return self.has_own_array and (
            self.continuous
            or self.tracked
            or self.tracks_motion
            or self.lab.tx.alignment == "streaming"
        )

    @cached_property
    def layout(self) -> BurstFormat:
        """Of a burst with as many users as it can have."""
        frames, frame = self.campaign.frames, self.campaign.frame
        users = min(self.users, self.antennas)
        reference, lean = self.lab.snr_method != "channel", frame.layout == "lean"
        return BurstFormat(self.grid, users, frames, frame.prefix, reference, lean)

    def layout_for(self, users: int) -> BurstFormat:
        return self.layout if users == self.layout.users else replace(self.layout, users=users)

    def new_encoder(self) -> Encoder | None:
        """None without a code."""
        campaign, rate = self.campaign, self.campaign.code.rate
        return None if rate == "none" else Encoder(rate, campaign.seed, campaign.frames)

    @property
    def air_chips(self) -> int:
        """The air time of one draw. The ideal lab is charged for what radios would send."""
        return self.layout.length + self.sounding.length * (self.campaign.csi == "sounded")

    @property
    def csi_age_chips(self) -> int:
        """From the end of a sounding to the start of its data, where the lab sets the channel."""
        return round(self.campaign.csi_age * self.lab.chip_rate_hz)

    @cached_property
    def sounding(self) -> SoundingFormat:
        prefix, rate_hz = self.campaign.frame.prefix, self.lab.chip_rate_hz
        return SoundingFormat.suited(
            self.antennas, prefix, self.grid.cells, rate_hz, self.tracks_motion
        )

    @property
    def receivers(self) -> list[str]:
        """Each user's."""
        specs = self.lab.receivers
        return [specs[user if self.has_own_array else 0].name for user in range(self.users)]

    def capture_samples(self, receiver: str, chips: int) -> int:
        """How long a capture must be to hold one whole burst of this many chips."""
        if not self.streams:
            return self.loop_capture_samples(receiver, chips)
        queued = Buffering.of(self.lab).longest_wait / self.lab.oversampling
        return self._samples(receiver, 1.001 * chips + queued)

    def loop_capture_samples(self, receiver: str, chips: int) -> int:
        """The same for a burst that repeats, where a capture starts anywhere in the cycle."""
        return self._samples(receiver, 2.001 * chips + SEARCH_MARGIN)

    def _samples(self, receiver: str, chips: float) -> int:
        lab = self.lab
        return math.ceil(chips * lab.receive_rate_hz(lab.receiver(receiver)) / lab.chip_rate_hz)

    @cached_property
    def family(self) -> str:
        """Equal for points that differ only in SNR."""
        return (
            self.campaign.model_dump_json(exclude={"snr_db", "sweep", "expect", "labels"})
            + self.lab.model_dump_json()
            + "".join(plugin.identity for plugin in self.campaign.plugins.values())
        )

    @cached_property
    def equipment(self) -> str:
        """Equal for points that need no more than a retune between them."""
        return self.lab.model_dump_json(exclude=_RETUNABLE)
