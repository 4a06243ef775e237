"""The user's own factors for each scenario; and each scenario's losses and factors."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import ctmc_fast as cf
from bench.suite import bank_book, cases
from tests.support import SIGMAS, assert_mean, assert_near, codes, quietly, refuses, warns

TWO = cf.Portfolio(np.ones(200), pd=0.05, loadings=pd.DataFrame({"oil": [0.5], "rates": [0.2]}))
CORRELATION = np.array([[1, 0.6], [0.6, 1]])


@functools.cache
def desk_run(**options):
    model = cases.desk_model(60) | options
    with quietly():
        return cf.simulate_losses(**model, rng=0)


def bank_run(n=400, **options):
    book = cf.Portfolio(**bank_book.positions(n), sector=np.arange(n) % 3)
    return cf.simulate_losses(book, cases.bank_chain(), mode="migration", yields=bank_book.YIELDS, **options, rng=0)


def with_factors(given, **options):
    return cf.simulate_losses(TWO, factor_correlation=CORRELATION, given=given, **options, rng=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: desk_run(scenarios=20_000, importance_sampling=True),
        lambda: bank_run(liquidity_horizon=np.resize([0.25, 0.4, 1], 400), precision=0.02, engine="simulate"),
        lambda: cf.simulate_losses(
            cf.Portfolio(np.arange(500.0), pd=0.02, lgd=0.5, lgd_std=0.2), scenarios=20_000, rng=0
        ),
    ],
)
def test_scenario_losses_add_up_and_their_tail_means_are_the_contributions(make):
    run = make()
    by_position = run.scenario_losses()
    for losses in (by_position, run.scenario_losses(by="period"), run.scenario_losses(by="obligor")):
        assert_allclose(losses.sum(axis=1), run.losses, rtol=1e-12, atol=1e-9)
    groups = np.arange(by_position.shape[1]) % 4
    is_tail = run.losses > run.value_at_risk(0.975).value
    tail, weights = run.scenario_losses(by=groups, scenarios=is_tail), run.weights[is_tail]
    assert_allclose(tail, by_position[is_tail] @ (groups[:, None] == np.arange(4)), atol=1e-9)
    means = np.average(tail, axis=0, weights=weights)
    errors = np.linalg.norm(weights[:, None] * (tail - means), axis=0) / weights.sum()
    with quietly():
        parts = run.contributions(by=groups)
    assert_near(parts.value, means, np.hypot(errors, parts.standard_error))


def test_scenarios_are_picked_by_mask_number_or_slice():
    run = bank_run(50, scenarios=100, liquidity_horizon=0.25)
    for give in (run.scenario_losses, run.scenario_factors):
        for chosen in ([7, 7, -1, 0], np.arange(100) % 3 == 0, slice(5, 50, 4), []):
            assert_array_equal(give(scenarios=chosen), give()[chosen])
        for chosen in ([100], [True, False], [0.5]):
            with refuses("scenarios"):
                give(scenarios=chosen)
    assert run.scenario_losses(by="period").shape == (100, 4) and run.scenario_factors().shape == (100, 21)


def test_the_factors_are_standardised_and_explain_the_losses():
    run = with_factors(None, scenarios=50_000, importance_sampling=True)
    factors = run.scenario_factors()
    for moment, truth in ((factors, 0), (factors**2, 1), (factors.prod(axis=1), 0.6)):
        assert_mean((moment.T * run.weights).T, truth)
    expected = 200 * special.ndtr((special.ndtri(0.05) - factors @ [0.5, 0.2]) / np.sqrt(1 - 0.41))
    assert_mean(run.losses - expected, 0)


@pytest.mark.parametrize("steps", [1, 3])
def test_given_factors_come_back_and_the_others_follow_them(steps):
    oil = np.random.default_rng(0).uniform(-3, 1, (30_000, steps)).squeeze()
    run = with_factors({"oil": oil}, horizon=steps, step=1)
    factors = run.scenario_factors()
    assert_allclose(factors[..., 0], oil, atol=1e-12)
    assert_mean((factors[..., 1] - 0.6 * oil).ravel() ** 2, 0.64)
    pds = special.ndtr((special.ndtri(0.05) - factors @ [0.5, 0.2]) / np.sqrt(1 - 0.41)).reshape(-1, steps)
    expected = 200 * (1 - np.prod(1 - pds, axis=1))
    for weight in (1, expected):
        assert_mean((run.losses - expected) * weight, 0)
    assert (run.weights == 1).all() and "factors_given" in codes(run)
    assert run.contributions(measure="expected_loss").value.sum() == pytest.approx(run.losses.mean())


def test_a_runs_own_factors_give_its_own_losses():
    run = with_factors(None, scenarios=500)
    again = with_factors(pd.DataFrame(run.scenario_factors(), columns=["oil", "rates"]))
    assert_array_equal(again.losses, run.losses)


def test_a_path_of_stress_holds_in_every_scenario():
    for path in ([-2, 0, 1], [[-2, 0, 1]]):
        run = with_factors({"rates": path}, horizon=3, step=1, scenarios=1000, importance_sampling=True)
        assert_allclose(run.scenario_factors()[..., 1], [[-2, 0, 1]] * 1000, atol=1e-12)


@pytest.mark.parametrize(
    "given, options, named",
    [
        ({"oil": [0, 1], "rates": [0, 1, 2]}, {}, "given="),
        ({"oil": [0, 1] * 50}, {"scenarios": 3}, "scenarios="),
        ({"oil": [0, 1] * 50}, {"precision": 0.01}, "precision="),
        ({"oil": [0, 1] * 50}, {"importance_sampling": True}, "importance_sampling="),
        ({"oil": [0, np.nan] * 50}, {}, "oil"),
        ({"oil": np.zeros((2, 2, 2))}, {}, "oil"),
        ({"oil": np.zeros((5, 2))}, {}, "1 step"),
        ({"oil": np.zeros((5, 2)), "rates": 0}, {"horizon": 2, "step": 1}, "step"),
    ],
)
def test_bad_shapes_are_refused(given, options, named):
    with refuses(named):
        with_factors(given, **options)


def test_values_that_are_not_standardised_get_a_warning():
    with warns("out_of_range", category=cf.DataWarning):
        with_factors({"oil": np.linspace(4, 9, 50)})


def test_what_cannot_be_given_is_refused_with_a_remedy():
    with refuses("engine='simulate'"):
        cf.simulate_losses(TWO, factor_correlation=CORRELATION, precision=0.01).scenario_losses()
    large = cf.simulate_losses(cf.Portfolio(np.ones(1_000_000), pd=1e-6), scenarios=10)
    with refuses("scenarios=", "by="):
        large.scenario_losses(scenarios=np.zeros(10_000_000, int))
    with refuses("simulate_losses"):
        cf.risk_charges(TWO, given={"oil": [0, 1]})


def test_a_step_with_no_value_stays_random():
    run = with_factors({"oil": [-3, None, 1, None]}, horizon=4, step=1, scenarios=20_000)
    oil = run.scenario_factors()[:, :, 0]
    assert np.abs(oil[:, ::2] - [-3, 1]).max() < 1e-12
    error = len(oil) ** -0.5
    assert np.abs(oil[:, 1::2].mean(axis=0)).max() < SIGMAS * error
    assert np.abs(np.cov(oil[:, 1::2].T) - np.eye(2)).max() < SIGMAS * error * 2**0.5


def test_a_short_list_is_not_taken_for_scenarios_unasked():
    with refuses("3 values", "5 steps"):
        with_factors({"oil": [-3, -1, 0]}, horizon=5, step=1)
    with refuses("step=", "scenarios="):
        with_factors({"oil": [-3, -1, 0]}, horizon=3)
    assert len(with_factors({"oil": [-3, -1, 0]}, scenarios=3).losses) == 3
    with refuses("NaN"):
        with_factors({"oil": [-3, None, 0]}, scenarios=3)
    with refuses("every factor"):
        with_factors({"oil": [-3, None], "rates": [1, 1]}, horizon=2, step=1)


def test_scenarios_that_hardly_vary_get_a_warning():
    with warns("out_of_range", category=cf.DataWarning, naming="oil"):
        with_factors({"oil": np.linspace(-0.02, 0.06, 100)})
