"""The precoders that use all the antennas, against dense algebra and the reference channel."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed import ChannelModel, ChannelPath, Downlink, Grid
from testbed.campaign.plan.loading import load_plan
from testbed.phy.channel import Multipath, tapped_line
from testbed.phy.gram import Gram
from testbed.phy.one_tap import OneTap
from testbed.precoding.capacity import DpcBound
from testbed.precoding.cholesky import RingCholesky

ARRAY = ["thp-mmse", "rzf", "ofdm-rzf"]


def ungrouped(seed, users, antennas, fractional=False, **model):
    model = ChannelModel(
        max_correlation=1, fractional_delay=fractional, fractional_doppler=fractional, **model
    )
    return model.draw(np.random.default_rng(seed), users, antennas)


def qam(levels, *shape):
    return reference.random_qam(np.random.default_rng(5), levels, shape)


def locked_matrix(own, antennas, size):
    """The reference channel, then a receiver that takes out the first path's whole bins."""
    lock = ChannelPath(1, round(own[0].delay), round(own[0].doppler))
    return reference.path_matrix(lock, size).conj().T @ reference.channel_matrix(
        own, antennas, size
    )


def errors(link, paths, symbols):
    """Each user's mean square error with no noise, and the power sent."""
    z, found = link.transmit(symbols), []
    for user, own in enumerate(paths):
        error = link.receive(user, reference.over_the_air(own, z)) - symbols[:, user]
        error = link.qam.fold(error) if link.modulos[user] else error
        found.append(np.mean(np.abs(error[:, link.data_cells[user]]) ** 2))
    return np.array(found), np.mean(np.abs(z) ** 2) * z.shape[1]


def sinrs_db(link, paths, snr_db):
    left, power = errors(link, paths, qam(link.qam.levels, 4, len(paths), *link.grid.shape))
    return -10 * np.log10(left + power / 10 ** (snr_db / 10) / np.abs(link.taps) ** 2)


@pytest.mark.parametrize("fractional", [False, True])
@pytest.mark.parametrize(("name", "snr_db"), [("rzf", 20), ("thp-mmse", 12), ("thp-mmse", 25)])
def test_the_signal_is_that_of_the_dense_matrices(name, snr_db, fractional):
    paths = ungrouped(4, 3, 3, fractional, max_doppler=2)
    plan = checked_against_dense_matrices(paths, 16, 6, name, snr_db)
    assert bool(plan.chain) == (name == "thp-mmse")


@pytest.mark.long
@pytest.mark.parametrize("name", ARRAY[:2])
def test_so_it_is_on_100_channels_of_the_default_grid(name):
    for seed in range(100):
        checked_against_dense_matrices(ungrouped(seed, 2, 2), 32, 16, name, 25)


def checked_against_dense_matrices(paths, m, n, name, snr_db):
    """The plan of a link with as many antennas as users, once its signal has been checked."""
    users, size = len(paths), m * n
    link = Downlink(Grid(m, n), users, paths, name, modulation="16qam", snr_db=snr_db)
    rows, otfs = [locked_matrix(own, users, size) for own in paths], reference.otfs_matrix(m, n)
    plan, symbols = link.precoder.plan, qam(4, 1, users, n, m)

    sent, z, width = link.transmit(symbols).ravel(), np.zeros(users * size, complex), 8 / 10**0.5
    for user in plan.linear + plan.chain:
        group = plan.group(user) if user in plan.chain else plan.linear
        h = np.vstack([rows[member] for member in group])
        inverse = np.linalg.inv(h @ h.conj().T + users / 10 ** (snr_db / 10) * np.eye(len(h)))
        w = h.conj().T @ np.split(inverse, len(group), axis=1)[group.index(user)]
        tap, v = link.taps[user], symbols[0, user].ravel()
        # The one thing taken from the code under test is its probes' estimate of this mean.
        gain = link.precoder._frames[0].gains(group)[group.index(user)]
        assert gain == pytest.approx(np.trace(rows[user] @ w).real / size, rel=0.03)
        energy = width**2 / 6 if user in plan.chain else 1
        assert energy * abs(tap / gain) ** 2 * np.linalg.norm(w) ** 2 / size == pytest.approx(
            1, 0.1
        )
        if user in plan.chain:
            v = v - otfs.conj().T @ rows[user] @ z / tap
            v = ((v.view(float) + width / 2) % width - width / 2).view(complex)
        z = z + tap / gain * w @ otfs @ v
    np.testing.assert_allclose(sent, z, atol=1e-5)
    return plan


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 12), st.integers(1, 9), st.integers(1, 3), st.booleans(), st.integers(0, 99))
def test_the_ring_is_solved_on_any_grid(m, n, users, fractional, seed):
    size, paths = m * n, ungrouped(seed, users, 3, fractional)
    channel = [Multipath.of(own, 3, size, 0.5) for own in paths]
    h = np.vstack([reference.channel_matrix(own, 3, size) for own in paths])
    loaded, line = h @ h.conj().T + 0.01 * np.eye(len(h)), tapped_line(channel)
    targets = qam(2, 2, users, size)
    for gram in (Gram.of(channel), Gram.of_line(line)):
        found = RingCholesky(gram, 0.01).solve(targets).reshape(2, -1)
        np.testing.assert_allclose(found @ loaded.T, targets.reshape(2, -1), atol=1e-3)
    expected = np.linalg.slogdet(loaded / 0.01)[1] / np.log(2) / size
    assert DpcBound(channel).rate(100 * users) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("max_doppler", [0, 7])
def test_the_bound_of_dirty_paper_coding_is_the_log_determinant(max_doppler):
    for seed in range(3):
        paths = ungrouped(seed, 2, 2, max_doppler=max_doppler)
        h = np.vstack([reference.channel_matrix(own, 2, 160) for own in paths])
        powers = np.linalg.svd(h, compute_uv=False) ** 2
        bound = DpcBound([Multipath.of(own, 2, 160, 0.5) for own in paths])
        for snr in (1e-3, 1, 1e2, 1e4, 1e8):
            assert bound.rate(snr) == pytest.approx(
                np.log2(1 + snr / 2 * powers).sum() / 160, abs=1e-3
            )


@pytest.mark.parametrize("name", ["thp-mmse", "rzf"])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_there_is_no_error_floor(name, dtype):
    paths = ungrouped(1, 3, 4, fractional=True)
    link = Downlink(Grid(), 4, paths, name, modulation="256qam", snr_db=80)
    left, power = errors(link, paths, qam(16, 1, 3, 16, 32).astype(dtype))
    assert left.max() < 1e-9
    assert power == pytest.approx(3, rel=0.15)


def test_thp_lifts_the_weakest_user_of_a_full_array_and_is_rzf_in_heavy_noise():
    paths = ungrouped(0, 6, 6)
    thp, rzf = (Downlink(Grid(), 6, paths, name, 1, "16qam", snr_db=30) for name in ARRAY[:2])
    assert sinrs_db(thp, paths, 30).min() > sinrs_db(rzf, paths, 30).min() + 6
    thp, rzf = (Downlink(Grid(), 6, paths, name, 1, "16qam", snr_db=0) for name in ARRAY[:2])
    symbols = qam(4, 1, 6, 16, 32)
    assert not any(thp.modulos)
    np.testing.assert_array_equal(thp.transmit(symbols), rzf.transmit(symbols))


@pytest.mark.long
def test_the_weakest_of_eight_users_gains_10_db():
    [point] = load_plan("full-array", None, ["sweep=", "users=8"]).points
    weakest_db = np.zeros((100, 2))
    for draw, rival in np.ndindex(weakest_db.shape):
        paths = point.paths(draw)
        link = Downlink(Grid(), 8, paths, ARRAY[rival], 1, "16qam", snr_db=30)
        weakest_db[draw, rival] = sinrs_db(link, paths, 30).min()
    thp, rzf = weakest_db.mean(axis=0)
    print(f"{thp:.1f} dB against {rzf:.1f}")
    assert thp > rzf + 10


@pytest.mark.parametrize("name", ARRAY)
def test_equal_sinr_levels_the_users(name):
    paths = ungrouped(2, 4, 4, max_doppler=1)
    equal, level = (
        sinrs_db(
            Downlink(Grid(), 4, paths, name, 1, "16qam", snr_db=20, options=options), paths, 20
        )
        for options in ({}, {"power": "Equal SINR"})
    )
    assert np.ptp(level) < 0.8 < 3 < np.ptp(equal)
    assert level.min() > equal.min()


@pytest.mark.parametrize("name", ARRAY)
@pytest.mark.parametrize("fractional", [False, True])
def test_later_frames_and_their_pilots_arrive_with_one_tap(name, fractional):
    rng, grid = np.random.default_rng(3), Grid(16, 8)
    # Paths of equal strength, whose sum fades between frames. The first needs no lock.
    paths = [
        [ChannelPath(1, 0, 0, angle)]
        + [
            ChannelPath(0.9j**p, p // 2 + 0.3 * fractional, doppler, rng.uniform(-90, 90))
            for p, doppler in enumerate([0.13, -0.21, 0.07] if fractional else [1, -1, 1])
        ]
        for angle in (-20, 35)
    ]
    starts = 9000 + 300 * np.arange(10)
    link = Downlink(grid, 4, paths, name, snr_db=40).for_frames(starts)
    symbols = qam(2, 10, 2, 8, 16)
    z = link.transmit(symbols, starts)
    known, free = np.zeros((2, 300), complex), np.arange(300) >= 100
    known[0, 100:132], known[1, 148:180] = qam(2, 2, 32)
    pilots = link.precode_known(known, 9500, free)
    assert not pilots[:, ~free].any()
    for user, own in enumerate(paths):
        heard = np.vstack(
            [reference.over_the_air(own, x[None], n) for x, n in zip(z, starts, strict=True)]
        )
        error = link.qam.fold(link.receive(user, heard) - symbols[:, user])[
            :, link.data_cells[user]
        ]
        assert np.mean(np.abs(error) ** 2, axis=1).max() < (0.025 if name == "ofdm-rzf" else 1e-4)
        longer = [replace(path, doppler=path.doppler * 300 / 128) for path in own]
        heard = reference.over_the_air(longer, pilots[None], 9500)[0] / link.taps[user]
        assert np.mean(np.abs(heard - known[user])[known[user] != 0] ** 2) < 1e-3


@pytest.mark.parametrize(("options", "symbols"), [({}, 13), ({"prefix": 16}, 10)])
def test_ofdm_pays_for_a_prefix_and_is_then_clean_on_a_still_channel(options, symbols):
    paths = [
        [ChannelPath(1, 0, 0, 10), ChannelPath(0.7j, 5, 0, 50)],
        [ChannelPath(1, 6, 0, -30), ChannelPath(0.7, 1, 0, 20)],  # its strongest path is its last
    ]
    link = Downlink(Grid(), 3, paths, "ofdm-rzf", snr_db=80, options=options)
    assert link.data_cells.mean() == symbols / 16
    left, power = errors(link, paths, qam(2, 4, 2, 16, 32))
    assert left.max() < 1e-9
    assert power == pytest.approx(2, rel=0.05)
    receiver = link.receiver(1)
    assert msgspec.json.decode(msgspec.json.encode(receiver), type=OneTap) == receiver


@pytest.mark.parametrize("name", ARRAY)
def test_users_that_cannot_be_told_apart_get_a_bounded_answer(name):
    paths = [[ChannelPath(1, 0, 0, 20)]] * 2
    link = Downlink(Grid(8, 4), 2, paths, name, snr_db=200)
    assert np.abs(link.transmit(qam(2, 1, 2, 4, 8))).max() < 10
    assert link.transmit(np.zeros((0, 2, 4, 8))).shape == (0, 2, 32)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("rzf", {"favorable": True}, "defined for beams"),
        ("thp-mmse", {"options": {"power": "fair"}}, "power is equal or equal-sinr, not 'fair'"),
        ("ofdm-rzf", {"options": {"prefix": 2.5}}, "whole number of chips"),
        ("ofdm-rzf", {"options": {"prefix": 500}}, "no room for an OFDM symbol"),
    ],
)
def test_bad_settings_are_named(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        Downlink(Grid(), 2, reference.DEMO_PATHS, name, **arguments)


@pytest.mark.parametrize("length", [512, 5000])
def test_many_rays_propagate_as_their_sum(length):
    rng = np.random.default_rng(0)
    values = rng.uniform((0.1, 0, -0.4, -90), (1, 2, 0.4, 90), (40, 4))
    rays = [ChannelPath(gain * 1j**n, *rest) for n, (gain, *rest) in enumerate(values)]
    z = qam(2, 2, 3, length)
    scaled = [replace(ray, doppler=ray.doppler * length / 512) for ray in rays]
    heard = Multipath.of(rays, 3, 512, 0.5).later(77).propagate(z)
    np.testing.assert_allclose(heard, reference.over_the_air(scaled, z, 77), atol=1e-4)
