"""The precoders that solve equations, and the baselines, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import reference
from scipy.linalg import dft

from testbed import ChannelModel, ChannelPath, Downlink, Grid


def residuals_db(precoder, draws, change=lambda path: path, **model):
    found = []
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        paths = [list(map(change, own)) for own in ChannelModel(**model).draw(rng, 4, 8)]
        link = Downlink(Grid(32, 16), 8, paths, precoder)
        symbols = reference.random_qam(rng, 2, (1, 4, 16, 32)).astype(np.complex64)
        found.append(20 * np.log10(reference.worst_error(link, paths, symbols)))
        assert link.solve_report.regularised == (found[-1] > -50)  # never a silent wrong answer
    return np.array(found)


@pytest.mark.filterwarnings("ignore:the channel is all but singular")
@pytest.mark.parametrize("draws", [200, pytest.param(2000, marks=pytest.mark.long)])
@pytest.mark.parametrize("still", [False, True])
def test_thp_full_recovers_the_symbols_on_99_percent_of_draws(still, draws):
    found = residuals_db(
        "thp-full", draws, lambda path: replace(path, delay=0, doppler=0) if still else path
    )
    print(f"still {still}: {(found < -50).mean():.2%} of draws, median {np.median(found):.0f} dB")
    assert (found < -50).mean() >= 0.99


@pytest.mark.parametrize("precoder", ["thp-full", "zf"])
def test_fractional_shifts_are_cancelled(precoder):
    assert residuals_db(precoder, 6, fractional_delay=True, fractional_doppler=True).max() < -50


def test_thp_leaves_fractional_leakage_as_noise():
    paths = [[ChannelPath(1, 1.1, 2.1, 0)]]
    link = Downlink(Grid(), 1, paths)
    symbols = reference.random_qam(np.random.default_rng(0), 2, (8, 1, 16, 32))
    error = (
        link.receive(0, reference.over_the_air(paths[0], link.transmit(symbols))) - symbols[:, 0]
    )
    assert 0.03 < np.mean(np.abs(error) ** 2) < 0.1
    assert abs(np.mean(error / symbols[:, 0])) < 0.01  # and the tap is not biased


def test_a_still_room_costs_thp_half_its_cells_and_the_closed_form_none():
    paths = [[replace(path, delay=0, doppler=0) for path in own] for own in reference.DEMO_PATHS]
    symbols = reference.random_qam(np.random.default_rng(0), 2, (1, 2, 16, 32))
    for precoder, share in (("thp", 0.5), ("thp-closed", 1)):
        link = Downlink(Grid(), 2, paths, precoder)
        assert link.data_cells.mean() == share
        assert reference.worst_error(link, paths, symbols) < 1e-9


@pytest.mark.parametrize("precoder", ["thp-closed", "thp-full", "zf", "ofdm-zf"])
def test_a_singular_channel_gets_a_bounded_answer_and_says_so(precoder):
    paths = [[ChannelPath(1, 0, 0, angle), ChannelPath(1, 0, 0, -angle)] for angle in (30, -30)]
    link = Downlink(Grid(8, 4), 2, paths, precoder)
    with pytest.warns(RuntimeWarning, match="regularised"):
        z = link.transmit(reference.random_qam(np.random.default_rng(0), 2, (1, 2, 4, 8)))
    assert np.abs(z).max() < 10
    assert link.solve_report.residual_db == pytest.approx(-3, abs=2)  # half the space is lost


def dense_channel(own, antennas, size):
    return sum(
        np.kron(reference.array_response(p.angle_deg, antennas), reference.path_matrix(p, size))
        for p in own
    )


def test_mrt_is_the_conjugate_transpose_at_unit_power_with_an_unbiased_tap():
    rng, grid = np.random.default_rng(1), Grid(8, 16)
    paths = ChannelModel().draw(rng, 2, 4)
    link, otfs = Downlink(grid, 4, paths, "mrt"), reference.otfs_matrix(8, 16)
    for user, own in enumerate(paths):
        units = np.zeros((128, 2, 16, 8), complex)
        units[:, user] = np.eye(128).reshape(-1, 16, 8)
        z = link.transmit(units)
        # The receiver expects its symbols where the strongest path puts them.
        expected = (
            dense_channel(own, 4, 128).conj().T
            @ reference.path_matrix(replace(own[0], gain=1), 128)
            @ otfs
        )
        np.testing.assert_allclose(
            z.reshape(128, -1).T, expected / np.linalg.norm(expected) * np.sqrt(128), atol=1e-10
        )
        assert np.trace(
            link.receive(user, reference.over_the_air(own, z)).reshape(128, 128)
        ) == pytest.approx(128)


def test_ofdm_zf_leaves_only_leakage_between_subcarriers():
    paths, (n, m) = ChannelModel(max_doppler=2).draw(np.random.default_rng(2), 2, 4), (4, 8)
    link, size = Downlink(Grid(m, n), 4, paths, "ofdm-zf"), 2 * n * m
    z = link.transmit(np.eye(size, dtype=complex).reshape(size, 2, n, m))
    ofdm = np.kron(np.eye(n), dft(m, scale="sqrtn"))
    rows = [
        ofdm
        @ np.linalg.inv(reference.path_matrix(own[0], n * m) * 2)
        @ dense_channel(own, 4, n * m)
        @ z.reshape(size, -1).T
        for own in paths
    ]
    response = np.concatenate(rows)
    same_subcarrier = np.equal.outer(np.arange(size) % m, np.arange(size) % m)
    np.testing.assert_allclose(response * same_subcarrier, np.eye(size), atol=1e-10)
    np.testing.assert_allclose(
        link.receive(0, reference.over_the_air(paths[0], z)).reshape(size, -1).T,
        rows[0],
        atol=1e-10,
    )
