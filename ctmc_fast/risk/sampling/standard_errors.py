"""The standard error of a weighted mean over scenarios, which are independent or come in pairs from strata.

A pair's two scenarios have weights w, and their paths had weights c before any was picked. With y centred, the pair
adds ``w² (y₁ - y₂)²`` to the variance for its stratum, and ``w (c₁ + c₂) y₁ y₂`` for the paths that the strata were cut
from. A *sketch* is a few sums with random signs, from which the errors of very many means can be had at once.
"""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.base.jit import Array
from ...kernels.portfolio.attribution import WIDTH

NO_SCENARIO = -1
_SIGNS_SEED = 0


def error_of_mean(values: Array, weights: Array, path_weights: Array | None) -> float:
    """The standard error of ``mean(weights * values)``."""
    n = len(values)
    if n < 2:
        return math.nan
    terms = weights * values
    if path_weights is None:
        return float(terms.std(ddof=1) / math.sqrt(n))
    first, second = (values - terms.mean()).reshape(-1, 2).T
    within = np.square(weights[::2] * (first - second))
    between = weights[::2] * (path_weights[::2] + path_weights[1::2]) * first * second
    return math.sqrt(within.sum() + max(between.sum(), 0.0)) / n


class Sketch(NamedTuple):
    """`WIDTH` sums with random signs, whose squares add up to that variance on average.

    Being linear, sketches of many figures can be taken in one pass and combined afterwards.
    """

    slots: Array  # (rows, WIDTH): scenarios from the worst down, each in the column that it counts in
    column: Array
    coefficients: Array
    shares: Array  # Each scenario's, of the mean.
    centre: Array  # (WIDTH,): what a mean of 1 adds to the sums.

    def of(self, values: Array) -> Array:
        return np.bincount(self.column, self.coefficients * values, WIDTH) - np.sum(self.shares * values) * self.centre


def sketch_of(losses: Array, weights: Array, path_weights: Array | None) -> Sketch:
    n = len(losses)
    shares = weights / n
    signs = np.random.default_rng(_SIGNS_SEED).choice([-1.0, 1.0], n)
    if path_weights is None:
        size = 1
        coefficients = signs * shares
        centring = signs / n
    else:
        size = 2
        sampled = (path_weights[::2] + path_weights[1::2]) / (2 * weights[::2])
        together = signs[::2] * np.sqrt(sampled / 2)
        apart = signs[1::2] * np.sqrt(np.maximum(1 - sampled / 2, 0.0))
        coefficients = centring = shares * np.column_stack([together + apart, together - apart]).ravel()

    order = np.argsort(-losses.reshape(-1, size).max(axis=1), kind="stable")
    units = np.full((math.ceil(len(order) / WIDTH) * WIDTH, size), NO_SCENARIO)
    units[: len(order)] = size * order[:, None] + np.arange(size)
    column = np.empty(n, np.int64)
    column[units[: len(order)]] = np.arange(len(order))[:, None] % WIDTH
    slots = units.reshape(-1, WIDTH, size).swapaxes(1, 2).reshape(-1, WIDTH)
    return Sketch(slots, column, coefficients, shares, centre=np.bincount(column, centring, WIDTH))
