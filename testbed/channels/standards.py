"""The tables of the standard channel profiles.

CDL and TDL are from 3GPP TR 38.901, section 7.7; EPA, EVA and ETU from TS 36.104, annex B.2.
"""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Literal

import numpy as np

from hil.numeric import Real

ProfileName = Literal[
    "cdl-a", "cdl-b", "cdl-c", "cdl-d", "cdl-e",
    "tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e",
    "epa", "eva", "etu",
]  # fmt: skip

# Table 7.5-3: where a cluster's 20 rays lie, for an RMS spread of 1.
RAY_OFFSETS = np.outer(
    [0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551], [1, -1]
).ravel()

_NOMINAL_SPREAD_S = 100e-9  # Table 7.7.3-1
_LAST_DELAY_OF_TDL_E = 20.6519  # the one figure in which a TDL differs from its CDL
_CLUSTER_SPREADS_DEG = {
    "A": (5, 11, 3, 3),
    "B": (10, 22, 3, 7),
    "C": (2, 15, 3, 7),
    "D": (5, 8, 3, 3),
    "E": (5, 11, 3, 7),
}
_LTE_DELAYS_NS = {
    "epa": (0, 30, 70, 90, 110, 190, 410),
    "eva": (0, 30, 150, 310, 370, 710, 1090, 1730, 2510),
    "etu": (0, 50, 120, 200, 230, 500, 1600, 2300, 5000),
}
_LTE_POWERS_DB = {
    "epa": (0, -1, -2, -3, -8, -17.2, -20.8),
    "eva": (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9),
    "etu": (-1, -1, -1, 0, 0, 0, -3, -5, -7),
}


@dataclass(frozen=True, eq=False)
class Profile:
    """A row for each cluster or tap. A line of sight, if there is one, is a row of its own: row 0.

    Only a CDL has angles. Their order is azimuth of departure and of arrival, then zenith of
    departure and of arrival.
    """

    delays: Real  # in delay spreads
    powers: Real  # they sum to 1
    delay_spread_s: float  # unless another is asked for
    line_of_sight: bool = False
    angles_deg: Real | None = None  # (rows, 4)
    cluster_spreads_deg: tuple[float, ...] = ()  # RMS, of each angle within a cluster


@cache
def find_profile(name: ProfileName) -> Profile:
    """
    >>> round(find_profile("eva").delay_spread_s * 1e9)
    357
    """
    if name in _LTE_DELAYS_NS:
        delays_s, powers = 1e-9 * np.array(_LTE_DELAYS_NS[name]), _shares(_LTE_POWERS_DB[name])
        spread_s = float(np.sqrt(powers @ (delays_s - powers @ delays_s) ** 2))
        return Profile(delays_s / spread_s, powers, spread_s)
    model = name[-1].upper()
    lines = files(__package__).joinpath("clusters.csv").read_text().splitlines()
    rows = np.array([line.split(",")[1:] for line in lines if line[0] == model], dtype=float)
    if name == "tdl-e":
        rows[-1, 0] = _LAST_DELAY_OF_TDL_E
    taps = rows[:, 0], _shares(rows[:, 1]), _NOMINAL_SPREAD_S, model in "DE"
    if name.startswith("tdl"):
        return Profile(*taps)
    return Profile(*taps, rows[:, 2:], _CLUSTER_SPREADS_DEG[model])


def _shares(powers_db: Real | tuple[float, ...]) -> Real:
    powers = 10 ** (np.array(powers_db) / 10)
    return np.asarray(powers / powers.sum())
