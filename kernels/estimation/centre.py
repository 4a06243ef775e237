"""A log-linear centre for the rates, through which grades lend each other data.

Each rate is gamma with shape a around ``μ = exp(features · β)``, so its jumps K in the years S are negative binomial.
EM alternates the E-step with a Newton step on that regression, and with ``q = (a + K) / (a / μ + S)``.
"""

import math
from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, kernel, step
from ctmc_fast.kernels.base.matrices import combine, new_stack
from ctmc_fast.kernels.base.vectors import LANES
from ctmc_fast.kernels.estimation.likelihood import Sample, new_workspace
from ctmc_fast.kernels.estimation.logarithm import invert
from ctmc_fast.kernels.estimation.rates import evaluate_rates

_MAX_ITERATIONS = 500
_FIRST_NEWTON_STEPS = 40  # The regression must leave its prior before the rates are drawn towards it.
_TOLERANCE = 1e-6  # On the change of a logarithm.
_MAX_CHANGE = 1.0  # Of the logarithm of a centre, or of the strength, in one step.
_DIFFERENCE = 0.01  # In the logarithm of the strength, for its derivatives.
_STIRLING_FROM = 1e6


class CentreDesign(NamedTuple):
    """Rates ``starts[f]`` to ``starts[f + 1]`` form family f, with coefficients of its own under a normal prior."""

    pairs: Array
    starts: Array
    features: Array  # (rates, coefficients), with at most `LANES` coefficients
    means: Array  # (families, coefficients)
    precisions: Array  # (families, coefficients)
    floor: float  # Added to every μ.


class Strength(NamedTuple):
    """A normal prior on log a. With no spread, a is fixed."""

    usual: float
    spread: float


class _RateCounts(NamedTuple):
    """By rate."""

    jumps: Array
    years: Array
    mu: Array


@step
def _predict(design: CentreDesign, family: int, coefficients: Array, mu: Array) -> None:
    for v in range(design.starts[family], design.starts[family + 1]):
        total = 0.0
        for c in range(len(coefficients)):
            total += design.features[v, c] * coefficients[c]
        mu[v] = math.exp(total)


@step
def _regress(
    design: CentreDesign, family: int, counts: _RateCounts, a: float, coefficients: Array, work: Array
) -> None:
    """One Newton step on ``Σ K log μ - (a + K) log(a + Sμ)`` and the prior."""
    size = len(coefficients)
    information, inverse, scratch = work[0], work[1], work[2]
    score, change = work[3, 0], work[3, 1]
    combine(work, (), ())
    for c in range(size):
        information[c, c] = design.precisions[family, c]
        score[c] = design.precisions[family, c] * (design.means[family, c] - coefficients[c])
    for v in range(design.starts[family], design.starts[family + 1]):
        expected = counts.years[v] * counts.mu[v]
        own = expected / (a + expected)
        lent = a / (a + expected)
        for c in range(size):
            score[c] += design.features[v, c] * (counts.jumps[v] * lent - a * own)
            for d in range(size):
                information[c, d] += design.features[v, c] * design.features[v, d] * (a + counts.jumps[v]) * own * lent
    if not invert(inverse, information, scratch, size):
        return
    for c in range(size):
        for d in range(size):
            change[c] += inverse[c, d] * score[d]

    largest = _MAX_CHANGE
    for v in range(design.starts[family], design.starts[family + 1]):
        total = 0.0
        for c in range(size):
            total += design.features[v, c] * change[c]
        largest = max(largest, abs(total))
    for c in range(size):
        coefficients[c] += change[c] * _MAX_CHANGE / largest


@step
def _evidence(counts: _RateCounts, prior: Strength, log_a: float) -> float:
    """The logarithm of the posterior of log a, up to a constant."""
    a = math.exp(log_a)
    total = -0.5 * ((log_a - math.log(prior.usual)) / prior.spread) ** 2 - len(counts.mu) * math.lgamma(a)
    for v in range(len(counts.mu)):
        jumps = counts.jumps[v]
        expected = counts.years[v] * counts.mu[v]
        if jumps < _STIRLING_FROM:
            total += math.lgamma(a + jumps) - jumps * math.log1p(a / max(expected, 1e-300))
        else:  # Without the part that is free of a, whose rounding would swamp the rest.
            total += a * math.log(jumps) - jumps * math.log1p(a / expected)
        total -= a * math.log1p(expected / a)
    return total


@step
def _choose_strength(counts: _RateCounts, prior: Strength, a: float) -> float:
    """One Newton step on the evidence."""
    log_a = math.log(a)
    below = _evidence(counts, prior, log_a - _DIFFERENCE)
    here = _evidence(counts, prior, log_a)
    above = _evidence(counts, prior, log_a + _DIFFERENCE)
    slope = (above - below) / (2.0 * _DIFFERENCE)
    curvature = max((2.0 * here - above - below) / _DIFFERENCE**2, prior.spread**-2)
    return a * math.exp(min(max(slope / curvature, -_MAX_CHANGE), _MAX_CHANGE))


@step
def _shrink(design: CentreDesign, counts: _RateCounts, a: float, rates: Array, centres: Array) -> float:
    """The M-step. Return the largest change of a rate's logarithm.

    A gamma's tail is so light that it would crush a rate far above its μ, however many jumps show it. So the centre
    is put half-way between μ and the rate. The prior is then a beta prime, which adds or takes at most a jumps.
    """
    largest = 0.0
    for v in range(len(rates)):
        centres[v] = 0.5 * (counts.mu[v] + design.floor + rates[v])
        rate = (a + counts.jumps[v]) / (a / centres[v] + counts.years[v])
        largest = max(largest, abs(rate / rates[v] - 1.0))
        rates[v] = rate
    return largest


@kernel
def fit_centres(sample: Sample, h: int, design: CentreDesign, prior: Strength, centres: Array, stop: Array) -> float:
    """Replace positive starting rates by their `centres`. Return the strength a; NaN if there is no likelihood."""
    count = len(centres)
    space = new_workspace(h, len(sample.gaps), len(sample.weight))
    work = new_stack(4, LANES, LANES)
    vectors = np.empty((4, count))
    counts = _RateCounts(jumps=vectors[0], years=vectors[1], mu=vectors[2])
    rates = vectors[3]
    coefficients = design.means.copy()
    for family in range(len(coefficients)):
        _predict(design, family, coefficients[family], counts.mu)
    for v in range(count):
        rates[v] = centres[v]

    a = prior.usual
    for iteration in range(_MAX_ITERATIONS):
        if stop[0] or evaluate_rates(sample, space, h, design.pairs, rates, counts.jumps, counts.years) == -np.inf:
            return np.nan
        for v in range(count):
            counts.jumps[v] = rates[v] * space.gradient[design.pairs[v, 1], design.pairs[v, 0]]
        for family in range(len(coefficients)):
            for _ in range(_FIRST_NEWTON_STEPS if iteration == 0 else 1):
                _regress(design, family, counts, a, coefficients[family], work)
                _predict(design, family, coefficients[family], counts.mu)
        if prior.spread > 0.0:
            a = _choose_strength(counts, prior, a)
        if _shrink(design, counts, a, rates, centres) < _TOLERANCE:
            break
    return a
