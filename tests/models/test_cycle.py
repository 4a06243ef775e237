import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from tests.support import reference, refuses

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def test_belkins_published_matrices():
    paper = reference("cycle")["belkin"]
    cycle = cf.CreditCycle(paper["average"], paper["correlation"])
    for z, matrix in paper["by_z"].items():
        assert_allclose(cycle.matrix(float(z))[:7], matrix, atol=2e-4, rtol=0)


def test_it_averages_to_the_long_run_which_z_of_0_does_not(unstable):
    cycle = cf.CreditCycle(unstable, 0.2)
    assert_allclose(np.tensordot(WEIGHTS, cycle.matrix(NODES), 1), unstable.transition_matrix(1), atol=1e-13)
    assert (cycle.matrix(0)[:-1, -1] < cycle.long_run[:-1, -1]).all()


@pytest.mark.parametrize("persistence", [0, 0.6, -0.5])
def test_a_forecast_fades_as_an_autoregression(unstable, persistence):
    cycle = cf.CreditCycle(unstable, 0.1)
    chain = cycle.chain([0.5, -2], persistence=persistence)
    product = cycle.matrix(0.5) @ cycle.matrix(-2)
    for k in range(1, 50):
        z = -2 * persistence**k + np.sqrt(1 - persistence ** (2 * k)) * NODES
        product = product @ np.tensordot(WEIGHTS, cycle.matrix(z), 1)
    assert_allclose(chain.transition_matrix(51), product, atol=1e-7)


def test_prepayment_is_no_worst_grade():
    data = cf.Transitions([[90, 2, 8], [0, 1, 0], [0, 0, 1]], horizon=0.25, states=["A", "D", "Prepaid"])
    cycle = cf.CreditCycle(data, 0.1)
    good, bad = cycle.matrix([2, -2])[:, 0]
    assert good[1] < bad[1] and good[2] > bad[2] and cycle.chain([1]).lengths.tolist() == [0.25, 0.25]


def test_bad_input(unstable):
    with refuses("correlation", 5):
        cf.CreditCycle(unstable, 5)
    with refuses("persistence", 1):
        cf.CreditCycle(unstable, 0.1).chain([0], persistence=1)
    with refuses("path[0]", "NaN"):
        cf.CreditCycle(unstable, 0.1).chain([np.nan])


def test_two_correlations(unstable):
    both = cf.CreditCycle(unstable, 0.2, migration_correlation=0.03)
    z = np.linspace(-6, 6, 25)
    matrices, slow = both.matrix(z), cf.CreditCycle(unstable, 0.03).matrix(z)
    assert_allclose(matrices[..., -1], cf.CreditCycle(unstable, 0.2).matrix(z)[..., -1], atol=1e-15)
    assert matrices.min() >= 0 and np.allclose(matrices.sum(axis=2), 1)
    survivors = [one[:, :-1, :-1] / one[:, :-1, :-1].sum(axis=2, keepdims=True) for one in (matrices, slow)]
    assert_allclose(*survivors, atol=0.02)
    assert (np.diff(survivors[0][:, 5, 6]) < 0).all()  # Downgrades of B go on rising in the worst years.
    assert_allclose(np.tensordot(WEIGHTS, both.matrix(NODES), 1), unstable.transition_matrix(1), atol=1e-10)
    assert_allclose(
        cf.CreditCycle(unstable, 0.2, migration_correlation=0.2 + 1e-12).matrix(z),
        cf.CreditCycle(unstable, 0.2).matrix(z),
        atol=1e-8,
    )
