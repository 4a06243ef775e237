"""The manual's conversions of MATLAB's inputs, against a NumPy simulation that takes those inputs as they are."""

import doctest
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import ctmc_fast as cf
from tests.support import SIGMAS, assert_figure, warns

PAGE = Path(__file__).parents[2] / "docs" / "coming-from.md"
BATCHES, BATCH_SIZE = 40, 5_000
LEVEL = 0.99

POSITIONS = 90
STATES = ["A", "B", "C", "D"]
PERCENTS = np.array([[90, 7, 2, 1], [5, 85, 7, 3], [1, 9, 82, 8], [0, 0, 0, 100]])
FACTOR_CORRELATION = np.array([[1.0, 0.6], [0.6, 1.0]])
WEIGHTS = np.resize([[0.4, 0.0, 0.6], [0.0, 0.3, 0.7], [0.25, 0.25, 0.5], [0.1, 0.3, 0.6]], (POSITIONS, 3))
GRADES = np.arange(POSITIONS) % 3
FACE = np.linspace(50, 150, POSITIONS)
LGD = np.linspace(0.7, 0.3, POSITIONS)
PD = PERCENTS[GRADES, -1] / 100
MIGRATION_VALUES = np.outer(FACE, [1.05, 1.01, 0.92, 1.0])


@pytest.fixture(scope="module")
def recipe():
    """The functions that the page defines."""
    section = PAGE.read_text(encoding="utf-8").split("## MATLAB")[1]
    block = re.search(r"```pycon\n(.*?)```", section, re.DOTALL)[1]
    names = {}
    for example in doctest.DocTestParser().get_examples(block):
        exec(example.source, names)
    return SimpleNamespace(**names)


def latent_uniforms(random):
    """Weighted sums of factors and noise, made uniform by their ranks, which needs no formula for their variance."""
    factors = random.multivariate_normal([0, 0], FACTOR_CORRELATION, BATCH_SIZE)
    noise = random.standard_normal((BATCH_SIZE, POSITIONS))
    latent = factors @ WEIGHTS[:, :-1].T + noise * WEIGHTS[:, -1]
    return (stats.rankdata(latent, axis=0) - 0.5) / BATCH_SIZE


def default_losses(random):
    return (latent_uniforms(random) < PD) @ (FACE * LGD)


def migration_losses(random):
    worse_than = 1 - np.cumsum(PERCENTS[GRADES, :-1], axis=1) / 100
    ends = np.sum(latent_uniforms(random)[:, :, None] < worse_than, axis=2)
    positions = np.arange(POSITIONS)
    worth = MIGRATION_VALUES[positions, ends] * np.where(ends == STATES.index("D"), 1 - LGD, 1.0)
    return MIGRATION_VALUES[positions, GRADES].sum() - worth.sum(axis=1)


def reference_figures(draw_losses):
    """The mean, deviation and VaR, each with a standard error from independent batches."""
    random = np.random.default_rng(0)
    losses = np.array([draw_losses(random) for _ in range(BATCHES)])
    measures = {"mean": np.mean, "deviation": np.std, "var": lambda x, axis=None: np.quantile(x, LEVEL, axis=axis)}
    return {name: (measure(losses), stats.sem(measure(losses, axis=1))) for name, measure in measures.items()}


def our_figures(portfolio, chain=None, mode="default"):
    losses = cf.simulate_losses(
        portfolio, chain, mode=mode, factor_correlation=FACTOR_CORRELATION, scenarios=BATCHES * BATCH_SIZE, rng=1
    )
    return {
        "mean": losses.expected_loss(),
        "deviation": losses.standard_deviation(),
        "var": losses.value_at_risk(LEVEL),
    }


def assert_agree(ours, reference):
    for name, figure in ours.items():
        assert_figure(figure, *reference[name])


def assert_var_too_low(ours, reference):
    truth, truth_error = reference["var"]
    assert truth - ours["var"].value > SIGMAS * np.hypot(ours["var"].standard_error, truth_error)


def test_default_copula(recipe):
    def figures(loadings):
        return our_figures(cf.Portfolio(FACE, pd=PD, lgd=LGD, loadings=loadings))

    reference = reference_figures(default_losses)
    assert_agree(figures(recipe.to_loadings(WEIGHTS, FACTOR_CORRELATION)), reference)
    assert_var_too_low(figures(WEIGHTS[:, :-1]), reference)


def test_migration_copula(recipe):
    def figures(values, loadings):
        portfolio = cf.Portfolio(FACE, rating=np.array(STATES)[GRADES], values=values, loadings=loadings)
        return our_figures(portfolio, cf.Transitions(PERCENTS, kind="percent", states=STATES), "migration")

    reference = reference_figures(migration_losses)
    values = recipe.to_values(MIGRATION_VALUES, LGD)
    loadings = recipe.to_loadings(WEIGHTS, FACTOR_CORRELATION)
    assert_agree(figures(values, loadings), reference)
    assert_var_too_low(figures(values, WEIGHTS[:, :-1]), reference)
    with warns("costly_downgrades"):
        assert_var_too_low(figures(MIGRATION_VALUES, loadings), reference)
