"""Taps that a node finds for itself, against the true ones."""

import numpy as np
import pytest

import testbed
from hil.numeric import complex_noise, from_db
from testbed.phy.qam import Qam
from testbed.phy.score import score
from testbed.phy.subcarriers import find_taps


@pytest.mark.parametrize(
    ("modulation", "snr_db", "symbols", "phase_rad", "unforeseen"),
    [
        ("qpsk", 3, 104, 0.2, 1),
        ("16qam", 14, 26, 0, 1),
        ("64qam", 20, 104, 0.1, 1),
        ("256qam", 26, 104, 0, 20),
        ("256qam", 35, 104, 0, 1),
    ],
)
def test_found_taps_carry_as_much_as_true_ones_and_no_more(
    modulation, snr_db, symbols, phase_rad, unforeseen
):
    rng, qam, noise = np.random.default_rng(2), Qam.named(modulation), from_db(-snr_db)
    gains = np.abs(np.fft.fft([0.7, 0, 0.5j, 0, 0, -0.5], 32))
    gains = gains * np.exp(1j * phase_rad * rng.normal(size=32))
    sent = qam.random_labels(rng, (1, symbols, 32))
    heard = (gains * qam.modulate(sent) + complex_noise(rng, sent.shape, noise)).astype("complex64")
    cells = np.ones(sent.shape[1:], bool)
    true, found = (
        score(heard / taps, sent, cells, qam, modulo=False, noise_power=0, variances=variances)
        for taps, variances in (
            (gains, 1 / np.abs(gains) ** 2),
            find_taps(heard[0], qam, noise / unforeseen),
        )
    )
    assert found.information == pytest.approx(true.information, rel=0.03)
    assert found.error_variance == pytest.approx(true.error_variance, rel=0.08)


@pytest.mark.parametrize("members", [{"waveform": "chirps"}, {"waveforms": ["otfs", "OTFS"]}])
def test_a_waveform_that_no_receiver_has_is_refused(members, tmp_path):
    own = type("Own", (testbed.Precoder,), members)
    with pytest.raises(testbed.InputError, match="waveform is 'otfs' or 'ofdm', not"):
        testbed.run({"precoder": own, "users": 2}, out=tmp_path, progress=False)
