"""Importance sampling of the largest obligors' own defaults."""

import numpy as np
import pytest

import ctmc_fast as cf
from bench.suite import cases
from tests.support import assert_figure, assert_mean, assert_near, remarks
from tests.twins import portfolio as twin


def lumpy(seed):
    random = np.random.default_rng(seed)
    amounts = np.ceil(random.lognormal(1, 1.3, 40)).astype(int)
    return amounts, random.choice([0.0, 1e-4, 0.002, 0.03, 0.4], 40), random.uniform(0, 0.4, 40)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("periods", [1, 3])
def test_the_weights_undo_them_over_the_whole_distribution(seed, periods):
    amounts, pds, loadings = lumpy(seed)
    one = twin.exact_default_losses(amounts, 1 - (1 - pds) ** (1 / periods), loadings)
    chances = one if periods == 1 else np.convolve(np.convolve(one, one), one)
    book = cf.Portfolio(amounts, pd=pds, loadings=loadings)
    run = cf.simulate_losses(book, liquidity_horizon=1 / periods, importance_sampling=True, scenarios=40_000, rng=seed)
    assert run._finished.replay.draws.mixture.extra.any() and run.weights.max() <= 4 + 1e-9
    assert_mean(run.weights, 1)
    for level in (0.3, 0.9, 0.99, 0.999):
        loss = np.argmax(np.cumsum(chances) >= level)
        assert_mean(run.weights * (run.losses >= loss), chances[loss:].sum())


def test_they_find_a_tail_that_no_factor_makes():
    amounts, pds = np.array([100, 90, 80, *[1] * 20]), np.array([*[4e-4] * 3, *[0.05] * 20])
    chances = twin.exact_default_losses(amounts, pds, np.zeros(23))
    run = cf.simulate_losses(cf.Portfolio(amounts, pd=pds), correlation=0, importance_sampling=True, rng=0)
    found, truth = run.tail_probability(75), chances[76:].sum()
    assert_figure(found, truth)
    assert found.standard_error**2 < truth / 100_000 / 50


def test_another_chain_on_the_same_scenarios_gets_its_own_weights():
    model = cases.readme_model()
    worse = cf.MarkovChain(2 * model["chain"].generator, states=model["chain"].states)
    charges = cf.risk_charges(**model, sampled_chains=[model["chain"], worse], scenarios=100_000, rng=0)
    direct = cf.risk_charges(**model | {"chain": worse}, importance_sampling=False, scenarios=400_000, rng=1).irc_es
    assert_near(
        charges.samples["irc_es"][1], direct.value, np.hypot(direct.standard_error, 2 * charges.irc_es.standard_error)
    )


def test_the_readmes_bonds_reach_the_usual_precision():
    charges = cf.risk_charges(**cases.readme_model(), engine="simulate", rng=1)
    assert "precision_missed" not in [note.code for note in remarks(charges)]
