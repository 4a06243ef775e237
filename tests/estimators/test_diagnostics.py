import numpy as np
import pytest

import ctmc_fast as cf
from bench.suite import cases
from tests.support import assert_near, quietly, warns


def test_sp_2000(sp, sp_fit):
    found, counts = sp_fit.diagnose(rng=0), sp.counts[0, :-1]
    assert (found.embeddable, found.identifiable, found.is_maximum) == (False, True, True)
    assert found.eigenvalues.max() < 0 and ("AAA", "D") in found.zero_rates and found.pd_inversions == (("BBB", "BB"),)
    assert not (found.runaway_rates or found.unidentified_rates or found.grades_without_data)
    shares = counts / counts.sum(axis=1, keepdims=True)
    assert found.deviance == pytest.approx(
        2 * (counts[counts > 0] @ np.log(shares[counts > 0]) - sp_fit.log_likelihood)
    )
    assert "BBB is above BB" in repr(found)


def test_an_embeddable_matrix(unstable):
    found = cf.fit_em(unstable.transition_matrix(1)).diagnose()
    assert found.embeddable and found.deviance < 1e-9 and found.p_value is None and "needs obligors=" in repr(found)


def test_a_hopeless_matrix():
    with quietly():
        found = cf.fit_em([[10, 80, 10, 0], [80, 10, 10, 0], [0, 0, 0, 0], [0, 0, 0, 5]]).diagnose(rng=0)
    assert not (found.embeddable or found.identifiable or found.is_maximum)
    assert set(found.runaway_rates) == {(0, 1), (1, 0)} <= set(found.unidentified_rates)
    assert found.grades_without_data == (2,) and found.p_value < 0.01 and "The fit is poor" in repr(found)


def test_p_values_are_uniform_under_the_model_and_small_off_it():
    chain = cf.MarkovChain(cases.close_rows(np.array([[0, 0.2, 0.1], [0.2, 0, 0.3], [0, 0, 0]])))
    samples = [chain.sample_transitions(300, horizon=[1, 3], rng=seed) for seed in range(100)]
    values = [cf.fit_em(data).diagnose(resamples=39, rng=seed + 1000).p_value for seed, data in enumerate(samples)]
    assert_near(np.mean(values), 41 / 80, np.sqrt(1 / 12 / 100))
    with warns("poor_fit"):
        mislabelled = cf.fit_em(cf.Transitions(samples[0].counts, horizon=[3, 1]))
    assert mislabelled.diagnose(rng=0).p_value < 0.01


def test_a_panel_has_no_shares_to_test():
    found = cf.fit_em(cases.panel(3000)).diagnose()
    assert found.is_maximum and found.embeddable is None and found.deviance is None
