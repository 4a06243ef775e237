"""Tables of beta quantiles for a random loss given default (LGD).

An obligor in default draws one *latent* normal, and each of its positions takes that quantile of its own beta
distribution. A beta's *dispersion* is its standard deviation, as a share of the most that its mean allows.

Each distinct beta has a row of its own, if there are few. Otherwise a position lies between four betas on a grid of
mean and dispersion. The weighted mean of their quantiles has its own mean exactly, and its deviation within about 0.1%.
"""

import numpy as np

from ...base import checks
from ...kernels.base.jit import Array
from ...kernels.portfolio.recovery import LATENT_END, LATENT_POINTS, RandomLgd
from ...portfolio.positions import Portfolio, exposure_at_default

_LEAST_LGD_STD = 1e-9  # Up to here an LGD counts as fixed.
_MEAN_STEP, _DISPERSION_STEP = 1 / 12, 1 / 8  # Of the grid, in logits.
_NEARLY_NORMAL = 1e7  # A beta whose lesser shape is above this.
_FEW_BETAS = 64
_TINY = 1e-300
_JUST_ABOVE_ONE = 1 + 1e-15


def check_correlation(correlation: float) -> float:
    correlation = checks.number(correlation, "lgd_correlation", checks.JUST_BELOW_ZERO, _JUST_ABOVE_ONE, "from 0 to 1")
    return min(max(correlation, 0.0), 1.0)


def is_random(portfolio: Portfolio) -> Array:
    if portfolio.lgd_std is None:
        return np.zeros(len(portfolio), dtype=bool)
    return portfolio.lgd_std > _LEAST_LGD_STD


def _with_mean(table: Array, mean: Array, latent: Array) -> Array:
    """Interpolation moves the mean a little. Put it back by bending each row between its ends, which stay.

    A beta that is nearly all at 0 and 1 has too little to bend, so what is left is scaled away.
    """
    from scipy import special

    stop_loss = latent * special.ndtr(latent) + np.exp(-0.5 * latent**2) / np.sqrt(2 * np.pi)
    chances = (np.pad(np.diff(stop_loss, 2), 1) / (latent[1] - latent[0]))[:, None]
    bend = table * (1 - table)
    table = table + bend * np.clip((mean - table @ chances) / np.maximum(bend @ chances, _TINY), -1.0, 1.0)
    found = table @ chances
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(found > mean, table * mean / found, 1 - (1 - table) * (1 - mean) / (1 - found))


def _quantiles(mean: Array, dispersion: Array) -> Array:
    """The dispersion is the deviation, as a share of the most that the mean allows."""
    from scipy import special

    latent = np.linspace(-LATENT_END, LATENT_END, LATENT_POINTS)
    mean, dispersion = mean[:, None], dispersion[:, None]
    size = dispersion**-2.0 - 1
    a, b = mean * size, (1 - mean) * size
    table = np.clip(mean + dispersion * np.sqrt(mean * (1 - mean)) * latent, 0.0, 1.0)
    skewed = np.minimum(a, b)[:, 0] < _NEARLY_NORMAL
    table[skewed] = special.betaincinv(a[skewed], b[skewed], special.ndtr(latent))
    return _with_mean(table, mean, latent)


def _between_nodes(values: Array, step: float) -> tuple[Array, Array]:
    """The numbers of the two nodes around each share, and weights that give that share."""
    from scipy import special

    nodes = np.floor(special.logit(values) / step)[:, None] + [0, 1]
    low, high = special.expit(step * nodes.T)
    upper = np.divide(values - low, high - low, out=np.zeros(len(values)), where=high > low).clip(0.0, 1.0)
    return nodes, np.column_stack([1 - upper, upper])


def _tabulate(mean: Array, dispersion: Array) -> tuple[Array, Array, Array]:
    """Each beta's rows and their shares, and the table. A complex number holds a pair, to sort by both."""
    from scipy import special

    betas, beta_of = np.unique(mean + 1j * dispersion, return_inverse=True)
    means, mean_shares = _between_nodes(betas.real, _MEAN_STEP)
    dispersions, dispersion_shares = _between_nodes(betas.imag, _DISPERSION_STEP)
    cells, cell_of = np.unique(means[:, 0] + 1j * dispersions[:, 0], return_inverse=True)
    nodes, rows = np.unique(cells[:, None] + [0, 1j, 1, 1 + 1j], return_inverse=True)
    if len(betas) <= max(len(nodes), _FEW_BETAS):
        return beta_of[:, None], np.ones((len(mean), 1)), _quantiles(betas.real, betas.imag)
    shares = (mean_shares[:, :, None] * dispersion_shares[:, None, :]).reshape(-1, 4)
    table = _quantiles(special.expit(_MEAN_STEP * nodes.real), special.expit(_DISPERSION_STEP * nodes.imag))
    return rows.reshape(-1, 4)[cell_of[beta_of]], shares[beta_of], table


def random_lgd(
    portfolio: Portfolio, positions: Array, correlation: float, *, is_booked: Array | bool = False
) -> RandomLgd:
    """For the `positions`, in their order. One whose default `is_booked` loses no more."""
    random = (is_random(portfolio) & np.logical_not(is_booked))[positions]
    if not random.any():
        return RandomLgd(np.empty(0), np.empty((0, 1), np.int32), np.empty((0, 1)), np.empty((0, 0)), correlation)
    assert portfolio.lgd_std is not None
    mean = portfolio.lgd[positions[random]]
    dispersion = portfolio.lgd_std[positions[random]] / np.sqrt(mean * (1 - mean))
    some_rows, some_shares, quantiles = _tabulate(mean, dispersion)
    rows = np.zeros((len(positions), some_rows.shape[1]), np.int32)
    shares = np.zeros(rows.shape)
    rows[random] = some_rows
    shares[random] = some_shares
    exposure = np.where(random, exposure_at_default(portfolio)[positions], 0.0)
    return RandomLgd(exposure=exposure, rows=rows, shares=shares, quantiles=quantiles, correlation=correlation)


def without_random_lgds(table: Array, random: RandomLgd, mean_lgds: Array) -> Array:
    """Take out of a table of losses, in place, the part of each loss in default that is drawn."""
    if len(random.exposure):
        table[:, 0] -= random.exposure * mean_lgds
    return table
