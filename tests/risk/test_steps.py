"""Ratings that are carried from step to step."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctmc_fast as cf
from bench.suite import bank_book, cases
from tests.support import assert_figure, assert_near, codes, quietly, refuses, warns
from tests.twins import steps as twin

STATES = ["A", "B", "C", "D"]
RATES = np.array([[-0.3, 0.2, 0.08, 0.02], [0.3, -0.7, 0.3, 0.1], [0.1, 0.4, -0.9, 0.4], [0, 0, 0, 0]])
CHAIN = cf.MarkovChain(RATES, states=STATES)
CHANGING = cf.PiecewiseChain([CHAIN, cf.MarkovChain(2 * RATES, states=STATES)], 0.9)
CURVES = pd.DataFrame([[0.02, 0.03], [0.05, 0.055], [0.12, 0.1]], index=STATES[:3], columns=[1, 5])
BOOK = pd.DataFrame(
    {
        "obligor": [0, 0, 1, 2, 3, 3],
        "rating": list("AABCBB"),
        "loadings": [0.6, 0.6, 0.5, 0.3, 0.7, 0.7],
        "exposure": [9, -4, 5, 3, 6, 2],
        "lgd": [0.6, 0.6, 0.4, 0.5, 0.7, 0.3],
        "lgd_std": [0.2, 0.2, 0, 0.3, 0, 0.1],
        "maturity": [8, 1.1, 2.2, 0.3, 6, 1.4],
        "rate": [0.04, 0.03, 0.08, 0.1, 0.05, 0],
        "repayment": ["bullet", "bullet", "annuity", "bullet", "linear", "bullet"],
    }
)
N = 60_000


def run_of(book=None, chain=CHAIN, **options):
    with quietly():
        options = {"horizon": 2.5, "step": 0.7, "yields": CURVES, "scenarios": N, "rng": 0} | options
        return cf.simulate_losses(cf.Portfolio(**BOOK) if book is None else book, chain, **options)


def assert_same_means(ours, theirs):
    errors = np.hypot(ours.std(axis=0) / np.sqrt(len(ours)), theirs.std(axis=0) / np.sqrt(len(theirs)))
    assert_near(ours.mean(axis=0), theirs.mean(axis=0), errors + 1e-12)


@pytest.mark.parametrize(
    "mode, chain, degrees, path",
    [("migration", CHANGING, 5, None), ("default", CHAIN, None, None), ("migration", CHAIN, None, [0, -2, 1, -1])],
)
def test_a_slow_twin_agrees_with_every_feature_on(mode, chain, degrees, path):
    copula = {} if degrees is None else {"copula": "t", "degrees_of_freedom": degrees}
    run = run_of(chain=chain, mode=mode, lgd_correlation=0.4, given=path and {0: path}, **copula)
    model = {"migration": mode == "migration", "degrees": degrees, "lgd_correlation": 0.4, "path": path}
    plain = twin.simulate(BOOK, chain, CURVES, edges=[0, 0.7, 1.4, 2.1, 2.5], **model, scenarios=N, seed=1)
    for ours, theirs in (
        (run.scenario_losses(), plain.sum(axis=2)),
        (run.scenario_losses(by="period"), plain.sum(axis=1)),
    ):
        assert_allclose(ours.sum(axis=1), run.losses, atol=1e-12)
        assert_same_means(ours, theirs)
        assert_same_means(*(np.einsum("si,sj->sij", one, one) for one in (ours, theirs)))
    assert_same_means(*(totals[:, None] > [0.5, 3, 6, 10] for totals in (run.losses, plain.sum(axis=(1, 2)))))


def test_five_years_of_the_bank_book():
    """The figures are those of a plain loop, and of a long run in one step."""
    book, chain = cf.Portfolio(**bank_book.positions(1000)), cases.bank_chain()
    stepped, one_draw = (
        cf.simulate_losses(book, chain, horizon=5, step=step, precision=0.004, rng=0) for step in (1, None)
    )
    for run, var, es in ((stepped, (262.7, 1.0), (186.8, 0.2)), (one_draw, (346.2, 0.2), (232.3, 0.1))):
        assert_figure(run.expected_loss(), 55.314, truth_error=0.0003)
        assert_figure(run.value_at_risk(), *var)
        assert_figure(run.expected_shortfall(), *es)
    assert stepped.engine == "simulate" and codes(one_draw) - codes(stepped) == {"one_draw_for_years"}


def test_one_step_is_the_usual_run():
    assert_array_equal(run_of(mode="migration", step=2.5).losses, run_of(mode="migration", step=None).losses)


def test_every_kind_of_model_keeps_its_expected_loss():
    book = cf.Portfolio(
        [1, 2, 4, 8], rating=list("ABCD"), pd=[0.1, 0.2, 1, 0.5], maturity=[9, 1.5, 2, 9], sector=list("xyxy")
    )
    curves = cf.DefaultCurves([1, 3], [[0.1, 0.02, 0.5, 0.1], [0.2, 0.6, 1, 0.2]])
    matrix = cf.Transitions(CHAIN.transition_matrix(1), states=STATES)
    for model in (None, matrix, curves, cf.BySegment("sector", {"x": CHANGING, "y": curves})):
        options = {"yields": None, "horizon": 3}
        exact = run_of(book, model, **options, step=None).contributions(measure="expected_loss")
        found = run_of(book, model, **options, step=1).contributions(measure="expected_loss")
        assert_near(found.value, exact.value, np.hypot(found.standard_error, exact.standard_error) + 1e-9)


@functools.cache
def larger_run(**options):
    book = cf.Portfolio(**bank_book.positions(300), obligor=np.arange(300), maturity=np.linspace(0.5, 9, 300))
    model = {"mode": "migration", "yields": bank_book.YIELDS, "horizon": 3, "step": 1}
    return book, cf.simulate_losses(book, cases.bank_chain(), **model, **options), model


def test_the_parts_are_the_tails_mean_losses_and_their_errors_are_honest():
    book, run, _ = larger_run(precision=0.01, rng=0)
    _, other, _ = larger_run(scenarios=200_000, rng=1)
    tail = other.scenario_losses(by="rating", scenarios=other.losses > other.value_at_risk(0.975).value)
    with quietly():
        parts, capital = run.contributions(by="rating"), run.contributions(0.999, by="rating", measure="capital")
    assert parts.value.sum() == pytest.approx(run.expected_shortfall().value)
    assert capital.value.sum() == pytest.approx(run.economic_capital().value, rel=1e-4)
    assert_near(parts.value, tail.mean(axis=0), np.hypot(parts.standard_error, tail.std(axis=0) / np.sqrt(len(tail))))


def test_trades_and_new_sizes_go_with_steps():
    book, run, model = larger_run(precision=0.01, rng=0)
    largest = np.argsort(book.exposure * (book.maturity > 3))[-3:]
    scale = 1 + np.isin(np.arange(300), largest)
    doubled = cf.Portfolio(**bank_book.positions(300) | {"exposure": book.exposure * scale}, maturity=book.maturity)
    with ThreadPoolExecutor(2) as pool:
        direct = cf.simulate_losses(doubled, cases.bank_chain(), **model, precision=0.005, rng=2, executor=pool)
    truth, before = direct.expected_shortfall(), run.expected_shortfall()
    assert_figure(run.resized(scale).expected_shortfall(), truth.value, truth.standard_error)
    error = np.hypot(truth.standard_error, before.standard_error)
    assert truth - before > 10 * error
    assert_figure(run.incremental(book[largest]), truth - before, error)
    assert run.tail_factors()[0] < -1


def test_a_chain_with_momentum_says_what_is_not_carried():
    class Ageing:
        states, default = ("A", "D"), "D"

        def transition_matrix(self, t, *, start=0.0):
            return np.array([[np.exp(-0.1 * t * t), -np.expm1(-0.1 * t * t)], [0, 1]])

    with warns("more_than_ratings", naming="A"):
        cf.simulate_losses(cf.Portfolio([1], rating="A"), Ageing(), horizon=3, step=1, scenarios=10)


@pytest.mark.parametrize(
    "options, named",
    [
        *(({"step": step}, "step") for step in (0, -1, np.nan, 3, 1e-6, "1y", [1, 1])),
        ({"liquidity_horizon": 0.25}, "liquidity_horizon="),
        ({"given": {0: np.zeros((N, 3))}}, "4 steps"),
    ],
)
def test_bad_steps_are_refused(options, named):
    with refuses(named):
        run_of(**options)


def test_an_integration_gives_way():
    with warns("simulated_instead"):
        cf.simulate_losses(cf.Portfolio([1], pd=0.1), horizon=2, step=1, engine="integrate", rng=0)
