"""Vector arithmetic for the integration: normal chances, complex numbers and products of tall matrices.

A *wave* is ``exp(2πi × frequency × loss)``. A *row of waves* holds `BLOCK` real parts, and then as many imaginary ones.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ctmc_fast.kernels.base.lanes import BLOCK, ROUNDER
from ctmc_fast.kernels.base.normals import alternating_series
from ctmc_fast.kernels.base.vectors import (
    F32,
    F64,
    I32,
    I64,
    LANES,
    Accumulator,
    OpenArray,
    Vector,
    has_avx512,
    loop,
    unpack_arrays,
    unpack_tuple,
)

WAVES = 2 * BLOCK
PIECE = BLOCK // 2 if has_avx512() else LANES  # Of a block, at a time. More would not fit the registers.
_FARTHEST = 12.0  # Standard deviations. A normal's tail beyond them counts as the tail at them.
_BEND = 0.25
_FRACTION_BITS, _EXPONENT_BIAS = 23, 127  # Of a single-precision float.
_SINGLE_ROUNDER = 1.5 * 2.0**_FRACTION_BITS
_LEAST_WAVE = 1e-150  # It is added to each product, which keeps long products clear of slow, subnormal numbers.


def _fitted(function: Callable[[float], float], low: float, high: float, degree: int) -> list[float]:
    """The coefficients of a polynomial with a small relative error, from the highest power down."""
    points = low + (high - low) * np.cos(np.linspace(0.0, math.pi / 2, 64)) ** 2
    values = np.array([function(point) for point in points])
    return np.polyfit(points, values, degree, w=1 / values).tolist()


def _tail_over_density(t: float) -> float:
    x = (1 / t - 1) / _BEND
    return 0.5 * math.erfc(x / math.sqrt(2)) * math.exp(x * x / 2)


_TAIL_OVER_DENSITY = _fitted(_tail_over_density, 1 / (1 + _FARTHEST * _BEND), 1.0, degree=8)
_POWER_OF_TWO = _fitted(lambda x: 2.0**x, -0.5, 0.5, degree=5)


def _polynomial(coefficients: list[float], x: Vector) -> Vector:
    total = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _normal_cdf(z: Vector) -> Vector:
    """The nearer tail is worked out in single precision, to a relative 1e-6 or so."""
    single = z.convert("fptrunc", F32)
    x = single.maximum(single * -1.0).minimum(_FARTHEST)
    t = Vector.constant(z.builder, F32, [1.0] * z.lanes) / (x * _BEND + 1.0)
    exponent = x * x * (-0.5 / math.log(2))
    rounded = exponent + _SINGLE_ROUNDER
    whole_power = ((rounded.convert("bitcast", I32) + _EXPONENT_BIAS) * 2**_FRACTION_BITS).convert("bitcast", F32)
    density = _polynomial(_POWER_OF_TWO, exponent - (rounded - _SINGLE_ROUNDER)) * whole_power
    tail = (_polynomial(_TAIL_OVER_DENSITY, t) * density).convert("fpext", F64)
    return tail.where(z < 0.0, tail * -1.0 + 1.0)


@intrinsic
def set_next_chance(typing: Any, out: Any, below: Any, shift: Any, cut: Any) -> Any:
    """Raise `below` to ``Φ(cut - shift)``, for a block of shifts, and store the rise in `out`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, below, shift = unpack_arrays(context, builder, signature.args[:3], values[:3])
        z = Vector.splat(builder, values[3], BLOCK) - Vector.load(builder, shift.data, I64(0), BLOCK)
        before = Vector.load(builder, below.data, I64(0), BLOCK)
        after = _normal_cdf(z).maximum(before)
        after.store(below.data, I64(0))
        (after - before).store(out.data, I64(0))

    return types.void(out, below, shift, types.float64), generate


@intrinsic
def set_mixture(typing: Any, out: Any, table: Any, first: Any, weights: Any, count: Any) -> Any:
    """``out[:count] = Σ weights[k] × table[first + k, :count]``, for a tuple of weights and rows that are blocks."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, table = unpack_arrays(context, builder, signature.args[:2], values[:2])
        size = builder.mul(builder.extract_value(table.shape, 1), I64(BLOCK))
        factors = unpack_tuple(builder, values[3], len(weights))
        starts = [builder.mul(builder.add(values[2], I64(k)), size) for k in range(len(factors))]
        with loop(builder, builder.mul(values[4], I64(BLOCK)), 2 * PIECE) as at:
            rows = [Vector.load(builder, table.data, builder.add(start, at), 2 * PIECE) for start in starts]
            terms = [row * factor for row, factor in zip(rows, factors, strict=True)]
            sum(terms[1:], terms[0]).store(out.data, at)

    return types.void(out, table, types.int64, weights, types.int64), generate


def _on_waves(formula: Callable[..., tuple[Vector, Vector]], *kinds: Any) -> tuple[Any, Any]:
    """Store in the first argument a formula of all of them. Each array comes as its real and imaginary parts."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        opened = [
            unpack_arrays(context, builder, [kind], [value])[0] if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        with loop(builder, I64(BLOCK), PIECE) as real:
            places = real, builder.add(real, I64(BLOCK))
            operands = [
                [Vector.load(builder, one.data, at, PIECE) for at in places] if isinstance(one, OpenArray) else one
                for one in opened
            ]
            for part, at in zip(formula(*operands), places, strict=True):
                part.store(opened[0].data, at)

    return types.void(*kinds), generate


def _from_polar(polar: list[Vector], factor: Any) -> tuple[Vector, Vector]:
    """The sine and the cosine come from those of half the angle."""
    size, turns = polar[0] * factor, polar[1]
    half_angle = (turns - ((turns + ROUNDER) - ROUNDER)) * math.pi
    square = half_angle * half_angle
    sine, cosine = half_angle * alternating_series(square, 1), alternating_series(square, 0)
    return size * (cosine * cosine - sine * sine), size * sine * cosine * 2.0


def _product(x: list[Vector], y: list[Vector]) -> tuple[Vector, Vector]:
    return x[0] * y[0] + _LEAST_WAVE - x[1] * y[1], x[0] * y[1] + _LEAST_WAVE + x[1] * y[0]


def _quotient(x: list[Vector], y: list[Vector]) -> tuple[Vector, Vector]:
    square = y[0] * y[0] + _LEAST_WAVE + y[1] * y[1]
    inverse = Vector.constant(square.builder, F64, [1.0] * square.lanes) / square
    return (x[0] * y[0] + x[1] * y[1]) * inverse, (x[1] * y[0] - x[0] * y[1]) * inverse


@intrinsic
def set_waves(typing: Any, out: Any, polar: Any, factor: Any) -> Any:
    """`polar` holds a block of sizes, which the `factor` multiplies, and a block of angles in turns."""
    return _on_waves(lambda _, polar, factor: _from_polar(polar, factor), out, polar, types.float64)


@intrinsic
def multiply_waves(typing: Any, out: Any, x: Any, y: Any) -> Any:
    return _on_waves(lambda _, x, y: _product(x, y), out, x, y)


@intrinsic
def divide_waves(typing: Any, out: Any, x: Any, y: Any) -> Any:
    """It is 0 where `y` is."""
    return _on_waves(lambda _, x, y: _quotient(x, y), out, x, y)


@intrinsic
def add_wave_ratio(typing: Any, out: Any, x: Any, y: Any, z: Any) -> Any:
    """``out += x × y / z``."""

    def formula(before: list[Vector], x: list[Vector], y: list[Vector], z: list[Vector]) -> tuple[Vector, Vector]:
        real, imaginary = _product(list(_quotient(x, z)), y)
        return before[0] + real, before[1] + imaginary

    return _on_waves(formula, out, x, y, z)


@intrinsic
def sum_over_outcomes(typing: Any, out: Any, left: Any, right: Any, count: Any) -> Any:
    """``out = left[:count].T @ right[:count]``. The widths are multiples of `LANES` and of twice that."""
    height, width = (LANES, 2 * LANES) if has_avx512() else (LANES // 2, LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, left, right = unpack_arrays(context, builder, signature.args[:3], values[:3])
        rows, columns = (builder.extract_value(array.shape, 1) for array in (left, right))
        with loop(builder, rows, height) as top, loop(builder, columns, width) as column:
            tile = [Accumulator(Vector.constant(builder, F64, [0.0] * width)) for _ in range(height)]
            with loop(builder, values[3]) as outcome:
                strip = Vector.load(builder, right.data, builder.add(builder.mul(outcome, columns), column), width)
                first = builder.add(builder.mul(outcome, rows), top)
                for row, total in enumerate(tile):
                    total.add(strip * left.data.load(builder, builder.add(first, I64(row))))
            for row, total in enumerate(tile):
                total.get().store(out.data, builder.add(builder.mul(builder.add(top, I64(row)), columns), column))

    return types.void(out, left, right, types.int64), generate
