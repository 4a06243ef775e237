"""Portfolio losses the obvious way: a latent variable for every obligor, period and scenario."""

import numpy as np
from scipy import stats


def simulate(chances, losses, loadings, scenarios, rng, *, factor_correlation=None, degrees=None):
    """One period. `chances` and `losses` are (obligors, outcomes), from the best outcome to default.

    Returns each obligor's loss in each scenario.
    """
    random, (n, k) = np.random.default_rng(rng), loadings.shape
    covariance = np.eye(k) if factor_correlation is None else factor_correlation
    own = np.sqrt(1 - np.einsum("ij,jk,ik->i", loadings, covariance, loadings))
    latent = random.multivariate_normal(np.zeros(k), covariance, scenarios) @ loadings.T
    latent += own * random.standard_normal((scenarios, n))
    if degrees is not None:
        latent /= np.sqrt(random.chisquare(degrees, (scenarios, 1)) / degrees)
    cuts = (stats.norm if degrees is None else stats.t(degrees)).isf(np.cumsum(chances, axis=1)[:, :-1].clip(0, 1))
    return losses[np.arange(n), (latent[:, :, None] < cuts).sum(axis=2)]


def exact_default_losses(amounts, pds, loadings):
    """The chance of each whole-number loss from 0 up, under one Gaussian factor: by convolution and quadrature."""
    factor, weights = np.polynomial.hermite_e.hermegauss(150)
    chances = np.zeros((len(factor), sum(amounts) + 1))
    chances[:, 0] = 1.0
    for amount, pd, loading in zip(amounts, pds, loadings, strict=True):
        p = stats.norm.cdf((stats.norm.ppf(pd) - loading * factor[:, None]) / np.sqrt(1 - loading**2))
        chances = (1 - p) * chances + p * np.roll(chances, amount, axis=1)
    return weights @ chances / weights.sum()


def expected_shortfall(losses, chances, level):
    var = losses[np.argmax(np.cumsum(chances) >= level)]
    return var + chances @ np.maximum(losses - var, 0) / (1 - level)


def var_with_beta_lgds(amounts, pds, loading, lgd, level, points=1 << 15):
    """VaR and each name's part of it, under one Gaussian factor: by convolution on a fine grid, and quadrature."""
    factor, weights = np.polynomial.hermite_e.hermegauss(40)
    grid, step = np.linspace(0, 1.01 * sum(amounts), points, retstep=True)
    given = stats.norm.cdf((stats.norm.ppf(pds)[:, None, None] - loading * factor[:, None]) / np.sqrt(1 - loading**2))
    in_default = np.diff(lgd.cdf((grid + step / 2) / np.array(amounts)[:, None]), prepend=0.0)[:, None]
    each = 1 - given + given * np.fft.rfft(in_default)
    chances = np.fft.irfft(weights @ each.prod(axis=0)) / weights.sum()
    own = np.fft.irfft(weights @ (each.prod(axis=0) / each * given * np.fft.rfft(in_default * grid))) / weights.sum()
    place = np.argmax(np.cumsum(chances) >= level)
    var = grid[place] + step * (0.5 - (chances[: place + 1].sum() - level) / chances[place])
    return var, own[:, place] / chances[place]
