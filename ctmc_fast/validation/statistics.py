"""The tests and scores of a backtest."""

from typing import NamedTuple

import numpy as np

from ..base.stored import Floats
from ..estimators.uncertainty.default_counts import jeffreys
from ..kernels.base.jit import Array
from .predictions import Moments, Scores

BAND = 0.95
_MOST_NODES_A_BAND = 150
_DECILES = 10
_OVERDISPERSED = 1.01
_LEAST_SHARE = 1e-12
_DECIMALS = 6  # Of a count that was worked out from a share.


class Counts(NamedTuple):
    """Some groups of obligors: periods, grades or deciles."""

    obligors: Floats
    expected: Floats
    observed: Floats
    p_value: Floats


class Test(NamedTuple):
    """The findings rest on exact tails. Jeffreys' p-value is too bold where few defaults are expected."""

    counts: Counts
    tails: Array  # The chances of at least as many defaults as were observed, and of at most as many.


def _whole(observed: Array) -> tuple[Array, Array]:
    """The counts for the upper and the lower tail. Each is rounded in the model's favour."""
    return np.floor(observed.round(_DECIMALS)), np.ceil(observed.round(_DECIMALS))


def _matching_binomial(moments: Moments, side: Array | float) -> tuple[Array, Array]:
    """The size and the PD that give the same mean and variance, with the mean moved by its slack to one `side`."""
    pd = (1 - moments.variances / np.where(moments.means > 0, moments.means, 1.0)).clip(_LEAST_SHARE, 1.0)
    return np.maximum(moments.means + side * moments.slack, 0.0) / pd, pd


def _at_least(count: Array, size: Array, pd: Array) -> Array:
    """Where PDs differ, the binomial has fewer obligors than there are. So a count above its size keeps a chance."""
    from scipy import special

    chance = special.betainc(np.maximum(count, 1.0), np.maximum(size - count, 0.0) + 1, pd)
    return np.where(count > 0, chance * (size > 0), 1.0)


def _at_most(count: Array, size: Array, pd: Array) -> Array:
    from scipy import special

    survivors = (size - count).round(_DECIMALS)
    return np.where(survivors > 0, 1 - special.betainc(count + 1, np.where(survivors > 0, survivors, 1.0), pd), 1.0)


def tested(obligors: Array, observed: Array, moments: Moments, weights: Array) -> Test:
    p_value = np.tensordot(weights, jeffreys(observed, moments.means, moments.variances), 1).clip(0.0, 1.0)
    expected = np.tensordot(weights, moments.means, 1)
    fewest, most = _whole(observed)
    by_node = _at_least(fewest, *_matching_binomial(moments, 1.0)), _at_most(most, *_matching_binomial(moments, -1.0))
    tails = np.array([np.tensordot(weights, tail, 1) for tail in by_node])
    return Test(Counts(obligors, expected, observed, np.where(obligors > 0, p_value, np.nan)), tails)


def pooled_over_periods(obligors: Array, observed: Array, moments: Moments, weights: Array) -> Test:
    """By grade. Each period has its own factor, so with a cycle the total counts as negative binomial."""
    from scipy import special

    by_period = np.tensordot(weights, moments.means, 1)
    mean = by_period.sum(axis=0)
    variance = np.tensordot(weights, moments.variances + (moments.means - by_period) ** 2, 1).sum(axis=0)
    slack = np.tensordot(weights, moments.slack, 1).sum(axis=0)
    pooled = Moments(mean[None], variance[None], slack[None])
    counts, tails = tested(obligors.sum(axis=0), observed.sum(axis=0), pooled, np.ones(1))
    wide = variance > _OVERDISPERSED * mean
    size, share = mean[wide] ** 2 / (variance - mean)[wide], 1 - mean[wide] / variance[wide]
    counts.p_value[wide] = special.betainc(counts.observed[wide] + 0.5, size, share)
    fewest, most = _whole(counts.observed[wide])
    highest, lowest = (np.maximum(mean + side * slack, 0.0)[wide] for side in (1.0, -1.0))
    tails[0, wide] = np.where(fewest > 0, special.betainc(np.maximum(fewest, 1.0), size, highest / (highest + size)), 1)
    tails[1, wide] = 1 - special.betainc(most + 1, size, lowest / (lowest + size))
    return Test(counts, tails)


def band(obligors: Array, moments: Moments, weights: Array) -> Array:
    """``(2, periods)``: the least and the greatest count of defaults whose tails are not extreme."""
    some = slice(None, None, max(len(weights) // _MOST_NODES_A_BAND, 1))
    weights = weights[some] / weights[some].sum()
    size, pd = _matching_binomial(Moments(*(figures[some, None] for figures in moments)), np.array([[-1.0], [1.0]]))
    wanted = np.array([[0.5 - BAND / 2], [0.5 + BAND / 2]])
    low, high = np.zeros((2, len(obligors))), np.ceil([obligors, obligors])
    for _ in range(int(high.max()).bit_length()):
        middle = (low + high) // 2
        is_below = (np.tensordot(weights, _at_most(middle, size, pd), 1) < wanted) & (low < high)
        low, high = np.where(is_below, middle + 1, low), np.where(is_below, high, middle)
    return low


def ranked(scores: Scores) -> Scores:
    """By rising PD, with ties merged."""
    pds, place = np.unique(scores.pd, return_inverse=True)
    return Scores(pds, np.bincount(place, scores.obligors), np.bincount(place, scores.defaults))


def auc_of(scores: Scores) -> float:
    """Of `ranked` scores: the chance that a defaulter had a higher PD than a survivor. Ties count half."""
    survivors = scores.obligors - scores.defaults
    pairs = survivors.sum() * scores.defaults.sum()
    return float(scores.defaults @ (np.cumsum(survivors) - survivors / 2) / pairs) if pairs > 0 else np.nan


def brier_of(scores: Scores) -> float:
    squares = scores.defaults @ (1 - scores.pd) ** 2 + (scores.obligors - scores.defaults) @ scores.pd**2
    return float(squares / scores.obligors.sum())


def by_decile(pds: Array, has_defaulted: Array, by_member: Moments) -> Test:
    """Obligors with one PD stay together, so a decile may be empty."""
    _, place, sizes = np.unique(pds, return_inverse=True, return_counts=True)
    middles = (np.cumsum(sizes) - sizes / 2) / len(pds)
    decile = np.minimum(_DECILES * middles, _DECILES - 1).astype(np.int64)[place]
    obligors, observed = (np.bincount(decile, column, _DECILES) for column in (np.ones(len(pds)), has_defaulted))
    return tested(obligors, observed, by_member.grouped(decile, _DECILES), np.ones(1))
