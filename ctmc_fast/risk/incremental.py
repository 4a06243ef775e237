"""What trades would change, from the scenarios of a finished run.

Each scenario keeps its factors and the rest of the book, and the traded obligors are drawn afresh many times, with and
without the trades. The trades' loss in the tail is then swapped for its expectation given the factors, which takes out
nearly all the noise of a small trade. Trades that lose outside the book's own tail get a `second_sample`.

The change in VaR is its mean over a band of levels, or else the plain difference of two quantiles, if that has a far
smaller error. The mean is far less noisy, but misses the steps in a lumpy book's losses.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..base import checks
from ..base.coded import Coded
from ..base.figure import Figure
from ..base.hints import ArrayLike, Column, Label
from ..kernels.base.jit import Array
from ..kernels.portfolio.losses import FIRST, LOSS, Holdings, Scenarios
from ..portfolio.grouping import grouping_of
from ..portfolio.positions import Portfolio
from . import engines
from .integration import run as integration
from .integration.integrator import Accuracy
from .integration.refinement import parts_to_precision, worst_of
from .integration.spectrum import Errors
from .integration.trades import Deals
from .lumps import is_blurred, is_lumpy
from .packing.book import Prepared
from .packing.holdings import NO_OBLIGOR, holdings_on
from .packing.trades import prepare_beside
from .sampling.attribution import Question, answers
from .sampling.distribution import Distribution, relative_error
from .sampling.replay import Drawn, Replay
from .sampling.simulator import Simulator
from .sampling.standard_errors import Replicated, SketchLayout
from .second_sample import SecondSampler

_MOST_REPLICAS = 1_000_000  # In one set, of all scenarios together.
_MOST_IN_ALL_SETS = 32  # Times that.
_MOST_A_SCENARIO = 1000
_MOST_SECONDS = 1.0  # For one set of replicas.
_FIRST_REPLICA = 1 << 50  # Its number, past that of any scenario.
_TINY = 1e-300
_STEPS_IN_BAND = 8
_CLEARLY_LESS = 0.6  # To take the smaller of two errors that differ only by noise would understate it.


class _Replicas(NamedTuple):
    before: Distribution
    after: Distribution
    trades: Array  # (scenarios, replicas)
    swapped: Array  # By scenario: the trades' mean loss; or 0 where ratings are carried, and no expectation is known


def _losses(
    prepared: Prepared, holdings: Holdings, replay: Replay, scenarios: Scenarios, groups: Array | None
) -> Array:
    changed = prepared._replace(holdings=holdings)
    simulator = Simulator(changed, workers=replay.workers, executor=None)
    return simulator.simulate(replay.draws.mixture, scenarios, groups=groups)[LOSS]


def _replicas(drawn: Drawn, side: Prepared, twins: Array, number: int) -> _Replicas:
    """The set with this `number`."""
    replay, distribution = drawn
    n = len(distribution.losses)
    draws, book = replay.draws, replay.prepared.book
    most = min(_MOST_REPLICAS, _MOST_SECONDS / side.cost.groups.sum())
    each = int(np.clip(most // n, 1, _MOST_A_SCENARIO))
    paths = np.arange(n, dtype=np.int64)
    afresh = Scenarios(draws.seed, np.repeat(paths, each), _FIRST_REPLICA + number * n * each + np.arange(n * each))
    trades = _losses(side, side.holdings, replay, afresh, groups=None).reshape(n, each)
    without = np.repeat(distribution.losses[:, None], each, axis=1)
    traded = twins[twins != NO_OBLIGOR]
    if len(traded):
        only_traded = np.full(len(book.obligors.risk_class), NO_OBLIGOR)
        only_traded[traded] = traded
        groups = np.unique(np.searchsorted(book.groups[:, FIRST], traded, side="right") - 1)
        scenarios = draws.scenarios(paths)
        as_drawn = _losses(replay.prepared, holdings_on(book.holdings, only_traded), replay, scenarios, groups)
        without -= as_drawn[:, None]
        without += _losses(side, holdings_on(book.holdings, twins), replay, afresh, groups=None).reshape(n, each)
    weights, design = np.repeat(distribution.weights, each), Replicated(distribution.design, each)
    before, after = (Distribution(losses.ravel(), weights, design) for losses in (without, without + trades))
    return _Replicas(before, after, trades, swapped=trades.mean(axis=1) * (side.carrying is None))


class _Change(NamedTuple):
    """Of ``tail × ES``, less the trades' own loss in the scenarios of that tail."""

    value: float
    terms: Array  # By scenario, for the error; with VaR's own change left out, since that is noisy.
    beyond: Array  # By scenario: whether it is in that tail.


def _changes(distribution: Distribution, sets: Iterable[_Replicas], tails: list[float]) -> dict[float, _Change]:
    """For each of the `tails`: the mean over the sets of replicas."""
    beyond = [distribution.beyond(distribution.edge(tail)) for tail in tails]
    values, all_terms = np.zeros(len(tails)), np.zeros((len(tails), len(distribution.losses)))
    count = 0
    for before, after, trades, swapped in sets:
        count += 1
        for k, tail in enumerate(tails):
            old, new = before.quantile(1 - tail), after.quantile(1 - tail)
            excess = np.maximum(after.losses - new, 0.0) - np.maximum(before.losses - old, 0.0)
            terms = excess.reshape(trades.shape).mean(axis=1) - beyond[k] * swapped
            values[k] += tail * (new - old) + np.mean(distribution.weights * terms)
            all_terms[k] += terms + (new - old) * beyond[k]
    return {tail: _Change(float(values[k]) / count, all_terms[k] / count, beyond[k]) for k, tail in enumerate(tails)}


def _expected(replay: Replay, side: Prepared, layout: SketchLayout, chosen: Array) -> tuple[float, Array]:
    """The mean, over the `chosen` scenarios, of the trades' expected loss given the factors; and its sketch."""
    gaps = np.full((2, len(chosen)), -np.inf)
    question = Question(gaps, ties=(1.0, 1.0), rounding=0.0, factors=chosen, mix=(1.0, 0.0))
    total = 0.0
    noise = np.zeros(len(layout.centre))
    if side.carrying is not None:
        return total, noise
    for found in answers(side, replay.draws, question, layout=layout, workers=replay.workers, executor=None):
        total += float(found.totals[:, 0].sum())
        noise += found.sketches.sum(axis=0)
    return total, noise - total * layout.centre


def _mean_change(drawn: Drawn, side: Prepared, change: _Change, *, width: float, of_var: float | None) -> Figure:
    """That of VaR, over levels with this `width`. The noise in VaR counts by its change, by default this mean."""
    replay, distribution = drawn
    expected, noise = _expected(replay, side, distribution.layout, change.beyond)
    value = (change.value + expected) / width
    noise = noise + distribution.layout.sketch(change.terms - (value if of_var is None else of_var) * change.beyond)
    return Figure(value, float(np.linalg.norm(noise)) / width)


def _plain_change(replicas: _Replicas, level: float, *, together: bool = False) -> Figure:
    """The two VaRs err `together` as the weights beyond them do. To leave that out is safe even next to a gap."""
    old, new = replicas.before.value_at_risk(level), replicas.after.value_at_risk(level)
    apart = math.hypot(old.standard_error, new.standard_error)
    if not together:
        return Figure(new - old, apart)
    noises = []
    for losses, var in ((replicas.before, old), (replicas.after, new)):
        beyond = losses.beyond(losses.edge(1 - level))
        noises.append(beyond * var.standard_error / max(losses.error_of_mean(beyond), _TINY))
    return Figure(new - old, replicas.before.error_of_mean(noises[1] - noises[0]))


def _error_of_smoothing(distribution: Distribution, level: float, miss: float) -> float:
    """From how far the mean change misses the plain one.

    The noise that VaR would have if its losses had no gaps is taken off. If they rise in steps, as they do with round
    exposures, the true change may also be a step more or less.
    """
    wide, narrow = distribution.band(level)
    quantiles = [distribution.quantile(1 - tail) for tail in np.linspace(wide, narrow, _STEPS_IN_BAND + 1)]
    slope = np.median(np.diff(quantiles)) * _STEPS_IN_BAND / (wide - narrow)
    unexplained = max(miss**2 - (slope * distribution.error_of_level(level)) ** 2, 0.0)
    rises = np.diff(np.sort(distribution.losses[distribution.between(wide, narrow) > 0]))
    steps = rises[rises > distribution.rounding]
    step = np.median(steps) if 0 < len(steps) < len(rises) / 2 else 0.0
    return math.sqrt(unexplained + (step / 2) ** 2)


def _over_band(drawn: Drawn, side: Prepared, changes: dict[float, _Change], wide: float, narrow: float) -> Figure:
    """VaR's mean change over a band is a difference of two changes in ES."""
    outer, inner = changes[wide], changes[narrow]
    band = _Change(outer.value - inner.value, outer.terms - inner.terms, outer.beyond - inner.beyond)
    return _mean_change(drawn, side, band, width=wide - narrow, of_var=None)


def _change_in_var(drawn: Drawn, side: Prepared, first: _Replicas, others: Iterable[_Replicas], level: float) -> Figure:
    if is_lumpy(drawn, level):
        return _plain_change(first, level)
    if is_blurred(drawn, level):
        return _plain_change(first, level, together=True)
    distribution, plain = drawn.distribution, _plain_change(first, level)
    band = distribution.unbroken_band(level)
    mean = _over_band(drawn, side, _changes(distribution, itertools.chain([first], others), tails=[*band]), *band)
    error = math.hypot(mean.standard_error, _error_of_smoothing(distribution, level, miss=mean - plain))
    return plain if plain.standard_error < _CLEARLY_LESS * error else Figure(mean.value, error)


def _change_in_es(drawn: Drawn, side: Prepared, first: _Replicas, others: Iterable[_Replicas], level: float) -> Figure:
    distribution, tail = drawn.distribution, 1 - level
    sets = itertools.chain([first], others)
    if not is_lumpy(drawn, level):
        band = distribution.band(level)
        changes = _changes(distribution, sets, tails=[*band, tail])
        of_var = _over_band(drawn, side, changes, *band)
        return _mean_change(drawn, side, changes[tail], width=tail, of_var=of_var.value)

    changes = _changes(distribution, sets, tails=[tail])
    of_var = _plain_change(first, level)
    change = _mean_change(drawn, side, changes[tail], width=tail, of_var=of_var.value)
    of_level = of_var.standard_error * distribution.error_of_level(level) / tail
    heaviest = distribution.weights.max() / (first.trades.size * tail)  # One replica's share of the tail.
    unseen = max(distribution.share_unseen(level), heaviest) * np.abs(first.trades).max()
    return Figure(change.value, math.hypot(change.standard_error, of_level, unseen))


def _simulated(
    first: Drawn,
    trades: Portfolio,
    level: float,
    *,
    measure: str,
    liquidity_horizon: ArrayLike | str | None,
    precision: float | None,
) -> Figure:
    side, twins = prepare_beside(first.replay.prepared, trades, liquidity_horizon)

    def work_out(drawn: Drawn) -> tuple[Figure, float]:
        count = len(drawn.distribution.losses)
        growth = min(count / len(start.distribution.losses), _MOST_IN_ALL_SETS)  # The replicas grow with the scenarios.
        sets = math.ceil(growth / max(count / _MOST_REPLICAS, 1))
        replicas = (_replicas(drawn, side, twins, number) for number in range(sets))
        change = (_change_in_var if measure == "var" else _change_in_es)(drawn, side, next(replicas), replicas, level)
        return change, relative_error(change)

    sampler = SecondSampler(first, level, trades=side, executor=None)
    start = sampler.draw(first.replay.draws.total) if sampler.trades_move_the_tail() else first
    return sampler.to_precision(start, work_out, precision, "the trades' change")


def _integrated(
    run: integration.Integration,
    trades: Portfolio,
    level: float,
    *,
    deals: Array,
    measure: str,
    liquidity_horizon: ArrayLike | str | None,
    precision: float | None,
) -> list[Figure]:
    side, twins = prepare_beside(run.integrator.prepared, trades, liquidity_horizon, deals=deals)
    priced = Deals(run, side, twins, deals[side.obligor_order.examples])

    def work_out(accuracy: Accuracy) -> tuple[list[Figure], Errors]:
        changes = priced.changes(accuracy, measure, level)
        return [one.figure for one in changes], worst_of([one.relative_errors for one in changes])

    return parts_to_precision(priced.integrator, priced.accuracy, work_out, precision, "the trades' change")


def incremental(
    finished: engines.Finished,
    trades: Portfolio,
    level: float,
    *,
    by: str | Column | None,
    measure: str,
    liquidity_horizon: ArrayLike | str | None,
    precision: float | None,
) -> Figure | dict[Label, Figure]:
    """Each group of trades is added by itself."""
    deals, names = Coded.of(0, "by", len(trades)) if by is None else grouping_of(trades, by)
    horizons = liquidity_horizon
    if liquidity_horizon is not None and not isinstance(liquidity_horizon, str):
        rule = f"one number, or one for each of the {len(trades):,} trades"
        horizons = checks.spread(
            checks.floats(liquidity_horizon, "liquidity_horizon"), deals.shape, "liquidity_horizon", rule
        )
    if isinstance(finished, Drawn):
        changes = []
        for deal in range(len(names)):
            own = horizons[deals == deal] if isinstance(horizons, np.ndarray) else horizons
            changes.append(
                _simulated(
                    finished, trades[deals == deal], level, measure=measure, liquidity_horizon=own, precision=precision
                )
            )
    else:
        changes = _integrated(
            finished, trades, level, deals=deals, measure=measure, liquidity_horizon=horizons, precision=precision
        )
    return changes[0] if by is None else dict(zip(np.asarray(names).tolist(), changes, strict=True))
