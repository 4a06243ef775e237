"""Portfolio losses by scenario.

A scenario has a number, and a numbered path of the factors, which others may share. Random numbers are keyed on the
seed, those numbers, the group and the period, so a scenario's loss does not depend on what else is simulated with it.
"""

from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, allocator, inline, kernel, step
from ctmc_fast.kernels.base.random import normal, subkey, uniform_at
from ctmc_fast.kernels.portfolio.extra_defaults import add_extra_defaults, weigh_defaults
from ctmc_fast.kernels.portfolio.factors import (
    CUT_TABLE,
    HAZARD_BEFORE,
    INSIDE,
    OUTSIDE,
    Path,
    Timeline,
    draw_factors,
    new_path,
    weight_of,
    window_of,
)
from ctmc_fast.kernels.portfolio.maturities import (
    NOT_DATED,
    Date,
    Maturities,
    date_default,
    is_dated,
    no_date,
    share_at_risk,
)
from ctmc_fast.kernels.portfolio.movers import DEFAULT, Moves, Obligors, find_alike, find_unalike, new_moves, shift_of
from ctmc_fast.kernels.portfolio.recovery import RandomLgd, latent_weights, random_loss

FIRST, SIZE, FIRST_PERIOD, END_PERIOD, FIRST_TILE, ALIKE = range(6)  # A group's columns.
LOSS, WEIGHT, FIRST_INCREMENT = range(3)  # A scenario's columns.
_EXTRA_DEFAULTS = -2  # Their stream, under a group's key.
MOST_LARGE = 256  # Obligors.
_BATCH = 256  # The most scenarios in a batch.
_BATCH_NUMBERS = 1 << 15  # The most indices in a batch of several scenarios.


class Holdings(NamedTuple):
    """What each outcome loses. Obligor n holds positions ``starts[n]`` to ``starts[n + 1]``.

    Where default is the only move, the tables have one column. They leave out the losses in default that are *drawn*,
    because the LGD is random or the date matters.
    """

    by_obligor: Array  # (obligors, outcomes)
    by_position: Array  # (positions, outcomes)
    starts: Array
    random_lgd: RandomLgd
    maturities: Maturities
    # More of a position may be left after a last period that is cut short. If so, these tables hold in such periods.
    is_short: Array  # (periods,); empty if it makes no difference
    by_obligor_if_short: Array
    by_position_if_short: Array


class Book(NamedTuple):
    groups: Array
    large_groups: int  # The first few, of the largest obligors, whose fate is drawn with the path.
    obligors: Obligors
    holdings: Holdings
    timeline: Timeline


class Span(NamedTuple):
    """A group's obligors, read once so that a loop can keep them in registers."""

    first: int
    size: int
    first_tile: int
    alike: bool


class Scenarios(NamedTuple):
    seed: np.uint64
    paths: Array
    numbers: Array


class BatchRoom(NamedTuple):
    """Scratch for one batch of scenarios."""

    path_keys: Array
    own_keys: Array
    factors: Array  # (scenarios, periods, indices + 1)
    choices: Array  # As `draw_factors` returns them.
    densities: Array  # (scenarios, kinds, windows): over the true density
    stream: Array
    path: Path
    moves: Moves


@inline
def batch_size(timeline: Timeline) -> int:
    return max(min(_BATCH, _BATCH_NUMBERS // (len(timeline.periods) * (timeline.basis.shape[1] + 1))), 1)


@allocator
def new_room(book: Book, batch: int) -> BatchRoom:
    timeline = book.timeline
    return BatchRoom(
        path_keys=np.empty(batch, np.uint64),
        own_keys=np.empty(batch, np.uint64),
        factors=np.empty((batch, len(timeline.periods), timeline.basis.shape[1] + 1)),
        choices=np.empty(batch, np.int64),
        densities=np.empty((batch, len(timeline.mixture.shares), len(timeline.windows) - 1)),
        stream=np.empty(1, np.uint64),
        path=new_path(timeline),
        moves=new_moves(book.obligors),
    )


@inline
def draw_scenario(timeline: Timeline, scenarios: Scenarios, k: int, room: BatchRoom, s: int) -> None:
    """Put scenario k in place s of the batch, whose earlier places hold the scenarios just before it."""
    room.path_keys[s] = subkey(scenarios.seed, scenarios.paths[k])
    room.own_keys[s] = subkey(room.path_keys[s], -1 - scenarios.numbers[k])
    if s == 0 or scenarios.paths[k] != scenarios.paths[k - 1]:
        room.choices[s] = draw_factors(
            timeline, scenarios.seed, scenarios.paths[k], room.path, room.factors[s], room.densities[s]
        )
        return
    room.choices[s] = room.choices[s - 1]
    for kind in range(room.densities.shape[1]):
        for w in range(room.densities.shape[2]):
            room.densities[s, kind, w] = room.densities[s - 1, kind, w]
    for period in range(room.factors.shape[1]):
        for i in range(room.factors.shape[2]):
            room.factors[s, period, i] = room.factors[s - 1, period, i]


@inline
def key_of(book: Book, room: BatchRoom, g: int, period: int, s: int) -> np.uint64:
    keys = room.path_keys if g < book.large_groups else room.own_keys
    return subkey(keys[s], g * len(book.timeline.periods) + period)


@inline
def span_of(group: Array) -> Span:
    return Span(group[FIRST], group[SIZE], group[FIRST_TILE], group[ALIKE] != 0)


@inline
def find_movers(obligors: Obligors, span: Span, cut_table: int, factors: Array, key: np.uint64, moves: Moves) -> int:
    if span.alike:
        return find_alike(obligors, span.first, span.size, span.first_tile, cut_table, factors, key, moves)
    return find_unalike(obligors, span.first, span.size, span.first_tile, cut_table, factors, key, moves)


@step
def with_extra_defaults(
    book: Book, span: Span, window: int, choice: int, key: np.uint64, moves: Moves, count: int
) -> int:
    """The count of a large group's movers, once those that importance sampling adds are among them."""
    extra = book.timeline.mixture.extra
    kind, picked = divmod(choice, len(book.timeline.windows) - 1)
    if kind >= len(extra):
        return count
    hazard_before = extra[kind, INSIDE if window == picked else OUTSIDE, HAZARD_BEFORE, span.first :]
    return add_extra_defaults(hazard_before, span.size, subkey(key, _EXTRA_DEFAULTS), moves, count)


@inline
def tables_in(holdings: Holdings, period: int) -> tuple[Array, Array]:
    """By obligor, and by position."""
    if len(holdings.is_short) and holdings.is_short[period]:
        return holdings.by_obligor_if_short, holdings.by_position_if_short
    return holdings.by_obligor, holdings.by_position


@inline
def has_drawn_losses(holdings: Holdings) -> bool:
    return len(holdings.random_lgd.exposure) > 0 or len(holdings.maturities.amount) > 0


@inline
def drawn_loss(holdings: Holdings, position: int, latent: float, date: Date) -> float:
    """What a position loses in its obligor's default, beyond the tables."""
    loss = random_loss(holdings.random_lgd, position, latent) if len(holdings.random_lgd.exposure) else 0.0
    if date.table == NOT_DATED:
        return loss
    return (loss + holdings.maturities.amount[position]) * share_at_risk(holdings.maturities, position, date)


@inline
def date_of(book: Book, n: int, period: int, draw: float, scale: float, shift: float) -> Date:
    """`scale` is the copula's."""
    obligors = book.obligors
    cut = obligors.cuts[book.timeline.periods[period, CUT_TABLE], obligors.risk_class[n], DEFAULT + 1]
    return date_default(book.holdings.maturities, n, period, draw, cut, scale * obligors.inverse_deviation[n], shift)


@inline
def draw_default(
    book: Book, group: Array, place: int, period: int, factors: Array, key: np.uint64, stream: Array
) -> tuple[float, Date]:
    """The latent of an obligor's LGDs, and the date."""
    holdings = book.holdings
    n = group[FIRST] + place
    is_random, dated = len(holdings.random_lgd.exposure) > 0, is_dated(holdings.maturities, n)
    own_key = subkey(key, n + 1)
    systematic, own = latent_weights(holdings.random_lgd.correlation, book.obligors.inverse_deviation[n])
    shift = 0.0
    if dated or systematic != 0.0:
        shift = shift_of(book.obligors, group[FIRST_TILE], 0 if group[ALIKE] else place, factors)
    stream[0] = own_key
    latent = own * normal(stream) + systematic * shift if is_random else 0.0
    return latent, date_of(book, n, period, uniform_at(own_key, -1), factors[-1], shift) if dated else no_date()


@step
def drawn_default_loss(
    book: Book, group: Array, place: int, period: int, factors: Array, key: np.uint64, stream: Array
) -> float:
    """That of all an obligor's positions."""
    holdings = book.holdings
    n = group[FIRST] + place
    if not (len(holdings.random_lgd.exposure) or is_dated(holdings.maturities, n)):
        return 0.0
    latent, date = draw_default(book, group, place, period, factors, key, stream)
    longs = shorts = 0.0  # Apart, so that no fused multiply-add keeps a hedge from netting to exactly 0.
    for position in range(holdings.starts[n], holdings.starts[n + 1]):
        loss = drawn_loss(holdings, position, latent, date)
        longs += max(loss, 0.0)
        shorts += min(loss, 0.0)
    return longs + shorts


@inline
def _fixed_loss(table: Array, moves: Moves, count: int) -> float:
    """Two sums, so that an addition need not wait for the last. Where default is the only move, outcomes are 0."""
    even = odd = 0.0
    for pair in range(np.uint64(count // 2)):
        m = pair + pair
        even += table[moves.obligor[m], moves.outcome[m]]
        odd += table[moves.obligor[m + np.uint64(1)], moves.outcome[m + np.uint64(1)]]
    if count % 2:
        even += table[moves.obligor[count - 1], moves.outcome[count - 1]]
    return even + odd


@inline
def _drawn_losses(
    book: Book, group: Array, period: int, count: int, factors: Array, key: np.uint64, room: BatchRoom
) -> float:
    moves = room.moves
    total = 0.0
    for m in range(count):
        if moves.outcome[m] == DEFAULT:
            total += drawn_default_loss(book, group, moves.obligor[m], period, factors, key, room.stream)
    return total


@step
def _draw_batch(book: Book, scenarios: Scenarios, start: int, room: BatchRoom, out: Array) -> None:
    increments = room.path.increments
    for s in range(len(out)):
        draw_scenario(book.timeline, scenarios, start + s, room, s)
        out[s, LOSS] = 0.0
        if out.shape[1] > FIRST_INCREMENT:
            for w in range(len(increments)):
                for d in range(increments.shape[1]):
                    out[s, FIRST_INCREMENT + w * increments.shape[1] + d] = increments[w, d]


@step
def _run_groups(book: Book, groups: Array, room: BatchRoom, out: Array) -> None:
    """Pass a batch of scenarios over each group in turn."""
    obligors, moves, extra = book.obligors, room.moves, book.timeline.mixture.extra
    is_drawn = has_drawn_losses(book.holdings)
    for g in groups:
        group = book.groups[g]
        span = span_of(group)
        has_extra = g < book.large_groups and len(extra) > 0
        for period in range(group[FIRST_PERIOD], group[END_PERIOD]):
            table = tables_in(book.holdings, period)[0][span.first :]
            cut_table = book.timeline.periods[period, CUT_TABLE]
            window = window_of(book.timeline, period)
            for s in range(len(out)):
                key = key_of(book, room, g, period, s)
                factors = room.factors[s, period]
                count = find_movers(obligors, span, cut_table, factors, key, moves)
                if has_extra:
                    count = with_extra_defaults(book, span, window, room.choices[s], key, moves, count)
                    densities = room.densities[s]
                    weigh_defaults(
                        extra, obligors, span.first, span.size, cut_table, window, factors[-1], moves, count, densities
                    )
                out[s, LOSS] += _fixed_loss(table, moves, count)
                if is_drawn:
                    out[s, LOSS] += _drawn_losses(book, group, period, count, factors, key, room)
    for s in range(len(out)):
        out[s, WEIGHT] = weight_of(book.timeline.mixture, room.densities[s])


@kernel
def run_scenarios(book: Book, scenarios: Scenarios, groups: Array, out: Array) -> None:
    """Simulate some of the groups.

    Each row of `out` takes a scenario's loss, its path's weight and, if there is room, its path's increments. The
    weight is right only if the large groups are among the `groups`.
    """
    batch = batch_size(book.timeline)
    room = new_room(book, batch)
    for start in range(0, len(out), batch):
        _draw_batch(book, scenarios, start, room, out[start : start + batch])
        _run_groups(book, groups, room, out[start : start + batch])
