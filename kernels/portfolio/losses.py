"""Portfolio losses by scenario.

A scenario has a number, and a numbered path of the factors, which others may share. Random numbers are keyed on the
seed, those numbers, the group and the period, so a scenario's loss does not depend on what else is simulated with it.
"""

from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, allocator, inline, kernel, step
from ctmc_fast.kernels.base.random import normal, subkey
from ctmc_fast.kernels.portfolio.conditional_loss import MeanLossTables, mean_loss
from ctmc_fast.kernels.portfolio.factors import CUT_TABLE, Path, Timeline, draw_factors, new_path
from ctmc_fast.kernels.portfolio.movers import Moves, Obligors, find_alike, find_unalike, new_moves, shift_of
from ctmc_fast.kernels.portfolio.recovery import RandomLgd, latent_weights, random_loss

FIRST, SIZE, FIRST_PERIOD, END_PERIOD, FIRST_TILE, ALIKE = range(6)  # A group's columns.
LOSS, WEIGHT, FIRST_INCREMENT = range(3)  # A scenario's columns.
DEFAULT = 0  # The lowest outcome.
_BATCH = 256  # The most scenarios in a batch.
_BATCH_NUMBERS = 1 << 15  # The most indices in a batch of several scenarios.


class Holdings(NamedTuple):
    """What each outcome loses. Obligor n holds positions ``starts[n]`` to ``starts[n + 1]``.

    Where default is the only move, the tables have one column. They leave out losses with a random LGD.
    """

    by_obligor: Array  # (obligors, outcomes)
    by_position: Array  # (positions, outcomes)
    starts: Array
    random_lgd: RandomLgd


class Book(NamedTuple):
    groups: Array
    large_groups: int  # The first few, of the largest obligors, whose fate is drawn with the path.
    obligors: Obligors
    holdings: Holdings
    timeline: Timeline
    conditional_loss: MeanLossTables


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


class Room(NamedTuple):
    """Scratch for one batch of scenarios."""

    path_keys: Array
    own_keys: Array
    factors: Array  # (scenarios, periods, indices + 1)
    weights: Array
    path: Path
    moves: Moves


@allocator
def new_room(book: Book, batch: int) -> Room:
    timeline = book.timeline
    return Room(
        path_keys=np.empty(batch, np.uint64),
        own_keys=np.empty(batch, np.uint64),
        factors=np.empty((batch, len(timeline.periods), timeline.basis.shape[1] + 1)),
        weights=np.empty(batch),
        path=new_path(timeline),
        moves=new_moves(book.obligors),
    )


@inline
def draw_scenario(timeline: Timeline, scenarios: Scenarios, k: int, room: Room, s: int) -> None:
    """Put scenario k in place s of the batch, whose earlier places hold the scenarios just before it."""
    room.path_keys[s] = subkey(scenarios.seed, scenarios.paths[k])
    room.own_keys[s] = subkey(room.path_keys[s], -1 - scenarios.numbers[k])
    if s == 0 or scenarios.paths[k] != scenarios.paths[k - 1]:
        room.weights[s] = draw_factors(timeline, room.path_keys[s], room.path, room.factors[s])
        return
    room.weights[s] = room.weights[s - 1]
    for period in range(room.factors.shape[1]):
        for i in range(room.factors.shape[2]):
            room.factors[s, period, i] = room.factors[s - 1, period, i]


@inline
def key_of(book: Book, room: Room, g: int, period: int, s: int) -> np.uint64:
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
def random_default_loss(book: Book, group: Array, place: int, factors: Array, key: np.uint64, stream: Array) -> float:
    """The loss on those of an obligor's positions that have a random LGD."""
    lgd, starts = book.holdings.random_lgd, book.holdings.starts
    n = group[FIRST] + place
    stream[0] = subkey(key, n + 1)
    systematic, own = latent_weights(lgd.correlation, book.obligors.inverse_deviation[n])
    latent = own * normal(stream)
    if systematic != 0.0:
        latent += systematic * shift_of(book.obligors, group[FIRST_TILE], 0 if group[ALIKE] else place, factors)
    longs = shorts = 0.0  # Apart, so that no fused multiply-add keeps a hedge from netting to exactly 0.
    for position in range(starts[n], starts[n + 1]):
        loss = random_loss(lgd, position, latent)
        longs += max(loss, 0.0)
        shorts += min(loss, 0.0)
    return longs + shorts


@inline
def _fixed_loss(table: Array, moves: Moves, count: int) -> float:
    total = 0.0
    if table.shape[1] == 1:
        for m in range(count):
            total += table[moves.obligor[m], DEFAULT]
    else:
        for m in range(count):
            total += table[moves.obligor[m], moves.outcome[m]]
    return total


@inline
def _random_losses(book: Book, group: Array, count: int, factors: Array, key: np.uint64, room: Room) -> float:
    moves = room.moves
    total = 0.0
    for m in range(count):
        if moves.outcome[m] == DEFAULT:
            total += random_default_loss(book, group, moves.obligor[m], factors, key, room.path.stream)
    return total


@step
def _draw_batch(book: Book, scenarios: Scenarios, start: int, room: Room, out: Array) -> None:
    increments = room.path.increments
    for s in range(len(out)):
        draw_scenario(book.timeline, scenarios, start + s, room, s)
        out[s, LOSS] = (
            mean_loss(book.conditional_loss, room.factors[s]) if len(book.conditional_loss.table_of_period) else 0.0
        )
        out[s, WEIGHT] = room.weights[s]
        if out.shape[1] > FIRST_INCREMENT:
            for w in range(len(increments)):
                for d in range(increments.shape[1]):
                    out[s, FIRST_INCREMENT + w * increments.shape[1] + d] = increments[w, d]


@step
def _run_groups(book: Book, groups: Array, room: Room, out: Array) -> None:
    """Pass a batch of scenarios over each group in turn."""
    obligors, moves = book.obligors, room.moves
    is_random = len(book.holdings.random_lgd.exposure) > 0
    for g in groups:
        group = book.groups[g]
        span = span_of(group)
        table = book.holdings.by_obligor[span.first :]
        for period in range(group[FIRST_PERIOD], group[END_PERIOD]):
            cut_table = book.timeline.periods[period, CUT_TABLE]
            for s in range(len(out)):
                key = key_of(book, room, g, period, s)
                factors = room.factors[s, period]
                count = find_movers(obligors, span, cut_table, factors, key, moves)
                out[s, LOSS] += _fixed_loss(table, moves, count)
                if is_random:
                    out[s, LOSS] += _random_losses(book, group, count, factors, key, room)


@kernel
def run_scenarios(book: Book, scenarios: Scenarios, groups: Array, out: Array) -> None:
    """Simulate some of the groups, and add the conditional loss of the others if the book has its tables.

    Each row of `out` takes a scenario's loss, its path's weight and, if there is room, its path's increments.
    """
    numbers = len(book.timeline.periods) * (book.timeline.basis.shape[1] + 1)
    batch = max(min(_BATCH, _BATCH_NUMBERS // numbers), 1)
    room = new_room(book, batch)
    for start in range(0, len(out), batch):
        _draw_batch(book, scenarios, start, room, out[start : start + batch])
        _run_groups(book, groups, room, out[start : start + batch])
