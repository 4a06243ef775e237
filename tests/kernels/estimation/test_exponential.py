import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm

import ctmc_fast as cf
from bench.suite import cases
from tests.support import random_generator, refuses
from tests.twins import likelihood as twin


def one_notch(h=21):
    rates = 0.08 * np.eye(h, k=1) + 0.05 * np.eye(h, k=-1)
    rates[-1] = 0.0
    return cases.close_rows(rates)


@pytest.mark.parametrize("t", [1 / 365.25, 10 / 365.25, 0.25, 1, 7, 30, 100])
@pytest.mark.parametrize("name", ["stable", "unstable", "one notch"])
def test_every_entry_has_full_relative_accuracy(name, t):
    generator = one_notch() if name == "one notch" else cases.paper_chain(name).generator
    exact, found = twin.exact_exponential(generator, t), cf.MarkovChain(generator).transition_matrix(t)
    assert found.min() >= 0
    assert_allclose(found[exact > 1e-100], exact[exact > 1e-100], rtol=1e-12)


@pytest.mark.parametrize("h", [2, 3, 7, 8, 9, 16, 17, 40, 256])
def test_van_loan_matches_the_block_exponential(h):
    generator, coupling = random_generator(h, h), np.random.default_rng(h).standard_normal((h, h))
    matrix, integral = cf.van_loan(generator, coupling, 1.7)
    assert_allclose(matrix, expm(1.7 * generator), atol=1e-13)
    assert_allclose(integral, twin.van_loan(generator, coupling, 1.7), atol=1e-12)


@given(st.integers(2, 20), st.integers(0, 2**32), st.floats(-6, 6), st.floats(0, 1))
def test_matrices_are_stochastic_and_compose(h, seed, log_t, share):
    chain, t = cf.MarkovChain(random_generator(h, seed, absorbing=seed % 2)), 10**log_t
    whole, first, second = chain.transition_matrix([t, share * t, (1 - share) * t])
    assert whole.min() >= 0
    assert_allclose(whole.sum(axis=1), 1, atol=1e-14)
    assert_allclose(first @ second, whole, atol=1e-11)


@pytest.mark.parametrize("t", [1e-3, 1, 2000])
def test_very_fast_rates_and_very_long_horizons(t):
    for generator in (cases.close_rows(np.array([[0, 250, 1], [6000, 0, 0.1], [0, 0, 0]])), one_notch(8)):
        found = cf.MarkovChain(generator).transition_matrix(t)
        assert found.min() >= 0
        assert_allclose(found.sum(axis=1), 1, atol=1e-14)
        assert_allclose(found, twin.exact_exponential(generator, t), atol=1e-11)


def test_no_time_and_no_rates_give_the_identity():
    assert (cf.MarkovChain(one_notch()).transition_matrix(0) == np.eye(21)).all()
    assert (cf.MarkovChain(np.zeros((3, 3))).transition_matrix(5) == np.eye(3)).all()


def test_leading_axes_broadcast():
    generators = np.array([random_generator(3, seed) for seed in range(4)])
    couplings, times = np.random.default_rng(0).random((2, 1, 3, 3)), np.array([0.5, 1, 2, 3])
    integrals = cf.van_loan(generators, couplings, times)[1]
    for a, b in np.ndindex(2, 4):
        assert_allclose(integrals[a, b], twin.van_loan(generators[b], couplings[a, 0], times[b]), atol=1e-13)
    with refuses("(4,)", "(2, 1)", "(3,)"):
        cf.van_loan(generators, couplings, [1, 2, 3])
