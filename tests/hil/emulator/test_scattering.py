import numpy as np
import pytest

from hil.emulator.moment import Path
from hil.emulator.scattering import Scattering


@pytest.mark.parametrize(
    ("fastest_hz", "band_hz", "most_shifts"),
    [(0, 1e6, 1), (5, 1e6, 8), (300, 1e6, 60), (300, 1e8, 60), (9e3, 1e6, 300)],
)
def test_a_few_doppler_shifts_give_what_all_the_paths_do(fastest_hz, band_hz, most_shifts):
    rng = np.random.default_rng(3)
    gains = rng.standard_normal((300, 6)).view(complex) / np.sqrt(600)
    leads, delays = rng.uniform(-2e-9, 2e-9, (300, 3)), rng.choice([0, 3e-7, 2e-6], 300)
    dopplers = rng.uniform(-fastest_hz, fastest_hz, 300)
    hertz, paths = (
        np.linspace(-band_hz, band_hz, 5),
        list(map(Path, gains, leads, delays, dopplers)),
    )
    found = dict(zip(*Scattering(paths, [2, 0], hertz).by_doppler(70, 70.04), strict=True))
    assert len(found) <= most_shifts
    for time in np.linspace(70, 70.04, 9):
        late = (delays[:, None] - leads)[..., None]
        cycles = dopplers[:, None, None] * (time - late) - hertz * late
        exact = (gains[..., None] * np.exp(2j * np.pi * cycles)).sum(axis=0)[[2, 0]]
        summed = sum(np.exp(2j * np.pi * shift * time) * own for shift, own in found.items())
        assert np.abs(summed - exact).max() < 3e-5
