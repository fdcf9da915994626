"""What a link knows: its SNR, its receivers' timing, and each user's constellation and SINR."""

import numpy as np
import pytest
import reference

from testbed import ChannelModel, ChannelPath, Downlink, Grid, Precoder
from testbed.precoding import PRECODERS
from testbed.report import curves
from testbed.report.series import lay_out

pytestmark = pytest.mark.filterwarnings("ignore:the channel is all but singular")


def default_paths(seed):
    return ChannelModel().draw(np.random.default_rng(seed), 4, 8)


def sinr_db(link, paths, snr_db, frames=16):
    """Each user's, through the reference channel."""
    rng, shape = np.random.default_rng(7), (frames, *link.grid.shape)
    symbols = np.stack([reference.random_qam(rng, qam.levels, shape) for qam in link.qams], axis=1)
    z = link.transmit(symbols)
    noise = np.mean(np.abs(z) ** 2) * z.shape[1] / 10 ** (snr_db / 10)
    found = []
    for user, own in enumerate(paths):
        error = link.receive(user, reference.over_the_air(own, z)) - symbols[:, user]
        error = link.qams[user].fold(error) if link.modulos[user] else error
        left = np.mean(np.abs(error[:, link.data_cells[user]]) ** 2)
        found.append(-10 * np.log10(left + noise / abs(link.taps[user]) ** 2))
    return np.array(found)


@pytest.mark.parametrize("seed", [82, 273, 511, 727])
def test_thp_full_gives_up_a_costly_inverse_once_it_knows_the_snr(seed):
    paths = default_paths(seed)
    blind, told = (Downlink(Grid(), 8, paths, "thp-full", snr_db=db) for db in (None, 30))
    assert (blind.solve_report.costly, blind.solve_report.regularised) == (True, False)
    assert (told.solve_report.costly, told.solve_report.regularised) == (True, True)
    assert sinr_db(blind, paths, 30).min() < 5
    assert sinr_db(told, paths, 30).min() > 12


def test_zf_stays_exact_and_reports_the_cost():
    reports = [Downlink(Grid(), 8, default_paths(n), "zf", snr_db=30).solve_report for n in (0, 82)]
    assert [(each.costly, each.regularised) for each in reports] == [(False, False), (True, False)]


@pytest.mark.parametrize("name", PRECODERS)
def test_uses_snr_says_whether_the_output_depends_on_it(name):
    symbols = reference.random_qam(np.random.default_rng(0), 2, (1, 4, 16, 32))
    links = [Downlink(Grid(), 8, default_paths(82), name, snr_db=db) for db in (5, 30)]
    low, high = (link.transmit(symbols) for link in links)
    assert PRECODERS[name].uses_snr == (not np.array_equal(low, high))


def test_a_plug_in_is_told_the_snr_and_is_taken_to_use_it():
    class Own(PRECODERS["thp"]):
        pass

    assert Own.uses_snr
    assert not Precoder.uses_snr
    assert Downlink(Grid(), 8, default_paths(0), Own, snr_db=20).precoder.problem.snr == 100


def test_exact_sync_takes_out_a_fractional_path_and_bins_does_not():
    symbols = reference.random_qam(np.random.default_rng(0), 2, (1, 1, 16, 32))
    errors = {}
    for sync in ("bins", "exact"):
        link = Downlink(Grid(), 1, [[ChannelPath(1j, 1.3, 2.3)]], "none", sync=sync)
        soft = link.receive(0, link.propagate(0, link.transmit(symbols)))
        errors[sync] = np.mean(np.abs(soft - symbols[:, 0]) ** 2)
    assert errors["exact"] < 1e-12
    assert errors["bins"] > 0.1
    with pytest.raises(ValueError, match="sync is one of bins, exact"):
        Downlink(Grid(), 1, [[ChannelPath()]], sync="perfect")


@pytest.mark.parametrize("name", PRECODERS)
def test_each_user_has_its_constellation_and_the_sinr_that_was_predicted(name):
    paths, names = default_paths(3), ["qpsk", "256qam", "16qam", "64qam"]
    plain = Downlink(Grid(), 8, paths, name, modulation="16qam", snr_db=20)
    link = plain.with_modulations(names)
    assert (link.modulations, plain.modulations) == (names, ["16qam"] * 4)
    predicted = 10 * np.log10(link.predicted_sinr())
    np.testing.assert_allclose(predicted, sinr_db(link, paths, 20), atol=0.7)
    np.testing.assert_allclose(predicted, 10 * np.log10(plain.predicted_sinr()), atol=1.3)


@pytest.mark.parametrize("name", ["ofdm-zf", "ofdm-rzf"])
def test_an_ofdm_receiver_can_leave_the_doppler_in(name):
    paths = [[ChannelPath(1, 3, 4)]]  # a quarter of a subcarrier
    locked, loose = (Downlink(Grid(), 1, paths, name, snr_db=60, sync=s) for s in ("bins", "delay"))
    kept = np.sinc(1 / 4) ** 2
    assert sinr_db(locked, paths, 60) > 59
    assert sinr_db(loose, paths, 60) == pytest.approx(10 * np.log10(kept / (1 - kept)), abs=0.6)
    with pytest.raises(ValueError, match="for the OFDM precoders"):
        Downlink(Grid(), 1, paths, "rzf", sync="delay")


@pytest.mark.parametrize(("precoders", "shown"), [("zf, thp", True), ("zf, rzf", False)])
def test_the_papers_bounds_are_drawn_only_among_beams(run_campaign, precoders, shown):
    summary = run_campaign("full-array", f"sweep={{precoder: [{precoders}]}}", "users=2", "draws=2")
    [legend] = curves.sum_rate(lay_out([summary])).legends
    labels = " ".join(text.get_text() for text in legend.texts)
    assert "Dirty-paper coding" in labels
    assert ("Lemma 2" in labels) == shown
