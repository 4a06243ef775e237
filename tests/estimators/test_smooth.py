import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ctmc_fast as cf
from bench.suite import bank_book, cases
from tests.support import COVERAGE_SAMPLES, assert_covers, assert_near, noted, quietly, refuses, warns
from tests.twins import monotone as twin

HORIZONS = [1 / 365, 0.25, 1, 5, 30]


@pytest.fixture
def notched():
    return cf.MarkovChain(bank_book.generator(), states=bank_book.STATES)


def assert_positive_and_rising(chain, grades=slice(-1)):
    chances = chain.default_probability(HORIZONS)[:, grades]
    assert (chances > 0).all() and (np.diff(chances) >= -1e-12 * chances[:, 1:]).all(), chances


def test_the_constrained_maximum_on_sp_2000(sp):
    fit = cf.fit_smooth(sp, strength=0)
    assert fit.converged and fit.strength == 0 and fit.log_likelihood == pytest.approx(-3197.234365, abs=1e-5)
    basis_points = [0.071, 0.837, 20.42, 32.33, 56.43, 544.68, 1710.86]  # By SLSQP.
    assert_allclose(1e4 * fit.chain.default_probability(1)[:-1], basis_points, rtol=2e-4, atol=5e-4)
    assert fit.likelihood_cost == pytest.approx(cf.fit_em(sp).log_likelihood - fit.log_likelihood)


@pytest.mark.parametrize(("h", "t", "seed"), [(3, 1, 0), (5, 0.25, 1), (6, 1, 2), (6, 4, 3), (9, 1, 4)])
def test_the_constrained_maximum_matches_slsqp(h, t, seed):
    data = cf.MarkovChain(cases.rating_generator(h, seed)).sample_transitions(150, horizon=t, rng=seed)
    fit = cf.fit_smooth(data, strength=0)
    assert fit.log_likelihood == pytest.approx(twin.maximum(data.counts[0], t)[1], abs=1e-5)
    assert twin.margins(fit.generator).min() > -1e-15


@settings(max_examples=150)
@given(
    h=st.integers(2, 14),
    seed=st.integers(0, 10**6),
    size=st.sampled_from([0.05, 1, 30, 1e4, 1e9]),
    horizon=st.sampled_from([1 / 12, 1, 5]),
    strength=st.sampled_from([None, None, 0, 0.5, 1e4]),
)
def test_any_counts_give_positive_and_rising_pds(h, seed, size, horizon, strength):
    random = np.random.default_rng(seed)
    counts = random.poisson(size * random.exponential(1, (h, h)) * (random.random((h, h)) < 0.5)).astype(float)
    counts += np.diag(random.poisson(3 * h * size, h) * (random.random(h) < 0.8))
    counts[-1] = 0
    counts[random.integers(h - 1), -1] += 1
    with quietly():
        fit = cf.fit_smooth(cf.Transitions(counts, kind="counts", horizon=horizon), strength=strength)
    may_have_no_maximum = strength == 0 and size < 1  # As when the only obligor defaults.
    assert (fit.converged or may_have_no_maximum) and np.isfinite(fit.log_likelihood)
    assert_positive_and_rising(fit.chain)


def log_errors(chain, estimator, samples):
    truth = chain.default_probability(1)[:-1]
    with quietly():
        fits = [estimator(chain.sample_transitions(200, rng=seed)) for seed in range(samples)]
    return np.log([fit.chain.default_probability(1)[:-1] / truth for fit in fits])


@pytest.mark.parametrize(("name", "most"), [("notched", 0.5), ("stable", 1.1), ("unstable", 1.1)])
def test_errors_in_log_pd_against_ems(notched, name, most):
    chain = notched if name == "notched" else cases.paper_chain(name)
    smooth, em = (np.sqrt(np.mean(log_errors(chain, fit, 100) ** 2)) for fit in (cf.fit_smooth, cf.fit_em))
    assert smooth <= most * em


def test_with_plenty_of_data_it_agrees_with_em(notched):
    data = notched.sample_transitions(100_000, rng=0)
    smooth, em = cf.fit_smooth(data), cf.fit_em(data)
    errors = em.standard_errors()
    known = np.abs(em.generator) > 5 * errors
    assert known.sum() > 150
    assert_near(smooth.generator[known], em.generator[known], errors[known])


def test_a_rate_far_from_the_model_is_not_crushed(notched):
    counts = notched.sample_transitions(500, rng=0).counts[0]
    counts[1:-1, 0] += 40  # As when loans in any arrears become current again.
    with quietly():
        fit = cf.fit_smooth(counts)
    assert_near(fit.chain.transition_matrix()[-2, 0], 40 / 540, np.sqrt(40) / 540)


@pytest.mark.slow
def test_true_models_are_seldom_rejected(notched):
    with quietly():
        fits = [cf.fit_smooth(notched.sample_transitions(300, rng=seed)) for seed in range(COVERAGE_SAMPLES)]
    assert_covers([fit.p_value >= 0.05 for fit in fits])


def test_reversed_models_are_rejected(notched):
    order = [*range(20, -1, -1), 21]
    reversed_counts = notched.sample_transitions(300, rng=0).counts[0][np.ix_(order, order)]
    with warns("poor_fit", naming="fit_em"):
        fit = cf.fit_smooth(reversed_counts)
    assert fit.rejected
    assert "which the data reject" in repr(fit)


def test_a_grade_with_no_data_is_filled_in(sp):
    counts = sp.counts[0]
    counts[3] = 0
    for strength in (None, 0):
        with warns("grades_without_data", naming="BBB"):
            fit = cf.fit_smooth(cf.Transitions(counts, states=sp.states), strength=strength)
        assert_positive_and_rising(fit.chain)
        assert 0.03 < -fit.generator[3, 3] < 0.5


def test_shares_count_as_a_thousand_obligors():
    shares = cases.example_matrix("observed-matrix")
    fit, sized = cf.fit_smooth(shares), cf.fit_smooth(cf.Transitions(shares, obligors=1000))
    assert_allclose(fit.generator, sized.generator, rtol=1e-4)
    assert noted(fit, "sample_size_assumed", 1000) and fit.p_value is fit.rejected is None
    assert fit.log_likelihood == pytest.approx(sized.log_likelihood / 1000)


def test_the_unit_of_time_does_not_matter(sp):
    in_days = cf.fit_smooth(cf.Transitions(sp.counts, horizon=365))
    assert_allclose(365 * in_days.generator, cf.fit_smooth(sp).generator, rtol=1e-4)


def test_more_strength_costs_more_likelihood(sp):
    with quietly():
        costs = [cf.fit_smooth(sp, strength=strength).likelihood_cost for strength in (0, 1, 10, 1000)]
    assert costs == sorted(costs)
    assert cf.estimate(sp, "smooth", strength=1).likelihood_cost == costs[1]


@pytest.mark.parametrize("exact", [False, True])
def test_a_panel(exact):
    truth = cf.MarkovChain(cases.close_rows(np.array([[0, 0.2, 0.02], [0.1, 0, 0.15], [0, 0, 0]])))
    data = truth.sample_histories(1500, horizon=4, review_rate=1, rng=0).snapshots(exact_default=exact)
    assert_near(cf.fit_smooth(data).generator, truth.generator, cf.fit_em(data).standard_errors())


def test_cures_exits_and_chains_with_no_default():
    counts = [[900, 60, 2, 80, 9], [50, 400, 30, 20, 5], [3, 20, 70, 0, 0], [0] * 5, [0] * 5]
    data = cf.Transitions(counts, states=["A", "B", "D", "Prepaid", "NR"], default="D", withdrawals="keep")
    with quietly():
        fit = cf.fit_smooth(data)
        em = cf.fit_em(data)
        errors = em.standard_errors()
    assert_near(fit.generator[errors > 0], em.generator[errors > 0], errors[errors > 0])
    assert not fit.generator[3:].any() and noted(fit, "exits_in_order", "Prepaid", "NR")
    assert_positive_and_rising(fit.chain, slice(2))

    fit = cf.fit_smooth([[80, 15, 5], [10, 80, 10], [12, 8, 80]])
    assert fit.chain.default is None and twin.margins(fit.generator, grades=3).min() > -1e-15


def test_it_says_when_pds_rest_on_no_default():
    with warns("no_defaults_seen"):
        cf.fit_smooth(cf.Transitions([[90, 10, 0], [5, 40, 0]], states=["A", "B", "D"]))


@pytest.mark.parametrize("strength", [-1, np.nan, np.inf, "auto", [1, 2], True])
def test_a_bad_strength(sp, strength):
    with refuses("strength"):
        cf.fit_smooth(sp, strength=strength)
