"""The draw, the user and the antenna that each row belongs to."""

import numpy as np

from hil.numeric import Integers, Real
from testbed.channels.reading import doubts
from testbed.channels.reading.columns import DIRECTIONS, Columns


def read_labels(columns: Columns, quantity: str) -> Real:
    """Each row's `draw` or `user`."""
    if (column := columns.find(quantity)) is None:
        return np.zeros(len(columns.rows))
    numbers = columns.real(column)
    if column.heading.stated:  # a time or a position may serve
        numbers = np.unique(numbers, return_inverse=True)[1].astype(float)
    columns.refuse(column, numbers % 1 != 0, "is not a whole number")
    columns.refuse(column, np.abs(numbers) > 2**53, "is too large")
    columns.means(column, f"the {quantity}")
    return numbers


def read_antennas(columns: Columns) -> Integers | None:
    """Where a column says which antenna each row is for, and they are not all for one."""
    if (column := columns.find("antenna")) is None:
        return None
    names, numbers = np.unique(columns.real(column), return_inverse=True)
    if len(names) == 1 and columns.find(*DIRECTIONS):
        return None
    if (np.diff(names) != 1).any():
        raise columns.doubt(column, "does not number the antennas without a gap", "skip")
    columns.means(column, "the transmit antenna")
    return numbers


def refuse_merging(columns: Columns, links: Integers) -> None:
    """Raises ValueError if an unused column may part rows that would be summed as one user's."""
    labels = {label for label in ("draw", "user") if columns.find(label)}
    for column in columns.all:
        values, quantity = column.values[columns.rows].real, column.heading.quantity
        if quantity == "frequency" and np.ptp(values) > 0:
            raise columns.doubt(
                column,
                "the rows are for several frequencies; keep one's, or save the response as an "
                "array; or if it is the Doppler",
                f"doppler_{(column.heading.unit or 'Hz').lower()}",
            )
        if quantity == "unknown" and doubts.may_part_links(column.name, values, links, labels):
            raise columns.doubt(
                column,
                "is not understood, and may tell apart rows that would be summed as one user's "
                "paths; keep the rows of one value, or say what it is",
                *(label for label in ("user", "draw", "antenna") if label not in labels),
                "skip",
            )
