"""One draw through radios: learn the channel, precode, send, and collect the nodes' counts."""

import itertools
from functools import partial

import numpy as np
from msgspec.structs import replace

from calibration.record import Calibration
from hil.lab import Lab
from hil.numeric import from_db, to_db
from testbed.campaign.point import Point
from testbed.campaign.radio.couriers import (
    CableCourier,
    Courier,
    Maker,
    Parcel,
    Receipt,
    StreamCourier,
)
from testbed.campaign.radio.csi import learn_channel
from testbed.campaign.radio.parcels import data_parcel, synchronised_link
from testbed.campaign.snapshot import take_snapshot
from testbed.campaign.store.records import DrawOutput, DrawResult, Recording, UserResult
from testbed.campaign.transmission import worth_recording
from testbed.nodes.controller import Controller


class _LevelControl:
    """For `snr_control: transmit-gain`: the level that gives an SNR, from the bursts so far."""

    _SMOOTHING = 0.2

    def __init__(self) -> None:
        self._lab: Lab | None = None
        self._noise = 0.0  # 1/SNR at that lab's nominal level

    def is_lost(self, lab: Lab) -> bool:
        return lab.snr_method == "transmit-gain" and lab != self._lab

    def level_db(self, point: Point) -> float:
        return to_db(self._noise * point.snr) if point.lab == self._lab else 0.0

    def learn(self, lab: Lab, level_db: float, snr: float) -> None:
        if lab.snr_method == "transmit-gain":
            weight = self._SMOOTHING if lab == self._lab else 1
            self._noise += weight * (from_db(level_db) / snr - self._noise)
            self._lab = lab


class Exchange:
    def __init__(self, controller: Controller, first_number: int) -> None:
        self._controller, self._level = controller, _LevelControl()
        self._numbers = itertools.count(first_number)
        self._prepared: dict[tuple[int, int, Calibration | None], Parcel] = {}
        self._lead_s = StreamCourier.lead_s

    def measure(
        self, point: Point, draw: int, calibration: Calibration | None, pictured: bool = False
    ) -> DrawOutput:
        if self._level.is_lost(point.lab):
            self._attempt(self.courier(point, draw, calibration))  # only to find the level
        return self._attempt(self.courier(point, draw, calibration), pictured)

    def courier(self, point: Point, draw: int, calibration: Calibration | None) -> Courier:
        level_db = self._level.level_db(point)
        job = self._controller, point, draw, calibration, self._numbers, level_db
        if point.streams:
            return StreamCourier(*job, lead_s=self._lead_s)
        return Courier(*job) if point.has_own_array else CableCourier(*job)

    def _attempt(self, courier: Courier, pictured: bool = False) -> DrawOutput:
        point, lab, draw = courier.point, courier.point.lab, courier.draw
        calibration = courier.calibration.identifier if courier.calibration else ""
        if (receipt := self._send(courier)) is None:
            lost = [UserResult("missed")] * point.users
            cells = point.campaign.frames * point.grid.cells
            return DrawOutput(point.index, draw, DrawResult(lost, cells, calibration=calibration))

        sent, outcomes = receipt.parcel.sent, [reply.message.outcome for reply in receipt.replies]
        assert sent is not None
        snr = point.snr  # for the rate bounds
        if lab.snr_method != "channel" and (measured := sent.measured_snr(outcomes)):
            snr = measured
            self._level.learn(lab, receipt.level_db, snr)
        truth = point.channel(draw) if lab.sets_channel else sent.link.channel
        result = sent.result(outcomes, snr, truth, calibration)
        pairs = zip(result.users, receipt.replies, strict=True)
        users = [replace(user, clipped=reply.message.level.clipped) for user, reply in pairs]
        snapshot = None
        if pictured:
            signal, spacing = receipt.parcel.samples[0], lab.spacing_wavelengths
            snapshot = take_snapshot(sent, outcomes, spacing, signal, lab.oversampling)
        return DrawOutput(
            point.index,
            draw,
            replace(result, users=users),
            [outcome.symbols for outcome in outcomes],
            snapshot,
            _recordings(lab, receipt) if worth_recording(point.campaign.record, outcomes) else [],
        )

    def _send(self, courier: Courier) -> Receipt | None:
        point, draw, calibration = courier.point, courier.draw, courier.calibration
        prepared = self._prepared.get((point.index, draw, calibration))
        self._prepared = {}
        make = (lambda _: prepared) if prepared else _maker(courier)
        if make is None:
            return None
        # A stream's bursts depend on when they start, and a sounded one on the sounding before it.
        predictable = not point.streams and point.campaign.csi == "known"
        if predictable and draw + 1 < point.campaign.draws:
            courier.meanwhile = partial(self._prepare, self.courier(point, draw + 1, calibration))
        receipt = courier.deliver(make)
        if isinstance(courier, StreamCourier):
            self._lead_s = courier.lead_s
        return receipt

    def _prepare(self, courier: Courier) -> None:
        if make := _maker(courier):
            self._prepared = {(courier.point.index, courier.draw, courier.calibration): make(0)}


def _maker(courier: Courier) -> Maker | None:
    if (channel := learn_channel(courier)) is None:
        return None
    link = synchronised_link(courier.point, courier.draw, channel)
    return partial(data_parcel, courier, link, courier.draw)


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
