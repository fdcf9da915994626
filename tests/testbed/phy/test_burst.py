"""Where a burst's chips lie, in both layouts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.phy.burst import REFERENCE, BurstFormat
from testbed.phy.grid import Grid


@pytest.mark.parametrize(
    ("frames", "lean", "length"), [(8, False, 9600), (8, True, 7392), (32, True, 21600)]
)
def test_the_length_of_a_four_user_burst_never_changes(frames, lean, length):
    """Recordings depend on it. With 32 frames, data is 76% of a lean one."""
    assert BurstFormat(Grid(32, 16), 4, frames, 16, lean=lean).length == length


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(2, 160), st.integers(1, 9), st.integers(1, 20), st.integers(0, 33), st.data())
def test_no_chip_has_two_uses_and_no_user_waits_long_for_a_pilot(bins, users, frames, prefix, data):
    grid, lean = Grid(bins, 16), data.draw(st.booleans())
    layout = BurstFormat(grid, users, frames, prefix, reference=True, lean=lean)
    uses = (layout.known(5) != 0).sum(axis=0) + ~layout.free
    uses[layout.reference_start - prefix : layout.reference_start + REFERENCE + prefix] += 1
    assert uses.max() == 1
    assert layout.reference_start + REFERENCE + prefix <= layout.length
    for user in range(users):
        frames_before = np.searchsorted(layout.frame_starts, layout.pilot_starts(user))
        assert frames_before[-1] == frames
        assert (np.diff(frames_before, prepend=0).max() - 1) * grid.cells < 2048
