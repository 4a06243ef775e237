"""Random LGD: one latent normal an obligor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import ctmc_fast as cf
from ctmc_fast.kernels.portfolio.recovery import LATENT_END, LATENT_POINTS
from ctmc_fast.risk.model.recovery import random_lgd
from tests.support import assert_figure, refuses, warns


def beta(mean, deviation):
    size = mean * (1 - mean) / deviation**2 - 1
    return stats.beta(mean * size, (1 - mean) * size)


def test_a_hedge_nets_continuously_in_its_inputs():
    def worst(deviation):
        book = cf.Portfolio([1000, -1000], pd=0.05, obligor=["a", "a"], lgd=0.6, lgd_std=[0.26, deviation])
        return np.abs(cf.simulate_losses(book, scenarios=20_000, rng=0).losses).max()

    grid = np.linspace(1e-4, 1 - 1e-4, 999)
    widest = 1000 * np.abs(beta(0.6, 0.26).ppf(grid) - beta(0.6, 0.27).ppf(grid)).max()
    assert worst(0.26) == 0
    assert worst(0.27) == pytest.approx(widest, rel=0.01)


@pytest.mark.parametrize("copies", [1, 100], ids=["screened", "gaps"])
@pytest.mark.parametrize("correlation", [0, 0.3, 1])
def test_the_expected_loss_with_a_correlated_lgd(correlation, copies):
    """The latent and the credit index are normal with a correlation of -√c × the loading."""
    pd, loading, lgd = 0.05, 0.6, beta(0.45, 0.25)
    tie = np.sqrt(correlation) * loading

    def integrand(latent):
        defaults = stats.norm.cdf((stats.norm.ppf(pd) + tie * latent) / np.sqrt(1 - tie**2))
        return lgd.ppf(stats.norm.cdf(latent)) * defaults * stats.norm.pdf(latent)

    grid = np.linspace(-8, 8, 2001)
    book = cf.Portfolio(np.ones(copies), pd=pd, lgd=0.45, lgd_std=0.25, loadings=np.tile([0.36, 0.48], (copies, 1)))
    run = cf.simulate_losses(book, factor_correlation=np.eye(2), lgd_correlation=correlation, scenarios=100_000, rng=0)
    assert_figure(run.expected_loss(), copies * integrate.simpson(integrand(grid), x=grid))


def test_betas_between_the_grids_nodes_keep_their_moments():
    random, n = np.random.default_rng(0), 20_000
    mean = random.uniform(0.3, 0.7, n)
    deviation = random.uniform(0.3, 0.7, n) * np.sqrt(mean * (1 - mean))
    lgd = random_lgd(cf.Portfolio(np.ones(n), pd=0.1, lgd=mean, lgd_std=deviation), np.arange(n), 0.0)
    assert lgd.rows.shape[1] == 4
    nodes, latent = np.linspace(-LATENT_END, LATENT_END, LATENT_POINTS), np.linspace(-8, 8, 32_001)
    chances = stats.norm.pdf(latent) / stats.norm.pdf(latent).sum()
    drawn = np.array([np.interp(latent, nodes, lgd.shares[k] @ lgd.quantiles[lgd.rows[k]]) for k in range(200)])
    assert_allclose(drawn @ chances, mean[:200], rtol=1e-6)
    assert_allclose(np.sqrt(drawn**2 @ chances - mean[:200] ** 2), deviation[:200], rtol=1e-3)


def test_contributions_with_a_correlated_lgd_follow_the_books_symmetry():
    """Two like halves, one of them hedged by half on the same names."""
    n = 100
    names = np.r_[np.arange(2 * n), np.arange(n)]
    book = cf.Portfolio(np.repeat([2.0, 1.0, -1.0], n), pd=0.02, obligor=names, lgd=0.5, lgd_std=0.3)
    run = cf.simulate_losses(book, lgd_correlation=0.6, scenarios=20_000, rng=0)
    parts, half = run.contributions(by=np.repeat([0, 1, 2], n)), run.expected_shortfall().value / 2
    for value, error, share in zip(parts.value, parts.standard_error, (2, 1, -1), strict=True):
        assert_figure(cf.Figure(value, error), share * half)


def test_a_correlation_that_does_nothing_warns_and_a_bad_one_is_refused():
    book = cf.Portfolio([1], pd=0.1)
    with warns("no_effect", naming=["lgd_correlation=", "lgd_std"]):
        cf.simulate_losses(book, lgd_correlation=0.3, scenarios=100)
    with refuses("lgd_correlation", -0.1):
        cf.simulate_losses(book, lgd_correlation=-0.1)
