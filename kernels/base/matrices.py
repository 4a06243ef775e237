"""Products and sums of small dense matrices, in vector registers.

Every array here is C-ordered float64, zero-padded so that its last axis is a multiple of `LANES`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ctmc_fast.kernels.base.jit import Array, allocator, inline
from ctmc_fast.kernels.base.vectors import (
    F64,
    I64,
    LANES,
    Accumulator,
    Pointer,
    Vector,
    has_avx512,
    loop,
    unpack_arrays,
    unpack_tuple,
)

_ALL_BUT_SIGN = 2**63 - 1  # Of the bits of a double.


def _emit_product(builder: Any, out: Any, left: Any, right: Any, size: Any, height: int, accumulate: bool) -> None:
    """Emit a product as tiles of `height` rows by one vector, each held in registers throughout."""
    with loop(builder, size, height) as top, loop(builder, size, LANES) as column:
        rows = [builder.mul(builder.add(top, I64(row)), size) for row in range(height)]
        cells = [builder.add(row, column) for row in rows]
        zero = Vector.constant(builder, F64, [0.0] * LANES)
        tile = [Accumulator(Vector.load(builder, out, cell) if accumulate else zero) for cell in cells]
        with loop(builder, size, LANES) as first:
            for offset in range(LANES):
                inner = builder.add(first, I64(offset))
                strip = Vector.load(builder, right, builder.add(builder.mul(inner, size), column))
                for row, total in zip(rows, tile, strict=True):
                    total.add(strip * left.load(builder, builder.add(row, inner)))
        for cell, total in zip(cells, tile, strict=True):
            total.get().store(out, cell)


def _define_product(module: Any, accumulate: bool) -> Any:
    """Define the product as a function of bare pointers, which is far cheaper to call than one of arrays."""
    kind = ir.FunctionType(ir.VoidType(), [F64.as_pointer()] * 3 + [I64])
    name = f"ctmc_fast_product_{accumulate:d}"
    function = module.globals.get(name)
    if function is None:
        function = ir.Function(module, kind, name)
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")
        builder = ir.IRBuilder(function.append_basic_block())
        *addresses, size = function.args
        out, left, right = (Pointer(address, F64) for address in addresses)
        # Eight rows of sums would overflow the sixteen narrower registers of other machines.
        height = 8 if has_avx512() else 4
        with builder.if_else(builder.icmp_signed("==", size, I64(LANES))) as (one_tile, many_tiles):
            with one_tile:
                _emit_product(builder, out, left, right, I64(LANES), height, accumulate)
            with many_tiles:
                _emit_product(builder, out, left, right, size, height, accumulate)
        builder.ret_void()
    return function


def _product(arguments: tuple[Any, ...], accumulate: bool) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arrays = unpack_arrays(context, builder, signature.args, values)
        size = builder.extract_value(arrays[0].shape, 1)
        builder.call(_define_product(builder.module, accumulate), [array.data.address for array in arrays] + [size])

    return types.void(*arguments), generate


@intrinsic
def multiply(typing: Any, out: Any, left: Any, right: Any) -> Any:
    """``out = left @ right``, where `out` overlaps neither."""
    return _product((out, left, right), accumulate=False)


@intrinsic
def multiply_add(typing: Any, out: Any, left: Any, right: Any) -> Any:
    """``out += left @ right``, where `out` overlaps neither."""
    return _product((out, left, right), accumulate=True)


@intrinsic
def combine(typing: Any, out: Any, weights: Any, arrays: Any) -> Any:
    """``out = sum(weight * array)`` over two tuples; zero if they are empty. `out` may be one of the arrays."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (target,) = unpack_arrays(context, builder, [out], values[:1])
        factors = unpack_tuple(builder, values[1], len(arrays))
        sources = unpack_arrays(context, builder, list(arrays), unpack_tuple(builder, values[2], len(arrays)))
        with loop(builder, target.nitems, LANES) as at:
            terms = [Vector.load(builder, a.data, at) * factor for a, factor in zip(sources, factors, strict=True)]
            first = terms[0] if terms else Vector.constant(builder, F64, [0.0] * LANES)
            sum(terms[1:], first).store(target.data, at)

    return types.void(out, weights, arrays), generate


@intrinsic
def weighted_dot(typing: Any, left: Any, right: Any, weights: Any) -> Any:
    """``sum(left * right * weights)``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = unpack_arrays(context, builder, signature.args, values)
        total = Accumulator(Vector.constant(builder, F64, [0.0] * LANES))
        with loop(builder, arrays[0].nitems, LANES) as at:
            first, second, third = (Vector.load(builder, array.data, at) for array in arrays)
            total.add(first * second * third)
        return total.get().reduce(Vector.__add__)

    return types.float64(left, right, weights), generate


@intrinsic
def least_and_norm(typing: Any, matrix: Any) -> Any:
    """The least entry or 0, and the largest sum of a column's magnitudes. That is NaN if an entry is not finite."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (matrix,) = unpack_arrays(context, builder, signature.args, values)
        size, zero = builder.extract_value(matrix.shape, 1), Vector.constant(builder, F64, [0.0] * LANES)
        least, norm, poison = Accumulator(zero), Accumulator(zero), Accumulator(zero)
        with loop(builder, size, LANES) as column:
            total = Accumulator(zero)
            with loop(builder, size, LANES) as top:
                cells = [builder.add(builder.mul(builder.add(top, I64(k)), size), column) for k in range(LANES)]
                rows = [Vector.load(builder, matrix.data, cell) for cell in cells]
                magnitudes = [(row.convert("bitcast", I64) & _ALL_BUT_SIGN).convert("bitcast", F64) for row in rows]
                least.set(least.get().minimum(_in_pairs(Vector.minimum, rows)))
                total.add(_in_pairs(Vector.__add__, magnitudes))
            norm.set(norm.get().maximum(total.get()))
            poison.add(total.get() * 0.0)
        largest = builder.fadd(norm.get().reduce(Vector.maximum), poison.get().reduce(Vector.__add__))
        return context.make_tuple(builder, signature.return_type, [least.get().reduce(Vector.minimum), largest])

    return types.UniTuple(types.float64, 2)(matrix), generate


def _in_pairs(operation: Any, vectors: list[Vector]) -> Vector:
    """Fold them as a tree, so that few steps wait for each other."""
    while len(vectors) > 1:
        vectors = [operation(*pair) for pair in zip(vectors[::2], vectors[1::2], strict=True)]
    return vectors[0]


@intrinsic
def largest_ratio(typing: Any, above: Any, below: Any) -> Any:
    """Entry by entry, of two matrices with no negative entry. 0 over 0 counts as 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above, below = unpack_arrays(context, builder, signature.args, values)
        largest = Accumulator(Vector.constant(builder, F64, [0.0] * LANES))
        with loop(builder, above.nitems, LANES) as at:
            ratio = Vector.load(builder, above.data, at) / Vector.load(builder, below.data, at)
            largest.set(ratio.where(ratio > largest.get(), largest.get()))
        return largest.get().reduce(Vector.maximum)

    return types.float64(above, below), generate


@intrinsic
def transpose(typing: Any, out: Any, matrix: Any) -> Any:
    """``out = matrix.T``, where the two do not overlap."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, matrix = unpack_arrays(context, builder, signature.args, values)
        size = builder.extract_value(out.shape, 1)
        half = LANES // 2

        def cell(row: Any, offset: int, column: Any) -> Any:
            return builder.add(builder.mul(builder.add(row, I64(offset)), size), column)

        with loop(builder, size, LANES) as top, loop(builder, size, LANES) as left:
            rows = [Vector.load(builder, matrix.data, cell(top, k, left)) for k in range(LANES)]
            for _ in range(3):  # Three perfect shuffles transpose eight rows.
                rows = [
                    rows[k].shuffle([start + lane // 2 + lane % 2 * LANES for lane in range(LANES)], rows[k + half])
                    for k in range(half)
                    for start in (0, half)
                ]
            for k, row in enumerate(rows):
                row.store(out.data, cell(left, k, top))

    return types.void(out, matrix), generate


@inline
def padded(size: int) -> int:
    return (size + LANES - 1) // LANES * LANES


@allocator
def new_stack(count: int, rows: int, columns: int) -> Array:
    """Uninitialised matrices that start on a cache line. Pages never written cost no memory."""
    items = count * rows * columns
    block = np.empty(items + LANES)
    skip = (-np.int64(block.ctypes.data) // 8) % LANES
    return block[skip : skip + items].reshape((count, rows, columns))


@inline
def set_identity(matrix: Array) -> None:
    combine(matrix, (), ())
    for i in range(matrix.shape[1]):
        matrix[i, i] = 1.0


@inline
def copy_corner(out: Array, matrix: Array, size: int) -> None:
    """Copy the top-left `size` by `size` entries, to or from a padded matrix."""
    whole = size - size % LANES
    for i in range(size):
        combine(out[i, :whole], (1.0,), (matrix[i, :whole],))
        for j in range(whole, size):
            out[i, j] = matrix[i, j]
