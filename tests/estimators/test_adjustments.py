import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm, logm

import ctmc_fast as cf
from bench.suite import cases
from tests.support import quietly, random_generator, reference, refuses

METHODS = ["da", "wa", "qog"]


@pytest.mark.parametrize(("method", "source"), [("da", "ctmcd"), ("wa", "scipy"), ("qog", "scipy")])
def test_sp_2000(sp, method, source):
    expected = reference(f"sp-2000-{source}")[f"{method}_generator"]
    assert_allclose(cf.estimate(sp, method).generator, expected, atol=1e-10, rtol=0)


def test_the_papers_findings_on_its_observed_matrix():
    fits = {method: cf.estimate(cases.example_matrix("observed-matrix"), method) for method in ("qog", "em", "wa")}
    assert fits["qog"].generator[1, 6] == 0 < fits["em"].generator[1, 6]
    qog, em, wa = (fit.chain.default_probability(1)[0] for fit in fits.values())
    assert qog < em < wa


@given(st.integers(2, 20), st.integers(0, 2**32), st.floats(0.05, 2), st.sampled_from(METHODS))
def test_an_embeddable_matrix_gives_its_generator_back(h, seed, t, method):
    generator = random_generator(h, seed)
    data = cf.Transitions(cf.MarkovChain(generator).transition_matrix(t), horizon=t)
    assert_allclose(cf.estimate(data, method).generator, generator, atol=1e-9)


@given(st.integers(3, 12), st.integers(0, 2**32))
def test_qog_is_the_nearest_generator(h, seed):
    counts = cf.MarkovChain(0.3 * random_generator(h, seed)).sample_transitions(100, rng=seed).counts[0]
    counts[-1, -1] = 1
    logarithm = logm(counts / counts.sum(axis=1, keepdims=True))
    residual = logarithm - (generator := cf.fit_qog(counts).generator)
    multipliers = residual.diagonal()[:, None] - residual  # Of the bounds: not negative, and zero where one is slack.
    assert multipliers.min() > -1e-10 and np.abs(multipliers * generator).max() < 1e-10


@pytest.mark.parametrize("method", METHODS)
def test_matrices_with_no_real_logarithm(method):
    with refuses(-0.7, "fit_em"):
        cf.estimate([[0.1, 0.8, 0.1], [0.8, 0.1, 0.1], [0, 0, 1]], method)
    with refuses("singular", "fit_em"):
        cf.estimate([[0.45, 0.45, 0.1], [0.45, 0.45, 0.1], [0, 0, 1]], method)


@pytest.mark.parametrize("method", [*METHODS, "em"])
@pytest.mark.parametrize(
    "matrix", [[[0.5, 0, 0.5], [0.5, 0.5, 0], [0, 0.5, 0.5]], [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]]
)
def test_complex_or_repeated_eigenvalues_are_no_error(matrix, method):
    with quietly():
        chain = cf.estimate(matrix, method).chain
    assert chain.transition_matrix(1 / 12).min() >= 0
    assert np.abs(expm(chain.generator) - matrix).max() < 0.2


def test_mixed_horizons_are_refused(sp):
    with refuses("DA", 1, 2, "fit_em"):
        cf.fit_da(cf.Transitions([sp.counts[0]] * 2, horizon=[1, 2]))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("Em", "EM"),
        ("QO", "QOG"),
        ("GS", "uniformization"),
        ("MCMC BS05", "rejection"),
        ("bs09", "metropolis"),
        ("MCMC_Mode", "mode"),
    ],
)
def test_estimate_knows_the_names(name, expected):
    with quietly():
        fit = cf.estimate([[90, 10], [0, 0]], name)
    assert expected in repr(fit).splitlines()[0]


def test_estimate_refuses_what_it_does_not_know(sp):
    with refuses("method", "ols"):
        cf.estimate(sp, "ols")
    with refuses("da", "restarts"):
        cf.estimate(sp, "da", restarts=3)
