"""The columns that a code adds to results.csv."""

import math
from collections.abc import Sequence

from testbed.campaign.store.records import UserResult
from testbed.campaign.store.statistics import ErrorRate, Mean


class BlockErrors:
    """Code blocks over the draws. Those of a lost burst are errors."""

    def __init__(self, *, only_noise_varies: bool) -> None:
        """Otherwise a rare channel, or a rare lost burst, may not have come up yet."""
        self._only_noise_varies = only_noise_varies
        self.wrong, self._right, self._raw = ErrorRate(), ErrorRate(), ErrorRate()
        self._code_rate, self._symbol_bits = Mean(), Mean()
        self._unserved = 0

    def add(self, users: Sequence[UserResult]) -> None:
        """One draw."""
        self._unserved += sum((user.streamed or user).unserved for user in users)
        coded = [user for user in users if user.blocks]
        heard = [user.tally.code for user in coded if user.tally and user.tally.code]
        blocks = sum(user.blocks for user in coded)
        right = sum(own.blocks - own.block_errors for own in heard)
        self.wrong.add(blocks - right, blocks)
        self._right.add(right, blocks)
        self._raw.add(sum(own.raw_bit_errors for own in heard), sum(own.raw_bits for own in heard))
        for user in coded:
            if user.tally and user.tally.code:
                self._code_rate.add(user.tally.bits / user.tally.code.raw_bits)
                self._symbol_bits.add((user.streamed or user).symbol_bits or math.nan)

    def interval(self) -> tuple[float, float]:
        """Unlike a BER, a BLER can be near 1, and then it is the successes that are rare."""
        mirrored = self.wrong.value > 0.5
        rare = self._right if mirrored else self.wrong
        low, high = rare.interval() if self._only_noise_varies else rare.interval_over_channels(1)
        return (1 - high, 1 - low) if mirrored else (low, high)

    def columns(self) -> dict[str, float]:
        """NaN without a code."""
        wrong, (low, high) = self.wrong, self.interval()
        coded = wrong.bits or self._unserved
        return {
            "blocks": wrong.bits if coded else math.nan,
            "block_errors": wrong.errors if coded else math.nan,
            "bler": wrong.value,
            "bler_low": low,
            "bler_high": high,
            "raw_ber": self._raw.value,
            "code_rate": self._code_rate.value,
            "symbol_bits": self._symbol_bits.value,
            "unserved_bursts": self._unserved if coded else math.nan,
        }
