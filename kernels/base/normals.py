"""Standard normals a vector at a time, and the normal's quantiles."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ctmc_fast.kernels.base.jit import Array, inline
from ctmc_fast.kernels.base.random import vector_exponentials, vector_uniforms
from ctmc_fast.kernels.base.vectors import I64, LANES, Vector, unpack_arrays

NORMALS_A_BLOCK = 2 * LANES
_SERIES_TERMS = 9  # Of the sine and the cosine, which are then right to 1e-12 within a quarter turn of 0.

# The quantile of a chance p below a half is a polynomial in ``(-log p) ** 0.25``, to within 1e-10.
_LEAST_CHANCE = 2.0**-54
_LOWEST_ROOT, _HIGHEST_ROOT = math.log(2) ** 0.25, (-math.log(_LEAST_CHANCE)) ** 0.25
_MIDDLE_ROOT, _HALF_RANGE = (_HIGHEST_ROOT + _LOWEST_ROOT) / 2, (_HIGHEST_ROOT - _LOWEST_ROOT) / 2
_NODES = np.cos(np.linspace(0.0, math.pi, 64))
_QUANTILES = [NormalDist().inv_cdf(math.exp(-((_MIDDLE_ROOT + _HALF_RANGE * node) ** 4))) for node in _NODES]
_POLYNOMIAL = np.polyfit(_NODES, _QUANTILES, 18)


@inline
def normal_quantile(chance: float) -> float:
    nearer_tail = max(min(chance, 1.0 - chance), _LEAST_CHANCE)
    x = (math.sqrt(math.sqrt(-math.log(nearer_tail))) - _MIDDLE_ROOT) / _HALF_RANGE
    quantile = 0.0
    for coefficient in _POLYNOMIAL:
        quantile = quantile * x + coefficient
    return quantile if chance < 0.5 else -quantile


def alternating_series(square: Vector, first_power: int) -> Vector:
    """Emit the cosine of x from its `square` if the first power is 0, or ``sin x / x`` if it is 1."""
    terms = [(-1) ** k / math.factorial(first_power + 2 * k) for k in range(_SERIES_TERMS)]
    total = square * terms.pop()
    while len(terms) > 1:
        total = (total + terms.pop()) * square
    return total + terms[0]


@intrinsic
def _store_block(typing: Any, out: Any, key: Any, block: Any) -> Any:
    """Box and Muller's method. The sine and cosine come from those of half the angle."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (out,) = unpack_arrays(context, builder, signature.args[:1], values[:1])
        key, block = values[1:]
        first = builder.mul(block, I64(2))
        second = builder.add(first, I64(1))
        radius = (vector_exponentials(builder, key, first) * 2.0).sqrt()
        half_angle = (vector_uniforms(builder, key, second) - 0.5) * math.pi
        square = half_angle * half_angle
        sine, cosine = half_angle * alternating_series(square, 1), alternating_series(square, 0)
        (radius * sine * cosine * 2.0).store(out.data, builder.mul(first, I64(LANES)))
        (radius * (cosine * cosine - sine * sine)).store(out.data, builder.mul(second, I64(LANES)))

    return types.void(out, types.uint64, types.int64), generate


@inline
def fill_normals(key: np.uint64, out: Array) -> None:
    """The length of `out` is a multiple of `NORMALS_A_BLOCK`. They use draws 1 and up of the key's stream."""
    for block in range(len(out) // NORMALS_A_BLOCK):
        _store_block(out, key, block)
