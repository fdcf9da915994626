"""One draw as the transmitter sees it, in any lab."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hil.errors import EquipmentError, InputError
from hil.numeric import Complex, Integers, Real, complex_noise, mean_power, to_db
from testbed.campaign.plan.point import Point
from testbed.campaign.store.records import FORMAT_VERSION, DrawResult, UserResult
from testbed.coding.encoder import CodedBurst, Encoder
from testbed.downlink import Downlink
from testbed.nodes.coded import raw_tally
from testbed.nodes.messages import Content, Outcome, Record
from testbed.phy.burst import BurstFormat
from testbed.phy.channel import Channel
from testbed.phy.emission import Emission
from testbed.phy.score import Purpose, Tally, generator, payload
from testbed.plugins import Plugin
from testbed.precoding.capacity import dpc_rate
from testbed.precoding.rates import rate_bounds


@dataclass(frozen=True, eq=False)
class Transmission:
    link: Downlink
    contents: list[Content]
    beam_chips: Complex  # (frames, beams, MN)
    starts: Integers | None = None  # of the frames, in the channel's time
    coded: CodedBurst | None = None

    @classmethod
    def of(
        cls,
        point: Point,
        draw: int,
        link: Downlink,
        starts: Integers | None = None,
        encoder: Encoder | None = None,
        users: Sequence[int] = (),
    ) -> "Transmission":
        """`users` are the campaign's numbers for the link's, if it does not serve them all."""
        users = users or range(point.users)
        campaign, encoder = point.campaign, encoder or point.new_encoder()
        if coded := encoder.encode(link, draw, starts, users) if encoder else None:
            link, labels = coded.link, coded.labels
        else:
            labels = [
                payload(campaign.seed, draw, user, campaign.frames, link.grid, qam)
                for user, qam in zip(users, link.qams, strict=True)
            ]
        symbols = [qam.modulate(own) for qam, own in zip(link.qams, labels, strict=True)]
        chips = link.precode(np.stack(symbols, axis=1), starts)
        contents = [
            Content(
                grid=link.grid,
                frames=campaign.frames,
                modulation=link.modulations[slot],
                modulo=link.modulos[slot],
                waveform=link.waveforms[slot],
                packed_cells=np.packbits(link.data_cells[slot]).tobytes(),
                seed=campaign.seed,
                draw=draw,
                user=user,
                other_slot=None if slot == user else slot,
                blocks=coded.cargo[slot].blocks if coded else None,
                attempts=coded.cargo[slot].attempts if coded else None,
                lean=point.layout.lean,
                chain=link.chain and link.chain.for_message(),
            )
            for slot, user in enumerate(users)
        ]
        sent = cls(link, contents, chips, starts, coded)
        if not 0 < sent.power < np.inf:
            raise ValueError(f"the transmit power is {sent.power}")
        return sent

    @property
    def users(self) -> list[int]:
        """The campaign's numbers for those whom it serves. Other methods count them from 0."""
        return [content.user for content in self.contents]

    @cached_property
    def chips(self) -> Complex:
        """(frames, antennas, MN)."""
        return self.link.precoder.beams.form(self.beam_chips)

    @property
    def joined(self) -> Complex:
        """The frames end to end: (antennas, frames·MN)."""
        return self.chips.swapaxes(0, 1).reshape(self.chips.shape[1], -1)

    @cached_property
    def power(self) -> float:
        """Measured, and summed over the antennas: the power that SNR refers to."""
        return mean_power(self.chips) * int(self.chips.shape[1])

    def burst(self, layout: BurstFormat, number: int, pilot_gains: Real | None = None) -> Complex:
        """With its preamble, prefixes and pilots: (antennas, layout.length).

        Each user's node must be told its entry of `pilot_gains`.
        """
        known = layout.known(number)
        if pilot_gains is not None:
            known *= pilot_gains[:, None]
        on_beams = layout.fill(self._on_beams(layout, known), self.beam_chips)
        burst = self.link.precoder.beams.form(on_beams[None]).reshape(-1, layout.length)
        if layout.reference:
            layout.add_reference(burst, self.power)
        return burst

    def pilot_gains(self, layout: BurstFormat) -> Real:
        """For each user, the amplitude at which its preamble and pilots take the data's power.

        Noise and level are set by the data. Where a precoder spends much power, pilots that did
        not follow would be lost, and with them the draws that have the most errors.
        """
        known = layout.known(0)
        spent = (np.abs(self._on_beams(layout, known)) ** 2).sum(axis=0)
        return np.sqrt([self.power / float(spent[row != 0].mean()) for row in known])

    def _on_beams(self, layout: BurstFormat, known: Complex) -> Complex:
        start = 0 if self.starts is None else int(self.starts[0] - layout.frame_starts[0])
        return self.link.precode_known(known, start, layout.free)

    def expected_error(self, user: int, snr: float) -> float:
        """The error variance at this SNR, if the channel were just as the transmitter knows it."""
        content, paths = self.contents[user], self.link.precoder.coupling[user]
        heard = paths.propagate_frames(self.beam_chips, self.frame_starts)
        rng = generator(content.seed, Purpose.NOISE, content.draw, content.user)
        heard += complex_noise(rng, heard.shape, self.power / snr)
        locked = replace(self.link.receiver(user), delay=0, doppler=0.0)
        symbols = locked.equalise(heard, self.link.framing)
        noise = self.power / snr / self.tap_power(user)
        return raw_tally(symbols, content, 0, locked.variances(noise)).error_variance

    def tap_power(self, user: int) -> float:
        """For a receiver that equalises, over all the paths that the precoder leaves."""
        return self._tap_powers[user]

    @cached_property
    def _tap_powers(self) -> list[float]:
        link, powers = self.link, (np.abs(self.link.taps) ** 2).tolist()
        for user in range(len(powers)) if link.equalises else ():
            if own := link.own_channel(user):
                chips = self.beam_chips[:, [user]]
                heard = own.propagate_frames(chips, self.frame_starts)
                powers[user] = mean_power(heard) / mean_power(chips)
        return list(powers)

    @property
    def frame_starts(self) -> Integers:
        """`starts`, or zeros where time stands still."""
        return np.zeros(len(self.beam_chips), dtype=int) if self.starts is None else self.starts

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
    def _emission(self) -> Emission:
        return Emission.of(self.chips)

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
        self,
        outcomes: list[Outcome],
        snr: float,
        channel: Channel,
        calibration: str = "",
        *,
        air_chips: int | None = None,
        as_known: bool = False,
        rate_dpc: float | None = None,
    ) -> DrawResult:
        """`channel` is the true one if that is known; the rate bounds come from it.

        `as_known` says that the outcomes are of the very channel that the transmitter knew, with
        nothing added but noise, so that they are also what it expected.
        """

        def expected(user: int, tally: Tally | None) -> float | None:
            if tally is None or (self.link.equalises and not as_known):
                return None
            return tally.error_variance if as_known else self.expected_error(user, snr)

        shares = self.link.data_cells.mean(axis=(1, 2)).tolist()
        users = [
            UserResult(
                outcome.status,
                outcome.tally,
                shares[user],
                self.tap_power(user),
                self._arrivals[user],
                symbol_bits=self.contents[user].qam.bits,
                modulo_width=self.link.modulo_widths[user],
                expected_error=expected(user, outcome.tally),
                blocks=self.contents[user].code_blocks,
                info_bits=sum(block.bits for block in self.contents[user].blocks or ()),
                unserved=self.contents[user].blocks == (),
            )
            for user, outcome in enumerate(outcomes)
        ]
        optimal, thp_bound = rate_bounds(channel, snr)
        if self.starts is not None:
            # A node samples at its strongest path's delay, and that changes what it can gather.
            channel = [paths.aligned(paths.delays[0], paths.dopplers[0]) for paths in channel]
        return DrawResult(
            users=users,
            cells=len(self.beam_chips) * self.link.grid.cells,
            modulo_width=self.modulo_width,
            transmit_power=self.power,
            papr_db=self._papr_db,
            rate_optimal=optimal,
            rate_thp_bound=thp_bound,
            rate_dpc=dpc_rate(channel, snr) if rate_dpc is None else rate_dpc,
            solve=self.link.solve_report,
            calibration=calibration,
            air_chips=air_chips,
            format_version=FORMAT_VERSION,
            emission=self._emission,
        )


@contextmanager
def blaming(key: str, point: Point, draw: int) -> Iterator[None]:
    """A fault in this key's plug-in, or a channel that none can serve, is bad input."""
    name = getattr(point.campaign, key)
    try:
        yield
    except (InputError, EquipmentError):
        raise
    except Exception as error:
        if not isinstance(name, Plugin) and not isinstance(error, ValueError):
            raise
        place = (isinstance(name, Plugin) and name.place_of(error)) or point.campaign.name
        raise InputError(f"{place}: draw {draw} with {key} {name}: {error!r}") from error


def blaming_precoder(point: Point, draw: int) -> AbstractContextManager[None]:
    return blaming("precoder", point, draw)


def worth_recording(record: Record, outcomes: list[Outcome]) -> bool:
    tallies = (outcome.tally for outcome in outcomes)
    flawed = any(not t or t.bit_errors or (t.code and t.code.block_errors) for t in tallies)
    return record == "all" or (record == "errors" and flawed)
