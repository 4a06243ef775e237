"""The likelihood of observations that each have rates of their own, and its exact gradient.

A lone observation needs one row and one column of its exponential. With ``U = I + Q/λ`` and Poisson weights w, the row
comes from ``a[k + 1] = a[k] U``, and the column from ``b[k] = w[k] e + U b[k + 1]``. The derivative by ``U[i, j]``
is then ``Σ a[k][i] b[k + 1][j]``. Time is cut into periods, between which the rates change. Observations lie side by
side in vector lanes.
"""

import math
from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, allocator, inline, kernel, step
from ctmc_fast.kernels.base.lanes import (
    BLOCK,
    add_product,
    fill,
    new_blocks,
    set_exponential,
    set_larger,
    set_product,
    set_ratio,
    set_two_products,
)
from ctmc_fast.kernels.estimation.likelihood import ARRIVAL, REVIEW, SURVIVAL

MOST_EVENTS = 600.0  # That the clock may expect within a period; the Poisson terms must not overflow.
MOST_TERMS = 900  # Enough for that many.
_USUAL_FLOOR = 1e-3  # A first guess at the least chance in a block.
_LEAST_RATE, _LEAST_CHANCE = 1e-200, 1e-300
_LARGEST_LOG_RATE = 300.0


class Gaps(NamedTuple):
    """Observations, in a whole number of blocks."""

    origin: Array
    destination: Array
    kind: Array
    last_period: Array
    lengths: Array  # (periods, observations): the years spent in each


class _Room(NamedTuple):
    """The last axis of each is a block's observations."""

    rows: Array  # (periods, terms, states): a
    weights: Array  # (periods, terms)
    counts: Array  # (periods,): the terms in use, with no last axis
    jumps: Array  # (periods, moves): U off the diagonal
    stays: Array  # (periods, states): and on it
    reached: Array  # (states,): the row at the end of the periods so far
    ending: Array  # (states,): e
    columns: Array  # (2, states): b, and the next
    by_jump: Array  # (moves,)
    by_stay: Array  # (states,)
    clock: Array
    total: Array


@allocator
def _new_room(periods: int, h: int, moves: int) -> _Room:
    return _Room(
        rows=new_blocks(periods * MOST_TERMS * h).reshape(periods, MOST_TERMS, h, BLOCK),
        weights=new_blocks(periods * MOST_TERMS).reshape(periods, MOST_TERMS, BLOCK),
        counts=np.empty(periods, np.int64),
        jumps=new_blocks(periods * moves).reshape(periods, moves, BLOCK),
        stays=new_blocks(periods * h).reshape(periods, h, BLOCK),
        reached=new_blocks(h).reshape(h, BLOCK),
        ending=new_blocks(h).reshape(h, BLOCK),
        columns=new_blocks(2 * h).reshape(2, h, BLOCK),
        by_jump=new_blocks(moves).reshape(moves, BLOCK),
        by_stay=new_blocks(h).reshape(h, BLOCK),
        clock=new_blocks(1),
        total=new_blocks(1),
    )


@inline
def _clear(table: Array) -> None:
    for i in range(len(table)):
        fill(table[i], 0.0)


@step
def terms_for(events: float, tail: float) -> int:
    """How many Poisson terms there are before they fall below `tail`."""
    k, weight = 1, math.exp(-events) * events
    while k < events or weight > tail:
        k += 1
        weight *= events / k
    return k + 1


@inline
def _weigh(weights: Array, events: Array, total: Array) -> None:
    """The Poisson chances of each number of ticks."""
    fill(weights[0], 1.0)
    fill(total, 1.0)
    for k in range(1, len(weights)):
        set_product(weights[k], events, 1.0 / k)
        set_product(weights[k], weights[k], weights[k - 1])
        add_product(total, weights[k], 1.0)
    set_ratio(total, 1.0, total)
    for k in range(len(weights)):
        set_product(weights[k], weights[k], total)


@step
def _uniformise(rates: Array, lengths: Array, start: int, pairs: Array, p: int, tail: float, room: _Room) -> bool:
    """Fill period p's U, and its weights down to `tail`. False if the rates are too fast."""
    jumps, stays, clock, reciprocal = room.jumps[p], room.stays[p], room.clock, room.total
    _clear(stays)
    for r in range(len(pairs)):
        add_product(stays[pairs[r, 0]], rates[r, start:], 1.0)
    fill(clock, _LEAST_RATE)
    for i in range(len(stays)):
        set_larger(clock, clock, stays[i])
    set_ratio(reciprocal, 1.0, clock)
    for i in range(len(stays)):
        set_two_products(stays[i], clock, 1.0, stays[i], -1.0)
        set_product(stays[i], stays[i], reciprocal)
    for r in range(len(pairs)):
        set_product(jumps[r], rates[r, start:], reciprocal)

    events = clock
    set_product(events, clock, lengths[start:])
    longest = 0.0
    for n in range(BLOCK):
        if not events[n] <= MOST_EVENTS:
            return False
        longest = max(longest, events[n])
    room.counts[p] = 0
    if longest > 0.0:
        room.counts[p] = min(terms_for(longest, tail), MOST_TERMS)
        _weigh(room.weights[p, : room.counts[p]], events, room.total)
    return True


@step
def _forward(pairs: Array, p: int, room: _Room) -> None:
    rows, reached = room.rows[p], room.reached
    for i in range(len(reached)):
        fill(rows[0, i], reached[i])
        set_product(reached[i], rows[0, i], room.weights[p, 0])
    for k in range(1, room.counts[p]):
        for i in range(len(reached)):
            set_product(rows[k, i], rows[k - 1, i], room.stays[p, i])
        for r in range(len(pairs)):
            add_product(rows[k, pairs[r, 1]], rows[k - 1, pairs[r, 0]], room.jumps[p, r])
        for i in range(len(reached)):
            add_product(reached[i], rows[k, i], room.weights[p, k])


@step
def _backward(pairs: Array, p: int, room: _Room) -> None:
    """Fill the derivatives by period p's U, and take `ending` back to that period's start."""
    ending, rows = room.ending, room.rows[p]
    last = room.counts[p] - 1
    _clear(room.by_jump)
    _clear(room.by_stay)
    for i in range(len(ending)):
        set_product(room.columns[last % 2, i], ending[i], room.weights[p, last])
    for k in range(last - 1, -1, -1):
        later, column = room.columns[(k + 1) % 2], room.columns[k % 2]
        for i in range(len(ending)):
            add_product(room.by_stay[i], rows[k, i], later[i])
            set_two_products(column[i], ending[i], room.weights[p, k], room.stays[p, i], later[i])
        for r in range(len(pairs)):
            add_product(room.by_jump[r], rows[k, pairs[r, 0]], later[pairs[r, 1]])
            add_product(column[pairs[r, 0]], room.jumps[p, r], later[pairs[r, 1]])
    for i in range(len(ending)):
        fill(ending[i], room.columns[0, i])


@step
def _end(gaps: Gaps, rates: Array, start: int, pairs: Array, room: _Room, chances: Array, scores: Array) -> None:
    """Fill the chances, and `ending` over them. An exact arrival's last rate adds to its scores."""
    ending, reached, scale = room.ending, room.reached, room.total
    _clear(ending)
    arrivals = 0
    for n in range(BLOCK):
        m = start + n
        kind, end = gaps.kind[m], gaps.destination[m]
        if kind == REVIEW:
            ending[end, n] = 1.0
        elif kind == SURVIVAL:
            for i in range(len(ending)):
                ending[i, n] = i != end
        else:
            arrivals += 1
            for r in range(len(pairs)):
                ending[pairs[r, 0], n] += rates[gaps.last_period[m], r, m] * (pairs[r, 1] == end)
    fill(chances[start:], 0.0)
    for i in range(len(ending)):
        add_product(chances[start:], reached[i], ending[i])
    set_larger(scale, chances[start:], _LEAST_CHANCE)
    set_ratio(scale, 1.0, scale)
    for i in range(len(ending)):
        set_product(ending[i], ending[i], scale)
    for n in range(BLOCK if arrivals else 0):
        m = start + n
        if gaps.kind[m] == ARRIVAL:
            for r in range(len(pairs)):
                if pairs[r, 1] == gaps.destination[m]:
                    scores[gaps.last_period[m], r, m] = reached[pairs[r, 0], n] * ending[pairs[r, 0], n]


@step
def _reach_ends(gaps: Gaps, rates: Array, start: int, pairs: Array, tail: float, room: _Room) -> bool:
    _clear(room.reached)
    for n in range(BLOCK):
        room.reached[gaps.origin[start + n], n] = 1.0
    for p in range(len(rates)):
        if not _uniformise(rates[p], gaps.lengths[p], start, pairs, p, tail, room):
            return False
        if room.counts[p]:
            _forward(pairs, p, room)
    return True


@step
def _run_block(
    gaps: Gaps, rates: Array, start: int, pairs: Array, error: float, room: _Room, chances: Array, scores: Array
) -> bool:
    for p in range(len(rates)):
        for r in range(len(pairs)):
            fill(scores[p, r, start:], 0.0)
    floor = _USUAL_FLOOR
    for _ in range(2):  # A cut series understates a small chance, so the second floor is safe.
        if not _reach_ends(gaps, rates, start, pairs, error * floor, room):
            return False
        _end(gaps, rates, start, pairs, room, chances, scores)
        for n in range(BLOCK):
            floor = min(floor, chances[start + n])
        if floor == _USUAL_FLOOR:
            break
    for p in range(len(rates) - 1, -1, -1):
        if room.counts[p]:
            _backward(pairs, p, room)
            for r in range(len(pairs)):
                add_product(room.by_jump[r], room.by_stay[pairs[r, 0]], -1.0)
                add_product(scores[p, r, start:], room.jumps[p, r], room.by_jump[r])
    return True


@kernel
def lone_scores(gaps: Gaps, rates: Array, pairs: Array, h: int, error: float, chances: Array, scores: Array) -> bool:
    """Fill each observation's likelihood, and its scores by the log `rates` ``(periods, moves, observations)``.

    Each likelihood is within about that relative `error`. False if a clock expects more than `MOST_EVENTS`.
    """
    room = _new_room(len(rates), h, len(pairs))
    for start in range(0, len(chances), BLOCK):
        if not _run_block(gaps, rates, start, pairs, error, room, chances, scores):
            return False
    return True


@step
def _fill_rates(coefficients: Array, columns: Array, logs: Array, out: Array) -> None:
    for r in range(len(out)):
        for start in range(0, out.shape[1], BLOCK):
            fill(logs, 0.0)
            for c in range(len(columns)):
                add_product(logs, columns[c, start:], coefficients[r, c])
            set_exponential(out[r, start:], logs, _LARGEST_LOG_RATE)


@kernel
def fill_rates(coefficients: Array, columns: Array, out: Array) -> None:
    """``exp(coefficients @ columns)``, for a whole number of blocks. Logarithms are kept within ±300."""
    _fill_rates(coefficients, columns, new_blocks(1), out)
