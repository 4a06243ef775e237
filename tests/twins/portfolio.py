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
