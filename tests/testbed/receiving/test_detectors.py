"""Waveforms and detectors, against dense matrices and other people's figures."""

import numpy as np
import pytest
from links import QPSK, bit_error_rate, eva, four_paths, observe
from scipy.special import erfc

from hil.numeric import complex_noise, from_db
from testbed import ChannelPath, Grid
from testbed.phy.channel import Multipath
from testbed.phy.qam import Qam
from testbed.receiving.base import Observation
from testbed.receiving.chain import WAVEFORM
from testbed.receiving.framing import Framing, Pilot
from testbed.receiving.linear import Ep, Lmmse
from testbed.receiving.message_passing import MessagePassing
from testbed.receiving.rake import Rake
from testbed.receiving.taps import Taps
from testbed.receiving.waveforms import Afdm, Otfs, Otsm

GRID = Grid(32, 16)
WAVEFORMS = pytest.mark.parametrize("waveform", WAVEFORM.built_in.values())


def matrix_of(framing):
    """From the data cells to chips."""
    units = np.eye(framing.grid.cells, dtype=complex).reshape(-1, *framing.grid.shape)
    return framing.modulate(units).T[:, framing.data_cells.ravel()]


@WAVEFORMS
def test_a_frame_keeps_its_energy_and_comes_back(waveform):
    framing = Framing(Grid(12, 4), waveform(), pilot=Pilot(2))
    matrix = matrix_of(framing)
    assert np.allclose(matrix.conj().T @ matrix, np.eye(4 * 7))
    cells = framing.with_pilots(complex_noise(np.random.default_rng(0), (3, 2, 4, 12)))
    chips = framing.modulate(cells)
    assert np.allclose(framing.demodulate(chips), cells, atol=1e-5)
    middles = np.abs(chips.reshape(-1, 12)[:, 4:9]) ** 2
    assert np.allclose(middles, [0, 0, 5, 0, 0], atol=1e-5)


def test_afdm_gives_each_delay_and_doppler_a_diagonal_of_its_own():
    grid, diagonals = Grid(8, 8), set()
    matrix = matrix_of(Framing(grid, Afdm()))
    for delay, doppler in np.ndindex(3, 7):
        path = Multipath.of([ChannelPath(1, delay, doppler - 3)], 1, grid.cells, 0.5)
        heard = np.abs(matrix.conj().T @ path.propagate(matrix.T[:, None]).T)
        assert np.allclose(heard.max(axis=0), 1)
        diagonals |= set((heard.argmax(axis=0) - np.arange(64)) % 64)
    assert len(diagonals) == 21


def test_otsm_is_in_order_of_sequency():
    rows = Otsm().modulate(np.eye(8, dtype=complex)).real
    assert np.count_nonzero(np.diff(np.sign(rows)), axis=1).tolist() == list(range(8))


@WAVEFORMS
@pytest.mark.parametrize("seed", range(12))
def test_lmmse_equals_a_dense_solve(waveform, seed):
    """Any taps: early or late, shorter than the padding, or longer than the frame."""
    rng = np.random.default_rng(seed)
    grid, frames = Grid(int(rng.integers(2, 11)), 2 ** int(rng.integers(3))), rng.integers(1, 11)
    framing = Framing(grid, waveform(), int(rng.integers(grid.delay_bins)) * (seed % 3 > 0))
    gains = complex_noise(rng, (frames, rng.integers(1, 4 + seed), grid.cells))
    taps, chips = Taps(gains, int(rng.integers(-5, 5))), complex_noise(rng, (frames, grid.cells))
    found = Lmmse().detect(Observation(chips, taps, 0.2, framing, QPSK, energy=2))
    shared = {"frame": (0, 1), "delay": 0}.get(waveform.spread, ())
    for frame in range(frames):
        channel = taps.matrix(frame).toarray() @ matrix_of(framing)
        weights = np.linalg.solve(
            channel.conj().T @ channel + 0.1 * np.eye(channel.shape[1]), channel.conj().T
        )
        bias = np.diag(weights @ channel).real.reshape(-1, framing.columns)
        bias = bias.mean(axis=shared, keepdims=True)
        symbols = (weights @ chips[frame]).reshape(-1, framing.columns) / bias
        assert np.allclose(found.symbols[frame], symbols, rtol=2e-3, atol=1e-4)
        assert np.allclose(found.variances[frame], 2 * (1 - bias) / bias, rtol=2e-3)


@WAVEFORMS
@pytest.mark.parametrize("detector", [Lmmse, Ep])
@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 5), ("16qam", 18), ("qpsk", 35)])
def test_soft_symbols_are_unbiased_and_know_their_error(waveform, detector, modulation, snr_db):
    """On a ring with fractional delays, which is nearly singular."""
    rng, qam, framing = np.random.default_rng(3), Qam.named(modulation), Framing(GRID, waveform())
    seen, labels = observe(framing, eva(GRID, rng), snr_db, 8, rng, qam)
    symbols, variances = detector().detect(seen)
    sent = qam.modulate(labels)
    within = 0.1 if snr_db < 30 else 0.35  # where the error is that of a few null modes
    assert np.mean(np.abs(symbols - sent) ** 2 / variances) == pytest.approx(1, abs=within)
    assert np.vdot(sent, symbols / variances) / np.vdot(sent, sent / variances) == pytest.approx(
        1, abs=0.04
    )


def four_path_rate(detector, padding, snr_db, frames, **channel):
    rng, framing = np.random.default_rng(1), Framing(GRID, zero_padding=padding)
    seen, labels = observe(framing, four_paths(GRID, **channel), snr_db, frames, rng)
    return bit_error_rate(detector().detect(seen).symbols, labels)


@pytest.mark.parametrize(
    ("detector", "padding", "frames", "rate", "within"),
    [
        (Lmmse, 0, 200, 2.05e-2, 0.06),
        (Lmmse, 4, 200, 1.80e-2, 0.06),
        (Ep, 0, 600, 1.24e-3, 0.12),
        (Ep, 4, 600, 1.21e-3, 0.12),
        (Rake, 4, 600, 4.3e-3, 0.17),  # from Thaj and Viterbo's own program, ±10%
    ],
)
def test_four_paths_at_10_db(detector, padding, frames, rate, within):
    assert four_path_rate(detector, padding, 10, frames) == pytest.approx(rate, rel=within)


def test_ep_is_within_half_a_decibel_of_the_matched_filter_bound():
    bound, half_a_decibel_off = (
        erfc(np.sqrt(from_db(10) / 2)) / 2,
        erfc(np.sqrt(from_db(9.5) / 2)) / 2,
    )
    assert bound < four_path_rate(Ep, 0, 10, 600) < half_a_decibel_off


def test_mp_decides_as_another_package_does():
    from benchmarks.receiving import WHOLE_DOPPLERS, their_decisions

    grid, rng = Grid(8, 8), np.random.default_rng(2)
    seen, labels = observe(Framing(grid), four_paths(grid, WHOLE_DOPPLERS), 8, 1, rng)
    ours = QPSK.decide(MessagePassing().detect(seen).symbols)
    assert (ours != labels).any()
    assert (ours[0] == QPSK.decide(their_decisions(seen, 0))).all()


@pytest.mark.parametrize(
    ("detector", "waveform"), [(MessagePassing, Otfs), (Rake, Otfs), (Rake, Otsm)]
)
@pytest.mark.parametrize("padding", [0, 3])
def test_the_baselines_take_fractional_and_early_paths(detector, waveform, padding):
    grid, rng, qam = Grid(16, 8), np.random.default_rng(0), Qam.named("16qam")
    paths = Multipath.of([ChannelPath(1, 0, 0.4), ChannelPath(0.45j, -1.3, -2)], 1, grid.cells, 0.5)
    seen, labels = observe(Framing(grid, waveform(), padding), paths, 27, 2, rng, qam)
    assert bit_error_rate(detector().detect(seen).symbols, labels, qam) == 0


@pytest.mark.parametrize("detector", [Lmmse, Ep, MessagePassing, Rake])
@pytest.mark.parametrize(("gain", "noise"), [(0, 1), (1, 0), (1e4, 1), (1e-4, 1e-10)])
def test_no_signal_no_noise_or_any_scale_gives_finite_symbols(detector, gain, noise):
    grid, rng = Grid(8, 4), np.random.default_rng(0)
    seen, labels = observe(Framing(grid, zero_padding=3), four_paths(grid), 300, 2, rng)
    taps = Taps(seen.taps.gains * gain, seen.taps.first_lag)
    found = detector().detect(Observation(seen.chips * gain, taps, noise, seen.framing, QPSK))
    assert np.isfinite(found.symbols).all()
    assert np.isfinite(found.variances).all()
    assert not gain or bit_error_rate(found.symbols, labels) < 0.02


@pytest.mark.long
@pytest.mark.parametrize(
    ("detector", "padding", "snr_db", "frames", "rate", "within"),
    [
        (Lmmse, 0, 12, 2000, 7.6e-3, 0.05),
        (Lmmse, 4, 12, 2000, 6.3e-3, 0.05),
        (Ep, 0, 12, 8000, 5.9e-5, 0.3),
        (Ep, 4, 12, 8000, 4.8e-5, 0.3),
        (Rake, 4, 10, 8000, 4.3e-3, 0.1),
        (Rake, 4, 12, 8000, 4.5e-4, 0.27),
        (MessagePassing, 0, 10, 600, 6.4e-3, 0.05),
        (MessagePassing, 0, 12, 600, 4.2e-4, 0.2),
    ],
)
def test_four_paths_at_full_size(detector, padding, snr_db, frames, rate, within):
    channel = {"dopplers": range(4)} if detector is MessagePassing else {}
    found = four_path_rate(detector, padding, snr_db, frames, **channel)
    print(f"{detector.__name__}, {padding} empty rows, {snr_db} dB: {found:.3g}")
    assert found == pytest.approx(rate, rel=within)


@pytest.mark.long
@pytest.mark.parametrize(
    ("snr_db", "rates"),
    [
        (10, {Lmmse: (2.7e-2, 0.11), Rake: (2.5e-2, 0.16), Ep: (9.3e-3, 0.2)}),
        (15, {Lmmse: (3.1e-3, 0.4), Rake: (1.3e-3, 0.75), Ep: (1.6e-4, 0.75)}),
    ],
)
def test_thaj_and_viterbos_eva(snr_db, rates):
    """Their program rounds delays to chips, and has one ray for each tap."""
    grid, rng, found = Grid(64, 64), np.random.default_rng(0), []
    for _ in range(400):
        paths = eva(grid, rng, rays=1, whole_delays=True)
        seen, labels = observe(Framing(grid, zero_padding=4), paths, snr_db, 1, rng)
        found.append([bit_error_rate(kind().detect(seen).symbols, labels) for kind in rates])
    for (kind, (rate, within)), own in zip(rates.items(), np.transpose(found), strict=True):
        print(f"{kind.__name__}, {snr_db} dB: {own.mean():.3g} ± {own.std() / 10:.2g}")
        assert own.mean() == pytest.approx(rate, rel=within)


@pytest.mark.long
@pytest.mark.parametrize(("snr_db", "rate", "within"), [(10, 2.04e-2, 0.1), (15, 2.0e-3, 0.3)])
def test_mp_on_ravitejas_four_rayleigh_paths(snr_db, rate, within):
    grid, rng, found = Grid(8, 8), np.random.default_rng(0), []
    for _ in range(3000):
        paths = [ChannelPath(gain, n, n) for n, gain in enumerate(complex_noise(rng, (4,), 1 / 4))]
        channel = Multipath.of(paths, 1, grid.cells, 0.5)
        seen, labels = observe(Framing(grid), channel, snr_db, 1, rng)
        found.append(bit_error_rate(MessagePassing().detect(seen).symbols, labels))
    print(f"{snr_db} dB: {np.mean(found):.3g} ± {2 * np.std(found) / len(found) ** 0.5:.2g}")
    assert np.mean(found) == pytest.approx(rate, rel=within)
