"""When a point has had enough draws."""

from testbed.campaign.plan.point import Point
from testbed.campaign.store.blocks import BlockErrors
from testbed.campaign.store.records import DrawResult
from testbed.campaign.store.statistics import ErrorRate
from testbed.scheduling import History


class Progress:
    """Of one point. It is given the draws in order."""

    def __init__(self, point: Point) -> None:
        self.draws, self.finished = 0, False
        self.history = History(point.users)
        self._point, self._errors = point, ErrorRate()
        steady = point.lab.kind == "ideal" and not point.random_channel
        self._blocks = BlockErrors(only_noise_varies=steady)

    def add(self, result: DrawResult) -> None:
        tallies = [user.tally for user in result.users if user.tally]
        self._errors.add(sum(t.bit_errors for t in tallies), sum(t.bits for t in tallies))
        self._blocks.add(result.users)
        self.history.add({user: own.scheduled_rate for user, own in enumerate(result.users)})
        self.draws += 1
        self.finished = self.draws >= self._point.campaign.draws or self._rule_is_met()

    def _rule_is_met(self) -> bool:
        stop, errors = self._point.campaign.stop, self._errors
        if stop is None or self.draws < stop.min_draws or errors.errors < (stop.bit_errors or 0):
            return False
        if self._blocks.wrong.errors < (stop.block_errors or 0):
            return False
        if stop.precision is None:
            return True
        if self._point.campaign.code.rate != "none":
            rate, (low, high) = self._blocks.wrong.value, self._blocks.interval()
        else:
            rate, random = errors.value, self._point.random_channel
            low, high = errors.interval_over_channels() if random else errors.interval()
        return max(high - rate, rate - low) <= stop.precision * rate
