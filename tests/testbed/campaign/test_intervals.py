"""Whatever is labelled 95% must hold the truth about that often, stop rule or none."""

import numpy as np
import pytest
from scipy.stats import norm

from testbed.campaign.plan.loading import load_plan
from testbed.campaign.stopping import Progress
from testbed.campaign.store.folder import reading
from testbed.campaign.store.records import DrawResult, UserResult
from testbed.campaign.store.results import Totals
from testbed.campaign.store.statistics import ErrorRate, Mean, gaffke_interval
from testbed.phy.score import Tally

STOP_RULES = ["stop=", "stop={bit_errors: 100}", "stop={precision: 50%}"]


def coverage(pool, draws, stop, runs, columns=("ber",)):
    """The share of runs, drawn from the pool, whose intervals hold the pool's own mean."""
    [point] = load_plan("compare-precoders", None, ["sweep=", f"draws={draws}", stop]).points
    rng, users = np.random.default_rng(draws), range(len(pool[0].users))

    def row_of(results):
        totals = Totals(users)
        for result in results:
            totals.add(result)
        return totals.columns()

    def one_run():
        progress = Progress(point)
        while not progress.finished:
            progress.add(result := pool[rng.integers(len(pool))])
            yield result

    truth, rows = row_of(pool), [row_of(one_run()) for _ in range(runs)]
    return {
        name: np.mean([row[f"{name}_low"] <= truth[name] <= row[f"{name}_high"] for row in rows])
        for name in columns
    }


@pytest.mark.parametrize("stop", STOP_RULES)
@pytest.mark.parametrize("snr", [10, 1000])
def test_intervals_hold_where_rare_fades_carry_the_errors(snr, stop):
    rng, bits = np.random.default_rng(0), 8000
    errors = rng.binomial(bits, norm.sf(np.sqrt(2 * snr * rng.exponential(size=5000))))
    tallies = (Tally(bits, int(count), 0, 0.1, 0.1) for count in errors)
    pool = [DrawResult([UserResult("received", tally, 1.0)], bits // 2) for tally in tallies]
    for draws in (20, 100):
        assert coverage(pool, draws, stop, runs=100)["ber"] >= 0.88


def test_a_precision_rule_does_not_stop_for_having_missed_the_bad_channels():
    rng, bits = np.random.default_rng(0), 8000
    rates = np.where(rng.random(5000) < 0.03, 0.45, 0.025 * rng.exponential(size=5000))
    tallies = (Tally(bits, int(rate * bits), 0, 0.1, 0.1) for rate in rates)
    pool = [DrawResult([UserResult("received", tally, 1.0)], bits // 2) for tally in tallies]
    assert coverage(pool, 200, STOP_RULES[2], runs=100)["ber"] >= 0.92


def test_a_gaussian_rate_allows_for_a_rare_channel_that_carries_nothing():
    rng, truth, held = np.random.default_rng(0), 0.95 * 35, []
    for _ in range(300):
        mean = Mean()
        for rate in rng.normal(35, 2, 20) * (rng.random(20) > 0.05):
            mean.add(rate)
        bounds = mean.interval(), mean.interval_from_zero()
        held.append([low <= truth <= high for low, high in bounds])
    students, ours = np.mean(held, axis=0)
    assert students < 0.8 < 0.93 < ours


@pytest.mark.long
@pytest.mark.parametrize("precoder", ["zf", "thp", "thp-full"])
def test_intervals_hold_on_the_default_channel(run_campaign, precoder):
    settings = "sweep={snr_db: [10, 30]}", f"precoder={precoder}", "draws=3000", "frames=2"
    summary = run_campaign("compare-precoders", *settings)
    for index, row in enumerate(summary.rows):
        with reading(summary.path) as folder:
            pool = [result for _, result in folder.journal.results(index)]
        for draws in (20, 100, 400):
            for stop in STOP_RULES:
                held = coverage(pool, draws, stop, 200, ("ber", "sum_rate", "achievable_rate"))
                shares = ", ".join(f"{name} {share:.0%}" for name, share in held.items())
                print(f"{precoder} {row['snr_db']} dB ({row['ber']:.1e}) {draws} {stop} {shares}")
                assert min(held.values()) >= 0.88


@pytest.mark.parametrize("seed", range(4))
def test_gaffkes_bounds_are_close_to_a_simulation_of_them(seed):
    rng = np.random.default_rng(seed)
    values = 0.5 * rng.random(30) ** 25
    weights = rng.dirichlet(np.ones(31), 20_000)
    low, high = gaffke_interval(30, values.sum(), values @ values, 0.5, 1)
    assert low == pytest.approx(np.quantile(weights @ np.append(values, 0), 0.025), rel=0.35)
    assert high == pytest.approx(np.quantile(weights @ np.append(values, 0.5), 0.975), rel=0.1)


def test_clean_draws_bound_only_the_chance_of_a_bad_channel():
    rate, mean = ErrorRate(), Mean()
    for _ in range(20):
        rate.add(0, 10**6)
        mean.add(8.0)
    chance = 1 - 0.025 ** (1 / 20)
    assert rate.interval_over_channels() == (0, pytest.approx(0.5 * chance, rel=0.05))
    assert mean.bounded_interval(8) == pytest.approx((8 * (1 - chance), 8))


def test_a_run_says_when_it_needs_more_draws_and_a_precision_rule_takes_them(run_campaign):
    common = "sweep=", "frames=1", "users=2", "antennas=2", "frame.doppler_bins=15", "snr_db=5"
    few = run_campaign("compare-precoders", *common, "draws=5")
    assert any("more draws are needed" in warning for warning in few.warnings)
    enough = run_campaign("compare-precoders", *common, "stop={precision: 0.2}")
    [row] = enough.rows
    assert 10 < row["draws_done"] < 400
    assert 0.8 * row["ber"] <= row["ber_low"] < row["ber_high"] <= 1.2 * row["ber"]
    assert enough.warnings == []
