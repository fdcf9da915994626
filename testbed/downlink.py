"""The paper's downlink: symbols to antenna chips, and received chips back to symbols."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from hil.numeric import Complex, Flags, Integers, Real, complex_noise, from_db, mean_power
from testbed.phy.channel import Channel, ChannelPath, Multipath
from testbed.phy.doubt import Doubt, power_margin, scatter_margin
from testbed.phy.grid import Grid
from testbed.phy.one_tap import OneTap
from testbed.phy.qam import Modulation, Qam
from testbed.phy.soft_bits import unfolded_variance
from testbed.phy.uneven import effective_variance, measured_factor
from testbed.phy.waveform import Waveform, check_waveform
from testbed.precoding import find_precoder
from testbed.precoding.base import Precoder, Problem, SolveReport
from testbed.precoding.beams import Arrival
from testbed.receiving.chain import Chain
from testbed.receiving.known import KnownChannel
from testbed.receiving.receiver import Received

Sync = Literal["bins", "exact", "delay"]

_BATCH_SYMBOLS = 1 << 17  # 1 MiB: a batch stays in cache, and the calls for it cost little
_PREDICTION_CELLS = 4096  # for each user: an SINR to a few tenths of a dB


class Downlink:
    """A multi-user OTFS downlink over one channel.

    >>> paths = [[ChannelPath(1, 0, 1, 30), ChannelPath(0.8j, 2, -3, -30)],
    ...          [ChannelPath(1, 1, -2, -30), ChannelPath(0.8, 4, 5, 30)]]
    >>> link = Downlink(Grid(32, 16), antennas=2, paths=paths, precoder="thp")
    >>> symbols = np.full((1, 2, 16, 32), (1 + 1j) / np.sqrt(2))
    >>> soft = link.receive(0, link.propagate(0, link.transmit(symbols)))
    >>> bool(np.allclose(soft[0][link.data_cells[0]], (1 + 1j) / np.sqrt(2)))
    True
    """

    def __init__(
        self,
        grid: Grid,
        antennas: int,
        paths: Sequence[Sequence[ChannelPath] | Multipath],
        precoder: str | type[Precoder] = "thp",
        terms: int = 1,
        modulation: str = "qpsk",
        *,
        spacing: float = 0.5,
        favorable: bool = False,
        options: Mapping[str, Any] | None = None,
        snr_db: float | None = None,
        sync: Sync = "bins",
        chain: Chain | None = None,
    ) -> None:
        """`paths` has a list for each user, in any order. `spacing` is in wavelengths.

        `snr_db` adds no noise: it tells the precoder how much there will be. A receiver takes out
        its strongest path's nearest whole `bins`, as the paper's does, or its `exact` shifts. An
        OFDM receiver can also take out the whole `delay` alone, and leave all the Doppler in.

        `chain` sets another waveform, or a receiver that equalises, whose sync is always exact.
        """
        if not 1 <= len(paths) <= antennas:
            raise ValueError(f"{antennas} antennas serve 1 to {antennas} users, not {len(paths)}")
        for user, own in enumerate(paths):
            if not (own.gains.any() if isinstance(own, Multipath) else any(p.gain for p in own)):
                raise ValueError(f"user {user} has no path with any gain")
        if terms < 0:
            raise ValueError(f"terms cannot be negative: {terms}")
        if sync not in get_args(Sync):
            raise ValueError(f"sync is one of {', '.join(get_args(Sync))}, not {sync!r}")
        channel = [
            own if isinstance(own, Multipath) else Multipath.of(own, antennas, grid.cells, spacing)
            for own in paths
        ]
        if sync == "exact" or (chain and chain.equalises):
            channel = [paths.aligned(paths.delays[0], paths.dopplers[0]) for paths in channel]
        # The paper's receiver takes out whole bins only, from a window that starts at chip 0.
        shifts = [(paths.bins[0] * (1, sync != "delay")).tolist() for paths in channel]
        aligned = [
            paths.aligned(delay, doppler, first_chip=-delay)
            for paths, (delay, doppler) in zip(channel, shifts, strict=True)
        ]
        qam, snr = Qam.named(modulation), None if snr_db is None else from_db(snr_db)
        problem = Problem(grid, qam, terms, aligned, favorable, options=options or {}, snr=snr)
        kind = find_precoder(precoder) if isinstance(precoder, str) else precoder
        if sync == "delay" and kind.waveform == "otfs":
            raise ValueError("sync: delay is for the OFDM precoders; OTFS takes bins or exact")
        self._build(channel, problem, kind, chain)

    @classmethod
    def synchronised(
        cls,
        grid: Grid,
        channel: Channel,
        precoder: str | type[Precoder],
        terms: int,
        modulation: str,
        *,
        measured: bool = False,
        options: Mapping[str, Any] | None = None,
        snr_db: float | None = None,
        chain: Chain | None = None,
    ) -> Self:
        """For nodes, which lock to the exact delay and Doppler of their strongest path."""
        aligned = [paths.aligned(paths.delays[0], paths.dopplers[0]) for paths in channel]
        qam, snr = Qam.named(modulation), None if snr_db is None else from_db(snr_db)
        problem = Problem(
            grid, qam, terms, aligned, measured=measured, options=options or {}, snr=snr
        )
        link = cls.__new__(cls)
        link._build(channel, problem, precoder, chain)
        return link

    def _build(
        self,
        channel: Channel,
        problem: Problem,
        precoder: str | type[Precoder],
        chain: Chain | None,
    ) -> None:
        self.grid, self.qam, self.channel = problem.grid, problem.qam, channel
        kind = find_precoder(precoder) if isinstance(precoder, str) else precoder
        self.chain, self.framing = chain, chain.framing(self.grid) if chain else None
        if chain and not kind.on_chips:
            raise ValueError(f"{kind.__name__} takes no other waveform, empty rows or pilot")
        self.precoder = kind(replace(problem, framing=self.framing))
        for waveform in self.precoder.waveforms:
            check_waveform(waveform)
        self._from_beams = self.precoder.beams.coupling(channel, problem.favorable)
        self.qams = [problem.qam] * problem.users
        self._doubt: Doubt | None = None

    def with_modulations(self, names: Sequence[str]) -> Self:
        """The same link with a constellation for each user, each still given at unit energy.

        The precoder keeps its design, so the users' SINRs move only with the modulo's power.
        """
        if len(names) != len(self.channel):
            raise ValueError(f"{len(self.channel)} users need a modulation each, not {len(names)}")
        link = copy.copy(self)
        link.qams = [Qam.named(name) for name in names]
        return link

    def doubting(self, doubt: Doubt) -> Self:
        """The same link, whose `predicted_sinr` is one that these errors will seldom undercut."""
        link = copy.copy(self)
        link._doubt = doubt
        return link

    def for_frames(self, starts: Integers) -> Self:
        """The link for a burst whose frames begin at these chips, when the channel has moved on.

        Any link can precode for any `starts`. This one's taps and modulos are chosen for them.
        """
        link = copy.copy(self)
        link.precoder = self.precoder.for_frames(starts)
        return link

    @property
    def equalises(self) -> bool:
        return bool(self.chain and self.chain.equalises)

    @property
    def modulations(self) -> list[Modulation]:
        return [get_args(Modulation)[qam.bits // 2 - 1] for qam in self.qams]

    @property
    def modulos(self) -> list[bool]:
        """Whether each user's receiver must fold."""
        return self.precoder.modulos

    @property
    def modulo_widths(self) -> list[float | None]:
        each = zip(self.qams, self.modulos, strict=True)
        return [qam.modulo_width if modulo else None for qam, modulo in each]

    @property
    def waveforms(self) -> list[Waveform]:
        return self.precoder.waveforms

    @property
    def taps(self) -> Complex:
        """The gain from each user's symbols to its receiver."""
        return self.precoder.taps * self._scales

    @property
    def _scales(self) -> Real:
        """What brings each user's constellation to the one modulo width that the precoder has."""
        common = self.qam.modulo_width
        return np.array([common / width if width else 1.0 for width in self.modulo_widths])

    def predicted_sinr(self, starts: Integers | None = None) -> Real:
        """Each user's, as a power ratio, if the channel and the SNR are what the link was told."""
        return np.array([1 / effective_variance(own) for own in self.predicted_variances(starts)])

    def predicted_variances(self, starts: Integers | None = None, burst: int = 0) -> list[Real]:
        """Of each user's errors: one value, or one for each data cell where the cells differ.

        It sends random frames, at `starts` if given, so it holds for any precoder. Given the
        frames in a `burst`, it allows for data that happens to take more power than these do.
        """
        frames = -(-_PREDICTION_CELLS // self.grid.cells) if starts is None else len(starts)
        starts, rng = _checked_starts(starts, frames), np.random.default_rng(0)
        labels = [qam.random_labels(rng, (frames, *self.grid.shape)) for qam in self.qams]
        symbols = np.stack(list(map(Qam.modulate, self.qams, labels)), axis=1)
        chips, snr = self.precode(symbols, starts), self.precoder.problem.snr
        sent = self.precoder.beams.form(chips)
        noise = mean_power(sent) * sent.shape[1] / snr if snr else 0.0
        if burst and not starts.any():
            noise *= power_margin(sent, burst)
        variances = []
        for user, paths in enumerate(self.precoder.coupling):
            heard, cells = paths.propagate_frames(chips, starts), self.data_cells[user]
            if self._doubt:
                own_paths = self.precoder.problem.channel[user]
                noise = self._doubt.noise_power(user, own_paths, sent[0], heard[0])
            variance = noise / abs(self.taps[user]) ** 2
            believed: Real | None
            if self.equalises:
                heard += complex_noise(rng, heard.shape, noise)
                known = self.known_channel(user, chips, starts, noise, paths)
                soft, believed, _ = self.detect(user, heard, known)
                variance = 0
            else:
                locked = replace(self.receiver(user), delay=0, doppler=0.0)
                soft, believed = locked.equalise(heard, self.framing), locked.variances()
            error = (soft - symbols[:, user])[:, cells]
            left = self.qams[user].fold(error) if self.modulos[user] else error
            if believed is None and self.modulos[user]:  # folding hides much of a large error
                variance += unfolded_variance(error, self.qams[user].modulo_width)
            elif believed is None:
                variance += mean_power(left)
            else:
                own = np.broadcast_to(believed, soft.shape)[:, cells]
                variance = (variance + measured_factor(left, own)) * own.ravel()
                if burst and self.equalises:
                    variance *= scatter_margin(left)
            variances.append(np.maximum(np.atleast_1d(variance), 1e-30))
        return variances

    @property
    def data_cells(self) -> Flags:
        """(users, doppler_bins, delay_bins); False where a known symbol sits."""
        return self.precoder.data_cells

    @property
    def solve_report(self) -> SolveReport | None:
        """Residual and power, for the precoders that solve equations."""
        return self.precoder.solve_report

    def transmit(self, symbols: ArrayLike, starts: Integers | None = None) -> Complex:
        """(frames, users, doppler_bins, delay_bins) to (frames, antennas, MN): the paper's Z.

        Every frame meets the same channel, unless `starts` gives the chip at which each begins.
        Single precision stays single.
        """
        symbols = _checked(symbols, "symbols", self.data_cells.shape)
        starts = _checked_starts(starts, len(symbols))
        beams = self.precoder.beams
        step = max(self.precoder.min_batch, _BATCH_SYMBOLS // self.data_cells.size)
        if 0 < len(symbols) <= step or self.framing:  # whose pilots run on from frame to frame
            # The output then reuses the precoder's scratch memory; fresh pages are slow.
            chips = beams.form(self.precode(symbols, starts))
        else:
            chips = np.empty((len(symbols), beams.weights.shape[1], self.grid.cells), symbols.dtype)
            for first in range(0, len(symbols), step):
                batch = slice(first, first + step)
                beams.form(self.precode(symbols[batch], starts[batch]), chips[batch])
        # A precoder that knows the SNR regularises by choice, and its noise hides the residual.
        chosen = self.precoder.uses_snr and self.precoder.problem.snr is not None
        if (report := self.solve_report) and report.regularised and not chosen:
            warnings.warn(
                f"the channel is all but singular, so the precoder was regularised: residual "
                f"{report.residual_db:.1f} dB at {report.power_db:+.1f} dB of power",
                RuntimeWarning,
                stacklevel=2,
            )
        return chips

    def precode(self, symbols: Complex, starts: Integers | None = None) -> Complex:
        """The first half of `transmit`: the chips on each beam, (frames, beams, MN)."""
        if self.framing:
            symbols = self.framing.with_pilots(symbols)
        if any(qam != self.qam for qam in self.qams):
            symbols = symbols * self._scales.astype(symbols.real.dtype)[:, None, None]
        chips = self.precoder.precode(symbols, _checked_starts(starts, len(symbols)))
        expected = len(symbols), len(self.precoder.beams.weights), self.grid.cells
        if chips.shape != expected:
            name = type(self.precoder).__name__
            raise ValueError(f"{name}.precode returned shape {chips.shape}, not {expected}")
        return chips.astype(symbols.dtype, copy=False)

    def propagate(self, user: int, chips: ArrayLike) -> Complex:
        """What `user` hears of `transmit`'s output, with no noise: (frames, MN)."""
        antennas = self.channel[user].gains.shape[1]
        return self.channel[user].propagate(_checked(chips, "chips", (antennas, self.grid.cells)))

    def propagate_beams(self, user: int, chips: Complex) -> Complex:
        """What `user` hears of `precode`'s output. Only this can be favorable propagation."""
        return self._from_beams[user].propagate(chips)

    def power_split(self, user: int, chips: Complex) -> Real:
        """The mean power of each `Arrival` at `user`, given `precode`'s output.

        Empty for a precoder with no beams, which has no such kinds.
        """
        if not self.precoder.beams.steered:
            return np.zeros(0)
        paths = self._from_beams[user]
        kinds = self.precoder.beams.arrivals(user, len(paths.gains))
        parts = (paths.propagate(chips, paths.gains * (kinds == kind)) for kind in Arrival)
        return np.array([mean_power(part) for part in parts])

    def receive(self, user: int, chips: ArrayLike) -> Complex:
        """(frames, MN) to soft symbols, each in the cell that it was sent in."""
        heard = _checked(chips, "received chips", (self.grid.cells,))
        if self.equalises:
            rng, snr = np.random.default_rng(0), self.precoder.problem.snr
            cells = complex_noise(rng, (1, *self.data_cells.shape))  # to measure the crosstalk by
            starts, noise = np.zeros(len(heard), int), len(self.channel) / snr if snr else 0
            known = self.known_channel(user, self.precode(cells), starts, noise)
            symbols = self.detect(user, heard, known).symbols
        else:
            symbols = self.receiver(user).equalise(heard, self.framing)
        return self.qams[user].fold(symbols) if self.modulos[user] else symbols

    def detect(self, user: int, chips: Complex, known: KnownChannel | None = None) -> Received:
        """With a chain that equalises: the symbols, their variances, and the channel's estimate."""
        if not (self.chain and self.chain.equalises):
            raise ValueError("this link has no chain with a detector; use `receive`")
        receiver, estimate = self.chain.receiver(self.grid), known.estimate() if known else None
        qam, modulo = self.qams[user], self.modulos[user]
        return receiver.receive(chips, qam, user, modulo=modulo, known=estimate)

    def own_channel(self, user: int, truth: Multipath | None = None) -> Multipath | None:
        """From the user's chips to its antenna, if the precoder only steers them.

        `truth` is its channel from the antennas, where that is not the link's own.
        """
        if not self.precoder.only_steers():
            return None
        paths, beams = self._from_beams[user], self.precoder.beams
        if truth:
            [paths] = beams.coupling([truth])
        return paths.with_gains(paths.gains[:, [user]])

    def known_channel(
        self,
        user: int,
        chips: Complex,
        starts: Integers,
        noise_power: float,
        paths: Multipath | None = None,
    ) -> KnownChannel | None:
        """What `estimator: known` is told, when `precode` gave these `chips`. Otherwise None.

        `paths` is the user's channel from the beams, where that is not the link's own.
        """
        if not (self.chain and self.chain.equalises and self.chain.estimator == "known"):
            return None
        if not self.precoder.only_steers():
            raise ValueError("the estimator `known` needs the precoder `none`; use `wiener`")
        paths, others = paths or self._from_beams[user], np.arange(chips.shape[1]) != user
        if others.any():
            leaks = paths.with_gains(paths.gains * others)
            noise_power += mean_power(leaks.propagate_frames(chips, starts[: len(chips)]))
        return KnownChannel.of(paths.with_gains(paths.gains[:, [user]]), starts, noise_power)

    def receiver(self, user: int) -> OneTap:
        """`receive` up to the modulo."""
        if not 0 <= user < len(self.channel):
            raise ValueError(f"user {user} is not one of the {len(self.channel)} users")
        paths, aligned = self.channel[user], self.precoder.problem.channel[user]
        tap, gains = complex(self.taps[user]), self.precoder.subcarrier_gains
        return OneTap(
            self.grid,
            self.waveforms[user],
            (tap.real, tap.imag),
            delay=round(paths.delays[0] - aligned.delays[0]),
            doppler=float(paths.dopplers[0] - aligned.dopplers[0]),
            subcarriers=() if gains is None else tuple(gains[user].tolist()),
        )

    def pilot_weights(self) -> Complex:
        """(users, beams): a pilot on the user's first beam that arrives with the data's tap."""
        return self.precoder.pilot_weights() * self.taps[:, None]

    def precode_known(self, known: Complex, start: int, free: Flags) -> Complex:
        """A burst's preamble and pilots, from (users, length) to (beams, length).

        Users take turns, and each hears its own row with the tap of its data. The burst begins at
        chip `start` of the channel's time, and its frames leave only the `free` chips.
        """
        scaled = known * self.taps.astype(known.dtype)[:, None]
        return self.precoder.precode_known(scaled, start, free)


def _checked(values: ArrayLike, name: str, shape: tuple[int, ...]) -> Complex:
    array = np.asarray(values)
    if array.shape[1:] != shape:
        wanted = ", ".join(map(str, ("frames", *shape)))
        raise ValueError(f"{name} must have shape ({wanted}), not {array.shape}")
    single = array.dtype in (np.complex64, np.float32)
    return array.astype(np.complex64 if single else np.complex128, copy=False)


def _checked_starts(starts: ArrayLike | None, frames: int) -> Integers:
    array = np.zeros(frames, dtype=int) if starts is None else np.asarray(starts)
    if array.shape != (frames,):
        raise ValueError(f"starts must have shape ({frames},), one a frame, not {array.shape}")
    return array
