"""The parts of a figure in small and lumpy books, against exact enumeration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ctmc_fast as cf
from bench import small_books
from bench.enumeration import Enumeration, Lattice
from bench.small_books import SAMPLINGS
from ctmc_fast.kernels.portfolio.factors import BATCHES
from tests.support import SIGMAS, assert_covers, assert_figure, assert_near, quietly
from tests.twins import portfolio as twin

LARGEST_GAP = stats.t.isf(stats.norm.sf(SIGMAS), BATCHES - 1)  # An error comes from so many batches.


def assert_parts(parts, truth):
    assert_near(parts.value, truth, parts.standard_error)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_no_figure_of_a_random_book_is_far_out(sampling):
    found = small_books.gaps_by_figure(range(8), [sampling])
    assert len(found) == 7
    for name, runs in found.items():
        assert np.abs(np.concatenate(runs)).max() < LARGEST_GAP, name


@pytest.mark.slow
def test_the_errors_of_random_books_cover():
    """Each book is sampled in one way. Its parts move together, so only one of them counts towards the coverage."""
    found = [small_books.gaps_of(number, list(SAMPLINGS)[number % len(SAMPLINGS)]) for number in range(8, 208)]
    for name in found[0]:
        runs = [gaps[name] for gaps in found if name in gaps]
        assert_covers([abs(gaps[0]) < 1.96 for gaps in runs])
        assert np.abs(np.concatenate(runs)).max() < LARGEST_GAP, name


def test_the_two_exact_methods_agree():
    amounts, pds = np.array([3, 3, 5, -4]), np.array([0.1, 0.1, 0.05, 0.2])
    listed = Enumeration(amounts, pds, 0.3, periods=2)
    lattice = Lattice(amounts[1:], [2, 1, 1], pds[1:], 0.3, size=64, lowest=-8, periods=2)
    for measure in ("var", "es"):
        assert_allclose(lattice.contributions(measure, 0.99), listed.contributions(measure, 0.99)[1:], rtol=1e-8)


def test_a_name_adds_no_more_than_it_can_lose():
    book = cf.Portfolio([77, 782], pd=[0.0093, 0.0028], lgd=0.45)
    parts = cf.risk_charges(book, correlation=0.2, engine="simulate", rng=69).default_losses.contributions(0.99)
    assert_near(parts.value, [25.32, 98.53], parts.standard_error + 0.002)
    assert (parts.standard_error < 0.05 * parts.value).all()

    for seed in range(5):  # The first is in every scenario of this tail, and noise could take its part past that.
        sure = cf.simulate_losses(cf.Portfolio([90, 14, 26], pd=[0.3, 0.01, 0.08]), scenarios=20_000, rng=seed)
        assert (sure.contributions(0.95).value <= np.array([90, 14, 26]) * (1 + 1e-12)).all()


def test_six_names_to_a_precision():
    exposures, pds = np.array([13.7, 10.3, 14.9, 8.9, 9.1, 12.3]), [0.5, 0.08, 0.08, 0.5, 0.009, 0.002]
    truth = Enumeration(0.45 * exposures, pds, 0.15).contributions("es", 0.999)
    assert_allclose(truth, [6.162, 3.935, 6.660, 3.767, 1.003, 1.225], atol=1e-3)
    run = cf.simulate_losses(
        cf.Portfolio(exposures, pd=pds, lgd=0.45), correlation=0.15, precision=0.0025, engine="simulate", rng=0
    )
    assert_parts(run.contributions(0.999), truth)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_lgd_that_piles_up_at_one(seed):
    """The tail begins among losses that differ in their tenth digit. It holds every joint default, and few others."""
    book = cf.Portfolio([300, 60], pd=0.05, lgd=[0.7, 0.6], lgd_std=[0.4, 0])
    both = Enumeration([1, 2], [0.05, 0.05], 0.2).chances[-1]
    size = 0.7 * 0.3 / 0.4**2 - 1
    truth = 36 * both * stats.beta.sf(264 / 300, 0.7 * size, 0.3 * size) / 0.01
    parts = cf.simulate_losses(book, correlation=0.2, rng=seed).contributions(0.99)
    assert truth == pytest.approx(11.2, abs=0.1)
    assert_near(parts.value[1], truth, parts.standard_error[1])


@pytest.mark.parametrize("apart", [0, 1e-16, 1e-9, 1e-7, 1e-5])
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_losses_that_tie_or_nearly_tie(apart, sampling):
    amounts, pds = np.array([0.1, 0.2, 0.3 * (1 + apart), 0.3]), [0.3, 0.2, 0.03, 0.04]
    exact = Enumeration(amounts, pds, 0.2)
    run = cf.simulate_losses(cf.Portfolio(amounts, pd=pds), correlation=0.2, **SAMPLINGS[sampling], levels=0.94, rng=0)
    for measure in ("es", "var"):
        with quietly():
            assert_parts(run.contributions(0.94, measure=measure), exact.contributions(measure, 0.94))


@pytest.mark.parametrize("terms", [{}, {"precision": 0.01, "engine": "simulate"}], ids=str)
def test_a_trade_that_leaves_var_where_it_was(terms):
    amounts, pds = [71, 54, 90, 14, 165, 60, 17], [0.0038, 0.0114, 0.0176, 0.0291, 0.0038, 0.0054, 0.0102]
    assert Enumeration(amounts, pds, 0.2).figure("var", 0.999) == 165
    assert Enumeration(amounts[:-1], pds[:-1], 0.2).figure("var", 0.999) == 165
    run = cf.simulate_losses(cf.Portfolio(amounts[:-1], pd=pds[:-1]), correlation=0.2, **terms, rng=0)
    assert run.incremental(cf.Portfolio([17], pd=0.0102), 0.999, measure="var").value == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_random_lgds_in_a_small_book(seed):
    """No loss comes twice, but the losses have gaps and kinks."""
    random = np.random.default_rng(seed)
    amounts, pds = random.lognormal(4, 1, 5), random.uniform(0.003, 0.03, 5)
    deviation = random.choice([0.02, 0.2])
    lgd = stats.beta(*[(0.25 / deviation**2 - 1) / 2] * 2)
    (before, truth), (after, _) = (twin.var_with_beta_lgds(amounts[:n], pds[:n], 0.5, lgd, 0.99) for n in (4, 5))

    book = cf.Portfolio(amounts, pd=pds, lgd=0.5, lgd_std=deviation)
    run = cf.simulate_losses(book[:-1], correlation=0.25, scenarios=50_000, rng=seed)
    with quietly():
        parts = run.contributions(0.99, measure="var")
    assert_near(parts.value, truth, parts.standard_error + amounts.sum() / (1 << 15))  # The step of the truth's grid.
    assert_figure(run.incremental(book[-1:], 0.99, measure="var"), after - before)


def test_the_chance_of_any_loss_with_resets():
    book = cf.Portfolio(np.random.default_rng(0).lognormal(4, 2, 600), pd=0.01)
    run = cf.simulate_losses(book, correlation=0.2, liquidity_horizon=0.25, precision=0.01, engine="simulate", rng=0)
    truth = 1 - Lattice([1], [600], [0.01], 0.2, size=4096, periods=4).chances[0]
    assert truth == pytest.approx(0.9155, abs=1e-4)
    assert_figure(run.tail_probability(0), truth)
    assert run.tail_probability(0).standard_error < 0.005


def test_a_var_of_zero_with_resets_is_exact():
    book = cf.Portfolio(np.random.default_rng(0).lognormal(4, 1, 600), pd=1e-5)
    run = cf.simulate_losses(book, liquidity_horizon=0.25, precision=0.05, engine="simulate", levels=0.975, rng=0)
    assert run.value_at_risk(0.975) == cf.Figure(0.0, 0.0)


@pytest.mark.parametrize(("scenarios", "warns"), [(400, True), (800, True), (4000, False)])
def test_es_warns_of_few_scenarios_in_its_tail(scenarios, warns, recwarn):
    run = cf.simulate_losses(cf.Portfolio(np.linspace(1, 2, 200), pd=0.02), scenarios=scenarios, rng=0)
    run.expected_shortfall(0.975)
    assert [one.message.args[0].code for one in recwarn] == ["few_in_tail"] * warns


def test_es_covers_when_few_scenarios_lose_more_than_var():
    """Five defaults are due in each run."""
    runs = [cf.simulate_losses(cf.Portfolio([100], pd=1e-3), scenarios=5000, rng=seed) for seed in range(200)]
    figures = [run.expected_shortfall(0.975) for run in runs]
    assert_covers([abs(one.value - 100 * 1e-3 / 0.025) <= 1.96 * one.standard_error for one in figures])


def test_var_next_to_a_gap_has_an_error_that_reaches_across():
    """The chance of the larger loss is 2.5 standard errors short of the tail."""
    losses = np.repeat([10.0, 20.0], [100_000 - 80, 80])
    var = cf.Losses(losses, np.ones(len(losses)), ()).value_at_risk(0.999)
    assert var.value == 10 and 20 < var.value + 4 * var.standard_error
