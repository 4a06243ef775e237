import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import ctmc_fast as cf
from bench.suite import cases
from tests.support import assert_near, codes, quietly, random_generator, reference, refuses, warns
from tests.twins import likelihood as twin


def assert_optimal(fit, counts, t=1.0):
    """By SciPy: no rate's score is positive, and that of a positive rate is zero."""
    h, chances = len(counts), twin.expm(fit.generator * t)
    weights = np.divide(counts, chances, out=np.zeros((h, h)), where=counts > 0)
    gradient = twin.van_loan(fit.generator.T, weights, t)
    rows = counts.sum(axis=1) > counts.diagonal()
    scores = gradient[rows] / gradient.diagonal()[rows, None] - 1
    assert scores.max(initial=0) < 1e-5 and np.abs(scores[fit.generator[rows] > 1e-6 / t]).max(initial=0) < 1e-5


@pytest.mark.parametrize("accelerate", [True, False])
def test_sp_2000_matches_ctmcd(sp, accelerate):
    fit, expected = cf.fit_em(sp, accelerate=accelerate), reference("sp-2000-ctmcd")
    assert fit.converged and fit.log_likelihood == pytest.approx(expected["em_log_likelihood"], abs=1e-7)
    assert_allclose(fit.generator, expected["em_generator"], atol=1e-6, rtol=0)


def test_plain_steps_are_the_papers(sp):
    start = expected = cases.close_rows(np.full((8, 8), 0.05) * (np.arange(8) < 7)[:, None])
    for _ in range(3):
        expected = twin.em_step(expected, sp.counts[0], 1)
    with warns("not_converged", naming="max_iterations=3"):
        fit = cf.fit_em(sp, start=start, accelerate=False, max_iterations=3)
    assert not fit.converged and codes(fit) == {"not_converged"}
    assert_allclose(fit.generator, expected, rtol=1e-9)


def test_the_likelihood_never_falls(sp):
    with quietly():
        values = [cf.fit_em(sp, start=random_generator(8, 0), max_iterations=n).log_likelihood for n in range(40)]
    assert (np.diff(values) >= -1e-9).all()


@pytest.mark.parametrize("accelerate", [True, False])
def test_a_rate_wrongly_held_at_zero_is_released(sp, sp_fit, accelerate):
    start = np.array(sp_fit.generator)
    start[5, 7] = start[2, 6] = 0.0
    assert_allclose(
        cf.fit_em(sp, start=cases.close_rows(start), accelerate=accelerate).generator, sp_fit.generator, atol=1e-6
    )


@given(st.integers(2, 10), st.integers(0, 2**32), st.sampled_from([30, 300, 10**5]), st.sampled_from([0.25, 1]))
def test_a_converged_fit_is_optimal_and_beats_the_truth(h, seed, obligors, t):
    truth = random_generator(h, seed)
    counts = cf.MarkovChain(truth).sample_transitions(obligors, horizon=t, rng=seed).counts[0]
    with quietly():
        fit = cf.fit_em(cf.Transitions(counts, horizon=t))
    rows = [(i, j, t, counts[i, j], False) for i, j in np.argwhere(counts)]
    assert fit.log_likelihood == pytest.approx(twin.log_likelihood(fit.generator, rows), rel=1e-9, abs=1e-9)
    assert fit.log_likelihood >= twin.log_likelihood(truth, rows) - 1e-7
    assert fit.converged or fit.diagnose(resamples=0).runaway_rates
    assert_optimal(fit, counts, t)


@pytest.mark.parametrize("t", [5, 10, 20])
def test_long_horizons_beat_the_truth(unstable, t):
    counts = unstable.sample_transitions(300, horizon=t, rng=t).counts[0]
    with quietly():
        fit = cf.fit_em(cf.Transitions(counts, horizon=t))
    assert fit.log_likelihood > twin.log_likelihood(
        unstable.generator, [(i, j, t, counts[i, j], 0) for i, j in np.argwhere(counts)]
    )
    assert_optimal(fit, counts, t)


@pytest.mark.parametrize(("scale", "unit"), [(1e6, 1), (1e-3, 1), (1, 365.25), (1e6, 1e-4)])
def test_neither_the_scale_of_counts_nor_the_unit_of_time_matters(sp, sp_fit, scale, unit):
    fit = cf.fit_em(cf.Transitions(sp.counts * scale, horizon=unit, kind="counts"))
    assert_allclose(fit.generator * unit, sp_fit.generator, atol=1e-9)


def test_several_horizons_recover_an_exact_generator(unstable):
    horizons = [0.25, 1, 1, 5]
    fit = cf.fit_em(cf.Transitions(unstable.transition_matrix(horizons), horizon=horizons))
    assert_allclose(fit.generator, unstable.generator, atol=1e-7)


@pytest.mark.parametrize("exact", [False, True])
def test_a_panel_matches_direct_maximisation(exact):
    truth = cases.close_rows(np.array([[0, 0.3, 0.05], [0.2, 0, 0.4], [0, 0, 0]]))
    histories = cf.MarkovChain(truth).sample_histories(25, horizon=4, review_rate=1, rng=1)
    frame = histories.to_frame().to_numpy(float)
    rows = [
        (int(a[2]), int(b[2]), b[1] - a[1], 1, exact and b[2] == 2)
        for a, b in zip(frame, frame[1:], strict=False)
        if a[0] == b[0]
    ]

    def minus_likelihood(rates):
        generator = np.zeros((3, 3))
        generator[truth > 0] = rates
        return -twin.log_likelihood(cases.close_rows(generator), rows)

    best = optimize.minimize(minus_likelihood, truth[truth > 0], bounds=[(1e-9, None)] * 4, tol=1e-13)
    fit = cf.fit_em(histories.snapshots(exact_default=exact))
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(fit.generator[truth > 0], best.x, atol=1e-4)
    steps, at = 1e-4 * np.eye(4), fit.generator[truth > 0]
    second = [
        [sum(s * u * minus_likelihood(at + s * a + u * b) for s in (1, -1) for u in (1, -1)) for b in steps]
        for a in steps
    ]
    assert_allclose(fit.hessian(), -np.array(second)[np.ix_(at > 0, at > 0)] / 4e-8, rtol=1e-4, atol=1e-3)


def test_a_large_panel_finds_the_truth(unstable):
    fit, moves = cf.fit_em(cases.panel(50_000)), unstable.generator > 0
    assert_near(fit.generator[moves], unstable.generator[moves], fit.standard_errors()[moves])


def test_forbidden_moves(sp):
    allowed = np.abs(np.subtract.outer(range(8), range(8))) == 1
    with warns("poor_fit", naming="allowed="):
        fit = cf.fit_em(sp, allowed=allowed)
    assert fit.converged and (fit.generator[~allowed] <= 0).all() and fit.log_likelihood < cf.fit_em(sp).log_likelihood
    with refuses("2→1", "allowed="):
        cf.fit_em(cf.Transitions([[9, 1], [1, 9]], states=[1, 2]), allowed=[[True, True], [False, True]])


def test_restarts(sp, sp_fit):
    fit = cf.fit_em(sp, restarts=5, rng=0)
    assert fit.restarts_agree and sp_fit.restarts_agree is None
    assert_allclose(fit.restart_log_likelihoods, [sp_fit.log_likelihood] * 5, atol=1e-7, rtol=0)
    with warns("several_maxima", "not_converged"):
        assert cf.fit_em([[45, 45, 10], [45, 45, 10], [0, 0, 0]], restarts=5, rng=0).restarts_agree is False


def test_a_negative_eigenvalue_makes_rates_run_off():
    with warns("not_converged", naming=["0→1", "1→0", "infinity"]):
        fit = cf.fit_em([[0.1, 0.8, 0.1], [0.8, 0.1, 0.1], [0, 0, 1]])
    assert not fit.converged
    assert_allclose(cf.MarkovChain(fit.generator).transition_matrix(1)[0], [0.45, 0.45, 0.1], atol=1e-4)


@pytest.mark.parametrize("method", ["em", "da", "wa", "qog"])
def test_a_grade_with_no_data(method):
    with warns("grades_without_data", naming=[1]):
        fit = cf.estimate([[8, 2, 0], [0, 0, 0], [0, 0, 5]], method)
    assert not fit.generator[1].any() and np.isnan(fit.chain.default_probability(1)).tolist() == [False, True, False]


def test_cures_are_estimated():
    with warns("hidden_defaults"):
        fit = cf.fit_em(cf.Transitions([[90, 10], [30, 70]], states=["A", "D"]))
    assert_allclose(fit.chain.transition_matrix(1), [[0.9, 0.1], [0.3, 0.7]])
    assert fit.chain.default_probability(1)[0] == pytest.approx(1 - np.exp(fit.generator[0, 0]))


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"tolerance": 0}, ["tolerance", 0]),
        ({"max_iterations": -1}, ["max_iterations", -1]),
        ({"restarts": 1.5}, ["restarts", 1.5]),
        ({"start": np.eye(8)}, ["generator", "AAA"]),
        ({"start": np.zeros((3, 3))}, ["start", "(3, 3)"]),
        ({"allowed": [1]}, ["allowed", "(1,)"]),
    ],
)
def test_bad_options(sp, options, named):
    with refuses(*named):
        cf.fit_em(sp, **options)
