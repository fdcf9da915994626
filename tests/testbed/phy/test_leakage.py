import numpy as np
import pytest
import scipy.fft

from hil.dsp.shaping import shape
from hil.numeric import complex_noise, to_db, turn
from testbed.nodes.decode import to_baseband
from testbed.nodes.messages import Air
from testbed.phy.burst import BurstFormat
from testbed.phy.grid import Grid
from testbed.phy.leakage import adjacent_leakage

LAYOUT = BurstFormat(Grid(32, 16), users=1, frames=8, prefix=16)
CHIP_RATE_HZ, LO_HZ = 400e3, 2.4e9


def measured_db(leak_db, snr_db, oversampling=4, offset_hz=0, seed=0, spur=0):
    """With a second signal of the same pulse, this much weaker, in the channel below."""
    rng = np.random.default_rng(seed)
    chips = complex_noise(rng, (2, LAYOUT.length), 1)
    chips[:, : LAYOUT.preamble.head_start(0)] = 0
    own, other = shape(chips, oversampling)
    time = np.arange(len(own)) / oversampling  # in chips
    signal = own + 10 ** (leak_db / 20) * other * turn(-1.25 * time) + spur
    signal = np.pad(signal * turn(offset_hz / CHIP_RATE_HZ * time), 100)
    signal += complex_noise(rng, signal.shape, oversampling * 10 ** (-snr_db / 10))
    air = Air(LO_HZ + 0.75 * CHIP_RATE_HZ, CHIP_RATE_HZ, 120e3)
    baseband = to_baseband(signal.astype(np.complex64), oversampling * CHIP_RATE_HZ, LO_HZ, air)
    return to_db(adjacent_leakage(baseband, LAYOUT, 100, offset_hz))


@pytest.mark.parametrize(("oversampling", "offset_hz"), [(4, 0), (4, -110e3), (5, 110e3), (40, 0)])
@pytest.mark.parametrize("leak_db", [-20, -35, -55])
def test_a_known_neighbour_is_measured(leak_db, oversampling, offset_hz):
    assert measured_db(leak_db, 80, oversampling, offset_hz) == pytest.approx(leak_db, abs=0.4)


def test_the_transmitters_lo_counts_though_it_leaks_in_the_silence_too():
    # It lies half a chip rate from the channel's middle, where the filter passes half.
    assert measured_db(-80, 60, offset_hz=50e3, spur=0.1) == pytest.approx(-23, abs=0.3)


def test_noise_is_taken_out_and_never_flatters():
    level = [measured_db(-30, 30, seed=seed) for seed in range(20)]
    assert np.mean(level) == pytest.approx(-30, abs=0.4)
    hidden = [measured_db(-45, 30, seed=seed) for seed in range(20)]
    assert -40 < min(hidden) <= max(hidden) < -36


def test_a_campaign_shows_compression_as_theory_has_it(run_campaign):
    """Against Rapp's curve applied to Gaussian noise of the same spectrum and level."""
    sweep = "sweep={lab.transmitter.backoff_db: [12, 20, 3]}"
    quiet = "lab.emulation={room_snr_db: 80, compression_dbfs: -26, dc_dbfs: -100}"
    rows = run_campaign("back-off", sweep, quiet, "draws=1").rows
    signal = shape(complex_noise(np.random.default_rng(0), (1, 16384), 1), 8)[0]
    hertz = scipy.fft.fftfreq(len(signal), 1 / 8)
    saturation = 10 ** (-5 / 20) / (10 ** (4 / 20) - 1) ** 0.25  # -1 dB for an output of -6 dBFS
    driven = signal * 10 ** (-12 / 20)
    power = np.abs(scipy.fft.fft(driven / (1 + np.abs(driven / saturation) ** 4) ** 0.25)) ** 2
    theory_db = to_db(
        power[np.abs(hertz - 0.75) < 0.5].sum() / power[np.abs(hertz + 0.5) < 0.5].sum()
    )
    hard, soft, peak_limited = rows
    assert soft["backoff_db"] == pytest.approx(20)
    assert 7 < peak_limited["backoff_db"] < 12
    assert hard["aclr_db"] == pytest.approx(theory_db, abs=2.5)
    assert soft["aclr_db"] > hard["aclr_db"] + 8
    assert soft["evm_db"] < hard["evm_db"] - 5
