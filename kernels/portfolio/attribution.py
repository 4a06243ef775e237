"""Each position's expected loss in the tail, given the factors and every other obligor.

With chances p of an obligor's outcomes, its losses l and the position's own x, that is ``Σ p x 1{L_others + l beyond}``
in each period. Scenarios lie in rows of `WIDTH`, one to a vector lane, and are replayed to find ``L_others``.

Chances are in single precision. Losses are set against the tail in double, with the same allowance for rounding as in
the total: where they tie or nearly tie, any other rule would count another tail.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from ctmc_fast.kernels.base.jit import Array, allocator, inline, kernel, step
from ctmc_fast.kernels.base.normals import fill_normals
from ctmc_fast.kernels.base.random import subkey, uniform_at
from ctmc_fast.kernels.base.vectors import F32, F64, I64, LANES, Accumulator, Vector, loop, unpack_arrays, unpack_tuple
from ctmc_fast.kernels.portfolio.factors import CUT_TABLE, window_of
from ctmc_fast.kernels.portfolio.losses import (
    ALIKE,
    END_PERIOD,
    FIRST,
    FIRST_PERIOD,
    FIRST_TILE,
    SIZE,
    BatchRoom,
    Book,
    Scenarios,
    date_of,
    draw_scenario,
    drawn_default_loss,
    drawn_loss,
    find_movers,
    has_drawn_losses,
    key_of,
    new_room,
    span_of,
    tables_in,
    with_extra_defaults,
)
from ctmc_fast.kernels.portfolio.maturities import is_dated, no_date
from ctmc_fast.kernels.portfolio.movers import DEFAULT, MAX_GROUP, TILE, Obligors
from ctmc_fast.kernels.portfolio.recovery import latent_weights

WIDTH = 64
EDGES = 2  # Of the tail: a nearer one, and a farther.
_STRIP = 2 * LANES  # The lanes of single precision that are worked on at once.

# Φ(-z) is a polynomial to the power -32, within 1e-5 of itself up to `_FARTHEST`, where it is taken for 0.
_FARTHEST = 9.0
_SQUARINGS = 5
_NODES = _FARTHEST * np.sin(np.linspace(0.0, 0.5 * math.pi, 64)) ** 2
_ROOTS = np.array([(0.5 * math.erfc(z / math.sqrt(2))) ** -(0.5**_SQUARINGS) for z in _NODES])
_POLYNOMIAL = np.polyfit(_NODES, _ROOTS, 10).astype(np.float32).tolist()


class Tail(NamedTuple):
    """Rows of scenarios, and what each counts for. Amounts are in `unit`s. Weights and ties are in float32."""

    gaps: Array  # (rows, EDGES, WIDTH): each edge, less the scenario's loss
    weights: Array  # (rows, 1 + EDGES, WIDTH): in the totals, and then each edge's in the sketch
    distances: Array  # (rows,): an obligor with a shorter reach adds nothing in that row
    clearances: Array  # (rows,): and one with a shorter reach than this carries no scenario across an edge
    ties: Array  # (EDGES,): how much of a loss just at the edge counts as beyond
    rounding: float  # Losses this near an edge are at it.
    unit: float


class Sums(NamedTuple):
    """By position, from the first of the groups."""

    totals: Array  # (positions, EDGES): beyond each edge
    sketch: Array  # (positions, WIDTH): lane by lane, for standard errors


class _Lanes(NamedTuple):
    """Scratch, with a row's scenarios along each last axis."""

    factors: Array  # (indices + 1, WIDTH)
    realised: Array  # (obligors of a group, WIDTH)
    shift: Array
    chances: Array  # (outcomes, WIDTH)
    drawn: Array  # (1 + the most positions of an obligor, WIDTH): its drawn loss in default, and each position's
    normals: Array
    beyond: Array  # (EDGES, WIDTH)


@allocator
def _new_lanes(book: Book) -> _Lanes:
    most = 1
    for n in range(len(book.holdings.starts) - 1 if has_drawn_losses(book.holdings) else 0):
        most = max(most, book.holdings.starts[n + 1] - book.holdings.starts[n])
    return _Lanes(
        factors=np.empty((book.timeline.basis.shape[1] + 1, WIDTH), np.float32),
        realised=np.zeros((min(len(book.obligors.risk_class), MAX_GROUP), WIDTH)),
        shift=np.empty(WIDTH, np.float32),
        chances=np.empty((book.holdings.by_obligor.shape[1], WIDTH), np.float32),
        drawn=np.zeros((1 + most, WIDTH)),
        normals=np.zeros(WIDTH),
        beyond=np.empty((EDGES, WIDTH), np.float32),
    )


def _strip(builder: Any, array: Any, row: Any, lane: Any) -> Vector:
    return Vector.load(builder, array.data, builder.add(builder.mul(row, I64(WIDTH)), lane), _STRIP)


def _item(builder: Any, array: Any, index: Any) -> Any:
    return array.data.load(builder, index)


def _normal_cdf(z: Vector) -> tuple[Vector, Vector]:
    """Emit Φ(z) as a sum of 0 or 1 and the nearer tail, so that differences keep their precision on both sides."""
    zero = Vector.constant(z.builder, F32, [0.0] * _STRIP)
    distance = z.maximum(zero - z)
    capped = distance.minimum(_FARTHEST)
    power = zero + _POLYNOMIAL[0]
    for coefficient in _POLYNOMIAL[1:]:
        power = power * capped + coefficient
    for _ in range(_SQUARINGS):
        power = power * power
    tail = ((zero + 1.0) / power).where(distance < _FARTHEST, 0.0)
    return (zero + 1.0).where(z > 0.0, 0.0), (zero - tail).where(z > 0.0, tail)


@intrinsic
def _fill_chances(typing: Any, out: Any, cuts: Any, scale: Any, shift: Any, inverse_deviation: Any) -> Any:
    """The chances of the lowest outcomes, one to a row of `out`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, cuts, scale, shift = unpack_arrays(context, builder, signature.args[:4], values[:4])
        with loop(builder, I64(WIDTH), _STRIP) as lane:
            stretch = _strip(builder, scale, I64(0), lane) * values[4]
            offset = _strip(builder, shift, I64(0), lane)
            whole, part = (Accumulator(Vector.constant(builder, F32, [0.0] * _STRIP)) for _ in range(2))
            with loop(builder, builder.extract_value(out.shape, 0)) as outcome:
                cut = builder.fptrunc(_item(builder, cuts, builder.add(outcome, I64(1))), F32)
                next_whole, next_part = _normal_cdf(stretch * cut - offset)
                chance = (next_whole - whole.get()) + (next_part - part.get())
                chance.store(out.data, builder.add(builder.mul(outcome, I64(WIDTH)), lane))
                whole.set(next_whole)
                part.set(next_part)

    return types.void(out, cuts, scale, shift, types.float32), generate


@intrinsic
def _expect_beyond(typing: Any, out: Any, arrays: Any, per_unit: Any, rounding: Any) -> Any:
    """Sum a position's losses over its obligor's outcomes, where they would take the book beyond each edge."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (out,) = unpack_arrays(context, builder, signature.args[:1], values[:1])
        members = unpack_tuple(builder, values[1], len(signature.args[1]))
        opened = unpack_arrays(context, builder, signature.args[1], members)
        chances, by_obligor, by_position, obligors_drawn, own_drawn, realised, gaps, ties = opened
        per_unit, rounding = values[2:]

        def in_units(table: Any, outcome: Any, element: Any = F64) -> Vector:
            amount = builder.fmul(_item(builder, table, outcome), per_unit)
            return Vector.splat(builder, amount if element is F64 else builder.fptrunc(amount, element), _STRIP)

        with loop(builder, I64(WIDTH), _STRIP) as lane:
            needed = [
                _strip(builder, gaps, I64(k), lane) + _strip(builder, realised, I64(0), lane) for k in range(EDGES)
            ]
            sums = [Accumulator(Vector.constant(builder, F32, [0.0] * _STRIP)) for _ in range(EDGES)]

            def add(outcome: Any, loss: Vector, own: Vector) -> None:
                expected = _strip(builder, chances, outcome, lane) * own
                for k in range(EDGES):
                    tied = (expected * _item(builder, ties, I64(k))).where(loss > needed[k] - rounding, 0.0)
                    sums[k].add(expected.where(loss > needed[k] + rounding, tied))

            default = I64(DEFAULT)
            own = in_units(by_position, default) + _strip(builder, own_drawn, I64(0), lane)
            add(
                default,
                loss=in_units(by_obligor, default) + _strip(builder, obligors_drawn, I64(0), lane),
                own=own.convert("fptrunc", F32),
            )
            with loop(builder, builder.sub(by_obligor.nitems, I64(1))) as before:
                outcome = builder.add(before, I64(1))
                add(outcome, loss=in_units(by_obligor, outcome), own=in_units(by_position, outcome, F32))
            for k in range(EDGES):
                sums[k].get().store(out.data, builder.add(I64(k * WIDTH), lane))

    return types.void(out, arrays, types.float64, types.float64), generate


@intrinsic
def _expect_if_beyond(typing: Any, out: Any, arrays: Any, per_unit: Any) -> Any:
    """The same sums, where no outcome could carry a scenario across an edge."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (out,) = unpack_arrays(context, builder, signature.args[:1], values[:1])
        members = unpack_tuple(builder, values[1], len(signature.args[1]))
        chances, by_position, own_drawn, gaps = unpack_arrays(context, builder, signature.args[1], members)
        with loop(builder, I64(WIDTH), _STRIP) as lane:
            drawn = _strip(builder, own_drawn, I64(0), lane).convert("fptrunc", F32)
            expected = Accumulator(_strip(builder, chances, I64(DEFAULT), lane) * drawn)
            with loop(builder, by_position.nitems) as outcome:
                own = builder.fptrunc(builder.fmul(_item(builder, by_position, outcome), values[2]), F32)
                expected.add(_strip(builder, chances, outcome, lane) * own)
            for k in range(EDGES):
                is_beyond = _strip(builder, gaps, I64(k), lane) < 0.0
                expected.get().where(is_beyond, 0.0).store(out.data, builder.add(I64(k * WIDTH), lane))

    return types.void(out, arrays, types.float64), generate


@intrinsic
def _add_to_sums(typing: Any, totals: Any, sketch: Any, beyond: Any, weights: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        totals, sketch, beyond, weights = unpack_arrays(context, builder, signature.args, values)

        def row(array: Any, k: int) -> Vector:
            return Vector.load(builder, array.data, I64(k * WIDTH), WIDTH)

        terms = [row(beyond, k) * row(weights, 1 + k) for k in range(EDGES)]
        (row(sketch, 0) + (terms[0] + terms[1]).convert("fpext", F64)).store(sketch.data, I64(0))
        for k in range(EDGES):
            total = builder.fpext((row(beyond, k) * row(weights, 0)).reduce(Vector.__add__), F64)
            totals.data.store(builder, I64(k), builder.fadd(_item(builder, totals, I64(k)), total))

    return types.void(totals, sketch, beyond, weights), generate


@step
def _replay(book: Book, g: int, period: int, room: BatchRoom, unit: float, lanes: _Lanes) -> None:
    """What each obligor of a group lost."""
    group, moves, realised = book.groups[g], room.moves, lanes.realised
    span = span_of(group)
    is_large = g < book.large_groups
    table = tables_in(book.holdings, period)[0][group[FIRST] :]
    for place in range(group[SIZE]):
        for s in range(WIDTH):
            realised[place, s] = 0.0
    for s in range(WIDTH):
        key = key_of(book, room, g, period, s)
        factors = room.factors[s, period]
        count = find_movers(book.obligors, span, book.timeline.periods[period, CUT_TABLE], factors, key, moves)
        if is_large:
            count = with_extra_defaults(
                book, span, window_of(book.timeline, period), room.choices[s], key, moves, count
            )
        for m in range(count):
            place = moves.obligor[m]
            loss = table[place, moves.outcome[m]]
            if moves.outcome[m] == DEFAULT and has_drawn_losses(book.holdings):
                loss += drawn_default_loss(book, group, place, period, factors, key, room.stream)
            realised[place, s] = loss / unit


@inline
def _find_chances(obligors: Obligors, group: Array, place: int, cut_table: int, lanes: _Lanes) -> None:
    tile = group[FIRST_TILE] + place // TILE
    for s in range(WIDTH):
        lanes.shift[s] = 0.0
    for row in range(obligors.first_row[tile], obligors.first_row[tile + 1]):
        slope = obligors.slopes[row, place % TILE]
        index = lanes.factors[obligors.index_of_row[row]]
        for s in range(WIDTH):
            lanes.shift[s] += slope * index[s]
    n = group[FIRST] + place
    _fill_chances(
        lanes.chances,
        obligors.cuts[cut_table, obligors.risk_class[n]],
        lanes.factors[-1],
        lanes.shift,
        obligors.inverse_deviation[n],
    )


@step
def _imagine_default(book: Book, n: int, period: int, key: np.uint64, unit: float, lanes: _Lanes) -> None:
    """Give an obligor a fresh date of default in each scenario, and a latent from the row's normals turned about."""
    holdings = book.holdings
    first, end = holdings.starts[n], holdings.starts[n + 1]
    systematic, own = latent_weights(holdings.random_lgd.correlation, book.obligors.inverse_deviation[n])
    turn = int(key % np.uint64(WIDTH))
    dated = is_dated(holdings.maturities, n)
    for s in range(WIDTH):
        shift = np.float64(lanes.shift[s])
        latent = systematic * shift + own * lanes.normals[(s + turn) % WIDTH]
        date = (
            date_of(book, n, period, uniform_at(key, s), np.float64(lanes.factors[-1, s]), shift)
            if dated
            else no_date()
        )
        total = 0.0
        for position in range(first, end):
            loss = drawn_loss(holdings, position, latent, date)
            lanes.drawn[1 + position - first, s] = loss / unit
            total += loss
        lanes.drawn[0, s] = total / unit


@inline
def _post_positions(
    book: Book,
    n: int,
    period: int,
    place: int,
    tail: Tail,
    row: int,
    is_clear: bool,
    lanes: _Lanes,
    sums: Sums,
    origin: int,
) -> None:
    by_obligor, by_position = tables_in(book.holdings, period)
    first, end = book.holdings.starts[n], book.holdings.starts[n + 1]
    for position in range(first, end):
        own_drawn = lanes.drawn[min(1 + position - first, len(lanes.drawn) - 1)]
        if is_clear:
            own = (lanes.chances, by_position[position], own_drawn, tail.gaps[row])
            _expect_if_beyond(lanes.beyond, own, 1.0 / tail.unit)
        else:
            arrays = (
                lanes.chances,
                by_obligor[n],
                by_position[position],
                lanes.drawn[0],
                own_drawn,
                lanes.realised[place],
                tail.gaps[row],
                tail.ties,
            )
            _expect_beyond(lanes.beyond, arrays, 1.0 / tail.unit, tail.rounding)
        _add_to_sums(sums.totals[position - origin], sums.sketch[position - origin], lanes.beyond, tail.weights[row])


@step
def _post_group(
    book: Book,
    g: int,
    period: int,
    tail: Tail,
    row: int,
    reach: Array,
    room: BatchRoom,
    lanes: _Lanes,
    sums: Sums,
    origin: int,
) -> None:
    group = book.groups[g]
    cut_table = book.timeline.periods[period, CUT_TABLE]
    nearest = tail.distances[row] - tail.rounding
    for s in range(WIDTH):
        for i in range(len(lanes.factors)):
            lanes.factors[i, s] = room.factors[s, period, i]
    farthest = 0.0
    for n in range(group[FIRST], group[FIRST] + group[SIZE]):
        farthest = max(farthest, reach[n])
    if nearest > farthest:
        return
    clearance = tail.clearances[row] - tail.rounding
    if farthest >= clearance:
        _replay(book, g, period, room, tail.unit, lanes)
    key = subkey(key_of(book, room, g, period, 0), -1)
    if len(book.holdings.random_lgd.exposure):
        fill_normals(key, lanes.normals)
    for place in range(group[SIZE]):
        n = group[FIRST] + place
        in_reach = nearest <= reach[n]
        if place == 0 or (in_reach and not group[ALIKE]):
            _find_chances(book.obligors, group, place, cut_table, lanes)
        if in_reach:
            if has_drawn_losses(book.holdings):
                _imagine_default(book, n, period, subkey(key, n), tail.unit, lanes)
            _post_positions(book, n, period, place, tail, row, reach[n] < clearance, lanes, sums, origin)


@kernel
def attribute(book: Book, scenarios: Scenarios, tail: Tail, reach: Array, groups: Array, sums: Sums) -> None:
    """Add to the `sums` of consecutive `groups`. No outcome of an obligor loses over its `reach` more than another."""
    room = new_room(book, WIDTH)
    lanes = _new_lanes(book)
    origin = book.holdings.starts[book.groups[groups[0], FIRST]]
    for row in range(len(tail.gaps)):
        for s in range(WIDTH):
            draw_scenario(book.timeline, scenarios, row * WIDTH + s, room, s)
        for g in groups:
            for period in range(book.groups[g, FIRST_PERIOD], book.groups[g, END_PERIOD]):
                _post_group(book, g, period, tail, row, reach, room, lanes, sums, origin)


@kernel
def raise_to_ranges(table: Array, out: Array) -> None:
    """Raise each entry of `out` to the range of that row of losses and 0."""
    for n in range(len(table)):
        lowest = highest = 0.0
        for outcome in range(table.shape[1]):
            lowest = min(lowest, table[n, outcome])
            highest = max(highest, table[n, outcome])
        out[n] = max(out[n], highest - lowest)
