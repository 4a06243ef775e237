import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from bench.suite import cases
from tests.support import assert_figure, assert_mean, assert_near, refuses, warns

STANDARD = {
    "expected_loss": 150_642,
    "value_at_risk": 1_090_500,
    "expected_shortfall": 685_800,
}  # By Fourier inversion.


@functools.cache
def over_seeds(importance_sampling):
    """Each measure's values and errors on the standard book, over 200 seeds."""
    terms = {"correlation": cases.STANDARD_CORRELATION, "importance_sampling": importance_sampling, "scenarios": 20_000}
    book = cases.standard_book()
    runs = [cf.simulate_losses(book, **terms, rng=seed) for seed in range(200)]
    figures = {name: [getattr(run, name)() for run in runs] for name in (*STANDARD, "standard_deviation")}
    return {name: np.array([(one.value, one.standard_error) for one in found]).T for name, found in figures.items()}


@pytest.mark.parametrize("importance_sampling", [False, True])
def test_the_standard_book(importance_sampling):
    terms = {"correlation": cases.STANDARD_CORRELATION, "importance_sampling": importance_sampling}
    result = cf.simulate_losses(cases.standard_book(), **terms, scenarios=400_000, rng=0)
    for name, exact in STANDARD.items():
        assert_figure(getattr(result, name)(), exact, 30)  # The figures are rounded to hundreds.


@pytest.mark.parametrize("importance_sampling", [False, True])
@pytest.mark.slow
def test_standard_errors_match_the_spread_over_seeds(importance_sampling):
    for name, (values, errors) in over_seeds(importance_sampling).items():
        assert errors.mean() == pytest.approx(values.std(ddof=1), rel=0.25), name


@pytest.mark.slow
def test_importance_sampling_cuts_the_variance_of_var_a_hundredfold():
    plain, shifted = (over_seeds(choice)["value_at_risk"][0] for choice in (False, True))
    assert plain.var() > 100 * shifted.var()


def hedged_book():
    return cf.Portfolio(
        np.repeat([1.0, -3.0], [600, 200]),
        pd=np.repeat([0.02, 0.02], [600, 200]),
        loadings=np.repeat([0.4, 0.45], [600, 200]),
    )


@pytest.mark.parametrize("name", ["hedged", "mixed", "investment", "speculative"])
@pytest.mark.slow
def test_importance_sampling_is_safe_where_it_cannot_help(unstable, name):
    model = (hedged_book(),) if name == "hedged" else (cf.read_portfolio(cases.EXAMPLES / f"{name}.csv"), unstable)
    plain, shifted = (
        np.array(
            [
                cf.simulate_losses(*model, importance_sampling=choice, scenarios=20_000, rng=[seed, choice])
                .expected_shortfall()
                .value
                for seed in range(150)
            ]
        )
        for choice in (False, True)
    )
    assert_mean(shifted - plain, 0)
    assert shifted.var() < 2 * plain.var()


def test_var_is_the_lower_quantile_and_es_respects_ties():
    losses = np.repeat([0.0, 10, 20], [900, 90, 10])
    result = cf.Losses(losses, np.ones(1000), ())
    assert [result.value_at_risk(level).value for level in (0.9, 0.901, 0.99, 0.991)] == [0, 10, 10, 20]
    assert result.expected_shortfall(0.95).value == pytest.approx((40 * 10 + 10 * 20) / 50)
    assert result.value_at_risk(0.95).standard_error < 1e-3 < 1 < result.value_at_risk(0.99).standard_error


def test_too_few_scenarios_in_the_tail_warn():
    with pytest.warns(cf.ResultWarning, match="Only 1 of 1,000"):
        cf.simulate_losses(cases.standard_book(), scenarios=1000, rng=0).value_at_risk(0.999)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.975, 0.999])
def test_figures_do_not_depend_on_the_order_of_tied_scenarios(level):
    rng = np.random.default_rng(0)
    losses, weights = rng.poisson(30.0, 50_000).astype(float), rng.exponential(size=50_000)
    figures = []
    for _ in range(5):
        order = rng.permutation(len(losses))
        result = cf.Losses(losses[order], weights[order], ())
        var, shortfall = result.value_at_risk(level), result.expected_shortfall(level)
        figures.append([var.value, var.standard_error, shortfall.value, shortfall.standard_error])
    assert_allclose(figures[1:], [figures[0]] * 4, rtol=1e-9)


def one_large_name(**terms):
    """It loses 10 with a chance of 1%, and an independent name loses 1 with a chance of 30%."""
    return cf.simulate_losses(cf.Portfolio([10, 1], pd=[0.01, 0.3], loadings=0.0), **terms)._distribution


@pytest.mark.parametrize("importance_sampling", [False, True])
def test_the_mean_of_a_tranche(importance_sampling):
    runs = [one_large_name(importance_sampling=importance_sampling, scenarios=10_000, rng=seed) for seed in range(40)]
    figures = [run.mean_of(lambda losses: np.clip(losses - 5, 0, 5.5)) for run in runs]
    values, errors = np.array([(one.value, one.standard_error) for one in figures]).T
    assert_mean(values, 0.01 * (0.7 * 5 + 0.3 * 5.5))
    assert_near(np.log(values.std(ddof=1) / errors.mean()), 0, 1 / np.sqrt(2 * (len(runs) - 1)))


@pytest.fixture(params=["simulate", "integrate"])
def one_name(request):
    return cf.simulate_losses(cf.Portfolio([10.0], pd=0.01), engine=request.param, scenarios=10_000, rng=0)


def test_a_function_may_change_its_argument_or_give_truth_values(one_name):
    run, before = one_name, one_name.mean_of(lambda losses: losses).value
    assert run.mean_of(lambda losses: np.negative(losses, out=losses)).value == -before
    assert run.mean_of(lambda losses: losses).value == before
    assert_figure(run.mean_of(lambda losses: losses > 5), 0.01)


def test_a_tranche_that_no_scenario_reaches_gets_a_warning():
    with warns("few_in_tail", naming=[0, 1000]):
        one_large_name(scenarios=1000, rng=0).mean_of(lambda losses: np.maximum(losses - 20, 0))


@pytest.mark.parametrize("function", [3.0, np.sum, lambda x: x[1:], lambda x: x * np.nan, lambda x: None])
def test_a_bad_function_is_refused(one_name, function):
    with refuses("function"):
        one_name.mean_of(function)
