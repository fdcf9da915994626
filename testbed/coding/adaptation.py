"""The outer loop: correcting a predicted SINR by what the nodes have reported."""

from collections import defaultdict, deque

import numpy as np

from hil.numeric import Real

_MEMORY = 100  # reports for each user
_OWN_REPORTS = 25  # a user who has made fewer borrows everyone's
_RISK = 0.045  # that a report is worse than the corrected prediction
_EXPONENTS = (1.0, 0.5, 0.0)


class OuterLoop:
    """Learns by how much the error variance at the nodes exceeds the transmitter's prediction.

    A wrong channel multiplies the variance, while a radio's own flaws add to it. So the excess is
    taken as c · predicted^p, with c a high quantile of what has been reported, and with whichever
    p would have cost the least margin.
    """

    def __init__(self) -> None:
        self._reports: dict[int, deque[tuple[float, float]]] = defaultdict(
            lambda: deque(maxlen=_MEMORY)
        )

    def learn(self, user: int, predicted: float, reported: float) -> None:
        """Both are error variances, for symbols of unit energy."""
        self._reports[user].append((predicted, reported))

    def corrected(self, user: int, predicted: float) -> float:
        """A variance that the user's next report is unlikely to exceed."""
        own = list(self._reports.get(user, ()))
        everyone = [report for reports in self._reports.values() for report in reports]
        if not (history := own if len(own) >= _OWN_REPORTS else everyone):
            return predicted
        before, reported = np.array(history).T
        # Of n reports, the next exceeds the kth worst with probability k / (n + 1).
        rank = max(1, int(_RISK * (len(history) + 1)))

        def correct(variances: Real, exponent: float) -> Real:
            excess = np.sort((reported - before) / before**exponent)[-rank]
            excess = excess if exponent == 1 else max(excess, 0)
            return np.asarray(variances + excess * variances**exponent)

        best = min(_EXPONENTS, key=lambda exponent: np.log(correct(before, exponent)).sum())
        return float(correct(np.array(predicted), best))
