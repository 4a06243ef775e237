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
from ctmc_fast.kernels.integration.blocks import PIECE, WAVES, add_wave_product, divide_waves, multiply_waves, set_waves
from ctmc_fast.kernels.integration.outcomes import Nodes
from ctmc_fast.kernels.integration.series import TERMS

MULTIPLY, DIVIDE, MULTIPLY_AND_SUM = range(3)
NO_COLUMN = -1
_STENCIL, _WIDE_STENCIL = 6, 8
_PATHS_IN_CACHE = 512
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


def _interpolation(width: int, *kinds: Any) -> tuple[Any, Any]:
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

        with loop(builder, I64(width), piece) as start:
            with builder.if_else(builder.icmp_signed("==", scales, I64(1))) as (one_scale, several):
                with one_scale:
                    at_scale(first_row, start).store(out.data, start)
                with several:
                    total = Accumulator(Vector.constant(builder, F64, [0.0] * piece))
                    with loop(builder, scales) as scale:
                        row = builder.add(first_row, builder.mul(scale, rows_a_scale))
                        total.add(at_scale(row, start) * by_lane(scale_weights, scale))
                    total.get().store(out.data, start)

    return types.void(*kinds), generate


@intrinsic
def _read_waves(typing: Any, out: Any, table: Any, weights: Any, scale_weights: Any, place: Any) -> Any:
    """`place` is as `_place_of` gives it."""
    return _interpolation(WAVES, out, table, weights, scale_weights, place)


@intrinsic
def _read_series(typing: Any, out: Any, table: Any, weights: Any, scale_weights: Any, place: Any) -> Any:
    return _interpolation(TERMS, out, table, weights, scale_weights, place)


@intrinsic
def _add_terms(typing: Any, out: Any, series: Any, factor: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, series = unpack_arrays(context, builder, signature.args[:2], values[:2])
        before, added = (Vector.load(builder, array.data, I64(0), TERMS) for array in (out, series))
        (before + added * values[2]).store(out.data, I64(0))

    return types.void(out, series, types.float64), generate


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
    for lane in range(BLOCK):
        stencils.first_scale[0, lane], stencils.scale_weights[0, 0, lane] = 0, 1.0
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
    first_row = stencils.first_scale[_scale_block(drivers, start), lane] * len(nodes.normals) + stencils.first[lane]
    return lane, first_row, len(nodes.normals), size, size if len(drivers.scale_normals) else 1


@step
def _add_series(
    tables: Array,
    directions: Array,
    nodes: Nodes,
    drivers: PeriodDrivers,
    stencils: Stencils,
    series: Array,
    out: Array,
) -> None:
    for k in range(len(tables)):
        for start in range(0, len(out), BLOCK):
            _locate(directions[k], nodes, drivers, start, stencils)
            scale_weights = stencils.scale_weights[_scale_block(drivers, start)]
            for lane in range(BLOCK):
                place = _place_of(nodes, drivers, stencils, start, lane)
                _read_series(series, tables[k], stencils.weights, scale_weights, place)
                _add_terms(out[start + lane], series, 1.0)


@kernel
def add_series(tables: Array, directions: Array, nodes: Nodes, drivers: PeriodDrivers, out: Array) -> None:
    """Add to each path's series in `out` those of the `tables`, which are ``(tables, nodes, TERMS)``."""
    stencils = _new_stencils(nodes, drivers)
    series = new_blocks(1)
    _add_series(tables, directions, nodes, drivers, stencils, series, out)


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
                for lane in range(0 if column == NO_COLUMN else BLOCK):
                    _, first_row, rows_a_scale, size, scales = _place_of(nodes, drivers, stencils, start, lane)
                    for scale in range(scales):
                        for node in range(size):
                            weight = stencils.weights[node, lane] * scale_weights[scale, lane]
                            row = out[k, column, first_row + scale * rows_a_scale + node]
                            _add_terms(row, values[kind, start + lane], weight)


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
            before = waves if k == 0 or operation == MULTIPLY_AND_SUM else out
            for start in range(first, min(first + _PATHS_IN_CACHE, len(waves)), BLOCK):
                _locate(directions[k], nodes, drivers, start, stencils)
                scale_weights = stencils.scale_weights[_scale_block(drivers, start)]
                total = out[start * len(out) // len(waves)]
                for lane in range(BLOCK):
                    place = _place_of(nodes, drivers, stencils, start, lane)
                    _read_waves(own, tables[k], stencils.weights, scale_weights, place)
                    if operation == MULTIPLY:
                        multiply_waves(out[start + lane], before[start + lane], own)
                    elif operation == DIVIDE:
                        divide_waves(out[start + lane], before[start + lane], own)
                    else:
                        add_wave_product(total, before[start + lane], own)


@kernel
def apply_waves(
    tables: Array, directions: Array, nodes: Nodes, drivers: PeriodDrivers, operation: int, waves: Array, out: Array
) -> None:
    """Multiply or divide each path's `waves` by those of the `tables`, which are ``(tables, nodes, WAVES)``.

    `out` may be `waves` itself. With `MULTIPLY_AND_SUM`, each table's products are added to `out` instead, which has a
    row for each of some equal runs of paths.
    """
    stencils = _new_stencils(nodes, drivers)
    own = new_blocks(2)
    _apply(tables, directions, nodes, drivers, operation, waves, stencils, own, out)
