"""A point's waveform and receiver: the pilot's defaults, and the combinations that are refused."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from hil.files.document import SettingError
from hil.numeric import complex_noise, mean_power
from testbed.campaign.plan.channel_checks import spreads
from testbed.campaign.plan.point import Point
from testbed.plugins import Plugin
from testbed.precoding import PRECODERS, find_precoder
from testbed.receiving.chain import DETECTOR, ESTIMATOR, WAVEFORM, Chain, blaming, find
from testbed.receiving.framing import Pilot

_ROOM_SPREAD_S = 1e-6  # of a channel that nobody sets: a large hall's
_FEWEST_BLOCKS = 4
# Dopplers that pilots a block apart can follow, in cycles a block. Rays that fill a band show
# where it lies. Two lone paths do not, so they must be under half a cycle apart.
_WIDEST_BAND, _FURTHEST_PATHS = 0.8, 0.49


@lru_cache(maxsize=64)
def chain_of(point: Point) -> Chain | None:
    """None for the precoder's own waveform, in full frames, and one tap."""
    campaign, frame = point.campaign, point.campaign.frame
    own = str(find_precoder(campaign.precoder).waveform)
    waveform = campaign.waveform or own
    if campaign.detector == "one-tap":
        plain = waveform == own and not frame.zero_padding
        return None if plain else Chain(waveform, zero_padding=frame.zero_padding)
    guard = default_guard(point) if frame.pilot_guard is None else frame.pilot_guard
    pilot = None if campaign.estimator == "known" else Pilot(guard, frame.pilot_boost_db)
    return Chain(waveform, campaign.detector, campaign.estimator, frame.zero_padding, pilot)


def receiver_plugins(points: Iterable[Point]) -> list[Plugin]:
    """Those that these points' nodes must be given, each once."""
    chains = filter(None, map(chain_of, points))
    return list({own.identity: own for chain in chains for own in chain.plugins}.values())


def default_guard(point: Point) -> int:
    """The delay spread, and room for the pulse's tails. The same in every lab that sets a channel.

    Between chips the tails reach further, and each row more lowers them by about 4 dB.
    """
    campaign, found = point.campaign, spreads(point)
    delay, whole = found.delay, found.whole_delays and point.lab.sets_channel
    if not point.lab.sets_channel:
        delay = _ROOM_SPREAD_S * point.lab.chip_rate_hz
    axis_bits = campaign.frame.qam.bits // 2
    if campaign.code.rate == "auto":
        axis_bits = min(max(math.ceil(campaign.snr_db / 7), 1), 4)
    return math.ceil(delay) + 1 + (0 if whole else axis_bits)


def check_receiving(point: Point) -> None:
    """Raises SettingError."""
    if (chain := chain_of(point)) is None:
        return
    _check_precoder(point, chain)
    _check_room(point, chain)
    _check_waveform(point, chain)
    if chain.equalises:
        _check_detector(point, chain)
        _check_estimator(point, chain)


def _check_precoder(point: Point, chain: Chain) -> None:
    campaign = point.campaign
    key = (
        "detector"
        if chain.equalises
        else "frame.zero_padding"
        if chain.zero_padding
        else "waveform"
    )
    if campaign.csi not in ("known", "sounded"):
        raise SettingError(key, f"`csi: {campaign.csi}` has a receiver of its own; use `sounded`")
    if (name := campaign.precoder) in PRECODERS:
        able = ", ".join(own for own, kind in PRECODERS.items() if kind.on_chips)
        cure = f"set `precoder` to one of {able}"
    else:
        cure = "if it makes its chips with self.modulate, give it `on_chips = True`"
    if not find_precoder(name).on_chips:
        cause = "is built on its own waveform, in full frames, for a receiver of one tap"
        raise SettingError(key, f"the precoder {name} {cause}; {cure}")
    if campaign.sync == "delay":
        raise SettingError("sync", f"delay is for the OFDM precoders, and cannot go with `{key}`")


def _check_room(point: Point, chain: Chain) -> None:
    size, pilot = point.grid.delay_bins, chain.pilot
    if chain.zero_padding >= size:
        raise SettingError("frame.zero_padding", f"leaves none of the {size} delay bins for data")
    if pilot and pilot.rows >= size:
        raise SettingError(
            "frame.delay_bins" if point.campaign.frame.pilot_guard is None else "frame.pilot_guard",
            f"the pilot and its guards of {pilot.guard} take {pilot.rows} delay bins, and there "
            f"are {size}; raise frame.delay_bins, or lower frame.pilot_guard",
        )


def _check_waveform(point: Point, chain: Chain) -> None:
    """Detectors rely on its being unitary, and would otherwise be wrong in silence."""
    try:
        with blaming(chain.plugins):
            framing = chain.framing(point.grid)
            shape = 2, point.grid.doppler_bins, framing.columns
            symbols = complex_noise(np.random.default_rng(0), shape)
            chips = np.asarray(framing.waveform.modulate(symbols.copy()))
            if chips.shape != shape:
                raise ValueError(f"`modulate` turned the shape {shape} into {chips.shape}")
            back = framing.waveform.demodulate(chips.copy())
            error = mean_power(back - symbols)
    except ValueError as fault:
        raise SettingError("waveform", str(fault)) from None
    if not abs((gain := mean_power(chips) / mean_power(symbols)) - 1) < 1e-3:
        raise SettingError(
            "waveform", f"`modulate` must keep the energy, but scales it by {gain:.4g}"
        )
    if not error < 1e-6:
        raise SettingError("waveform", "`demodulate` does not undo `modulate`")


def _check_detector(point: Point, chain: Chain) -> None:
    try:
        check_detector(chain, find_precoder(point.campaign.precoder).modulo)
    except ValueError as error:
        raise SettingError("detector", str(error)) from None


def check_detector(chain: Chain, modulo: bool, offered: Sequence[Plugin] = ()) -> None:
    """Raises ValueError."""
    detector, name = find(DETECTOR, chain.detector, offered), chain.detector
    if modulo and not detector.behind_modulo:
        raise ValueError(
            f"{name} expects points of the constellation, and THP's modulo adds to them; "
            "use lmmse, or a linear precoder such as rzf"
        )
    if not issubclass(find(WAVEFORM, chain.waveform, offered), able := detector.waveforms):
        names = [own for own, kind in WAVEFORM.built_in.items() if issubclass(kind, able)]
        raise ValueError(
            f"{name} is for {' and '.join(names) or 'a waveform of its own'}; "
            f"for {chain.waveform}, use lmmse or ep"
        )


def _check_estimator(point: Point, chain: Chain) -> None:
    if chain.estimator == "known":
        if point.lab.kind != "ideal":
            raise SettingError("estimator", "a node on a radio cannot know its channel; use wiener")
        if not find_precoder(point.campaign.precoder).only_steers():
            raise SettingError(
                "estimator", "known is for `precoder: none`; behind a precoder, use wiener"
            )
    elif chain.estimator in ESTIMATOR.built_in:
        blocks, found = point.grid.doppler_bins, spreads(point)
        if blocks < _FEWEST_BLOCKS:
            raise SettingError("frame.doppler_bins", f"an estimator needs {_FEWEST_BLOCKS} or more")
        limit = blocks * (_WIDEST_BAND if point.campaign.channel.profile else _FURTHEST_PATHS)
        if point.lab.sets_channel and found.doppler > limit:
            raise SettingError(
                found.doppler_key,
                f"a user's Dopplers lie up to {found.doppler:.3g} bins apart, and the embedded "
                f"pilot follows {limit:.3g}; slow the channel, shorten the blocks with fewer "
                "frame.delay_bins and more frame.doppler_bins, or set `estimator: known`",
            )
