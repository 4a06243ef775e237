"""Vector arithmetic for the integration: normal chances, complex numbers and products of tall matrices.

A *wave* is ``exp(2πi × frequency × loss)``. A *row of waves* holds `BLOCK` real parts, and then as many imaginary ones.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ctmc_fast.kernels.base.lanes import BLOCK, ROUNDER, lanewise, vector_exponential
from ctmc_fast.kernels.base.normals import alternating_series
from ctmc_fast.kernels.base.vectors import F64, I64, LANES, Accumulator, Vector, has_avx512, loop, unpack_arrays

WAVES = 2 * BLOCK
_FARTHEST = 12.0  # Standard deviations. A normal's tail beyond them counts as the tail at them.
_BEND = 0.25
_EXPONENTIAL_DEGREE = 8
_LEAST_WAVE = 1e-150  # It is added to each product, which keeps long products clear of slow, subnormal numbers.


def _tail_polynomial() -> Any:
    """``Φ(-x) exp(x² / 2)`` is this polynomial in ``1 / (1 + x × _BEND)``, to a relative 1e-9."""
    least = 1 / (1 + _FARTHEST * _BEND)
    t = least + (1 - least) * np.cos(np.linspace(0.0, math.pi / 2, 64)) ** 2
    ratios = np.array([0.5 * math.erfc(x / math.sqrt(2)) * math.exp(x * x / 2) for x in (1 / t - 1) / _BEND])
    return np.polyfit(t, ratios, 11, w=1 / ratios).tolist()


_TAIL_POLYNOMIAL = _tail_polynomial()


def _normal_cdf(z: Vector) -> Vector:
    one = Vector.constant(z.builder, F64, [1.0] * z.lanes)
    x = z.maximum(z * -1.0).minimum(_FARTHEST)
    t = one / (x * _BEND + 1.0)
    ratio = t * _TAIL_POLYNOMIAL[0] + _TAIL_POLYNOMIAL[1]
    for coefficient in _TAIL_POLYNOMIAL[2:]:
        ratio = ratio * t + coefficient
    tail = ratio * vector_exponential(x * x * -0.5, one * _FARTHEST**2, _EXPONENTIAL_DEGREE)
    return tail.where(z < 0.0, one - tail)


@intrinsic
def set_chance_below(typing: Any, out: Any, cut: Any, shift: Any) -> Any:
    """``Φ(cut - shift)``."""
    return lanewise(lambda _, cut, shift: _normal_cdf(cut - shift), out, cut, shift)


def _on_waves(formula: Callable[..., tuple[Vector, Vector]], *kinds: Any) -> tuple[Any, Any]:
    """Store in the first argument a formula of all of them. Each array comes as a pair of blocks."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        operands: list[Any] = []
        for kind, value in zip(signature.args, values, strict=True):
            if isinstance(kind, types.Array):
                (array,) = unpack_arrays(context, builder, [kind], [value])
                operands.append([Vector.load(builder, array.data, I64(start), BLOCK) for start in (0, BLOCK)])
            else:
                operands.append(value)
        (out,) = unpack_arrays(context, builder, signature.args[:1], values[:1])
        for part, start in zip(formula(*operands), (0, BLOCK), strict=True):
            part.store(out.data, I64(start))

    return types.void(*kinds), generate


def _from_polar(polar: list[Vector], factor: Any) -> tuple[Vector, Vector]:
    """The sine and the cosine come from those of half the angle."""
    size, turns = polar[0] * factor, polar[1]
    half_angle = (turns - ((turns + ROUNDER) - ROUNDER)) * math.pi
    square = half_angle * half_angle
    sine, cosine = half_angle * alternating_series(square, 1), alternating_series(square, 0)
    return size * (cosine * cosine - sine * sine), size * sine * cosine * 2.0


def _product(x: list[Vector], y: list[Vector]) -> list[Vector]:
    return [x[0] * y[0] + _LEAST_WAVE - x[1] * y[1], x[0] * y[1] + _LEAST_WAVE + x[1] * y[0]]


def _quotient(x: list[Vector], y: list[Vector]) -> tuple[Vector, Vector]:
    square = y[0] * y[0] + y[1] * y[1] + _LEAST_WAVE
    return (x[0] * y[0] + x[1] * y[1]) / square, (x[1] * y[0] - x[0] * y[1]) / square


@intrinsic
def set_waves(typing: Any, out: Any, polar: Any, factor: Any) -> Any:
    """`polar` holds a block of sizes, which the `factor` multiplies, and a block of angles in turns."""
    return _on_waves(lambda _, polar, factor: _from_polar(polar, factor), out, polar, types.float64)


@intrinsic
def multiply_waves(typing: Any, out: Any, x: Any, y: Any) -> Any:
    return _on_waves(lambda _, x, y: tuple(_product(x, y)), out, x, y)  # type: ignore[arg-type, return-value]


@intrinsic
def divide_waves(typing: Any, out: Any, x: Any, y: Any) -> Any:
    """It is 0 where `y` is."""
    return _on_waves(lambda _, x, y: _quotient(x, y), out, x, y)


@intrinsic
def add_wave_product(typing: Any, out: Any, x: Any, y: Any) -> Any:
    def formula(before: list[Vector], x: list[Vector], y: list[Vector]) -> tuple[Vector, Vector]:
        real, imaginary = _product(x, y)
        return before[0] + real, before[1] + imaginary

    return _on_waves(formula, out, x, y)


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
