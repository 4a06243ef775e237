"""The tests and scores of a backtest."""

from typing import NamedTuple

import numpy as np

from ..estimators.uncertainty.default_counts import jeffreys
from ..kernels.base.jit import Array
from .predictions import Scores

BAND = 0.95
_HALVINGS = 24
_MOST_NODES_A_BAND = 150
_DECILES = 10
_OVERDISPERSED = 1.01


class Counts(NamedTuple):
    """Some groups of obligors: periods, grades or deciles."""

    obligors: Array
    expected: Array
    observed: Array
    p_value: Array


def tested(obligors: Array, observed: Array, means: Array, variances: Array, weights: Array) -> Counts:
    """The first axis of the `means` and `variances` is the nodes'."""
    p_value = np.tensordot(weights, jeffreys(observed, means, variances), 1).clip(0.0, 1.0)
    return Counts(obligors, np.tensordot(weights, means, 1), observed, np.where(obligors > 0, p_value, np.nan))


def pooled_over_periods(obligors: Array, observed: Array, means: Array, variances: Array, weights: Array) -> Counts:
    """By grade. Each period has its own factor, so with a cycle the total counts as negative binomial."""
    from scipy import special

    by_period = np.tensordot(weights, means, 1)
    mean = by_period.sum(axis=0)
    variance = np.tensordot(weights, variances + (means - by_period) ** 2, 1).sum(axis=0)
    counts = tested(obligors.sum(axis=0), observed.sum(axis=0), mean[None], variance[None], np.ones(1))
    wide = variance > _OVERDISPERSED * mean
    size, share = mean[wide] ** 2 / (variance - mean)[wide], 1 - mean[wide] / variance[wide]
    counts.p_value[wide] = special.betainc(counts.observed[wide] + 0.5, size, share)
    return counts


def band(obligors: Array, means: Array, variances: Array, weights: Array) -> Array:
    """``(2, periods)``: the counts of defaults between which the p-value is not extreme."""
    some = slice(None, None, max(len(weights) // _MOST_NODES_A_BAND, 1))
    weights = weights[some] / weights[some].sum()
    wanted = np.array([[0.5 + BAND / 2], [0.5 - BAND / 2]])
    low, high = np.zeros((2, len(obligors))), np.sqrt([obligors, obligors])  # In roots, to suit small counts too.
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_below = np.tensordot(weights, jeffreys(middle**2, means[some, None], variances[some, None]), 1) > wanted
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return low**2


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


def by_decile(scores: Scores) -> Counts:
    """Of `ranked` scores. Obligors with one PD stay together, so a decile may be empty."""
    middles = (np.cumsum(scores.obligors) - scores.obligors / 2) / scores.obligors.sum()
    decile = np.minimum(_DECILES * middles, _DECILES - 1).astype(np.int64)
    means = scores.obligors * scores.pd
    columns = (scores.obligors, scores.defaults, means, means * (1 - scores.pd))
    obligors, observed, mean, variance = (np.bincount(decile, column, _DECILES) for column in columns)
    return tested(obligors, observed, mean[None], variance[None], np.ones(1))
