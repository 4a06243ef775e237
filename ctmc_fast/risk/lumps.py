"""Lumpy books, whose VaR is one particular event.

An *event* says what happens to every obligor. In a large book no event ever comes twice, and a part of VaR is a smooth
mean over the losses near it. In a *lumpy* book, a few events make up those losses. Each name is then in VaR wholly or
not at all, and the next loss up may come from quite other names. No mean over a band of levels is near the truth.
Random LGDs and dates of default *blur* each event's loss, so that the parts change steeply instead of by steps.
"""

from collections.abc import Callable

import numpy as np

from ..base.coded import Coded
from ..kernels.base.jit import Array
from ..kernels.portfolio.losses import LOSS
from ..kernels.portfolio.movers import DEFAULT
from .packing.book import Prepared
from .packing.holdings import with_fixed_losses
from .sampling.attribution import LossRanges, reach_of
from .sampling.distribution import Distribution
from .sampling.replay import Drawn
from .sampling.simulator import Simulator

_FEWEST_COMPARED, _MOST_COMPARED = 64, 2000  # Scenarios.
_SECONDS = 0.01  # For comparing them.
_TIE = 1e-12  # Of the largest loss.
_RECURRING = 0.1  # Of the scenarios near VaR: a book is lumpy if so many repeat another's event.
_RAREST = 1e-5  # A chance of being wrong that needs no allowance.
_FEWEST_ERRORS = 2.0  # A part that is as likely in as out has a standard deviation of half its range.
_BEYOND_NOISE = 2.0  # Standard errors, by which a narrower band must differ to show that the usual one is too wide.
_WIDTHS = (1.5, 4.0)  # Of the bands on each side of VaR, in standard errors of the chance beyond it.

MeansBetween = Callable[[float, float], Array]  # Each position's mean loss in the band between two tails.


def _share_of_repeats(values: Array, rounding: float) -> float:
    return float(np.sum(np.diff(np.sort(values)) <= rounding) / max(len(values), 1))


def _near_var(distribution: Distribution, level: float) -> Array:
    return np.flatnonzero(distribution.between(*distribution.band(level)))[:_MOST_COMPARED]


def _events_recur(drawn: Drawn, near: Array) -> bool:
    """With each obligor's losses fixed and scaled at random, two scenarios tie only if they are the same event."""
    (prepared, draws, workers), _ = drawn
    holdings = prepared.holdings
    table = holdings.by_obligor.copy()
    table[:, DEFAULT] = reach_of(prepared.book)
    table *= np.random.default_rng(int(draws.seed)).uniform(1, 2, (len(table), 1))
    simulator = Simulator(
        prepared._replace(holdings=with_fixed_losses(holdings, table)), workers=workers, executor=None
    )
    affordable = max(int(_SECONDS / prepared.cost.total), _FEWEST_COMPARED)
    losses = simulator.simulate(draws.mixture, draws.scenarios(near[:affordable]))[LOSS]
    return _share_of_repeats(losses, _TIE * np.abs(table).max()) >= _RECURRING


def is_lumpy(drawn: Drawn, level: float) -> bool:
    """Ties alone do not show it, since the losses of a large book tie too if its exposures are round."""
    distribution = drawn.distribution
    near = _near_var(distribution, level)
    has_ties = _share_of_repeats(distribution.losses[near], distribution.rounding) >= _RECURRING
    return has_ties and _events_recur(drawn, near)


def is_blurred(drawn: Drawn, level: float) -> bool:
    """Whether the book would be lumpy if its losses in default were not drawn."""
    is_drawn = len(drawn.replay.prepared.holdings.random_lgd.exposure) > 0
    is_dated = len(drawn.replay.prepared.holdings.maturities.amount) > 0
    return (is_drawn or is_dated) and _events_recur(drawn, _near_var(drawn.distribution, level))


def _changes_nearby(distribution: Distribution, level: float, at_var: Array, means_between: MeansBetween) -> Array:
    """``(widths, positions)``: how far each mean loss is from that `at_var`, on the side of VaR where it is farther."""
    tail, error = 1 - level, distribution.error_of_level(level)
    changes = np.zeros((len(_WIDTHS), len(at_var)))
    for change, width in zip(changes, _WIDTHS, strict=True) if len(distribution.gaps_near_var(level)[0]) else ():
        for wide, narrow in ((min(tail + width * error, 1.0), tail), (tail, max(tail - width * error, 0.0))):
            np.maximum(change, np.abs(means_between(wide, narrow) - at_var), out=change)
    return changes


def errors_in_blurred_var(
    drawn: Drawn, level: float, parts: Array, errors: Array, ranges: LossRanges, means_between: MeansBetween
) -> Array:
    """By position. The band around VaR may take in other events than VaR's own, so narrower ones are tried.

    Their noise follows from the parts' own `errors`, and is taken off. Next to a wide gap, the blur is no help.
    """
    distribution = drawn.distribution
    wide, narrow = distribution.unbroken_band(level)
    if wide < min(distribution.band(level)[0], 1 - level + _WIDTHS[-1] * distribution.error_of_level(level)):
        return errors_in_var(drawn, level, parts, ranges, means_between)
    widths = np.array(_WIDTHS)[:, None]
    noise = errors * np.sqrt((wide - narrow) / (widths * distribution.error_of_level(level)))
    changes = _changes_nearby(distribution, level, parts, means_between)
    return np.max(np.maximum(changes - _BEYOND_NOISE * noise, 0.0) / np.sqrt(widths), axis=0)


def errors_in_var(drawn: Drawn, level: float, parts: Array, ranges: LossRanges, means_between: MeansBetween) -> Array:
    """By position: the error that its part needs, in case VaR is another event, or one that was never seen.

    A part may be out by a whole loss, with a chance that its mean over the band around VaR suggests. Its error makes
    that miss as many errors as a normal variable reaches with that chance.
    """
    from scipy import special

    distribution = drawn.distribution
    at_var = np.count_nonzero(np.abs(distribution.losses - distribution.quantile(level)) <= distribution.rounding)
    of_one_scenario = ranges.of_one_period / (max(at_var, np.sqrt(distribution.count_beyond(level))) + 1)
    _, distances = distribution.gaps_near_var(level)
    if not len(distances):
        return of_one_scenario
    means = means_between(*distribution.band(level))
    undecided = np.minimum(means - ranges.least, ranges.most - means)
    differing = np.maximum(undecided, np.abs(means - parts))
    share = np.divide(differing, ranges.of_one_period, out=np.zeros(len(parts)), where=ranges.of_one_period > 0)
    elsewhere = 1.0 if distances.min() <= 1 else 2 * special.ndtr(-distances.min())
    chance = np.clip(share, 0.0, 1.0) * elsewhere
    errors_off = np.maximum(-special.ndtri(chance / 2), _FEWEST_ERRORS)
    return np.maximum(np.where(chance > _RAREST, ranges.of_one_period / errors_off, 0.0), of_one_scenario)


def errors_in_es(drawn: Drawn, level: float, at_var: Array, ranges: LossRanges, means_between: MeansBetween) -> Array:
    """By position: the error that its part needs, in case the tail begins at another event, or holds one never seen.

    The usual error takes the position's mean loss `at_var` to hold on both sides of VaR.
    """
    prepared, distribution = drawn.replay.prepared, drawn.distribution
    changes = _changes_nearby(distribution, level, at_var, means_between).max(axis=0)
    order, defaults = prepared.obligor_order, np.empty(len(at_var))
    by_obligor = prepared.expected[prepared.thresholds.risk_class, DEFAULT]
    defaults[order.positions] = np.repeat(by_obligor, np.diff(order.starts))
    of_one_scenario = np.sqrt(defaults) * ranges.of_one_period / (distribution.count_beyond(level) + 1)
    return np.hypot(changes * distribution.error_of_level(level) / (1 - level), of_one_scenario)


def by_label(errors: Array, prepared: Prepared, grouping: Coded, error_of_total: float) -> Array:
    """An obligor's positions err together. A group is also known as well as the total less all the other groups."""
    order = prepared.obligor_order
    obligors = np.repeat(np.arange(len(order.starts) - 1), np.diff(order.starts))
    labels = len(grouping.names)
    pairs, pair_of = np.unique(obligors * labels + grouping.codes[order.positions], return_inverse=True)
    variances = np.bincount(pairs % labels, np.bincount(pair_of, errors[order.positions]) ** 2)
    return np.sqrt(np.minimum(variances, np.maximum(variances.sum() - variances, 0.0) + error_of_total**2))
