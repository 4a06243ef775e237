"""Random LGD. An obligor in default has one latent normal, which each of its positions maps to a beta quantile."""

import math
from typing import NamedTuple

from ctmc_fast.kernels.base.jit import Array, inline

LATENT_END = 8.0
LATENT_POINTS = 321
_POINTS_A_UNIT = (LATENT_POINTS - 1) / (2.0 * LATENT_END)
_LEAST_SLOPE_SQUARED = 1e-12  # With less, an obligor has no systematic index to speak of.


class RandomLgd(NamedTuple):
    """A position's LGD is a weighted mean of rows of `quantiles`, at even steps of the latent within ±`LATENT_END`."""

    exposure: Array  # (positions,), 0 where the LGD is fixed; empty if all are
    rows: Array  # (positions, parts)
    shares: Array  # (positions, parts)
    quantiles: Array  # (rows, LATENT_POINTS)
    correlation: float


@inline
def latent_weights(correlation: float, inverse_deviation: float) -> tuple[float, float]:
    """Those of an obligor's shift ``w·F / σ``, and of its own normal. A bad index gives a high latent."""
    slope_squared = inverse_deviation * inverse_deviation - 1.0
    if slope_squared < _LEAST_SLOPE_SQUARED:
        return 0.0, 1.0
    return -math.sqrt(correlation / slope_squared), math.sqrt(1.0 - correlation)


@inline
def random_loss(lgd: RandomLgd, position: int, latent: float) -> float:
    place = min(max((latent + LATENT_END) * _POINTS_A_UNIT, 0.0), LATENT_POINTS - 1.001)
    k = int(place)
    total = 0.0
    for part in range(lgd.rows.shape[1]):
        row = lgd.rows[position, part]
        low = lgd.quantiles[row, k]
        total += lgd.shares[position, part] * (low + (place - k) * (lgd.quantiles[row, k + 1] - low))
    return lgd.exposure[position] * total
