import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctmc_fast as cf
from bench.suite import cases
from ctmc_fast.estimators.mcmc.fit import SAMPLERS, _whole_counts
from ctmc_fast.estimators.mcmc.posterior import mixture_mode
from tests.support import assert_mean, assert_near, codes, noted, quietly, reference, refuses, warns


def moments(fit, moves):
    """The posterior means and deviations, each with its Monte Carlo error."""
    rates, size = fit.draws[..., moves].reshape(-1, moves.sum()), fit.effective_sample_size[moves]
    deviations, squares = rates.std(axis=0), np.square(rates - rates.mean(axis=0))
    return (
        rates.mean(axis=0),
        deviations / np.sqrt(size),
        deviations,
        squares.std(axis=0) / (2 * deviations * np.sqrt(size)),
    )


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_sp_2000_matches_ctmcd(sp, sampler):
    with quietly():
        fit = cf.fit_mcmc(sp, sampler=sampler, prior_shape=1, rng=0)
    expected, moves = reference("sp-2000-ctmcd")["gibbs"], fit.generator > 0
    mean, mean_error, deviation, deviation_error = moments(fit, moves)
    both = np.sqrt(1 + 4 * 2700 / expected["draws"])  # ctmcd's figures have Monte Carlo error too.
    assert_near(mean, np.array(expected["mean"])[moves], both * mean_error)
    assert_near(deviation, np.array(expected["sd"])[moves], both * deviation_error)
    assert fit.converged or (sampler == "metropolis" and "not_converged" in codes(fit))
    assert (fit.acceptance_rate is None) == (sampler != "metropolis")


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("horizons", [[1.0], [0.5, 3.0]])
def test_two_states_match_the_exact_posterior(sampler, horizons):
    counts, shape, rate = np.array([[14, 6], [4, 8]]), np.array([[1, 2], [1.5, 1]]), np.array([2.0, 3.0])
    a, b = np.meshgrid(*[(np.arange(1500) + 0.5) / 300] * 2, indexing="ij")
    density = a ** (shape[0, 1] - 1) * b ** (shape[1, 0] - 1) * np.exp(-rate[0] * a - rate[1] * b)
    for t in horizons:
        up, down = (q / (a + b) * -np.expm1(-(a + b) * t) for q in (a, b))
        density *= (1 - up) ** 14 * up**6 * down**4 * (1 - down) ** 8
    means = np.array([np.average(q, weights=density) for q in (a, b)])
    deviations = np.sqrt([np.average(q**2, weights=density) for q in (a, b)] - means**2)
    data = cf.Transitions([counts] * len(horizons), horizon=horizons)
    fit = cf.fit_mcmc(data, sampler=sampler, prior_shape=shape, prior_rate=rate, draws=20_000, rng=0)
    mean, mean_error, deviation, deviation_error = moments(fit, ~np.eye(2, dtype=bool))
    assert_near(mean, means, mean_error)
    assert_near(deviation, deviations, deviation_error)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("exact", [False, True])
def test_a_panel_with_forbidden_moves_agrees_with_em(sampler, exact):
    truth = cases.close_rows(np.array([[0, 0.3, 0], [0.2, 0, 0.4], [0, 0, 0]]))
    data = cf.MarkovChain(truth).sample_histories(300, horizon=4, review_rate=1, rng=0).snapshots(exact_default=exact)
    with quietly():
        fit = cf.fit_mcmc(data, sampler=sampler, allowed=truth > 0, prior_rate=1e-3, draws=1000, chains=2, rng=0)
    em, moves = cf.fit_em(data, allowed=truth > 0), truth > 0
    assert not fit.draws[..., 0, 2].any()
    # With n jumps, a flat prior's mean is about 1/√n standard errors above the maximum; n is at least 100 here.
    errors = em.standard_errors()[moves]
    assert_near(fit.generator[moves], em.generator[moves], np.hypot(moments(fit, moves)[1], errors / 10))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_same_bits_on_any_number_of_threads(sp, sampler):
    with quietly():
        one, three = (cf.fit_mcmc(sp, sampler=sampler, draws=50, burn_in=70, rng=5, workers=n).draws for n in (1, 3))
    assert one.shape == (4, 50, 8, 8) and (one == three).all() and (one[0] != one[1]).any()


def test_r_hat_and_effective_size_match_arviz(sp):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")

        fit = cf.fit_mcmc(sp, sampler="metropolis", draws=301, rng=0)
    for i, j in np.argwhere(fit.generator > 0):
        assert fit.r_hat[i, j] == pytest.approx(arviz.rhat(fit.draws[..., i, j], method="split"), rel=1e-9)
        assert fit.effective_sample_size[i, j] == pytest.approx(
            arviz.ess(fit.draws[..., i, j], method="mean"), rel=1e-6
        )


def test_poor_mixing_warns(sp):
    with warns("not_converged", naming="R-hat"):
        assert not cf.fit_mcmc(sp, draws=30, burn_in=0, rng=0).converged


def test_the_prior_is_said_to_set_unseen_rates(sp):
    fit = cf.fit_mcmc(sp, prior_rate=5, rng=0)
    assert fit.generator[0, 7] == pytest.approx(0.0044, abs=2e-4)
    assert fit.prior_dominated[0, 7] and not fit.prior_dominated[0, 1] and noted(fit, "prior_dominates", "AAA→D")


@pytest.mark.parametrize("shape", [0.3, 1, 1.2, 3, 200, 1e9])
def test_the_mode_of_a_gamma(shape):
    assert mixture_mode(np.full(3, shape), np.full(3, 50.0)) == pytest.approx(max(shape - 1, 0) / 50, rel=1e-5)


def test_the_mode_of_a_rate_whose_moves_a_detour_could_explain():
    """The density (3/5 + x)³ exp(-x) peaks at 2.4. Its four terms are gammas, which weigh 9, 45, 150 and 250."""
    shapes = np.repeat([1.0, 2.0, 3.0, 4.0], [9, 45, 150, 250])
    assert mixture_mode(shapes, np.ones(len(shapes))) == pytest.approx(2.4, rel=1e-5)


def test_a_faint_pole_at_zero_does_not_hide_the_peak():
    shapes = np.repeat([0.3, 20.3], [1, 999])
    assert mixture_mode(shapes, np.ones(1000)) == pytest.approx(19.3, rel=1e-5)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_modes_of_two_states_match_the_exact_posterior(sampler):
    a, b = np.meshgrid(*[(np.arange(2000) + 0.5) / 800] * 2, indexing="ij")
    up, down = (q / (a + b) * -np.expm1(-(a + b)) for q in (a, b))
    density = np.exp(-5 * (a + b)) * (1 - up) ** 14 * up**6 * (1 - down) ** 12
    data = cf.Transitions([[14, 6], [0, 12]], default=False)
    fits = [cf.fit_mcmc(data, sampler=sampler, summary="mode", prior_shape=1, rng=seed) for seed in range(8)]
    assert density.sum(axis=0).argmax() == 0 and not any(fit.generator[1, 0] for fit in fits)
    modes = np.array([fit.generator[0, 1] for fit in fits])
    grid_error = 0.5 / 800
    assert_near(modes.mean(), a[density.sum(axis=1).argmax(), 0], np.hypot(modes.std(ddof=1) / np.sqrt(8), grid_error))


@pytest.mark.parametrize("prior", [{}, cases.PAPERS_PRIOR])
def test_the_mode_is_zero_where_no_move_was_seen_and_steady_elsewhere(sp, prior):
    with quietly():
        first, second = (cf.fit_mcmc(sp, summary="mode", **prior, rng=seed) for seed in range(2))
    assert not first.generator[sp.counts[0] == 0].any()
    assert (np.abs(first.generator - second.generator) <= 0.2 * first.standard_errors()).all()
    assert first.generator[2, 3] == pytest.approx(first.draws[..., 2, 3].mean(), rel=0.05)
    assert_allclose(first.generator.sum(axis=1), 0, atol=1e-15)


def test_credible_intervals_are_quantiles_of_the_draws(sp):
    fit = cf.fit_mcmc(sp, draws=1000, rng=0)
    draws = fit.draws.reshape(-1, 8, 8)
    matrices = np.array([cf.MarkovChain(draw).transition_matrix(2) for draw in draws])
    assert_allclose(fit.confidence_interval(0.9).low, np.quantile(draws, 0.05, axis=0))
    assert_allclose(fit.transition_interval(2).high, np.quantile(matrices, 0.975, axis=0))
    assert_allclose(fit.default_interval([1, 2]).low[1], np.quantile(matrices[..., -1], 0.025, axis=0))
    assert_mean([chain.generator for chain in fit.sample_chains(300, rng=0)], fit.generator)


def test_shares_need_obligors_and_keep_their_totals():
    shares = cases.example_matrix("observed-matrix")
    with refuses("obligors="):
        cf.fit_mcmc(shares)
    data = cf.Transitions(shares, obligors=250)
    whole = _whole_counts(data._observations.sample, 8)
    assert (np.bincount(whole.origin, whole.weight) == 250).all()
    assert np.abs(whole.weight - data.counts[0, whole.origin, whole.destination]).max() < 1
    with quietly():
        assert "counts_rounded" in codes(cf.fit_mcmc(data, draws=10, rng=0))


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "nuts"},
        {"summary": "median"},
        {"draws": 0},
        {"prior_shape": 0},
        {"prior_rate": [1, 2]},
        {"draws": 10**12},
        {"rng": -1},
    ],
)
def test_bad_options(sp, options):
    with refuses(*options):
        cf.fit_mcmc(sp, **options)


def test_metropolis_has_a_limit(sp):
    with refuses("metropolis", 10_000_000):
        cf.fit_mcmc(sp.counts * 10_000, sampler="metropolis")


def test_labelled_priors_go_by_label(sp):
    shapes = pd.DataFrame(np.arange(65, 129).reshape(8, 8) / 128, sp.states, sp.states)
    rates = pd.Series(np.arange(1.0, 9.0), sp.states)
    plain, turned = (
        cf.fit_mcmc(sp, prior_shape=shape, prior_rate=rate, rng=0).generator
        for shape, rate in ((shapes.to_numpy(), rates.to_numpy()), (shapes.iloc[::-1, ::-1], rates[:-1][::-1]))
    )
    assert (plain == turned).all()
