"""Which cells of a transition matrix a fit misses by much, and by more than chance."""

import math

import numpy as np

from ...kernels.base.jit import Array

POOR_MISFIT = 0.05
_POOR_RATIO = 2.0  # A smaller miss is large too if one share is this many times the other,
_LEAST_MISFIT = 0.01  # unless the miss is below this.
_LEAST_MISPLACED = 5  # Obligors; a miss that fewer could close is not large, whatever its share.
_FALSE_ALARMS = 1e-3  # At most this share of samples would be found to miss the very chain that they came from.
_TINY = np.finfo(float).tiny


def critical_deviance(cells: int) -> float:
    """By Chernoff's bound, a binomial's deviance passes d with a chance below ``2 exp(-d / 2)``, at any sample size."""
    return 2 * math.log(2 * cells / _FALSE_ALARMS)


def is_large(observed: Array, fitted: Array) -> Array:
    low = np.minimum(observed, fitted)
    high = np.maximum(observed, fitted)
    misses = high - low
    in_points = misses > POOR_MISFIT
    in_ratio = (misses > _LEAST_MISFIT) & (high > _POOR_RATIO * low)
    return in_points | in_ratio


def _divergence(observed: Array, fitted: Array) -> Array:
    return observed * np.log(np.maximum(observed, _TINY) / np.maximum(fitted, _TINY))


def binomial_deviance(size: Array, share: Array, chance: Array) -> Array:
    """Twice the log-likelihood that `chance` loses against the `share` seen among `size` obligors."""
    return 2 * size * (_divergence(share, chance) + _divergence(1 - share, 1 - chance))


def poor_cells(counts: Array, fitted: Array) -> Array:
    """A mask, for counts and fitted chances ``(..., cohorts, h)``. Leading axes are separate fits.

    Each cell is tested as a binomial: that destination against all others.
    """
    sizes = np.broadcast_to(counts.sum(axis=-1, keepdims=True), counts.shape)
    poor = np.abs(counts - sizes * fitted) >= _LEAST_MISPLACED
    size = sizes[poor]
    share = counts[poor] / size
    chance = fitted[poor]
    beyond_chance = binomial_deviance(size, share, chance) > critical_deviance(cells=math.prod(counts.shape[-2:]))
    poor[poor] = beyond_chance & is_large(share, chance)
    return poor
