"""What schedulers go by, against dense algebra, exhaustive search and the precoders themselves."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from hil.numeric import complex_noise
from testbed import ChannelModel, ChannelPath, Downlink, Grid
from testbed.phy.channel import Multipath
from testbed.precoding import find_precoder
from testbed.scheduling import Candidates
from testbed.scheduling.capacity import sum_capacity, water_fill
from testbed.scheduling.narrowband import Narrowband
from testbed.scheduling.oracles import Worth, by_trial, modelled
from testbed.scheduling.policies import Greedy

GRID = Grid()


def random_channel(seed, users, antennas):
    drawn = ChannelModel(max_correlation=1).draw(np.random.default_rng(seed), users, antennas)
    return [Multipath.of(paths, antennas, GRID.cells, 0.5) for paths in drawn]


def model(precoder, channel, snr):
    return modelled(find_precoder(precoder), channel, GRID.cells, GRID.delay_bins, snr, Worth())


@settings(max_examples=20)
@given(st.integers(0, 99), st.integers(1, 5), st.floats(-10, 60))
def test_errors_are_those_of_the_inverse_and_of_the_cholesky_factors(seed, size, snr_db):
    rng, snr = np.random.default_rng(seed), 10 ** (snr_db / 10)
    samples, group = complex_noise(rng, (7, 6, 5)).astype(complex), rng.permutation(6)[:size]
    [linear], [successive] = Narrowband(samples, snr).errors(group[None])
    rows = samples[:, group]
    loaded = np.eye(size) + snr / size * rows @ rows.conj().mT
    assert linear == pytest.approx(np.einsum("skk->ks", np.linalg.inv(loaded)).real, rel=1e-6)
    pivots = np.einsum("skk->ks", np.linalg.cholesky(loaded)).real ** 2
    assert successive == pytest.approx(1 / pivots, rel=1e-6)


@pytest.mark.parametrize("precoder", ["rzf", "thp-mmse"])
def test_greedy_finds_nearly_the_best_of_all_groups_as_the_precoder_really_serves_them(precoder):
    chosen = best = 0
    for seed in range(3):
        channel = random_channel(seed, users=5, antennas=3)

        def design(users, channel=channel):
            own = [channel[user] for user in users]
            return Downlink(GRID, 3, own, precoder, modulation="256qam", snr_db=20), None

        real = Candidates(range(5), 3, 0, by_trial(design, Worth()), np.zeros(5))
        groups = (list(combinations(range(5), size)) for size in (1, 2, 3))
        best += max(real.rates(own).sum(axis=1).max() for own in groups)
        modelling = Candidates(range(5), 3, 0, model(precoder, channel, 100), np.zeros(5))
        chosen += real.rates(Greedy().pick(modelling)).sum()
    assert chosen > 0.95 * best


def test_greedy_serves_one_alone_where_no_group_is_any_good():
    def oracle(groups):  # dropping one of four does not help
        return np.full(groups.shape, 0.1) if groups.shape[1] > 1 else 3.0 + groups

    assert Greedy().pick(Candidates(range(4), 4, 0, oracle, np.zeros(4))) == [3]


@pytest.mark.parametrize("snr", [0.1, 30])
def test_water_filling_reaches_what_a_general_optimiser_does(snr):
    samples = np.sqrt(snr) * complex_noise(np.random.default_rng(1), (3, 5, 2)).astype(complex)

    def loss(powers):
        weighted = samples.conj().mT @ (powers.reshape(3, 5, 1) * samples)
        return -np.log2(np.linalg.det(np.eye(2) + weighted).real).mean()

    total = {"type": "eq", "fun": lambda powers: powers.sum() - 3}
    best = minimize(loss, np.full(15, 0.2), bounds=[(0, 3)] * 15, constraints=total)
    powers, rate = water_fill(samples)
    assert rate == pytest.approx(-best.fun, abs=0.01)
    assert (powers.sum(), rate) == pytest.approx((3, -loss(powers)))


def test_with_one_antenna_the_capacity_is_the_strongest_users_alone():
    channel = [Multipath.of([ChannelPath(gain)], 1, GRID.cells, 0.5) for gain in (0.5, 2, 1)]
    assert sum_capacity(channel, 10, GRID.cells) == pytest.approx(np.log2(41), abs=0.01)
