"""The figures in docs/precoders.md, at full size in the ideal lab."""

import numpy as np
import pytest

pytestmark = pytest.mark.long

RIVALS = ["thp-mmse", "rzf"]


def against_snr(run_campaign, snrs_db, *settings):
    """A function from a column's name to its values, as (precoders, SNRs)."""
    sweep = f"sweep={{precoder: {RIVALS}, snr_db: {snrs_db}}}"
    rows = run_campaign("full-array", sweep, "draws=100", *settings).rows

    def column(name):
        values = np.reshape([row[name] for row in rows], (len(RIVALS), -1))
        print(name, values.tolist())
        return values

    return column


def test_thp_nears_dirty_paper_coding_on_a_full_array_and_never_trails_rzf(run_campaign):
    column = against_snr(run_campaign, [0, 10, 20, 30, 40], "users=8")
    (thp, rzf), bound = column("sum_rate")[:, -2], column("sum_rate_dpc")[0, -2]
    carried = column("achievable_rate")
    column("users_served")
    assert thp > 0.88 * bound
    assert thp > rzf > 0.79 * bound
    assert (carried[0] > 0.98 * carried[1]).all()


def test_rzf_is_enough_for_grouped_users(run_campaign):
    column = against_snr(run_campaign, [10, 20, 30, 40], "users=4", "channel.max_correlation=0.1")
    assert (column("sum_rate_dpc") - column("sum_rate"))[1].max() < 2
    assert not column("ber")[:, -1].any()


def test_thp_full_has_no_error_floor(run_campaign):
    settings = "sweep={precoder: [thp-full, zf]}", "snr_db=30", "draws=1000", "frames=2"
    thp, zf = run_campaign("compare-precoders", *settings).rows
    for row in thp, zf:
        print(
            {key: row[key] for key in row if key.startswith(("b", "costly", "unsolved", "draws"))}
        )
    assert thp["ber"] < 1e-4
    assert zf["costly_draws"] > zf["unsolved_draws"]
