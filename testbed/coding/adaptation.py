"""The outer loop: correcting a predicted SINR by what the nodes have reported."""

from collections import deque

import numpy as np

from hil.numeric import Real

_MEMORY = 400  # reports
_NEIGHBOURS = 20  # the next report is worse than all of n others with probability 1 / (n + 1)
_AGE_DB = 0.02  # how much further away a report counts for each one that came after it
_STRANGER_DB = 2.0  # and for being another user's
_EXPONENTS = (1.0, 0.5, 0.0, 1.5, 2.0)


class OuterLoop:
    """Learns by how much the error variance at the nodes exceeds the transmitter's prediction.

    A prediction is corrected from the reports that are most like it: at a similar SINR, recent,
    and the user's own. So the wild errors of a hopeless channel cost a good one no margin.

    A wrong channel multiplies the variance, while a radio's own flaws add to it. So the excess is
    taken as c · predicted^p, with the least c that covers all those reports, and with whichever p
    would have left them the highest rate.
    """

    def __init__(self) -> None:
        self._reports: deque[tuple[int, float, float]] = deque(maxlen=_MEMORY)

    def learn(self, user: int, predicted: float, reported: float) -> None:
        """Both are error variances, for symbols of unit energy."""
        self._reports.appendleft((user, predicted, reported))

    def corrected(self, user: int, predicted: float) -> float:
        """A variance that the user's next report is unlikely to exceed."""
        if not self._reports:
            return predicted
        users, before, reported = np.array(self._reports).T
        distance_db = np.abs(10 * np.log10(before / predicted))
        distance_db += _AGE_DB * np.arange(len(users)) + _STRANGER_DB * (users != user)
        nearest = np.argsort(distance_db, kind="stable")[:_NEIGHBOURS]
        before, reported = before[nearest], reported[nearest]

        def correct(variances: Real, exponent: float) -> Real:
            excess = ((reported - before) / before**exponent).max()
            excess = excess if exponent == 1 else max(excess, 0)
            return np.asarray(variances + excess * variances**exponent)

        best = max(_EXPONENTS, key=lambda exponent: np.log1p(1 / correct(before, exponent)).sum())
        return float(correct(np.array(predicted), best))
