"""Read tables at paths of the factors.

A table belongs to a *direction*, whose product with a path's drivers is the standard normal that the table's nodes run
over. Its value there is that of the polynomial through the nearest nodes, which are its *stencil*. The last paths take
a wider stencil than the others, to show the error of the narrower.
"""

import itertools
import math
import operator
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from ctmc_fast.kernels.base.jit import Array, allocator, inline, kernel, step
from ctmc_fast.kernels.base.lanes import BLOCK, add_product, fill, new_blocks, set_exponential, set_larger, set_product
from ctmc_fast.kernels.base.vectors import (
    F64,
    I32,
    I64,
    LANES,
    Accumulator,
    OpenArray,
    Vector,
    loop,
    unpack_arrays,
    unpack_tuple,
)
from ctmc_fast.kernels.integration.blocks import PIECE, WAVES, add_wave_ratio, divide_waves, multiply_waves, set_waves
from ctmc_fast.kernels.integration.outcomes import Nodes
from ctmc_fast.kernels.integration.series import TERMS

MULTIPLY, DIVIDE = range(2)
NO_COLUMN = -1
_STENCIL, _WIDE_STENCIL = 6, 8
_PATHS_IN_CACHE, _TABLES_IN_CACHE = 512, 8
_LEAST_LOG = 230.0


class PeriodDrivers(NamedTuple):
    """The paths in one period, in whole blocks."""

    factors: Array  # (factors, paths): independent, less their means
    scale_normals: Array  # (paths,): those that set the t copula's scale; else empty
    first_wide: int  # The first path with the wide stencil.


class Stencils(NamedTuple):
    """Those of one block of paths for the factors, and of all blocks for the scale."""

    normals: Array
    first: Array
    weights: Array  # (_WIDE_STENCIL, BLOCK)
    first_scale: Array  # (blocks, BLOCK)
    scale_weights: Array  # (blocks, _WIDE_STENCIL, BLOCK)


def _lagrange_weights(place: Vector, size: int) -> list[Vector]:
    """Those of the nodes from 0. Each is the product of the gaps to the nodes before it, and to those after it."""
    one = Vector.constant(place.builder, F64, [1.0] * place.lanes)
    gaps = [place - node for node in range(size)]
    before = list(itertools.accumulate(gaps[:-1], operator.mul, initial=one))
    after = list(itertools.accumulate(gaps[:0:-1], operator.mul, initial=one))[::-1]
    divisors = [math.prod(node - other for other in range(size) if other != node) for node in range(size)]
    return [before[node] * after[node] * (1 / divisors[node]) for node in range(size)]


@intrinsic
def _set_stencils(typing: Any, first: Any, weights: Any, normals: Any, reach: Any, nodes: Any, is_wide: Any) -> Any:
    """Store each lane's first node, and the weights of Lagrange's polynomial. A normal stops at the last node."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first, weights, normals = unpack_arrays(context, builder, signature.args[:3], values[:3])
        reach, last = Vector.splat(builder, values[3]), Vector.splat(builder, values[4]) - 1.0
        nodes_a_unit = last / (reach * 2.0)
        with builder.if_else(values[5]) as branches:
            for branch, size in zip(branches, (_WIDE_STENCIL, _STENCIL), strict=True):
                with branch, loop(builder, I64(BLOCK), LANES) as at:
                    place = ((Vector.load(builder, normals.data, at) + reach) * nodes_a_unit).maximum(0.0).minimum(last)
                    start = (place - (size // 2 - 1)).maximum(0.0).minimum(last - (size - 1)).convert("fptosi", I32)
                    start.store(first.data, at)
                    for node, weight in enumerate(_lagrange_weights(place - start.convert("sitofp", F64), size)):
                        weight.store(weights.data, builder.add(at, I64(node * BLOCK)))

    return types.void(first, weights, normals, types.float64, types.float64, types.boolean), generate


def _interpolation(width: int, *kinds: Any, adds: bool) -> tuple[Any, Any]:
    """The arguments are those of `_read_waves`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, table, weights, scale_weights = unpack_arrays(context, builder, signature.args[:4], values[:4])
        lane, first_row, rows_a_scale, size, scales = unpack_tuple(builder, values[4], 5)
        piece = min(width, 2 * PIECE)

        def by_lane(array: OpenArray, row: Any) -> Any:
            return array.data.load(builder, builder.add(builder.mul(row, I64(BLOCK)), lane))

        def weighted(top: Any, nodes: range) -> Vector:
            rows = [Vector.load(builder, table.data, builder.add(top, I64(node * width)), piece) for node in nodes]
            terms = [row * by_lane(weights, I64(node)) for row, node in zip(rows, nodes, strict=True)]
            return sum(terms[1:], terms[0])

        def at_scale(row: Any, start: Any) -> Vector:
            top = builder.add(builder.mul(row, I64(width)), start)
            total = Accumulator(weighted(top, range(_STENCIL)))
            with builder.if_then(builder.icmp_signed(">", size, I64(_STENCIL)), likely=False):
                total.add(weighted(top, range(_STENCIL, _WIDE_STENCIL)))
            return total.get()

        def put(value: Vector, start: Any) -> None:
            (value + Vector.load(builder, out.data, start, piece) if adds else value).store(out.data, start)

        with loop(builder, I64(width), piece) as start:
            with builder.if_else(builder.icmp_signed("==", scales, I64(1))) as (one_scale, several):
                with one_scale:
                    put(at_scale(first_row, start), start)
                with several:
                    total = Accumulator(Vector.constant(builder, F64, [0.0] * piece))
                    with loop(builder, scales) as scale:
                        row = builder.add(first_row, builder.mul(scale, rows_a_scale))
                        total.add(at_scale(row, start) * by_lane(scale_weights, scale))
                    put(total.get(), start)

    return types.void(*kinds), generate


@intrinsic
def _read_waves(typing: Any, out: Any, table: Any, weights: Any, scale_weights: Any, place: Any) -> Any:
    """`place` is as `_place_of` gives it."""
    return _interpolation(WAVES, out, table, weights, scale_weights, place, adds=False)


@intrinsic
def _add_read_series(typing: Any, out: Any, table: Any, weights: Any, scale_weights: Any, place: Any) -> Any:
    return _interpolation(TERMS, out, table, weights, scale_weights, place, adds=True)


@intrinsic
def _add_to_stencil(typing: Any, table: Any, series: Any, weights: Any, factor: Any, place: Any) -> Any:
    """`place` has the lane, its first row in the `table`, and the size of its stencil."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        table, series, weights = unpack_arrays(context, builder, signature.args[:3], values[:3])
        lane, first_row, size = unpack_tuple(builder, values[4], 3)
        added = Vector.load(builder, series.data, I64(0), TERMS) * values[3]

        def add_at(nodes: range) -> None:
            for node in nodes:
                at = builder.mul(builder.add(first_row, I64(node)), I64(TERMS))
                weight = weights.data.load(builder, builder.add(lane, I64(node * BLOCK)))
                (Vector.load(builder, table.data, at, TERMS) + added * weight).store(table.data, at)

        add_at(range(_STENCIL))
        with builder.if_then(builder.icmp_signed(">", size, I64(_STENCIL)), likely=False):
            add_at(range(_STENCIL, _WIDE_STENCIL))

    return types.void(table, series, weights, types.float64, place), generate


@allocator
def _new_stencils(nodes: Nodes, drivers: PeriodDrivers) -> Stencils:
    blocks = drivers.factors.shape[1] // BLOCK if len(drivers.scale_normals) else 1
    stencils = Stencils(
        normals=new_blocks(1),
        first=np.empty(BLOCK, np.int32),
        weights=new_blocks(_WIDE_STENCIL).reshape((_WIDE_STENCIL, BLOCK)),
        first_scale=np.empty((blocks, BLOCK), np.int32),
        scale_weights=new_blocks(blocks * _WIDE_STENCIL).reshape((blocks, _WIDE_STENCIL, BLOCK)),
    )
    fill(stencils.scale_weights[0, 0], 1.0)
    for block in range(len(drivers.scale_normals) // BLOCK):
        _set_stencils(
            stencils.first_scale[block],
            stencils.scale_weights[block],
            drivers.scale_normals[block * BLOCK :],
            nodes.normals[-1],
            len(nodes.scales),
            block * BLOCK >= drivers.first_wide,
        )
    return stencils


@intrinsic
def _project(typing: Any, out: Any, direction: Any, factors: Any, start: Any) -> Any:
    """``direction @ factors[:, start : start + BLOCK]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, direction, factors = unpack_arrays(context, builder, signature.args[:3], values[:3])
        paths = builder.extract_value(factors.shape, 1)
        total = Accumulator(Vector.constant(builder, F64, [0.0] * BLOCK))
        with loop(builder, direction.nitems) as factor:
            row = Vector.load(builder, factors.data, builder.add(builder.mul(factor, paths), values[3]), BLOCK)
            total.add(row * direction.data.load(builder, factor))
        total.get().store(out.data, I64(0))

    return types.void(out, direction, factors, types.int64), generate


@inline
def _locate(direction: Array, nodes: Nodes, drivers: PeriodDrivers, start: int, stencils: Stencils) -> None:
    """For the block of paths from `start`."""
    _project(stencils.normals, direction, drivers.factors, start)
    is_wide = start >= drivers.first_wide
    _set_stencils(stencils.first, stencils.weights, stencils.normals, nodes.normals[-1], len(nodes.normals), is_wide)


@inline
def _scale_block(drivers: PeriodDrivers, start: int) -> int:
    return start // BLOCK if len(drivers.scale_normals) else 0


@inline
def _place_of(nodes: Nodes, drivers: PeriodDrivers, stencils: Stencils, start: int, lane: int) -> tuple[int, ...]:
    """The lane, its first row in a table, the rows to a scale, and its stencils' sizes for factors and scale."""
    size = _WIDE_STENCIL if start >= drivers.first_wide else _STENCIL
    first_row, scales = stencils.first[lane] + 0, 1  # The sum has 64 bits.
    if len(drivers.scale_normals):
        first_row += stencils.first_scale[np.uint64(start // BLOCK), lane] * len(nodes.normals)
        scales = size
    return lane, first_row, len(nodes.normals), size, scales


@step
def _add_series(
    tables: Array, directions: Array, nodes: Nodes, drivers: PeriodDrivers, stencils: Stencils, out: Array
) -> None:
    for first in range(0, len(tables), _TABLES_IN_CACHE):
        for start in range(0, len(out), BLOCK):
            scale_weights, rows = stencils.scale_weights[_scale_block(drivers, start)], out[start:]
            for k in range(first, min(first + _TABLES_IN_CACHE, len(tables))):
                _locate(directions[k], nodes, drivers, start, stencils)
                for lane in range(BLOCK):
                    place = _place_of(nodes, drivers, stencils, start, lane)
                    _add_read_series(rows[lane], tables[k], stencils.weights, scale_weights, place)


@kernel
def add_series(tables: Array, directions: Array, nodes: Nodes, drivers: PeriodDrivers, out: Array) -> None:
    """Add to each path's series in `out` those of the `tables`, which are ``(tables, nodes, TERMS)``."""
    _add_series(tables, directions, nodes, drivers, _new_stencils(nodes, drivers), out)


@step
def _spread(
    values: Array,
    columns: Array,
    directions: Array,
    nodes: Nodes,
    drivers: PeriodDrivers,
    stencils: Stencils,
    out: Array,
) -> None:
    for k in range(len(out)):
        for start in range(0, values.shape[1], BLOCK):
            _locate(directions[k], nodes, drivers, start, stencils)
            scale_weights = stencils.scale_weights[_scale_block(drivers, start)]
            for kind in range(len(values)):
                column = columns[kind, start // BLOCK]
                if column == NO_COLUMN:
                    continue
                table, own_values = out[k, column], values[kind, start:]
                for lane in range(BLOCK):
                    _, first_row, rows_a_scale, size, scales = _place_of(nodes, drivers, stencils, start, lane)
                    for scale in range(scales):
                        place = lane, first_row + scale * rows_a_scale, size
                        _add_to_stencil(table, own_values[lane], stencils.weights, scale_weights[scale, lane], place)


@kernel
def spread_to_nodes(
    values: Array, columns: Array, directions: Array, nodes: Nodes, drivers: PeriodDrivers, out: Array
) -> None:
    """The transpose of `add_series`, for several `values`, ``(kinds, paths, TERMS)``.

    `out` is ``(tables, columns, nodes, TERMS)``, and `columns` names one for each kind and block of paths.
    """
    stencils = _new_stencils(nodes, drivers)
    _spread(values, columns, directions, nodes, drivers, stencils, out)


@step
def _fill_path_waves(series: Array, powers: Array, weights: Array, out: Array) -> None:
    for path in range(len(out)):
        logs, turns = out[path], out[path, BLOCK:]
        fill(logs, 0.0)
        fill(turns, 0.0)
        for j in range(TERMS):
            add_product(logs, powers[j], -series[path, j])
            add_product(turns, powers[j, BLOCK:], series[path, j])
        set_larger(logs, logs, 0.0)  # No mean wave is larger than 1.
        set_product(logs, logs, -1.0)
        set_exponential(logs, logs, _LEAST_LOG)
        set_waves(out[path], out[path], weights[path])


@kernel
def fill_path_waves(series: Array, powers: Array, weights: Array, out: Array) -> None:
    """Each path's weight times the exponential of its `series`.

    `powers` is ``(TERMS, WAVES)``: what each term adds to the logarithm of a wave's size, and to its angle in turns.
    """
    _fill_path_waves(series, powers, weights, out)


@step
def _apply(
    tables: Array,
    directions: Array,
    nodes: Nodes,
    drivers: PeriodDrivers,
    operation: int,
    waves: Array,
    stencils: Stencils,
    own: Array,
    out: Array,
) -> None:
    for first in range(0, len(waves), _PATHS_IN_CACHE):
        for k in range(len(tables)):
            table, before = tables[k], waves if k == 0 else out
            for start in range(first, min(first + _PATHS_IN_CACHE, len(waves)), BLOCK):
                _locate(directions[k], nodes, drivers, start, stencils)
                scale_weights = stencils.scale_weights[_scale_block(drivers, start)]
                old, new = before[start:], out[start:]
                for lane in range(BLOCK):
                    place = _place_of(nodes, drivers, stencils, start, lane)
                    _read_waves(own, table, stencils.weights, scale_weights, place)
                    if operation == MULTIPLY:
                        multiply_waves(new[lane], old[lane], own)
                    else:
                        divide_waves(new[lane], old[lane], own)


@kernel
def apply_waves(
    tables: Array, directions: Array, nodes: Nodes, drivers: PeriodDrivers, operation: int, waves: Array, out: Array
) -> None:
    """Multiply or divide each path's `waves` by those of the `tables`, which are ``(tables, nodes, WAVES)``.

    `out` may be `waves` itself.
    """
    stencils = _new_stencils(nodes, drivers)
    own = new_blocks(2)
    _apply(tables, directions, nodes, drivers, operation, waves, stencils, own, out)


@step
def _sum_replaced(
    pairs: Array,
    directions: Array,
    nodes: Nodes,
    drivers: PeriodDrivers,
    waves: Array,
    stencils: Stencils,
    read: Array,
    out: Array,
) -> None:
    old, new = read[:WAVES], read[WAVES:]
    for first in range(0, len(waves), _PATHS_IN_CACHE):
        for k in range(len(pairs)):
            old_table, new_table = pairs[k, 0], pairs[k, 1]
            for start in range(first, min(first + _PATHS_IN_CACHE, len(waves)), BLOCK):
                _locate(directions[k], nodes, drivers, start, stencils)
                scale_weights = stencils.scale_weights[_scale_block(drivers, start)]
                total, own_waves = out[k, start * out.shape[1] // len(waves)], waves[start:]
                for lane in range(BLOCK):
                    place = _place_of(nodes, drivers, stencils, start, lane)
                    _read_waves(old, old_table, stencils.weights, scale_weights, place)
                    _read_waves(new, new_table, stencils.weights, scale_weights, place)
                    add_wave_ratio(total, own_waves[lane], new, old)


@kernel
def sum_replaced_waves(
    pairs: Array, directions: Array, nodes: Nodes, drivers: PeriodDrivers, waves: Array, out: Array
) -> None:
    """For each pair of tables, add up the paths' `waves` with the first divided out, and the second in its place.

    `pairs` is ``(pairs, 2, nodes, WAVES)``. `out` is ``(pairs, runs, WAVES)``, for some equal runs of the paths.
    """
    _sum_replaced(pairs, directions, nodes, drivers, waves, _new_stencils(nodes, drivers), new_blocks(4), out)
