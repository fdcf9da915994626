"""One draw in the ideal lab."""

import math
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from hil.numeric import Complex, complex_noise, mean_power
from testbed.campaign.draw.csi import missed_sounding
from testbed.campaign.draw.snapshot import take_snapshot
from testbed.campaign.draw.training import reports, training_draws
from testbed.campaign.draw.transmission import Transmission, blaming_precoder, worth_recording
from testbed.campaign.ideal.link import IdealLink, ideal_link
from testbed.campaign.plan.fingerprint import fingerprint_of
from testbed.campaign.plan.point import Point
from testbed.campaign.store.records import DrawOutput, IdealOrder, Recording
from testbed.coding.encoder import Encoder
from testbed.coding.repeats import Combiner
from testbed.nodes.decode import judge
from testbed.nodes.messages import Outcome
from testbed.phy.score import Purpose, generator

_TRAINED: dict[str, Encoder] = {}  # in this process, by the point's fingerprint


def ideal_draws(
    points: list[Point], draw: int, showcase: set[int], watched: bool
) -> list[DrawOutput]:
    """The same draw of points that differ only in SNR.

    Unless a sounding or the precoder depends on the SNR, they share all but the size of the noise.
    """
    outputs, shared = [], None
    for point in points:
        if shared is None or shared.depends_on_snr:
            if (ideal := ideal_link(point, draw)) is None:
                outputs.append(missed_sounding(point, draw))
                continue
            shared = _SharedDraw(point, draw, ideal, trained_encoder(point))
        pictured = draw == 0 and point.index in showcase
        outputs.append(shared.at_snr_of(point, pictured=pictured, watched=watched))
    return outputs


def trained_encoder(point: Point) -> Encoder | None:
    """Every worker trains it on the same draws, and no draw that counts teaches it anything.

    So draw n is the same for any number of workers, and after a resumption.
    """
    if not training_draws(point):
        return point.new_encoder()
    if (key := fingerprint_of([], [point])) not in _TRAINED:
        encoder = point.new_encoder()
        assert encoder is not None
        for draw in training_draws(point):
            if carried := carry(point, draw, encoder, [Combiner() for _ in range(point.users)]):
                sent, outcomes = carried
                encoder.learn(sent.coded, reports(outcomes, draw))
        _TRAINED[key] = encoder
    return _TRAINED[key]


def carry(
    point: Point, draw: int, encoder: Encoder, combiners: Sequence[Combiner]
) -> tuple[Transmission, list[Outcome]] | None:
    """One coded burst, and what each user's node made of it. None if its sounding was lost."""
    if (ideal := ideal_link(point, draw)) is None:
        return None
    return _SharedDraw(point, draw, ideal, encoder).carried(point, combiners)


class _SharedDraw:
    def __init__(self, point: Point, draw: int, ideal: IdealLink, encoder: Encoder | None) -> None:
        campaign, users = point.campaign, range(point.users)
        with blaming_precoder(point, draw):
            self._sent = Transmission.of(point, draw, ideal.link, ideal.starts, encoder=encoder)
        link, self._draw, self._ideal = self._sent.link, draw, ideal
        self.depends_on_snr = (
            link.precoder.uses_snr or campaign.csi == "sounded" or campaign.code.rate == "auto"
        )
        self._receivers = [link.receiver(user) for user in users]
        self._clean, self._gains = zip(*(ideal.hear(self._sent, u) for u in users), strict=True)
        self._noise = [
            complex_noise(generator(campaign.seed, Purpose.NOISE, draw, user), clean.shape)
            for user, clean in enumerate(self._clean)
        ]
        self._noise_powers = [mean_power(noise) for noise in self._noise]  # as drawn: near 1

    def at_snr_of(self, point: Point, *, pictured: bool, watched: bool) -> DrawOutput:
        sent, lab = self._sent, point.lab
        heard = [self._hear(user, sent.power / point.snr) for user in range(point.users)]
        outcomes = [decode_ideal(*own, show=pictured or watched) for own in heard]
        snapshot, recordings = None, []
        if pictured:
            signal = _joined(sent.chips)
            snapshot = take_snapshot(sent, outcomes, lab.spacing_wavelengths, signal, span=1)
        if worth_recording(point.campaign.record, outcomes):
            tuning = lab.chip_rate_hz, lab.carrier_hz
            recordings.append(Recording("sent", _joined(sent.chips), *tuning))
            for user, (chips, order) in enumerate(heard):
                recordings.append(Recording(f"user{user}", chips.reshape(1, -1), *tuning, order))
        truth, csi = self._ideal.truth, self._ideal.csi
        result = sent.result(
            outcomes,
            point.snr,
            truth or sent.link.channel,
            air_chips=point.air_chips,
            as_known=not truth,
        )
        if csi:
            result = replace(result, csi=csi.quality_at(csi.origin / lab.chip_rate_hz))
        symbols = [outcome.symbols for outcome in outcomes]
        return DrawOutput(
            point.index,
            self._draw,
            result,
            symbols,
            snapshot,
            recordings,
            csi.kept if csi else None,
        )

    def carried(
        self, point: Point, combiners: Sequence[Combiner]
    ) -> tuple[Transmission, list[Outcome]]:
        outcomes = []
        for user, combiner in enumerate(combiners):
            chips, order = self._hear(user, self._sent.power / point.snr)
            outcomes.append(decode_ideal(chips, order, combiner=combiner))
        return self._sent, outcomes

    def _hear(self, user: int, noise_power: float) -> tuple[Complex, IdealOrder]:
        chips = self._clean[user] + np.float32(math.sqrt(noise_power)) * self._noise[user]
        if (gains := self._gains[user]) is not None:
            chips /= gains
        at_the_tap = noise_power * self._noise_powers[user] / self._sent.tap_power(user)
        return chips, IdealOrder(self._sent.contents[user], self._receivers[user], at_the_tap)


def decode_ideal(
    chips: Complex, order: IdealOrder, *, show: bool = False, combiner: Combiner | None = None
) -> Outcome:
    symbols = order.receiver.equalise(chips)
    return judge(symbols, order.content, order.noise_power, show=show, combiner=combiner)


def _joined(chips: Complex) -> Complex:
    """(frames, antennas, MN) to (antennas, frames·MN)."""
    return chips.swapaxes(0, 1).reshape(chips.shape[1], -1)
