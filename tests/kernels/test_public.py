from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from ctmc_fast import kernels
from tests.support import refuses


@numba.njit
def from_compiled_code(counts):
    generator, value, converged = kernels.fit_em(counts, 2.0)
    jumps, _ = kernels.expected_statistics(generator, counts, 2.0)
    return (
        generator,
        value,
        converged,
        jumps,
        kernels.transition_matrix(generator, 5.0),
        kernels.van_loan(generator, counts, 1.0)[1],
    )


def test_they_match_the_wrappers(sp):
    counts = sp.counts[0]
    generator, value, converged, jumps, matrix, integral = from_compiled_code(counts)
    fit = cf.fit_em(cf.Transitions(counts, horizon=2))
    assert converged and value == pytest.approx(fit.log_likelihood, abs=1e-9)
    assert_allclose(generator, fit.generator, atol=1e-12)
    assert_allclose(jumps, cf.expected_statistics(generator, counts, 2)[0])
    assert_allclose(matrix, fit.chain.transition_matrix(5))
    assert_allclose(integral, cf.van_loan(generator, counts)[1])


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: kernels.transition_matrix(np.zeros((2, 3)), 1.0), ["square"]),
        (lambda: kernels.transition_matrix(np.eye(2), 1.0), ["generator", "sum"]),
        (lambda: kernels.transition_matrix(np.zeros((2, 2)), np.nan), ["t"]),
        (lambda: kernels.van_loan(np.zeros((2, 2)), np.zeros((3, 3)), 1.0), ["size"]),
        (lambda: kernels.expected_statistics(np.zeros((2, 2)), np.ones((2, 2)), 1.0), ["route"]),
        (lambda: kernels.fit_em(np.full((2, 2), np.nan), 1.0), ["finite", "counts"]),
        (lambda: kernels.fit_em(np.zeros((2, 2)), 1.0), ["counts", "zero"]),
        (lambda: kernels.fit_em(np.ones((2, 2)), 0.0), ["horizon"]),
    ],
)
def test_they_check_their_input(call, named):
    with refuses(*named, error=ValueError):
        call()


def test_on_threads_an_error_reaches_the_caller():
    @numba.njit(nogil=True)
    def one_year_pd(counts):
        return kernels.transition_matrix(kernels.fit_em(counts, 1.0)[0], 1.0)[0, -1]

    batch = np.array([[[90.0, 10.0], [0.0, 0.0]], [[80.0, 20.0], [0.0, 0.0]]])
    with ThreadPoolExecutor(2) as pool:
        assert_allclose(list(pool.map(one_year_pd, batch)), [0.1, 0.2], rtol=1e-6)
        batch[1, 0, 0] = np.nan
        with pytest.raises(ValueError, match="finite"):
            list(pool.map(one_year_pd, batch))
