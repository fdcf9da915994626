"""The interface that every precoder has, and the precoder `none`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from hil.numeric import Complex, Flags, Integers, Real
from testbed.phy.channel import Channel, Multipath
from testbed.phy.grid import Grid
from testbed.phy.qam import Qam
from testbed.phy.waveform import Waveform, demodulate, modulate
from testbed.precoding.beams import Beams
from testbed.precoding.known import KnownEqualiser, own_beam_equaliser
from testbed.receiving.framing import Framing

COSTLY_POWER_DB = 10.0  # more than the symbols' own: an inverse that needs it is reported


@dataclass(frozen=True)
class Problem:
    """What a precoder is given, once for each channel."""

    grid: Grid
    qam: Qam
    terms: int  # the paper's L
    channel: Channel  # from the antennas; delay and Doppler relative to each strongest path
    favorable: bool = False  # drop self-interference and inter-beam interference
    measured: bool = False  # from sounding, where one path may hide several angles
    options: Mapping[str, Any] = field(default_factory=dict)  # for a precoder of your own
    snr: float | None = None  # total transmit power over all that acts as noise, if it is known
    framing: Framing | None = None  # for `on_chips`: another waveform, empty rows or a pilot

    @property
    def users(self) -> int:
        return len(self.channel)


@dataclass(frozen=True)
class SolveReport:
    """How well a precoder that solves equations did on this channel."""

    residual_db: float  # interference left, relative to the symbols
    power_db: float  # power sent, relative to the symbols
    regularised: bool  # no exact answer was sent: there is none, or it would have done worse
    costly: bool = False  # the exact answer needs over COSTLY_POWER_DB, whether or not it was sent


class Precoder:
    """Beams only. Subclass it and override `precode` to do better.

    User i's receiver divides by `taps[i]`, demodulates `waveform`, and folds if `modulo`.
    """

    modulo: ClassVar[bool] = False
    waveform: ClassVar[Waveform] = "otfs"
    min_batch: ClassVar[int] = 1  # frames that `precode` likes to get at once
    cancels_echoes: ClassVar[bool] = False  # a user's own, so that its pilots must lose them too
    uses_snr: ClassVar[bool] = False  # whether the output depends on `problem.snr`
    uses_angles: ClassVar[bool] = False  # whether it needs a calibrated array even with sounded CSI
    on_chips: ClassVar[bool] = True  # whether `precode` takes any waveform, by `self.modulate`

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Any subclass may read the SNR or assume OTFS, so each must say that it does not."""
        super().__init_subclass__(**kwargs)
        cls.uses_snr = vars(cls).get("uses_snr", True)
        cls.on_chips = vars(cls).get("on_chips", cls.on_chips and "precode" not in vars(cls))

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.data_cells = np.ones((problem.users, *problem.grid.shape), dtype=bool)
        if problem.framing:
            self.data_cells &= problem.framing.data_cells

    @classmethod
    def only_steers(cls) -> bool:
        """Whether each user's chips go out as they are, so that it hears its beam's channel."""
        return cls.precode is Precoder.precode

    def modulate(self, symbols: Complex) -> Complex:
        """Cells (..., N, M) to chips (..., MN), in the link's waveform."""
        framing = self.problem.framing
        return framing.modulate(symbols) if framing else modulate(symbols)

    def demodulate(self, chips: Complex) -> Complex:
        framing = self.problem.framing
        return framing.demodulate(chips) if framing else demodulate(chips, self.problem.grid)

    @cached_property
    def beams(self) -> Beams:
        return Beams.to_strongest_paths(self.problem.channel)

    @cached_property
    def coupling(self) -> list[Multipath]:
        """The channel from the beams to each user."""
        return self.beams.coupling(self.problem.channel, self.problem.favorable)

    @cached_property
    def taps(self) -> Complex:
        """The gain from each user's symbols to its receiver."""
        return beam_taps(self.coupling)

    @cached_property
    def subcarrier_gains(self) -> Real | None:
        """(users, M) of unit mean power, on top of `taps`, for OFDM with `subcarrier_taps`."""
        return None

    @property
    def modulos(self) -> list[bool]:
        """Each user's `modulo`. Override it if they differ."""
        return [self.modulo] * self.problem.users

    @property
    def waveforms(self) -> list[Waveform]:
        """Each user's `waveform`. Override it if they differ."""
        return [self.waveform] * self.problem.users

    @property
    def solve_report(self) -> SolveReport | None:
        return None

    def precode(self, symbols: Complex, starts: Integers) -> Complex:
        """Symbols (frames, users, N, M) to chips on each beam (frames, beams, MN).

        Frame f meets the channel `paths.later(starts[f])`. Do not change `symbols` in place.
        """
        return self.modulate(symbols)

    def steer(self, symbols: Complex, starts: Integers) -> Complex:
        """The linear part of `precode`, which shows where a user's symbols are sent."""
        return self.precode(symbols, starts)

    def precode_known(self, known: Complex, start: int, free: Flags) -> Complex:
        """A burst's preamble and pilots (users, length) to chips on each beam (beams, length).

        Each user is to hear its own row with unit gain. The burst begins at chip `start` of the
        channel's time, and its frames leave only the `free` chips.
        """
        if self._known_equaliser:
            return self._known_equaliser(known, start, free)
        return np.asarray(self.pilot_weights().T.astype(known.dtype) @ known)

    @cached_property
    def _known_equaliser(self) -> KnownEqualiser | None:
        if not self.beams.steered:
            return KnownEqualiser(self.coupling, self.problem.snr)
        return own_beam_equaliser(self.coupling, self.problem.snr) if self.cancels_echoes else None

    def pilot_weights(self) -> Complex:
        """(users, beams): a pilot on the user's first beam that arrives with unit gain."""
        if not self.beams.steered:
            raise ValueError(
                f"{type(self).__name__} has no beams: use precode_known for its pilots"
            )
        weights = np.zeros((self.problem.users, len(self.beams.users)), dtype=complex)
        for user, paths in enumerate(self.coupling):
            beam = int(np.argmax(self.beams.users == user))
            weights[user, beam] = 1 / paths.tap(beam)
        return weights

    def for_frames(self, starts: Integers) -> Self:
        """The precoder to use for a burst whose frames begin at these chips."""
        return self


def beam_taps(coupling: Channel) -> Complex:
    """Each user's gain from its own beam, in the bin that its receiver locks to."""
    taps = np.array([paths.tap(user) for user, paths in enumerate(coupling)])
    for user, paths in enumerate(coupling):
        if abs(taps[user]) < 1e-9 * abs(paths.gains[0, user]):
            raise ValueError(f"user {user}'s paths cancel each other in its strongest bin")
    return taps
