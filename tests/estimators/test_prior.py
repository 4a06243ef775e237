import numpy as np
import pytest

import ctmc_fast as cf
from bench.suite import bank_book, cases
from bench.thin_data import GRADE_SIZES, INVESTMENT_GRADES
from tests.support import COVERAGE_SAMPLES, assert_covers, quietly

BRIEF = {"draws": 400, "burn_in": 100, "chains": 1}


@pytest.mark.parametrize("given", [{"prior_shape": 1.0}, {"prior_rate": 5.0}])
def test_with_one_parameter_the_other_is_the_papers(sp, given):
    with quietly():
        one = cf.fit_mcmc(sp, **given, **BRIEF, rng=0)
        both = cf.fit_mcmc(sp, **cases.PAPERS_PRIOR, **BRIEF, rng=0)
    assert (one.draws == both.draws).all()


@pytest.mark.slow
def test_thin_notches_get_small_pds_whose_intervals_hold_the_truth():
    truth = cf.MarkovChain(bank_book.generator(), states=bank_book.STATES)
    pds = truth.default_probability(1.0)[:INVESTMENT_GRADES]
    held, best_pds = [], []
    for seed in range(COVERAGE_SAMPLES):
        with quietly():
            fit = cf.fit_mcmc(truth.sample_transitions(GRADE_SIZES, rng=seed), **BRIEF, rng=seed)
        interval = fit.default_interval(1.0)
        held.append((interval.low[:INVESTMENT_GRADES] <= pds) & (pds <= interval.high[:INVESTMENT_GRADES]))
        best_pds.append(fit.chain.default_probability(1.0)[0])
    assert_covers(held)
    assert 0 < min(best_pds) and max(best_pds) < 0.002


@pytest.mark.parametrize("seed", range(8))
def test_states_with_no_order_are_fitted_as_the_data_say(seed):
    random = np.random.default_rng(seed)
    h = random.integers(2, 12)
    rates = random.gamma(0.3, 0.1, (h, h)) * (random.random((h, h)) < 0.5)
    rates[0, 1] += 0.1
    obligors = 10 ** (2 + seed % 3)
    data = cf.MarkovChain(cases.close_rows(rates)).sample_transitions(obligors, rng=seed)
    with quietly():
        posterior = obligors * cf.fit_mcmc(data, **BRIEF, rng=seed).chain.transition_matrix(1)
        maximum = obligors * cf.fit_em(data).chain.transition_matrix(1)
    assert (np.abs(posterior - maximum) < np.sqrt(np.maximum(maximum, 1))).all()  # One standard error.
