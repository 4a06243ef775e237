"""Each feature of the model, against an exact calculation or the NumPy twin."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ctmc_fast as cf
from bench.suite import cases
from tests.support import assert_figure, assert_mean, assert_near, quietly, refuses, warns
from tests.twins import portfolio as twin

CHANCE = 1e-5  # Of failing a right simulation.
SCENARIOS = 30_000
YIELDS = np.array(list(cases.paper_yields().values()))
# Few obligors of a kind are screened in vector lanes; many are reached by geometric gaps.
COPIES = pytest.mark.parametrize("copies", [3, 100], ids=["screened", "gaps"])


def assert_same_law(losses, others):
    assert stats.ks_2samp(losses.round(6), others.round(6)).pvalue > CHANCE
    for power in (1, 2):
        assert_mean(losses**power - others**power, 0)


def assert_frequency(happened, chance):
    assert_near(np.mean(happened), chance, np.sqrt(chance * (1 - chance) / len(happened)))


def bond_losses(exposure, grades, duration):
    widening = (YIELDS - YIELDS[grades, None]) * duration
    return exposure[:, None] * np.column_stack([1 - np.exp(-widening), np.full(len(grades), 0.6)])


@COPIES
@pytest.mark.parametrize("correlation", [0.0, 0.3, 0.9])
def test_default_losses_match_convolution(copies, correlation):
    amounts, pds = np.tile([1, 3], copies), np.tile([0.2, 0.01], copies)
    losses = cf.simulate_losses(cf.Portfolio(amounts, pd=pds), correlation=correlation, scenarios=200_000, rng=0).losses
    beyond = 1 - twin.exact_default_losses(amounts, pds, np.full(len(pds), correlation**0.5)).cumsum()
    if correlation == 0.9:  # Too sharp for quadrature, except in the mean.
        return assert_mean(losses, amounts @ pds)
    for level in (0.5, 0.1, 0.01, 0.001):
        assert_frequency(losses > np.argmax(beyond < level), beyond[np.argmax(beyond < level)])


@COPIES
@pytest.mark.parametrize("degrees", [None, 4])
@pytest.mark.parametrize("mode", ["default", "migration"])
def test_correlated_factors_shorts_and_both_copulas(unstable, mode, degrees, copies):
    grades, random = np.tile([2, 4, 6], copies), np.random.default_rng(0)
    loadings = np.tile([[0.5, 0.1, 0], [0, 0.4, 0.3], [0.2, -0.3, 0.4]], (copies, 1))
    between, exposure = np.array([[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]]), random.uniform(-1, 3, len(grades))
    book = cf.Portfolio(exposure, rating=np.array(unstable.states)[grades], lgd=0.6, duration=4, loadings=loadings)
    copula = {} if degrees is None else {"copula": "t", "degrees_of_freedom": degrees}
    terms = {"mode": mode, "horizon": 2, "yields": YIELDS, "factor_correlation": between, **copula}
    table = bond_losses(exposure, grades, 4 * (mode == "migration"))
    others = twin.simulate(
        unstable.transition_matrix(2)[grades],
        table,
        loadings,
        SCENARIOS,
        1,
        factor_correlation=between,
        degrees=degrees,
    )
    assert_same_law(cf.simulate_losses(book, unstable, scenarios=SCENARIOS, rng=0, **terms).losses, others.sum(axis=1))


@COPIES
def test_a_constant_level_of_risk_adds_independent_periods(unstable, copies):
    grades = np.tile([3, 6], copies)
    book = cf.Portfolio(np.ones(len(grades)), rating=np.array(unstable.states)[grades], lgd=0.6, duration=4)
    terms = {"mode": "migration", "yields": YIELDS, "correlation": 0.25, "liquidity_horizon": 0.4}
    table, loadings = bond_losses(book.exposure, grades, 4), np.full((len(grades), 1), 0.5)
    periods = [
        twin.simulate(unstable.transition_matrix(t)[grades], table, loadings, SCENARIOS, k)
        for k, t in enumerate([0.4, 0.4, 0.2])
    ]
    assert_same_law(
        cf.simulate_losses(book, unstable, scenarios=SCENARIOS, rng=9, **terms).losses, np.sum(periods, axis=(0, 2))
    )


def test_liquidity_horizons_share_one_path_of_the_factor():
    """A year's factor has a correlation of √½ with each half-year's."""
    book = cf.Portfolio([1, 10], pd=0.3, columns={"held": [1, 0.5]})
    losses = cf.simulate_losses(book, liquidity_horizon="held", correlation=0.8, scenarios=400_000, rng=0).losses
    half, link = 1 - 0.7**0.5, 0.8 * 0.5**0.5
    both = stats.multivariate_normal(cov=[[1, link], [link, 1]]).cdf(stats.norm.ppf([0.3, half]))
    assert_mean(losses % 10 * (losses // 10), 2 * both)
    assert_frequency(losses >= 20, half**2)


def test_the_creditmetrics_example():
    states = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]
    rows = [[0.09, 2.27, 91.05, 5.52, 0.74, 0.26, 0.01, 0.06], [0.02, 0.33, 5.95, 86.93, 5.30, 1.17, 0.12, 0.18]]
    matrix = cf.Transitions(pd.DataFrame(rows, ["A", "BBB"], states), kind="percent")
    bond = cf.Portfolio([100], rating="BBB", values=[[109.37, 109.19, 108.66, 107.55, 102.02, 98.10, 83.64, 51.13]])
    result = cf.simulate_losses(bond, matrix, mode="migration", scenarios=2_000_000, rng=0)
    rounding = 0.005 / 4.5
    assert_figure(result.expected_loss(), 107.55 - 107.09, rounding)
    assert_figure(result.standard_deviation(), 2.99, rounding)
    pair = cf.Portfolio([1, 1], rating=["A", "BBB"], values=[np.arange(8), 10 * np.arange(8)])
    assert_frequency(
        cf.simulate_losses(pair, matrix, mode="migration", correlation=0.3, scenarios=10**6, rng=0).losses == 0, 0.7969
    )


def test_a_plain_matrix_serves_one_step_only(unstable):
    book, matrix = cf.Portfolio([1, 2], rating=[5, 6]), unstable.transition_matrix(3)
    with warns("horizon_assumed", naming="horizon=3"):
        result = cf.simulate_losses(book, matrix, horizon=3, rng=0)
    assert_figure(result.expected_loss(), matrix[5:7, 7] @ [1, 2])
    with refuses(3, 1, "fit_em"):
        cf.simulate_losses(book, matrix, horizon=3, liquidity_horizon=1)


@pytest.mark.parametrize("horizon", [0.25, 5])
def test_pds_scale_by_a_constant_hazard_and_have_a_floor(horizon):
    with pytest.warns(cf.DataWarning):
        result = cf.simulate_losses(cf.Portfolio([1, 2, 4], pd=[0, 0.3, 1]), horizon=horizon, pd_floor=0.1, rng=0)
    assert_figure(result.expected_loss(), (1 - np.array([0.9, 0.7, 0]) ** horizon) @ [1, 2, 4])


def test_a_floor_under_migration(unstable):
    book = cf.Portfolio([1], rating="AAA", values=[8 - np.arange(8)])
    losses = cf.simulate_losses(book, unstable, mode="migration", pd_floor=0.05, rng=0).losses
    chances = unstable.transition_matrix(1)[0]
    assert_frequency(losses == 7, 0.05)
    assert_frequency(losses == 1, 0.95 * chances[1] / (1 - chances[7]))


def test_cures_do_not_undo_losses():
    chain = cf.MarkovChain([[-0.5, 0.5], [5, -5]], states=["A", "D"])
    assert_frequency(cf.simulate_losses(cf.Portfolio([1], rating="A"), chain, rng=0).losses, 1 - np.exp(-0.5))


@pytest.mark.parametrize("deviation", [0.1, 0.4])
def test_beta_lgd(deviation):
    losses = cf.simulate_losses(
        cf.Portfolio([10], pd=0.5, lgd=0.4, lgd_std=deviation), scenarios=SCENARIOS, rng=0
    ).losses
    size = 0.4 * 0.6 / deviation**2 - 1
    assert_frequency(losses > 0, 0.5)
    assert stats.kstest(losses[losses > 0] / 10, stats.beta(0.4 * size, 0.6 * size).cdf).pvalue > CHANCE


@COPIES
def test_random_lgds_are_independent_across_obligors(copies):
    book = cf.Portfolio(np.ones(copies), pd=0.5, lgd=0.4, lgd_std=0.3)
    result = cf.simulate_losses(book, correlation=0, scenarios=SCENARIOS, rng=0)
    assert_figure(result.standard_deviation(), np.sqrt(copies * (0.5 * (0.3**2 + 0.4**2) - 0.2**2)))


def test_an_obligors_positions_move_together():
    book = cf.Portfolio(
        [5, 100, -5, 20], pd=[0.3, 0.1, 0.3, 0.1], obligor=list("abab"), lgd=0.5, lgd_std=[0.2, 0, 0.2, 0]
    )
    losses = cf.simulate_losses(book, rng=0).losses
    assert set(losses.round(9)) == {0, 60}
    assert_frequency(losses > 0, 0.1)


def test_loadings_by_sector_and_factors_by_name():
    table = pd.DataFrame([[0.5, 0.1], [0.2, 0.6]], ["oil", "retail"], ["x", "y"])
    between = pd.DataFrame([[1, 0.4], [0.4, 1]], ["y", "x"], ["y", "x"])
    books = [
        cf.Portfolio([1, 2, 4], pd=0.2, sector=["retail", "oil", "retail"], loadings=given)
        for given in (table, table.to_numpy()[[1, 0, 1]])
    ]
    first, second = (cf.simulate_losses(book, factor_correlation=between, rng=0).losses for book in books)
    assert (first == second).all()


def test_basel_is_the_regulations_asset_correlation():
    """Basel's formula gives 0.1928 at a PD of 1%."""
    book = cf.Portfolio(np.ones(50), pd=0.01)
    for name, correlation in (("basel", 0.192783679), ("basel-as-loading", 0.192783679**2)):
        assert_allclose(
            *(
                cf.simulate_losses(book, correlation=given, scenarios=2000, rng=0).losses
                for given in (name, correlation)
            )
        )


def test_groups_beyond_one_block_are_independent():
    result = cf.simulate_losses(cf.Portfolio(np.ones(20_000), pd=0.01), correlation=0, scenarios=5000, rng=0)
    assert_figure(result.standard_deviation(), np.sqrt(20_000 * 0.01 * 0.99))
    pds = np.linspace(1e-5, 0.02, 3000)
    result = cf.simulate_losses(cf.Portfolio(np.ones(3000), pd=pds), correlation=0, scenarios=20_000, rng=0)
    assert_figure(result.expected_loss(), pds.sum())
    assert_figure(result.standard_deviation(), np.sqrt(pds @ (1 - pds)))


@pytest.mark.parametrize(
    ("book", "terms", "named"),
    [
        ({"rating": ["A", "ZZ"]}, {}, ["Position 1", "'ZZ'"]),
        ({"rating": "A", "lgd": 45}, {}, ["lgd", 45, "percent"]),
        ({"pd": [0.1, np.nan]}, {}, ["pd[1]", "NaN"]),
        ({"pd": [0.1, 0.2, 0.3]}, {}, ["pd", 2]),
        ({}, {}, ["rating=", "pd="]),
        ({"rating": ["A", "B"], "obligor": "x"}, {}, ["obligor x", 0, 1]),
        ({"rating": "A", "lgd": 0.1, "lgd_std": 0.4}, {}, ["lgd_std", 0.4]),
        ({"rating": "A", "loadings": [[0.8, 0.7]]}, {}, ["position 0", 1.13]),
        (
            {"rating": "A", "loadings": [[0.1] * 3]},
            {"factor_correlation": 1.9 * np.eye(3) - 0.9},
            ["factor_correlation", -0.8],
        ),
        ({"rating": "A"}, {"mode": "migration"}, ["yields=", "duration="]),
        ({"rating": "A", "duration": 1}, {"mode": "migration", "yields": {"A": 0.03}}, ["yields", "AAA"]),
        ({"rating": "A", "duration": 1}, {"mode": "migration", "yields": 100 * YIELDS}, ["yields", "percents"]),
        ({"rating": "A"}, {"correlation": 1}, ["correlation", 1]),
        ({"rating": "A"}, {"copula": "t"}, ["copula='t'", "degrees_of_freedom="]),
        ({"rating": "A"}, {"liquidity_horizon": 1e-9}, ["liquidity", 10**9, 20_000]),
        ({"rating": "A"}, {"scenarios": 10**13}, [10**13, "GB"]),
    ],
)
def test_bad_input_names_its_cause(unstable, book, terms, named):
    with refuses(*named):
        cf.simulate_losses(cf.Portfolio([1, 2], **book), unstable, **terms)


def test_a_position_in_a_grade_with_no_data_is_an_error():
    with quietly():
        chain = cf.fit_em([[8, 2, 0], [0, 0, 0], [0, 0, 5]]).chain
    with refuses("Position 0", 1, "no data"):
        cf.simulate_losses(cf.Portfolio([1], rating=1), chain)


def test_a_short_needs_negative_values():
    with refuses("Position 1", "exposure", "values"):
        cf.Portfolio([100, -100], rating="B", values=[[105, 100, 60]])
