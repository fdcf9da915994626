import numpy as np
import pytest

from hil.dsp.pulse import root_raised_cosine
from hil.numeric import complex_noise
from testbed.phy.emission import Emission, Emissions


@pytest.mark.parametrize("cells", [35, 128])
def test_papr_is_that_of_a_filter_in_time_at_the_worst_antenna(cells):
    chips = complex_noise(np.random.default_rng(cells), (6, 3, cells))
    chips[:, 2] = 0  # an antenna that is silent has no peaks
    late = np.arange(4 * cells)[:, None] / 4 - np.arange(cells)
    pulses = sum(root_raised_cosine(late + period * cells) for period in range(-3, 4))
    power = np.abs(chips[:, :2] @ pulses.T) ** 2
    wanted_db = 10 * np.log10((power.max(axis=2) / power.mean(axis=2)).max(axis=1))
    total = Emissions()
    for draw in np.split(chips, 3):
        total.add(Emission.of(draw))
    levels_db, shares = total.ccdf()
    assert (shares >= (wanted_db[:, None] > levels_db + 0.01).mean(axis=0) - 1e-9).all()
    assert (shares <= (wanted_db[:, None] > levels_db - 0.01).mean(axis=0) + 1e-9).all()
    total.add(None)
    assert not total.is_whole


def test_a_tone_has_no_peaks_and_lies_in_its_own_band():
    total = Emissions()
    total.add(Emission.of(np.exp(-0.5j * np.pi * np.arange(512))[None, None]))
    assert (total.frames[0], total.bands[32 - 16]) == (1, 1)
