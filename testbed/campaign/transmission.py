"""One draw as the transmitter sees it, in any lab."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hil.errors import EquipmentError, InputError
from hil.numeric import Complex, Integers, mean_power, to_db
from testbed.campaign.point import Point
from testbed.campaign.store.records import DrawResult, UserResult
from testbed.downlink import Downlink
from testbed.nodes.messages import Content, Outcome, Record
from testbed.phy.burst import BurstFormat
from testbed.phy.channel import Channel
from testbed.phy.score import payload
from testbed.precoding import PRECODERS
from testbed.precoding.rates import rate_bounds


@dataclass(frozen=True, eq=False)
class Transmission:
    link: Downlink
    contents: list[Content]
    beam_chips: Complex  # (frames, beams, MN)

    @classmethod
    def of(
        cls, point: Point, draw: int, link: Downlink, starts: Integers | None = None
    ) -> "Transmission":
        campaign, precoder = point.campaign, link.precoder
        users = range(point.users)
        labels = [
            payload(campaign.seed, draw, user, campaign.frames, link.grid, link.qam)
            for user in users
        ]
        chips = link.precode(link.qam.modulate(np.stack(labels, axis=1)), starts)
        contents = [
            Content(
                grid=link.grid,
                frames=campaign.frames,
                modulation=campaign.frame.modulation,
                modulo=precoder.modulo,
                waveform=precoder.waveform,
                packed_cells=np.packbits(link.data_cells[user]).tobytes(),
                seed=campaign.seed,
                draw=draw,
                user=user,
            )
            for user in users
        ]
        sent = cls(link, contents, chips)
        if not 0 < sent.power < np.inf:
            raise ValueError(f"the transmit power is {sent.power}")
        return sent

    @cached_property
    def chips(self) -> Complex:
        """(frames, antennas, MN)."""
        return self.link.precoder.beams.form(self.beam_chips)

    @cached_property
    def power(self) -> float:
        """Measured, and summed over the antennas: the power that SNR refers to."""
        return mean_power(self.chips) * int(self.chips.shape[1])

    def burst(self, layout: BurstFormat, number: int) -> Complex:
        """With its preamble, prefixes and pilots: (antennas, layout.length)."""
        on_beams = layout.assemble(self.beam_chips, self.link.pilot_weights(), number)
        return self.link.precoder.beams.form(on_beams[None]).reshape(-1, layout.length)

    def tap_power(self, user: int) -> float:
        return float(abs(self.link.precoder.taps[user]) ** 2)

    def measured_snr(self, outcomes: list[Outcome]) -> float | None:
        """The transmit power over the noise that the users found, if any heard it."""
        heard = [(user, outcome.tally) for user, outcome in enumerate(outcomes) if outcome.tally]
        noise = [tally.noise_power * self.tap_power(user) for user, tally in heard]
        return self.power / max(float(np.mean(noise)), 1e-30) if noise else None

    @cached_property
    def _papr_db(self) -> float:
        """The worst antenna's, on the chips."""
        power = self.chips.real**2 + self.chips.imag**2
        return to_db(float((power.max(axis=(0, 2)) / (power.mean(axis=(0, 2)) + 1e-30)).max()))

    @cached_property
    def _arrivals(self) -> list[list[float]]:
        return [
            self.link.power_split(user, self.beam_chips).tolist()
            for user in range(len(self.contents))
        ]

    @property
    def modulo_width(self) -> float | None:
        return self.link.qam.modulo_width if self.link.precoder.modulo else None

    def result(
        self, outcomes: list[Outcome], snr: float, channel: Channel, calibration: str = ""
    ) -> DrawResult:
        """`channel` is the true one if that is known; the rate bounds come from it."""
        shares = self.link.data_cells.mean(axis=(1, 2)).tolist()
        users = [
            UserResult(
                outcome.status,
                outcome.tally,
                shares[user],
                self.tap_power(user),
                self._arrivals[user],
            )
            for user, outcome in enumerate(outcomes)
        ]
        optimal, thp_bound = rate_bounds(channel, snr)
        return DrawResult(
            users=users,
            cells=len(self.beam_chips) * self.link.grid.cells,
            modulo_width=self.modulo_width,
            transmit_power=self.power,
            papr_db=self._papr_db,
            rate_optimal=optimal,
            rate_thp_bound=thp_bound,
            solve=self.link.solve_report,
            calibration=calibration,
        )


@contextmanager
def blaming_precoder(point: Point, draw: int) -> Iterator[None]:
    """A fault in a user's precoder, or a channel that none can serve, is bad input."""
    name = point.campaign.precoder
    try:
        yield
    except (InputError, EquipmentError):
        raise
    except Exception as error:
        if name in PRECODERS and not isinstance(error, ValueError):
            raise
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f"{f.filename}:{f.lineno}: " for f in frames if name.startswith(f"{f.filename}:")]
        place = lines[-1] if lines else f"{point.campaign.name}: "
        raise InputError(f"{place}draw {draw} with precoder {name}: {error!r}") from error


def worth_recording(record: Record, outcomes: list[Outcome]) -> bool:
    flawed = any(outcome.tally is None or outcome.tally.bit_errors for outcome in outcomes)
    return record == "all" or (record == "errors" and flawed)
