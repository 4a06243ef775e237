"""Contributions of a very large book, from tables.

In a scenario that lies farther from an edge than an obligor's reach, a position counts with its mean loss given the
factors, or not at all. If the obligor loads on one index, that mean depends only on the position's losses, its class,
its *slope* (as in `tiles`) and the index. So each outcome's weighted chance is tabulated once, for each index, class
and a grid of slopes, and a position costs one look-up. The grids are fine enough for a relative error below 0.1%.

The few scenarios within reach of an edge then get an exact *correction*, from the kernel that replays them. The
largest obligors go through that kernel in every scenario.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.hints import Executor
from ...kernels.base.jit import Array
from ...kernels.portfolio.factors import BATCHES, CUT_TABLE
from ...kernels.portfolio.losses import FIRST
from ...kernels.portfolio.tabulated import NEIGHBOURS, fill_indices, look_up, spread_on_grid
from ..packing.book import Prepared
from .attribution import Answer, Question, answers, reach_of, sections_to_replay
from .distribution import Distribution
from .simulator import Draws, under
from .standard_errors import BESSEL, layout_of

_INDEX_STEP, _SLOPE_STEP = 0.06, 0.025
_STEEPEST = 1.5  # A slope, which is that of an asset correlation of 0.69.
_FEWEST_POSITIONS = 20_000
_MOST_CHANCES = 20_000_000  # In the tables, and in the indices of all scenarios.
_MOST_NEAR = 0.5  # Of the scenarios in the tail: those within reach of an edge.


class _Grid(NamedTuple):
    points: Array

    @classmethod
    def around(cls, values: Array, step: float) -> "_Grid":
        return cls(step * np.arange(math.floor(values.min() / step) - 2, math.ceil(values.max() / step) + NEIGHBOURS))

    def places(self, values: Array) -> Array:
        return np.interp(values, self.points, np.arange(len(self.points), dtype=float))


def _slopes(prepared: Prepared) -> Array:
    """By obligor."""
    return prepared.loadings.values[prepared.obligor_order.examples, 0] * prepared.book.obligors.inverse_deviation


def _counted(question: Question) -> Array:
    """``(edges, scenarios)``: how much of each scenario lies beyond each edge."""
    is_tied = np.abs(question.gaps) <= question.rounding
    return np.where(is_tied, np.array(question.ties)[:, None], question.gaps < 0)


def _reach_of_the_rest(prepared: Prepared) -> float:
    book = prepared.book
    return float(reach_of(book)[book.groups[book.large_groups, FIRST] :].max())


def can_tabulate(prepared: Prepared, question: Question) -> bool:
    """Whether tables would give the answer, and save time."""
    book, holdings = prepared.book, prepared.book.holdings
    is_drawn = len(holdings.random_lgd.exposure) or len(holdings.maturities.amount) or len(holdings.is_short)
    is_plain = not (is_drawn or len(book.timeline.log_scale)) and prepared.loadings.values.shape[1] == 1
    if not is_plain or len(holdings.by_position) < _FEWEST_POSITIONS or book.large_groups == len(book.groups):
        return False
    slopes, in_tail = _slopes(prepared), np.count_nonzero(_counted(question)[0])
    usual_index_points = 12 / _INDEX_STEP
    chances = book.obligors.cuts.size * (np.ptp(slopes) / _SLOPE_STEP + 2 * NEIGHBOURS) * usual_index_points
    indices = in_tail * len(book.timeline.periods) * book.timeline.basis.shape[1]
    if np.abs(slopes).max() > _STEEPEST or max(chances, indices) > _MOST_CHANCES:
        return False
    is_near = np.abs(question.gaps) <= _reach_of_the_rest(prepared) + question.rounding
    is_tied = np.abs(question.gaps) <= question.rounding
    is_near_both = is_near.all(axis=0).any() and question.mix[1] != 0
    return not is_near_both and is_tied.sum(axis=1).max() <= 1 and is_near[0].sum() < _MOST_NEAR * in_tail


class _Tables:
    """Their columns are a sketch's batches, and then the totals beyond each edge."""

    def __init__(self, prepared: Prepared, draws: Draws, question: Question, shares: Array) -> None:
        book = prepared.book
        self._prepared = prepared
        totals = (_counted(question) * shares).T
        chosen = np.flatnonzero(totals.any(axis=1))
        self._weights = np.hstack([np.zeros((len(chosen), BATCHES)), totals[chosen]])
        self._weights[np.arange(len(chosen)), chosen % BATCHES] = BESSEL * np.sum(totals[chosen] * question.mix, axis=1)
        self._indices = np.empty((len(chosen), len(book.timeline.periods), book.timeline.basis.shape[1]))
        fill_indices(under(book, draws.mixture), draws.scenarios(chosen), self._indices)

        slopes = _slopes(prepared)
        self._slope_grid, self._index_grid = _Grid.around(slopes, _SLOPE_STEP), _Grid.around(self._indices, _INDEX_STEP)
        self._slope_places = self._slope_grid.places(slopes)
        self._chances = [self._chances_on_grids(cuts) for cuts in book.obligors.cuts]
        self._table = functools.lru_cache(maxsize=4)(self._table_of)  # Obligors mostly come index by index.

    def _chances_on_grids(self, cuts: Array) -> Array:
        """``(classes, slopes, outcomes, index points)``."""
        from scipy import special

        outcomes = self._prepared.book.holdings.by_position.shape[1]
        slopes = self._slope_grid.points[:, None, None]
        below = special.ndtr(
            cuts[:, None, : outcomes + 1, None] * np.hypot(1, slopes) - slopes * self._index_grid.points
        )
        return np.diff(below, axis=2)

    def _table_of(self, tier: int, index: int) -> Array:
        periods = self._prepared.schedule.periods_of(tier)
        on_grid = np.zeros((len(self._chances), len(self._index_grid.points), self._weights.shape[1]))
        for period in range(periods.start, periods.stop):
            places = self._index_grid.places(self._indices[:, period, index])
            spread_on_grid(places, self._weights, on_grid[self._prepared.book.timeline.periods[period, CUT_TABLE]])
        return np.sum([np.tensordot(*pair, axes=1) for pair in zip(self._chances, on_grid, strict=True)], axis=0)

    def of(self, positions: slice) -> Array:
        """``(positions, columns)``, for some that are next to each other in the kernel's order."""
        prepared, holdings = self._prepared, self._prepared.book.holdings
        obligors = np.searchsorted(holdings.starts, np.arange(positions.start, positions.stop), side="right") - 1
        in_portfolio = prepared.obligor_order.positions[positions]
        tiers, indices = prepared.schedule.tier[in_portfolio], prepared.loadings.first_index[in_portfolio]
        out = np.zeros((len(obligors), self._weights.shape[1]))
        starts = np.flatnonzero(np.diff(tiers, prepend=-1) | np.diff(indices, prepend=-1)).tolist()
        for start, stop in zip(starts, [*starts[1:], len(obligors)], strict=True):
            own = obligors[start:stop]
            look_up(
                self._table(tiers[start], indices[start]),
                holdings.by_position[positions][start:stop],
                prepared.book.obligors.risk_class[own],
                self._slope_places[own],
                out[start:stop],
            )
        return out


def _correction(question: Question, reach: float) -> tuple[Question, Array]:
    """It asks for the losses that lie on the other side of an edge than their scenario does. And each one's distance.

    The one scenario that marks an edge needs none, since it only stands in for that edge.
    """
    distances = np.where(np.array(question.mix)[:, None] != 0, np.abs(question.gaps), np.inf)
    edge, distance = distances.argmin(axis=0), distances.min(axis=0)
    gaps = np.choose(edge, question.gaps)
    is_near = (distance > question.rounding) & (distance <= reach + question.rounding)
    between = np.where(gaps < 0, [np.full(len(gaps), -np.inf), gaps], [gaps, np.full(len(gaps), np.inf)])
    factors = is_near * np.sign(gaps) * np.take(question.mix, edge)
    return question._replace(gaps=between, factors=factors, mix=(1.0, -1.0)), np.where(is_near, distance, np.inf)


def tabulated_answers(
    prepared: Prepared,
    draws: Draws,
    question: Question,
    distribution: Distribution,
    *,
    workers: int | None,
    executor: Executor | None,
) -> Iterator[Answer]:
    """As `answers` gives them, if the book `can_tabulate`."""
    ask = functools.partial(answers, prepared, draws, workers=workers, executor=executor)
    large, rest = sections_to_replay(prepared.book)
    yield from ask(question, layout=distribution.layout, sections=large)

    tables = _Tables(prepared, draws, question, distribution.layout.shares)
    correction, distances = _correction(question, _reach_of_the_rest(prepared))
    for found in ask(correction, layout=layout_of(-distances, distribution.weights), sections=rest):
        looked_up = tables.of(found.in_order)
        totals = looked_up[:, BATCHES:]
        totals[:, : 2 if question.mix[1] == 0 else 1] += found.totals[:, :1] - found.totals[:, 1:]
        yield found._replace(totals=totals, sketches=looked_up[:, :BATCHES] + found.sketches)
