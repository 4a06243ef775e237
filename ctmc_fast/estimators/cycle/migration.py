"""How far migration follows the factors that the defaults give.

Among a grade's survivors, the share that ends below each cut is matched in two ways: on average over the periods, which
sets the cut, and in its covariance with the factor, which sets the *loading*, the root of the migration correlation.
The doubt about each period's factor is averaged over, so that it does not weaken the loading.
"""

import math

import numpy as np

from ...kernels.base.jit import Array
from ...models.thresholds import normal_chances

_MOST_STEPS = 100
_TOLERANCE = 1e-7
_LONGEST_STEP, _LONGEST_STEP_OF_LOADING = 0.5, 0.15
_FIRST_LOADING, _MOST_LOADING = 0.15, 0.99
_TINY = 1e-300


def has_migration(counts: Array) -> bool:
    """Whether any grade's survivors have several outcomes. `counts` are as in `CycleLikelihood`."""
    return bool((np.count_nonzero(counts.sum(axis=0)[:, 1:], axis=1) > 1).any())


def fit_migration(counts: Array, pds: Array, factors: Array, variances: Array) -> tuple[Array, float]:
    """The long-run chances ``(grades, outcomes)``, which have these `pds`, and the migration correlation."""
    from scipy import special

    running = np.cumsum(counts[:, :, 1:], axis=2)
    pooled = running.sum(axis=0)
    grade, outcome = np.nonzero((np.diff(pooled, prepend=0.0) > 0) & (pooled < pooled[:, -1:]))
    below, sizes = running[:, grade, outcome], running[:, grade, -1]
    shares = pooled[grade, outcome] / pooled[grade, -1]
    default_cuts = special.ndtri(np.maximum(pds[grade], _TINY))
    cuts = special.ndtri(pds[grade] + (1 - pds[grade]) * shares)
    weights = np.exp(-0.5 * cuts**2) / (1 - pds[grade]) / (shares * (1 - shares))  # Each cut's, as in a probit.
    z, explained = factors[:, None], 1 - variances[:, None]
    loading = _FIRST_LOADING if factors.any() else 0.0
    for _ in range(_MOST_STEPS):
        spread = np.sqrt(1 - loading**2 * explained)
        x = (np.array([cuts, default_cuts])[:, None] - loading * z) / spread
        density = np.exp(-0.5 * x**2) / (math.sqrt(2 * math.pi) * spread)
        surviving = np.maximum(special.ndtr(-x[1]), _TINY)
        above = special.ndtr(-x[0]) / surviving
        misses = below - sizes * (1 - above)
        moving = density * (x * loading * explained / spread - z)
        by_cut = sizes * density[0] / surviving + _TINY
        by_loading = sizes * (moving[0] - above * moving[1]) / surviving
        centred = weights * (z - np.sum(z * by_cut, axis=0) / by_cut.sum(axis=0))
        pull = np.sum(centred * by_loading)
        change = (
            min(max(np.sum(centred * misses) / pull, -_LONGEST_STEP_OF_LOADING), _LONGEST_STEP_OF_LOADING)
            if pull < 0
            else 0.0
        )
        change = min(max(loading + change, 0.0), _MOST_LOADING) - loading
        moves = (np.sum(misses - change * by_loading, axis=0) / by_cut.sum(axis=0)).clip(-_LONGEST_STEP, _LONGEST_STEP)
        cuts, loading = cuts + moves, loading + change
        if max(abs(change), np.abs(moves).max()) < _TOLERANCE:
            break

    all_cuts = np.full((len(pds), counts.shape[2] + 1), -np.inf)
    all_cuts[:, 1] = special.ndtri(pds)
    all_cuts[:, 2:][pooled == pooled[:, -1:]] = np.inf
    all_cuts[grade, outcome + 2] = cuts
    return normal_chances(np.maximum.accumulate(all_cuts, axis=1)), float(loading**2)
