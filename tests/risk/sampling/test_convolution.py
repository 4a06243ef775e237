"""A horizon whose periods are alike, from scenarios of one period."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from bench.suite import bank_book, cases
from ctmc_fast.risk.sampling.convolution import convolved
from ctmc_fast.risk.sampling.distribution import Distribution
from tests.support import assert_figure, assert_mean, assert_near, quietly
from tests.twins import portfolio as twin

QUARTERLY = {"mode": "migration", "liquidity_horizon": 0.25}


def is_convolved(run):
    return "of one period" in repr(run)


@pytest.mark.parametrize("seed", range(6))
def test_the_lattice_matches_every_sum(seed):
    random, periods = np.random.default_rng(seed), 2 + seed % 2
    losses = random.standard_t(3, 64) * 10.0 ** random.integers(-3, 6) + random.normal() * 100
    weights = random.exponential(size=64)
    weights /= weights.mean()
    sums, products = losses, weights
    for _ in range(periods - 1):
        sums, products = np.add.outer(sums, losses).ravel(), np.outer(products, weights).ravel()
    found, exact = convolved(losses, weights, periods, precision=1e-3, most_points=10**6), Distribution(sums, products)
    assert found.mean().value == pytest.approx(exact.mean().value, rel=1e-9)
    assert found.standard_deviation().value == pytest.approx(exact.standard_deviation().value, rel=1e-4)
    for level in (0.05, 0.5, 0.99):
        assert abs(found.quantile(level) - exact.quantile(level)) <= periods * found.design.step
        assert abs(found.figure("es", level).value - exact.figure("es", level).value) <= found.design.step


def exact_year(amounts, pd, periods):
    chances = twin.exact_default_losses(
        amounts, np.full(len(amounts), 1 - (1 - pd) ** (1 / periods)), [0.4] * len(amounts)
    )
    total = np.ones(1)
    for _ in range(periods):
        total = np.convolve(total, chances)[:2000]
    return total


@pytest.mark.parametrize("periods", [2, 12])
def test_whole_losses_stay_whole_and_match_the_exact_distribution(periods):
    amounts = np.resize([1, 1, 2, 5], 600)
    chances = exact_year(amounts, 0.02, periods)
    book = cf.Portfolio(amounts, pd=0.02, lgd=0.45, loadings=0.4)
    runs = [cf.simulate_losses(book, liquidity_horizon=1 / periods, precision=0.02, rng=seed) for seed in range(20)]
    assert is_convolved(runs[0]) and runs[0].weights.mean() == pytest.approx(1)
    assert_allclose(runs[0].losses / 0.45, np.rint(runs[0].losses / 0.45), atol=1e-9)
    for method, argument, truth in (
        ("expected_shortfall", 0.975, 0.45 * twin.expected_shortfall(np.arange(len(chances)), chances, 0.975)),
        ("tail_probability", 0.45 * 90.5, chances[91:].sum()),
        ("tail_probability", 0.45 * 20.5, chances[21:].sum()),
    ):
        values, errors = np.array([list(vars(getattr(run, method)(argument)).values()) for run in runs]).T
        assert_mean(values, truth)
        assert_near(np.log(values.std(ddof=1) / errors.mean()), 0, 1 / np.sqrt(2 * (len(runs) - 1)))


def test_a_convolved_run_keeps_its_errors_when_it_is_saved(tmp_path):
    run = cf.simulate_losses(**cases.bank_model(4000), **QUARTERLY, precision=0.02, rng=0)
    assert is_convolved(run)
    assert_figure(run.expected_loss(), np.average(run.losses, weights=run.weights))
    run.save(tmp_path / "run.json")
    loaded = cf.load(tmp_path / "run.json")
    assert repr(loaded) == repr(run)
    for measure in ("expected_loss", "standard_deviation", "value_at_risk", "expected_shortfall", "economic_capital"):
        assert getattr(loaded, measure)() == getattr(run, measure)()


@pytest.mark.slow
def test_its_parts_are_those_of_the_whole_horizon():
    model = cases.bank_model(4000)
    run = cf.simulate_losses(**model, **QUARTERLY, precision=0.01, rng=0)
    plain = cf.simulate_losses(**model, **QUARTERLY, importance_sampling=True, scenarios=20_000, rng=1)
    with quietly():
        ours, theirs = (one.contributions(by="rating") for one in (run, plain))
    assert ours.value.sum() == pytest.approx(run.expected_shortfall().value)
    assert_near(ours.value, theirs.value, np.hypot(ours.standard_error, theirs.standard_error))
    assert_figure(run.tail_factors()[0], *vars(plain.tail_factors()[0]).values())


@pytest.mark.parametrize(
    "terms",
    [
        {"liquidity_horizon": 0.4},
        {"given": {0: -1.0}},
        {"chain": cf.CreditCycle(cases.bank_chain(), 0.1).chain([-2, 0]), "horizon": 2, "liquidity_horizon": 1},
        {"scenarios": 5000},
    ],
    ids=["a short last period", "a stress", "a cycle", "a low cap"],
)
def test_periods_that_are_not_alike_are_simulated_together(terms):
    run = cf.simulate_losses(**cases.bank_model(4000) | QUARTERLY | terms, precision=0.05, rng=0)
    assert not is_convolved(run) and run._distribution.scenarios == len(run.losses)


def test_sampled_chains_that_change_with_time_stop_it():
    model = cases.bank_model(4000)
    changing = cf.PiecewiseChain(
        [model["chain"], cf.MarkovChain(3 * model["chain"].generator, states=bank_book.STATES)], 0.5
    )
    charges = cf.risk_charges(**model, sampled_chains=[model["chain"], changing], precision=0.02, rng=0)
    direct = cf.risk_charges(**model | {"chain": changing}, precision=0.02, rng=1)
    assert_near(charges.samples["irc_es"][1], direct.irc_es.value, np.sqrt(2) * 0.02 * direct.irc_es.value)


def test_a_book_whose_loss_is_certain():
    book = cf.Portfolio(np.ones(600), pd=0.0, loadings=np.linspace(0, 0.5, 600))
    run = cf.simulate_losses(book, liquidity_horizon=0.25, precision=0.01, rng=0)
    assert run.value_at_risk() == run.expected_shortfall() == cf.Figure(0.0, 0.0)
