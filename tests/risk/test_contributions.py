import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ctmc_fast as cf
from bench import precision
from bench.suite import cases
from tests.support import assert_covers, assert_mean, assert_near, quietly, refuses, warns
from tests.twins import portfolio as twin


@pytest.mark.parametrize("importance_sampling", [False, True])
def test_contributions_add_up_in_every_grouping(unstable, importance_sampling):
    random, n = np.random.default_rng(0), 12_000
    obligor = random.integers(0, 9000, n)
    sector = np.array(["oil", "retail", "banks"])[obligor % 3]
    loadings = np.where(obligor % 2, 0.4, obligor / 20_000)
    terms = {
        "lgd": 0.5,
        "lgd_std": 0.2 * (obligor % 5 == 0),
        "duration": 3,
        "obligor": obligor,
        "sector": sector,
        "loadings": loadings,
    }
    book = cf.Portfolio(random.uniform(-1, 3, n), rating=np.array(cases.STATES)[obligor % 7], **terms)
    terms = {"mode": "migration", "yields": cases.paper_yields(), "liquidity_horizon": 0.5, "scenarios": 1000}
    result = cf.simulate_losses(book, unstable, **terms, importance_sampling=importance_sampling, rng=0)
    each = result.contributions(0.95).value
    assert each.sum() == pytest.approx(result.expected_shortfall(0.95).value, rel=1e-10)
    for by, labels in (("obligor", obligor), ("sector", sector), ("rating", book.rating), (obligor % 11, obligor % 11)):
        parts = result.contributions(0.95, by=by)
        assert_allclose(parts.value[:20], [each[labels == label].sum() for label in parts.labels[:20]], atol=1e-9)


def test_contributions_match_exact_tail_means():
    """With exposures of 1, 2, 4…, a loss shows who defaulted."""
    amounts, pds = 2 ** np.arange(6), np.array([0.3, 0.2, 0.1, 0.1, 0.02, 0.01])
    chances, losses = twin.exact_default_losses(amounts, pds, np.full(6, 0.5)), np.arange(64)
    tail = np.diff(np.maximum(chances.cumsum() - 0.95, 0), prepend=0) / 0.05
    runs = [
        cf.simulate_losses(cf.Portfolio(amounts, pd=pds), correlation=0.25, scenarios=20_000, rng=seed)
        for seed in range(60)
    ]
    parts = [run.contributions(0.95) for run in runs]
    assert_mean([part.value for part in parts], tail @ (losses[:, None] & amounts))
    assert_mean([run.expected_shortfall(0.95).value for run in runs], twin.expected_shortfall(losses, chances, 0.95))
    spread = np.std([part.value for part in parts], axis=0, ddof=1)
    assert_near(np.mean([part.standard_error for part in parts], axis=0) / spread, 1, 1 / np.sqrt(2 * 60))


def test_contributions_to_var_match_the_exact_mean_at_an_atom():
    amounts, pds = np.array([1, 1, 2, 2, 3, 4]), np.array([0.3, 0.2, 0.1, 0.1, 0.05, 0.03])
    chances = twin.exact_default_losses(2 ** np.arange(6), pds, np.full(6, 0.5))
    lost = (np.arange(64)[:, None] >> np.arange(6) & 1) * amounts
    level = 0.5 * (chances[lost.sum(axis=1) < 5].sum() + chances[lost.sum(axis=1) <= 5].sum())
    at_var = chances * (lost.sum(axis=1) == 5)
    book = cf.Portfolio(amounts, pd=pds)
    runs = [cf.simulate_losses(book, correlation=0.25, scenarios=20_000, rng=seed) for seed in range(40)]
    parts = [run.contributions(level, measure="var") for run in runs]
    assert_mean([part.value for part in parts], at_var @ lost / at_var.sum())
    assert repr(parts[0]).startswith("Contributions to VaR")


def test_contributions_to_var_are_its_slopes():
    """With so many names a class, each class's part is near its mean loss at the factor's own quantile."""
    pds, loadings, n = np.array([0.002, 0.03]), np.array([0.6, 0.3]), 20_000
    book = cf.Portfolio(np.ones(2 * n), pd=np.repeat(pds, n), loadings=np.repeat(loadings, n))
    run = cf.simulate_losses(book, importance_sampling=True, scenarios=20_000, rng=0)
    parts = run.contributions(0.99, by=np.repeat([0, 1], n), measure="var")
    limits = n * stats.norm.cdf((stats.norm.ppf(pds) + loadings * stats.norm.ppf(0.99)) / np.sqrt(1 - loadings**2))
    assert parts.value.sum() == pytest.approx(run.value_at_risk(0.99).value, rel=1e-10)
    assert_near(parts.value, limits, parts.standard_error + 1)  # So many names leave about one default of granularity.


def test_a_name_too_safe_ever_to_default_in_the_sample_gets_its_part():
    """It is independent, and too small to matter, so its part is its expected loss."""
    n = 300
    book = cf.Portfolio([1e-9, *np.linspace(1, 2, n)], pd=[1e-9, *[0.02] * n], loadings=[0.0, *[0.5] * n])
    parts = cf.simulate_losses(book, scenarios=5000, rng=0).contributions()
    assert parts.value[0] == pytest.approx(1e-18, rel=1e-4, abs=0)


@pytest.mark.parametrize("measure", ["es", "var"])
@pytest.mark.slow
def test_errors_by_position_match_the_spread_over_seeds_in_batches(measure):
    model, seeds = cases.bank_model(2000), 12
    terms = {"mode": "migration", "liquidity_horizon": 0.25, "precision": 0.02, "engine": "simulate", "levels": 0.975}
    runs = [cf.simulate_losses(**model, **terms, rng=seed) for seed in range(seeds)]
    with quietly():
        parts = [run.contributions(measure=measure) for run in runs]
    values, errors = np.array([(part.value, part.standard_error) for part in parts]).swapaxes(0, 1)
    assert values.all() and errors.all()
    figure = runs[0].expected_shortfall(0.975) if measure == "es" else runs[0].value_at_risk(0.975)
    assert values[0].sum() == pytest.approx(figure.value, rel=1e-10)
    ratios = values.std(axis=0, ddof=1) / np.sqrt(np.mean(errors**2, axis=0))
    assert_near(np.median(ratios), 1, 1 / np.sqrt(2 * 4 * seeds))  # As if the positions moved in four blocks.


def test_a_wrong_measure_is_refused():
    with refuses("measure", "'cvar'"):
        cf.simulate_losses(cases.standard_book(100), scenarios=1000, rng=0).contributions(0.9, measure="cvar")


def lumpy_book():
    return cf.Portfolio(np.random.default_rng(0).lognormal(0, 2, 3000), pd=0.01)


def test_a_precision_holds_for_the_parts_that_make_up_nine_tenths():
    run = cf.simulate_losses(lumpy_book(), scenarios=2000, rng=0)
    parts = run.contributions(precision=0.02)
    order = np.argsort(-parts.value)
    largest = order[np.cumsum(parts.value[order]) - parts.value[order] < 0.9 * parts.value.sum()]
    assert len(largest) > 100 and (parts.standard_error <= 0.02 * parts.value)[largest].all()
    closer = cf.simulate_losses(lumpy_book(), precision=0.002, engine="simulate", levels=0.975, rng=1)
    total, truth = closer.expected_shortfall(), closer.contributions()
    assert_near(
        parts.value[order[:10]],
        truth.value[order[:10]],
        np.hypot(parts.standard_error, truth.standard_error)[order[:10]],
    )
    assert closer.contributions(precision=0.05).value.sum() == pytest.approx(total.value)


def test_rough_parts_get_a_warning():
    run = cf.simulate_losses(lumpy_book(), scenarios=2000, rng=0)
    with warns("rough_parts", naming=["position", "contributions(precision=)"]):
        run.contributions(0.995, measure="var")


@pytest.mark.parametrize("engine", ["simulate", "integrate"])
def test_negative_capital_in_a_lumpy_book_gets_a_warning(engine):
    """VaR is the giant's default alone, so the other name has minus its expected loss."""
    book = cf.Portfolio([100, 7], pd=[0.02, 0.01])
    run = cf.simulate_losses(book, correlation=0.1, engine=engine, precision=0.01, levels=0.99, rng=0)
    with warns("negative_capital", naming=[1, 2, "ES"]):
        assert run.contributions(0.99, measure="capital").value == pytest.approx([98, -0.07], abs=1e-3)


@pytest.mark.slow
def test_the_intervals_of_giants_cover():
    assert_covers(precision.coverage_of_contributions("five giants", precision=0.02, engine="simulate", seeds=200))
