"""What a column's values show where its heading is silent. Each function gives None for a doubt."""

import numpy as np

from hil.files.arrays import Array
from hil.files.headings import may_be_radians, says
from hil.numeric import Integers, Real
from testbed.channels.groups import group_numbers

_LARGEST_AMPLITUDE = 5
_FEW_BINS, _MANY_BINS = 8, 32
_STEEPEST_DEG = 45
_PLACES = r"x|y|z|pos\w*|loc\w*|lat\w*|lon\w*|rx|receiver|ue|user"
_TIMES = r"t|times?\w*|frame|slot|packet|step"
_OTHER_LINKS = r"tx|transmitter|bs|gnb|ap|cell|site|sector|link|pol\w*|ant\w*|subcarrier|band"


def level_unit(quantity: str, values: Array) -> str | None:
    """Of a gain, a magnitude, a power or a loss, without the rows that are all zeros."""
    if values.dtype.kind == "c" or not values.size:
        return "linear"
    low, high = values.min(), values.max()
    if quantity == "loss":
        return "dB" if high > 1 and low >= 0 else None
    if quantity == "power":
        return "dB" if low < 0 else "linear" if 0 < high <= 1 else None
    if low < 0:  # a gain may have a sign, as in 1, −0.5
        return "linear" if quantity == "gain" and low >= -1 and 0 < high <= 1 else None
    return "linear" if high <= (_LARGEST_AMPLITUDE if low else 1) else None  # as in 0 and 3 dB


def doppler_unit(values: Real, delays_in_bins: bool) -> str | None:
    largest = np.abs(values).max()
    is_few = largest <= (_FEW_BINS if (values % 1).any() else _MANY_BINS)
    return None if largest and (is_few or delays_in_bins) else "Hz"


def angle_unit(values: Real) -> str | None:
    return None if may_be_radians(values) else "deg"


def vertical_reference(elevations_deg: Real) -> str | None:
    """`zenith` or `horizon`: ray tracers call an angle from either an elevation."""
    if elevations_deg.max() > 90:
        return "zenith" if elevations_deg.min() >= 0 else None
    return "horizon" if elevations_deg.min() < 0 or elevations_deg.max() <= _STEEPEST_DEG else None


def may_part_links(name: str, values: Real, links: Integers, labels: set[str]) -> bool:
    """Whether a column that is not understood may tell apart rows that would be summed.

    `labels` are those of draw and user that the file has.
    """
    if not np.isfinite(values).all():  # every row has a label
        return False
    parts = group_numbers(links, values).max() + 1
    if parts == links.max() + 1:  # it is the same all through each link
        return False
    if not name.strip() or name.startswith("Unnamed"):  # pandas numbers its rows
        return bool(parts < len(values))
    for label, words in (("user", _PLACES), ("draw", _TIMES), ("", _OTHER_LINKS)):
        if label not in labels and says(name, words):
            return True
    distinct = np.unique(values)
    if len(distinct) == len(values) and "user" in labels and 0 < links.max() < len(values) - 1:
        return False  # it numbers the rows
    counts = "user" not in labels or np.ptp(distinct) < 2 * len(distinct)
    return 2 * len(distinct) <= len(values) or bool(counts and not (distinct % 1).any())
