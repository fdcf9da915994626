"""The SNR on radios: what the power reference says of it, and the level that gives it.

SNR is the transmit power over the noise, for a channel of unit gain. What a user receives of the
data cannot measure it, since a beam that misses would pass for path loss. The reference can.
"""

import math
from collections.abc import Sequence

from hil.lab import Lab
from hil.numeric import from_db, mean_power, to_db
from testbed.campaign.plan.point import Point
from testbed.nodes.messages import Outcome
from testbed.phy.burst import reference_chips
from testbed.phy.channel import Channel

_SMOOTHING = 0.1
_LOWEST_SNR = 0.01  # below this the reference cannot be told from noise
_FIRST_LOOKS = 8  # references heard at the nominal level, for a first level good to 0.1 dB


def reference_gains(channel: Channel, start: int) -> list[float]:
    """The power that each user gets of a unit reference sent at this chip of the channel's time."""
    chips = reference_chips(channel[0].gains.shape[1])[None]
    locked = (paths.later(start).aligned(paths.delays[0], paths.dopplers[0]) for paths in channel)
    return [mean_power(paths.propagate(chips)) for paths in locked]


def bench_snr(outcomes: list[Outcome], gains: Sequence[float]) -> float | None:
    """The SNR before any noise was added, from the users that heard the reference."""
    pairs = zip(outcomes, gains, strict=True)
    heard = [(own.reference_snr, gain) for own, gain in pairs if own.reference_snr is not None]
    return sum(snr for snr, _ in heard) / sum(gain for _, gain in heard) if heard else None


class LevelControl:
    """For `snr_control: transmit-gain`: the level that gives an SNR, from the bursts so far."""

    def __init__(self) -> None:
        self._lab: Lab | None = None
        self._snr = 0.0  # at that lab's nominal level
        self._looks = 0

    def looks_needed(self, point: Point) -> int:
        """Bursts to send at the nominal level before one can count."""
        if point.lab.snr_method != "transmit-gain" or self._knows(point.lab):
            return 0
        return math.ceil(_FIRST_LOOKS / point.users)

    def level_db(self, point: Point) -> float:
        return to_db(point.snr / self._snr) if self._knows(point.lab) else 0.0

    def burst_snr(
        self, point: Point, level_db: float, outcomes: list[Outcome], gains: Sequence[float]
    ) -> float:
        """The SNR that a burst had, which its bounds are for. The level learns from it."""
        if not gains or (found := bench_snr(outcomes, gains)) is None:
            return point.snr
        needed_db = self.level_db(point)
        self.learn(point, level_db, found)
        if point.lab.snr_method == "none":
            return max(found, _LOWEST_SNR)
        if point.lab.snr_method == "added-noise":
            return max(min(found, point.snr), _LOWEST_SNR)
        # The level steers it to the target, unless the bench cannot give that much.
        return point.snr * from_db(level_db - needed_db)

    def learn(self, point: Point, level_db: float, snr: float) -> None:
        """From a burst that was sent at `level_db` and found to have this SNR."""
        if point.lab.snr_method != "transmit-gain":
            return
        if self._knows(point.lab):
            # A reference that lies in the noise says little, and so moves the level little.
            due = self._snr * from_db(level_db)
            weight = _SMOOTHING * (due / (1 + due)) ** 2
        else:
            self._looks = point.users + self._looks * (point.lab == self._lab)
            self._lab, weight = point.lab, point.users / self._looks
        self._snr += weight * (snr / from_db(level_db) - self._snr)

    def _knows(self, lab: Lab) -> bool:
        return lab == self._lab and self._looks >= _FIRST_LOOKS and self._snr > 0
