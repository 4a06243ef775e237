"""The exponential of any matrix, and its derivatives, against high-precision arithmetic."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse

import ctmc_fast as cf
from bench.suite import cases
from tests import pages
from tests.support import random_generator, refuses

STABLE = cases.paper_chain("stable").generator
NO_NEGATIVE_RATES = {
    "a generator": STABLE,
    "its transpose": STABLE.T,
    "a sub-generator": STABLE[:-1, :-1],
    "discounted": STABLE - 0.05 * np.eye(8),
    "growing": STABLE + 3 * np.eye(8),
    "one notch at a time": np.eye(12, k=1) * 0.01 - np.eye(12) * 0.01,
    "one entry": np.array([[-2.5]]),
    "a cycle": np.roll(np.eye(5), 1, axis=1),
    "nilpotent": 6 * np.eye(4, k=1),
    "a hump": np.array([[-1, 1e4], [0, -2]]),
    "nearly defective": np.array([[1 + 1e-5, 1], [0, 1 - 1e-5]]),
    "overscaled": np.array([[1, 1e8], [0, -1]]),
    "Ward's first": np.array([[4, 2, 0], [1, 4, 1], [1, 1, 4]]),
    "Forsythe's": np.eye(10, k=1) + 1e-10 * np.eye(10, k=-9),
    "stiff decay": np.array([[-1e7, 1e7, 0], [0, -1e-3, 1e-3], [0, 0, -1]]),
    "a fast pair that leaks": np.array([[-6001, 6000, 1], [250, -250.1, 0.1], [0, 0, 0]]),
    "just short of stiff": np.array([[-900, 900, 0], [0, -0.1, 0.1], [0, 0, 0]]),
}
# Most are from Moler and Van Loan (1978, 2003) and Ward (1977).
WITH_SIGNS = {
    "Taylor's downfall": [[-49, 24], [-64, 31]],
    "badly balanced": [[0, 1e-8, 0], [-(2e10 + 4e8 / 6), -3, 2e10], [200 / 3, 0, -200 / 3]],
    "Ward's third": [[-131, 19, 18], [-390, 56, 54], [-387, 57, 52]],
    "a rotation": [[0, 100], [-100, 0]],
    "a hump": [[-0.97, -25], [0, -0.3]],
    "nearly nilpotent": [[100, -100], [100, -100.01]],
    "an oscillating hump": [[-1, 1e4], [-1e-3, -1]],
    "random": np.random.default_rng(0).standard_normal((9, 9)),
    "a generator backwards": -10 * STABLE,
}


def exact(matrix, direction, t):
    """The exponential and its derivative, to 130 digits."""
    h = len(matrix)
    with mpmath.workdps(130):
        blocks = mpmath.matrix(np.block([[matrix, direction], [0 * matrix, matrix]]).tolist())
        found = np.array(mpmath.expm(blocks * t).tolist(), dtype=float)
    return found[:h, :h], found[:h, h:]


def all_ways(matrix, direction, t):
    """Pairs of an exponential and a derivative."""
    yield cf.expm(matrix, t), cf.van_loan(matrix, direction, t)[1]
    value, gradient = cf.expm_gradient(matrix.T, direction, t)
    yield value.T, gradient


@pytest.mark.parametrize("t", [1e-3, 1, 30])
@pytest.mark.parametrize("name", NO_NEGATIVE_RATES)
def test_every_entry_is_accurate_where_no_rate_is_negative(name, t):
    matrix = NO_NEGATIVE_RATES[name].astype(float)
    direction = np.zeros(matrix.shape)
    direction[-1, 0] = 1.0  # Its derivative has the longest routes.
    expected = exact(matrix, direction, t)
    for found in all_ways(matrix, direction, t):
        assert_allclose(found, expected, rtol=1e-12, atol=1e-112)


@pytest.mark.parametrize("name", WITH_SIGNS)
def test_hard_matrices_are_accurate_in_the_norm(name):
    matrix = np.array(WITH_SIGNS[name], dtype=float)
    direction = np.random.default_rng(1).standard_normal(matrix.shape)
    expected = exact(matrix, direction, 1)
    for found in all_ways(matrix, direction, 1):
        for ours, right in zip(found, expected, strict=True):
            assert np.linalg.norm(ours - right) <= 1e-12 * np.linalg.norm(right)


@settings(max_examples=40)
@given(st.integers(1, 5), st.integers(0, 2**32), st.floats(-3, 5), st.floats(0.2, 1))
def test_sparse_rates_of_every_size_are_accurate(h, seed, log_t, density):
    random = np.random.default_rng(seed)
    rates = 10 ** random.uniform(-6, 0, (h, h)) * (random.random((h, h)) < density)
    matrix, direction = rates - np.diag(rates.sum(axis=1) * random.uniform(1, 1.01, h)), random.random((h, h))
    expected = exact(matrix, direction, 10**log_t)
    for found in all_ways(matrix, direction, 10**log_t):
        assert_allclose(found, expected, rtol=1e-12, atol=1e-112)


@pytest.mark.parametrize("h", [7, 17, 64, 520])
def test_large_matrices_match_scipy(h):
    matrix, weights = np.random.default_rng(h).standard_normal((2, h, h)) / h**0.5
    value, gradient = linalg.expm_frechet(matrix.T, weights)
    assert_allclose(cf.expm_gradient(matrix, weights), (value.T, gradient), atol=1e-12)


def test_the_diagonal_is_taken_as_given():
    nudged = STABLE + 1e-7 * np.diag(np.arange(8) == 0)
    values = [cf.van_loan(matrix, STABLE)[0][0, 0] for matrix in (STABLE, nudged)]
    assert np.diff(values)[0] / 1e-7 == pytest.approx(exact(STABLE, np.diag(np.arange(8) == 0), 1)[1][0, 0], rel=1e-6)


def test_a_batch_broadcasts_and_a_shared_matrix_gets_the_sum_of_its_gradients():
    random = np.random.default_rng(0)
    matrices, weights = random.standard_normal((2, 1, 3, 3)), random.standard_normal((4, 3, 3))
    times = np.array([0.5, -1.0, 0.0, 2.0])
    values, gradient = cf.expm_gradient(matrices, weights, times)
    assert_allclose(cf.expm(matrices, times), [[linalg.expm(a * t) for t in times] for (a,) in matrices], atol=1e-13)
    assert_allclose(values, cf.expm(matrices, times), atol=1e-13)
    for (matrix,), (found,) in zip(matrices, gradient, strict=True):
        each = [linalg.expm_frechet(matrix.T * t, w * t)[1] for w, t in zip(weights, times, strict=True)]
        assert_allclose(found, sum(each), atol=1e-12)
    assert not cf.expm_gradient(matrices[0, 0], np.empty((0, 3, 3)))[1].any()
    assert cf.expm(np.empty((0, 3, 3))).shape == (0, 3, 3)


def test_threads_and_neighbours_change_no_bit():
    matrices = np.array([random_generator(40, seed) for seed in range(3)])
    times = np.linspace(0, 3, 900)[:, None]
    together = cf.expm(matrices, times, workers=2)
    assert_array_equal(together[:, 1], cf.expm(matrices[1], times[:, 0], workers=1))
    assert_array_equal(together[-1, 2], cf.kernels.expm(matrices[2], 3.0))
    assert_array_equal(cf.kernels.expm_gradient(*matrices[:2], 3.0), cf.expm_gradient(*matrices[:2], 3.0))


@pytest.mark.parametrize(
    ("bad", "named"),
    [
        (np.nan, ["matrices[1, 2, 0, 0]", "NaN"]),
        (800, ["matrices[1, 2]", "overflows"]),
        (-1e30, ["matrices[1, 2]", "norm"]),
    ],
)
@pytest.mark.parametrize("other", [0, 1e4])
def test_a_fault_names_its_matrix(bad, named, other):
    matrices = np.zeros((2, 3, 2, 2))
    matrices[1, 2, 0] = bad, other
    with refuses(*named):
        cf.expm(matrices)
    with refuses(*named):
        cf.expm_gradient(matrices, np.eye(2))
    with pytest.raises(ValueError, match="finite|overflows"):
        cf.kernels.expm(matrices[1, 2])


def test_other_bad_arguments_are_named():
    with refuses("matrices", "(2, 3)"):
        cf.expm(np.zeros((2, 3)))
    with refuses("matrices", "toarray"):
        cf.expm(sparse.eye_array(3))
    with refuses("matrices", "real"):
        cf.expm(1j * np.eye(2))
    with refuses("weights", "(3, 3)"):
        cf.expm_gradient(np.eye(2), np.eye(3))
    with refuses("weights[0, 1]", "inf"):
        cf.expm_gradient(np.eye(2), [[0, np.inf], [0, 0]], t=0)
    with refuses("t[1]", "NaN"):
        cf.expm(np.eye(2), [1, np.nan])


def test_the_guides_model_has_the_likelihood_and_the_gradient_of_a_plain_loop():
    guide = pages.definitions(pages.ROOT / "docs" / "own-models.md")
    panel = pd.read_csv(cases.EXAMPLES / "reviews.csv").query("id <= 40")

    def plain(logs):
        (generator, misreading), total = guide["model"](logs), 0.0
        for _, own in panel.groupby("id"):
            chances = np.eye(4)[0]
            for gap, state in zip(np.diff(own.time, prepend=0), own.state, strict=True):
                chances = (
                    chances @ linalg.expm(generator * gap) * (generator if state == 4 else misreading)[:, state - 1]
                )
            total -= 2 * np.log(chances.sum())
        return total

    fit = guide["fit_misread"](panel)
    assert fit.fun == pytest.approx(plain(fit.x), rel=1e-12)
    assert_allclose(
        [(plain(fit.x + step) - plain(fit.x - step)) / 2e-5 for step in 1e-5 * np.eye(9)], fit.jac, atol=1e-6
    )
