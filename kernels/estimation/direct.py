"""The likelihood of moves out of one state when each move is seen directly, with its gradient and information.

Move r has the linear predictor ``η[r] = coefficients[r] @ x``. In a *logit*, the obligor makes at most one move in a
step, and ``exp(η[r])`` are the odds of move r against the reference, which is usually to stay. With *exact times* it is
a rate, and the obligor was at risk for some years. In both, the gradient is ``Σ (made - expected) x``.

Observations are taken a *tile* at a time, which is few enough to stay in the first cache.
"""

from typing import NamedTuple

from ctmc_fast.kernels.base.jit import Array, allocator, inline, kernel, step
from ctmc_fast.kernels.base.lanes import (
    BLOCK,
    add_product,
    dot,
    fill,
    load_block,
    new_blocks,
    set_exponential,
    set_larger,
    set_logarithm,
    set_product,
    set_ratio,
    set_two_products,
)

NO_MOVE = -1
_BLOCKS_A_TILE = 8
_TILE = _BLOCKS_A_TILE * BLOCK
_LARGEST_LOG = 300.0


class Outcomes(NamedTuple):
    """By observation."""

    columns: Array  # (columns, observations); the first is all ones.
    move: Array  # Its place among those out of its state, or `NO_MOVE`.
    years: Array  # At risk; empty for a logit.
    date: Array  # Its number.


class MoveSums(NamedTuple):
    """A call fills either the first two or the last. The others are empty."""

    gradient: Array  # (moves, columns)
    information: Array  # (moves, moves, columns, columns): the lower triangles of the blocks up to the diagonal
    by_date: Array  # (dates, moves, columns): the gradient


class _TileRoom(NamedTuple):
    """The last axis is a tile's observations, or in the last five a block's."""

    x: Array
    residuals: Array  # (moves,): made, and then made less expected
    expected: Array  # (moves,)
    weights: Array
    weighted: Array
    logs: Array  # (moves,)
    largest: Array
    total: Array
    product: Array  # Of the totals of a tile's blocks, so that one logarithm serves them all.
    value: Array


@allocator
def _new_room(moves: int, columns: int) -> _TileRoom:
    return _TileRoom(
        x=new_blocks(columns * _BLOCKS_A_TILE).reshape(columns, _TILE),
        residuals=new_blocks(moves * _BLOCKS_A_TILE).reshape(moves, _TILE),
        expected=new_blocks(moves * _BLOCKS_A_TILE).reshape(moves, _TILE),
        weights=new_blocks(_BLOCKS_A_TILE),
        weighted=new_blocks(_BLOCKS_A_TILE),
        logs=new_blocks(moves).reshape(moves, BLOCK),
        largest=new_blocks(1),
        total=new_blocks(1),
        product=new_blocks(1),
        value=new_blocks(1),
    )


@inline
def _expect_in_logit(room: _TileRoom, at: int) -> None:
    """The odds are divided by the largest of them, so that none overflows."""
    logs, largest, total, is_real = room.logs, room.largest, room.total, room.x[0, at:]
    fill(largest, 0.0)
    for r in range(len(logs)):
        set_larger(largest, largest, logs[r])
    add_product(room.value, largest, -1.0)
    set_product(largest, largest, -1.0)
    set_exponential(total, largest, _LARGEST_LOG)
    for r in range(len(logs)):
        add_product(logs[r], largest, 1.0)
        set_exponential(logs[r], logs[r], _LARGEST_LOG)
        add_product(total, logs[r], 1.0)
    set_product(total, total, is_real)
    set_larger(total, total, 1.0)
    set_product(room.product, room.product, total)
    set_ratio(total, 1.0, total)
    for r in range(len(logs)):
        set_product(room.expected[r, at:], logs[r], total)


@inline
def _expect_in_time(room: _TileRoom, years: Array, at: int) -> None:
    for r in range(len(room.logs)):
        set_exponential(room.logs[r], room.logs[r], _LARGEST_LOG)
        set_product(room.expected[r, at:], room.logs[r], years)
        add_product(room.value, room.expected[r, at:], -1.0)


@step
def _fill_tile(outcomes: Outcomes, coefficients: Array, first: int, stop: int, room: _TileRoom) -> float:
    """Return its log-likelihood. Places from `stop` on have columns of zeros, and so add to no sum."""
    moves, columns = coefficients.shape
    for r in range(moves):
        for at in range(0, _TILE, BLOCK):
            fill(room.residuals[r, at:], 0.0)
    for k in range(min(_TILE, stop - first)):
        if outcomes.move[first + k] != NO_MOVE:
            room.residuals[outcomes.move[first + k], k] = 1.0
    fill(room.value, 0.0)
    fill(room.product, 1.0)
    for at in range(0, _TILE, BLOCK):
        for c in range(columns):
            load_block(room.x[c, at:], outcomes.columns[c], first + at, stop)
        for r in range(moves):
            fill(room.logs[r], 0.0)
            for c in range(columns):
                add_product(room.logs[r], room.x[c, at:], coefficients[r, c])
            add_product(room.value, room.logs[r], room.residuals[r, at:])
        if len(outcomes.years):
            load_block(room.total, outcomes.years, first + at, stop)
            _expect_in_time(room, room.total, at)
        else:
            _expect_in_logit(room, at)
        for r in range(moves):
            add_product(room.residuals[r, at:], room.expected[r, at:], -1.0)
    set_logarithm(room.product, room.product)
    add_product(room.value, room.product, -1.0)
    fill(room.total, 1.0)
    return dot(room.value, room.total)


@step
def _add_derivatives(is_logit: bool, room: _TileRoom, sums: MoveSums) -> None:
    moves, columns = sums.gradient.shape
    for r in range(moves):
        for c in range(columns):
            sums.gradient[r, c] += dot(room.residuals[r], room.x[c])
        for s in range(0 if is_logit else r, r + 1):
            for at in range(0, _TILE, BLOCK):
                weights, own = room.weights[at:], room.expected[r, at:]
                set_two_products(weights, 1.0, 1.0 * (r == s), room.expected[s, at:], -1.0 * is_logit)
                set_product(weights, weights, own)
            for c in range(columns):
                for at in range(0, _TILE, BLOCK):
                    set_product(room.weighted[at:], room.weights[at:], room.x[c, at:])
                for d in range(c + 1):
                    sums.information[r, s, c, d] += dot(room.weighted, room.x[d])


@step
def _add_by_date(dates: Array, room: _TileRoom, by_date: Array) -> None:
    for k in range(len(dates)):
        own = by_date[dates[k]]
        for r in range(own.shape[0]):
            for c in range(own.shape[1]):
                own[r, c] += room.residuals[r, k] * room.x[c, k]


@kernel
def add_likelihood(outcomes: Outcomes, coefficients: Array, start: int, stop: int, sums: MoveSums) -> float:
    """Add to the `sums`, and return the log-likelihood, of the observations from `start` to `stop`."""
    room = _new_room(coefficients.shape[0], coefficients.shape[1])
    value = 0.0
    for first in range(start, stop, _TILE):
        value += _fill_tile(outcomes, coefficients, first, stop, room)
        if len(sums.by_date):
            _add_by_date(outcomes.date[first : min(first + _TILE, stop)], room, sums.by_date)
        else:
            _add_derivatives(len(outcomes.years) == 0, room, sums)
    return value
