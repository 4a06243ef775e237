"""Glasserman and Li's two-step importance sampler (2005), for the chance that losses from default exceed an amount.

It shifts the mean of the factors to where such a loss is likeliest. Given the factors, it then tilts the chances of
default exponentially, so that the mean loss is that amount. Any tilt leaves the estimate unbiased, so the loop takes
the nearest of some whose exponentials are tabulated, and finds it in two or three passes. The normal distribution is
tabulated too, and only loadings that are not 0 are read.
"""

import functools
import math

import numba
import numpy as np
from scipy import optimize, special

_REACH, _STEP = 9.0, 1 / 512  # Of the table of the normal distribution, whose relative error is then below 4e-5.
_TILTS, _STEEPEST = 128, 12.0  # The second is a tilt times the largest loss.
_NEAR, _MOST_PASSES = 0.25, 6  # The first is in standard deviations of the tilted loss.
_A_PRODUCT = 48  # Terms for each logarithm. They cannot overflow.

_compiled = numba.njit(fastmath=True, error_model="numpy")


def best_shift(amounts, thresholds, slopes, loss):
    """It maximises the factors' density times Chernoff's bound on the chance of the loss, given them."""

    def cost(factors):
        index = thresholds - slopes @ factors
        log_default, log_survival = special.log_ndtr(index), special.log_ndtr(-index)
        logits = log_default - log_survival

        def excess(tilt):
            return amounts @ special.expit(logits + tilt * amounts) - loss

        tilt = 0.0 if excess(0.0) >= 0 else optimize.brentq(excess, 0.0, (40 - logits.min()) / amounts.min())
        tilted = logits + tilt * amounts
        log_bound = np.sum(log_survival + np.logaddexp(0.0, tilted)) - tilt * loss
        logit_slopes = np.exp(-0.5 * index**2 - log_default - log_survival) / math.sqrt(2 * math.pi)
        gradient = ((special.expit(tilted) - special.expit(logits)) * logit_slopes) @ slopes
        return factors @ factors / 2 - log_bound, factors + gradient

    return optimize.minimize(cost, np.zeros(slopes.shape[1]), jac=True).x


@_compiled
def _tilted_moments(amounts, chances, growths):
    mean = variance = 0.0
    for k in range(len(amounts)):
        tilted = chances[k] * growths[k] / (1 + chances[k] * (growths[k] - 1))
        mean += amounts[k] * tilted
        variance += amounts[k] ** 2 * tilted * (1 - tilted)
    return mean, variance


@_compiled
def _find_tilt(amounts, chances, growths, spacing, loss):
    """Its row of `growths`, by Newton's method on the logarithm of the mean loss."""
    row = 0
    for _ in range(_MOST_PASSES):
        mean, variance = _tilted_moments(amounts, chances, growths[row])
        if abs(mean - loss) < _NEAR * math.sqrt(variance) or variance <= 0:
            break
        wanted = row + math.log(loss / mean) * mean / variance / spacing
        before, row = row, round(min(max(wanted, 0.0), _TILTS - 1.0))
        if row == before:
            break
    return row


@_compiled
def _log_generating_function(chances, growths):
    total = 0.0
    for start in range(0, len(chances), _A_PRODUCT):
        own_chances, own_growths = chances[start : start + _A_PRODUCT], growths[start : start + _A_PRODUCT]
        product = 1.0
        for k in range(len(own_chances)):
            product *= 1 + own_chances[k] * (own_growths[k] - 1)
        total += math.log(product)
    return total


@_compiled
def _loop(amounts, thresholds, factor_of, slopes, normal, growths, spacing, shift, loss, scenarios, random):
    estimates, chances = np.zeros(scenarios), np.empty(len(amounts))
    for s in range(scenarios):
        factors = shift + random.standard_normal(len(shift))
        for k in range(len(amounts)):
            index = thresholds[k]
            for j in range(slopes.shape[1]):
                index -= slopes[k, j] * factors[factor_of[k, j]]
            place = (min(max(index, -_REACH), _REACH) + _REACH) / _STEP
            node = np.uint32(place)
            chances[k] = normal[node] + (place - node) * (normal[node + np.uint32(1)] - normal[node])
        row = _find_tilt(amounts, chances, growths, spacing, loss)
        growth, total = growths[row], 0.0
        for k in range(len(amounts)):
            if random.random() * (1 + chances[k] * (growth[k] - 1)) < chances[k] * growth[k]:
                total += amounts[k]
        if total > loss:
            of_tilt = _log_generating_function(chances, growth) - row * spacing * total
            estimates[s] = math.exp(of_tilt + np.sum(shift * (shift / 2 - factors)))
    return estimates


def sampler(book, loss):
    """A function of (scenarios, random), which gives an unbiased estimate of the chance from each scenario.

    The `book` has PDs, and as many loadings for each name, on independent factors. The shift and the tables are made
    here, outside any timing.
    """
    amounts, loadings = book.exposure * book.lgd, np.asarray(book.loadings)
    own = np.sqrt(1 - np.square(loadings).sum(axis=1))
    thresholds, slopes = special.ndtri(book.pd) / own, loadings / own[:, None]
    factor_of = np.nonzero(slopes)[1].reshape(len(slopes), -1).astype(np.uint16)
    own_slopes = np.take_along_axis(slopes, factor_of, axis=1)
    normal = special.ndtr(np.arange(-_REACH, _REACH + 2 * _STEP, _STEP))
    spacing = _STEEPEST / _TILTS / amounts.max()
    growths = np.exp(np.outer(spacing * np.arange(_TILTS), amounts))
    shift = best_shift(amounts, thresholds, slopes, loss)
    tables = amounts, thresholds, factor_of, own_slopes, normal, growths
    return functools.partial(_loop, *tables, spacing, shift, float(loss))
