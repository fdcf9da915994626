"""Making the two kinds of burst, each with what to ask of the nodes."""

from functools import partial

import numpy as np

from testbed.campaign.draw.transmission import Transmission, blaming_precoder
from testbed.campaign.plan.point import Point
from testbed.campaign.radio.couriers import Courier, Parcel
from testbed.campaign.radio.snr import effective_snr_db, reference_gains
from testbed.downlink import Downlink
from testbed.nodes import messages
from testbed.phy.channel import Channel

_DESIGN_BURSTS = 64


def synchronised_link(point: Point, draw: int, channel: Channel, csi_error: float = 0) -> Downlink:
    campaign = point.campaign
    with blaming_precoder(point, draw):
        link = Downlink.synchronised(
            point.grid,
            channel,
            campaign.precoder,
            campaign.terms,
            campaign.design_modulation,
            measured=campaign.csi == "sounded",
            options=campaign.precoder_options,
            snr_db=effective_snr_db(point, channel, csi_error),
        )
    if not point.continuous:
        return link
    # A stream's nodes are told their modulos once, so one design must do for all its bursts.
    return link.for_frames(point.layout.length * np.arange(_DESIGN_BURSTS))


def true_channel(courier: Courier, link: Downlink) -> Channel:
    """In a real room, what was sounded has to stand for it."""
    point = courier.point
    if not point.lab.sets_channel:
        return link.channel
    return [paths.later(courier.origin) for paths in point.channel(courier.draw)]


def data_parcel(courier: Courier, link: Downlink, draw: int, start: int) -> Parcel:
    """For a channel that is as `link` describes it at the courier's origin."""
    point, controller, numbers = courier.point, courier.controller, courier.take_numbers()
    layout, recorded = point.layout, point.campaign.record != "none"
    elapsed = start - courier.origin
    starts = elapsed + layout.frame_starts
    with blaming_precoder(point, draw):
        link = link if point.continuous else link.for_frames(starts)
        sent = Transmission.of(point, draw, link, starts, courier.encoder)

    # A stream's nodes are told the pilots' gains once, so its bursts keep the first one's.
    if courier.pilot_gains is None or not point.continuous:
        courier.pilot_gains = sent.pilot_gains(layout)
    pilot_gains, gains = courier.pilot_gains, []
    if layout.reference:
        gains = reference_gains(true_channel(courier, link), elapsed + layout.reference_start)
    adds_noise = point.lab.snr_method == "added-noise"

    def order(user: int) -> messages.BurstOrder:
        return messages.BurstOrder(
            controller.air,
            sent.contents[user],
            layout.users,
            layout.prefix,
            numbers[user],
            pilot_gain=float(pilot_gains[user]),
            reference=layout.reference,
            reference_snr=point.snr * gains[user] if adds_noise else None,
        )

    def request(user: int, samples: int) -> messages.Listen:
        return messages.Listen(controller.run, samples, orders[user], recorded)

    orders = [order(user) for user in range(layout.users)]
    burst = partial(sent.burst, layout, pilot_gains=pilot_gains)
    samples = courier.samples(burst, numbers, start, sent.power)
    return Parcel(samples, layout.length, sent.power, request, messages.Heard, sent, orders, gains)


def sounding_parcel(courier: Courier, start: int) -> Parcel:
    controller, layout, numbers = courier.controller, courier.point.sounding, courier.take_numbers()

    def request(user: int, samples: int) -> messages.Sound:
        return messages.Sound(controller.run, samples, controller.air, layout, numbers[user])

    samples = courier.samples(layout.chips, numbers, start, power=1.0)
    return Parcel(samples, layout.length, 1.0, request, messages.Sounded)
