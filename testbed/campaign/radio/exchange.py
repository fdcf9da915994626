"""One draw through radios: learn the channel, precode, send, and collect the nodes' counts."""

import itertools
from functools import partial

import numpy as np
from msgspec.structs import replace

from calibration.record import Calibration
from hil.lab import Lab
from hil.numeric import from_db, to_db
from testbed.campaign.draw.csi import Csi, missed_sounding
from testbed.campaign.draw.snapshot import take_snapshot
from testbed.campaign.draw.training import reports, training_draws
from testbed.campaign.draw.transmission import Transmission, worth_recording
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.couriers import (
    CableCourier,
    Courier,
    Maker,
    Parcel,
    Receipt,
    StreamCourier,
)
from testbed.campaign.radio.csi import acquire_csi
from testbed.campaign.radio.parcels import data_parcel, synchronised_link, true_channel
from testbed.campaign.radio.snr import LevelControl, bench_snr
from testbed.campaign.store.records import DrawOutput, Recording
from testbed.coding.encoder import Encoder
from testbed.nodes.controller import Controller
from testbed.nodes.messages import Outcome

_LOWEST_SNR = 0.01  # below this the reference cannot be told from noise


class Exchange:
    def __init__(self, controller: Controller, first_number: int) -> None:
        self._controller, self._level = controller, LevelControl()
        self._numbers = itertools.count(first_number)
        self._prepared: dict[tuple[int, int, Calibration | None], tuple[Csi, Parcel]] = {}
        self._lead_s = StreamCourier.lead_s
        self._encoders: dict[int, Encoder | None] = {}

    def measure(
        self, point: Point, draw: int, calibration: Calibration | None, pictured: bool = False
    ) -> DrawOutput:
        self.get_ready(point, draw, calibration)
        return self._attempt(self.courier(point, draw, calibration), pictured)

    def get_ready(self, point: Point, draw: int, calibration: Calibration | None) -> None:
        """Send the bursts that must come before one can count: for the level, then the rates."""
        for _ in range(self._level.looks_needed(point)):
            self._attempt(self.courier(point, draw, calibration))
        if point.index not in self._encoders:
            self._encoders[point.index] = point.new_encoder()
            for training in training_draws(point):
                self._attempt(self.courier(point, training, calibration))

    def carry(self, courier: Courier) -> tuple[Transmission, list[Outcome]] | None:
        """One burst whose successor depends on the answer. None if its sounding was lost."""
        if (sending := self._send(courier, look_ahead=False)) is None:
            return None
        sent, outcomes = _answers(courier, sending[1])
        self._snr(courier.point, sending[1], outcomes)  # to hold the level
        return sent, outcomes

    def courier(self, point: Point, draw: int, calibration: Calibration | None) -> Courier:
        level_db = self._level.level_db(point)
        job = self._controller, point, draw, calibration, self._numbers, level_db
        encoder = self._encoders.get(point.index)
        if point.streams:
            return StreamCourier(*job, encoder=encoder, lead_s=self._lead_s)
        return (Courier if point.has_own_array else CableCourier)(*job, encoder=encoder)

    def _attempt(self, courier: Courier, pictured: bool = False) -> DrawOutput:
        point, lab, draw = courier.point, courier.point.lab, courier.draw
        calibration = courier.calibration.identifier if courier.calibration else ""
        if (sending := self._send(courier)) is None:
            return missed_sounding(point, draw, calibration)

        csi, receipt = sending
        sent, outcomes = _answers(courier, receipt)
        snr, truth = self._snr(point, receipt, outcomes), true_channel(courier, sent.link)
        result = sent.result(outcomes, snr, truth, calibration, air_chips=point.air_chips)
        pairs = zip(result.users, receipt.replies, strict=True)
        users = [
            replace(user, clipped=reply.message.level.clipped, leakage=reply.message.leakage)
            for user, reply in pairs
        ]
        driven = point.antennas if point.has_own_array else 1  # these share the whole array's power
        backoff_db = lab.tx.backoff_db - receipt.level_db - to_db(lab.tx.elements / driven)
        snapshot = None
        if pictured:
            signal, spacing = receipt.parcel.samples[0], lab.spacing_wavelengths
            snapshot = take_snapshot(sent, outcomes, spacing, signal, lab.oversampling)
        return DrawOutput(
            point.index,
            draw,
            replace(result, users=users, csi=csi.quality_at(receipt.time_s), backoff_db=backoff_db),
            [outcome.symbols for outcome in outcomes],
            snapshot,
            _recordings(lab, receipt) if worth_recording(point.campaign.record, outcomes) else [],
            csi.kept,
        )

    def _snr(self, point: Point, receipt: Receipt, outcomes: list[Outcome]) -> float:
        """The SNR that the burst had, which the bounds and the expected error are for."""
        gains = receipt.parcel.reference_gains
        if not gains or (found := bench_snr(outcomes, gains)) is None:
            return point.snr
        needed_db = self._level.level_db(point)
        self._level.learn(point, receipt.level_db, found)
        if point.lab.snr_method == "none":
            return max(found, _LOWEST_SNR)
        if point.lab.snr_method == "added-noise":
            return max(min(found, point.snr), _LOWEST_SNR)
        # The level steers it to the target, unless the bench cannot give that much.
        return point.snr * from_db(receipt.level_db - needed_db)

    def _send(self, courier: Courier, look_ahead: bool = True) -> tuple[Csi, Receipt] | None:
        """None if the sounding was lost, so that there was nothing to send."""
        point, draw, calibration = courier.point, courier.draw, courier.calibration
        prepared = self._prepared.get((point.index, draw, calibration))
        self._prepared = {}
        if (csi := prepared[0] if prepared else acquire_csi(courier)) is None:
            return None
        make = (lambda _: prepared[1]) if prepared else _maker(courier, csi)
        # A stream's bursts depend on when they start, and a sounded one on the sounding before it.
        predictable = not point.streams and point.campaign.csi == "known"
        if look_ahead and predictable and draw + 1 < point.campaign.draws:
            courier.meanwhile = partial(self._prepare, self.courier(point, draw + 1, calibration))
        receipt = courier.deliver(make)
        if isinstance(courier, StreamCourier):
            self._lead_s = courier.lead_s
        return csi, receipt

    def _prepare(self, courier: Courier) -> None:
        if csi := acquire_csi(courier):
            key = courier.point.index, courier.draw, courier.calibration
            self._prepared = {key: (csi, _maker(courier, csi)(0))}


def _maker(courier: Courier, csi: Csi) -> Maker:
    courier.origin = csi.origin
    link = synchronised_link(courier.point, courier.draw, csi.channel, csi.error)
    return partial(data_parcel, courier, link, courier.draw)


def _answers(courier: Courier, receipt: Receipt) -> tuple[Transmission, list[Outcome]]:
    """What was sent and what the nodes made of it, from which the encoder learns."""
    sent, outcomes = receipt.parcel.sent, [reply.message.outcome for reply in receipt.replies]
    assert sent is not None
    if courier.encoder:
        courier.encoder.learn(sent.coded, reports(outcomes, courier.draw))
    return sent, outcomes


def _recordings(lab: Lab, receipt: Receipt) -> list[Recording]:
    parcel, recordings = receipt.parcel, []
    for index, (signal, scale) in enumerate(zip(parcel.samples, receipt.scales, strict=True)):
        name = f"sent{index}" if len(parcel.samples) > 1 else "sent"
        recordings.append(
            Recording(name, signal * np.float32(scale), lab.tx.sample_rate_hz, lab.lo_hz)
        )
    for user, (reply, order) in enumerate(zip(receipt.replies, parcel.orders, strict=True)):
        heard = reply.message.level.with_samples(reply.payload)
        tuning = heard.sample_rate_hz, heard.lo_hz
        recordings.append(Recording(f"user{user}", heard.words, *tuning, order, heard.bits))
    return recordings
