"""Symbols with a variance each, against the same symbols taken a group at a time."""

import math

import numpy as np
import pytest

from hil.numeric import complex_noise, from_db, to_db
from testbed.coding.modem import Modem, random_payloads
from testbed.coding.schemes import best_scheme
from testbed.phy.qam import Qam
from testbed.phy.score import score
from testbed.phy.uneven import blind_factor, effective_variance


@pytest.mark.parametrize("modulo", [False, True])
def test_rates_are_the_mean_of_each_groups_whatever_the_stated_scale(modulo):
    rng, qam = np.random.default_rng(0), Qam.named("16qam")
    sent, variances = qam.random_labels(rng, (4, 1000, 2)), np.array([0.01, 0.2])
    heard = qam.modulate(sent) + complex_noise(rng, sent.shape) * np.sqrt(variances)

    def tally(columns, **more):
        cells = np.tile(columns, (1000, 1))
        return score(heard, sent, cells, qam, modulo=modulo, noise_power=0, **more)

    apart = tally([True, False]), tally([False, True])
    both = tally([True, True], variances=variances / 7)
    assert both.information == pytest.approx(sum(own.information for own in apart), rel=0.003)
    rate = np.mean([math.log2(1 + 1 / own.error_variance) for own in apart])
    assert math.log2(1 + 1 / both.error_variance) == pytest.approx(rate, abs=0.03)
    stated = np.broadcast_to(variances / 7, sent.shape)
    assert blind_factor(heard, stated, qam, modulo=modulo) == pytest.approx(7, rel=0.15)


@pytest.mark.parametrize("snr_db", [5, 15, 25])
def test_the_scheme_for_rayleigh_cells_decodes_and_wastes_little(snr_db):
    rng, cells = np.random.default_rng(1), 3000
    variances = from_db(-snr_db) / rng.exponential(size=cells)
    effective = effective_variance(variances)

    def passes(bolder_db):
        scheme = best_scheme(
            from_db(bolder_db) / effective, cells, modulo=False, variances=variances
        )
        block, qam = scheme.filling(cells), scheme.qam
        modem = Modem((block,), qam, False, cells, "")
        clean = qam.modulate(modem.labels(random_payloads(0, 0, 0, [block])))
        for _ in range(5):
            heard = clean + complex_noise(rng, clean.shape) * np.sqrt(variances)
            decoded = block.decode(modem.soft_buffers(heard, variances)[0])
            yield from decoded[1]
            if decoded[1].all():
                report = modem.report(heard, [decoded], 2 * variances)
                assert to_db(report / effective) == pytest.approx(0, abs=0.3)

    assert np.mean(list(passes(0))) >= 0.8
    assert np.mean(list(passes(1.5))) <= 0.2
